"""The programs in examples/, each against an answer that is worked out in another way."""

import itertools
import json
import runpy
import shutil
import tomllib
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from prftps import InputError
from prftps_lab import simulate
from processes import prftps
from support import ROOT, shared

EXAMPLES = ROOT / "examples"


def run(folder, function, out):
    return prftps("run", folder / "job.toml", "--program", f"{folder}/program.py:{function}", "--out", out)


def values(folder, function, out):
    done = run(folder, function, out)
    assert done.returncode == 0, done.stderr
    return {path.parent.name: json.loads(path.read_text())["value"] for path in out.glob("*/result.json")}


def simulated(folder, function):
    return simulate(folder / "job.toml", program=runpy.run_path(str(folder / "program.py"))[function])


@pytest.fixture(params=["simulate", pytest.param("run", marks=pytest.mark.soak)])
def example(request, tmp_path):
    if request.param == "run":
        return lambda name: values(EXAMPLES / name, name, tmp_path)
    return lambda name: simulated(EXAMPLES / name, name)


def private(folder):
    return {
        path.stem: tomllib.loads(path.read_text()) for path in folder.glob("*.toml") if path.stem != "job"
    }


def grid(folder, generators):
    shutil.copy(EXAMPLES / "dispatch" / "program.py", folder)
    agents = "".join(f"[agents.{name}]\n" for name in generators)
    (folder / "job.toml").write_text(
        f'graph.kind = "exponential"\ntask.kind = "custom"\nprotocol.schedule = "tree"\n{agents}'
    )
    for name, own in generators.items():
        (folder / f"{name}.toml").write_text("".join(f"{key} = {value}\n" for key, value in own.items()))
    return folder


def assert_exact_dispatch(found, generators):
    """In fractions: total supply is linear between the prices at which some generator meets a limit."""
    exact = {name: {key: Fraction(x) for key, x in own.items()} for name, own in generators.items()}

    def output(own, price):
        return sorted([own["pmin"], (price - own["c1"]) / 2 / own["c2"], own["pmax"]])[1]

    def surplus(price):
        return sum(output(own, price) - own["load"] for own in exact.values())

    kinks = sorted(own["c1"] + 2 * own["c2"] * own[end] for own in exact.values() for end in ("pmin", "pmax"))
    low, high = next(pair for pair in itertools.pairwise(kinks) if surplus(pair[1]) >= 0)
    price = low - surplus(low) * (high - low) / (surplus(high) - surplus(low))
    assert found.keys() == exact.keys()
    for name, own in exact.items():
        assert found[name] == pytest.approx({"price": price, "output": output(own, price)}, rel=0, abs=1e-11)


def test_each_generator_learns_the_price_and_its_own_output(example):
    assert_exact_dispatch(example("dispatch"), private(EXAMPLES / "dispatch"))


@pytest.mark.parametrize(
    ("case", "published"),
    [(14, 39.01616784), (30, 3.789196309), pytest.param(118, 39.38136383, marks=pytest.mark.soak)],
)
def test_dispatch_gives_the_prices_of_the_ieee_systems(tmp_path, case, published):
    rows = pd.read_csv(shared(f"dispatch/case{case}_gen.csv"), index_col="bus")
    loads = pd.read_csv(shared(f"dispatch/case{case}_load.csv")).pd.to_numpy()
    rows["load"] = [part.sum() for part in np.array_split(loads, len(rows))]
    generators = {f"bus{bus}": own for bus, own in rows.to_dict("index").items()}
    found = values(grid(tmp_path, generators), "dispatch", tmp_path / "out")
    assert_exact_dispatch(found, generators)
    assert all(abs(own["price"] - published) < 1e-8 for own in found.values())


def linear_costs(folder, load):
    costs = {"cheap": -3, "middle": 20, "dear": 30}
    return grid(
        folder, {n: {"c2": 0, "c1": c1, "pmin": 10, "pmax": 100, "load": load} for n, c1 in costs.items()}
    )


def test_too_high_a_load_is_named(tmp_path):
    done = run(linear_costs(tmp_path, 104), "dispatch", tmp_path / "out")
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert "infeasible: the load is 12 MW above the total of pmax" in done.stderr


def test_too_low_a_load_is_named(tmp_path):
    with pytest.raises(InputError, match="infeasible: the load is 3 MW below the total of pmin"):
        simulated(linear_costs(tmp_path, 9), "dispatch")


@pytest.mark.parametrize(("load", "outputs"), [(10, [10] * 3), (50, [100, 40, 10]), (100, [100] * 3)])
def test_linear_costs_are_dispatched_in_merit_order(tmp_path, load, outputs):
    found = simulated(linear_costs(tmp_path, load), "dispatch")
    assert [found[name]["output"] for name in ("cheap", "middle", "dear")] == pytest.approx(outputs, abs=1e-9)


def test_admm_finds_the_point_that_meets_the_optimality_conditions(example):
    agents = private(EXAMPLES / "admm")
    wish = np.mean([own["wish"] for own in agents.values()], axis=0)
    normals, limits = (np.array([agents[name][key] for name in "abc"]) for key in ("normal", "limit"))
    multipliers = np.linalg.solve(normals[:2] @ normals[:2].T, normals[:2] @ wish - limits[:2])
    best = wish - multipliers @ normals[:2]
    assert multipliers.min() > 0 and normals[2] @ best < limits[2]  # so the first two bind, and only they
    found = example("admm")
    np.testing.assert_allclose([found[name]["x"] for name in "abc"], [best] * 3, rtol=0, atol=1e-8)


def test_admm_gives_no_point_where_the_constraints_share_none(tmp_path):
    folder = shutil.copytree(EXAMPLES / "admm", tmp_path / "admm")
    program = folder / "program.py"
    program.write_text(program.read_text().replace("MAX_ITERATIONS = 1000", "MAX_ITERATIONS = 150"))
    assert simulated(folder, "admm")["a"]["iterations"] < 150
    (folder / "c.toml").write_text("wish = [0, 0, 0]\nnormal = [-1, -1, -1]\nlimit = -5")
    with pytest.raises(InputError, match="no point in common"):
        simulated(folder, "admm")


def test_federated_averaging_follows_its_closed_form(example):
    """A step is a linear map of (w, b, 1), so the whole run is a power of a weighted mean of powers."""
    tables = [pd.read_csv(EXAMPLES / "fedavg" / f"{name}.csv") for name in "abc"]
    maps = []
    for table in tables:
        rows = np.column_stack([table.x1, table.x2, np.ones(len(table)), -table.y])
        slope = np.vstack([rows[:, :3].T @ rows / len(rows), np.zeros(4)])
        maps.append(np.linalg.matrix_power(np.eye(4) - 0.1 * slope, 5))
    expected = np.linalg.matrix_power(np.average(maps, axis=0, weights=list(map(len, tables))), 30)[:3, 3]
    found = example("fedavg")
    np.testing.assert_allclose([[*found[n]["w"], found[n]["b"]] for n in "abc"], [expected] * 3, rtol=1e-12)
