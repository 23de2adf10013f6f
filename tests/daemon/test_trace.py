"""`prftps agent --trace`, in real processes."""

import asyncio

import numpy as np
import pandas as pd
import pytest

import prftps
from prftps_lab.testbed import coordinate
from processes import Site, until
from support import names, ring, write_csv


def rows_of(folder, index):
    rng = np.random.default_rng(index)
    age = rng.normal(size=40)
    return write_csv(folder / f"{index}.csv", {"age": age, "y": 2 * age + rng.normal(size=40)})


@pytest.mark.soak
async def test_a_killed_agents_trace_has_each_of_the_papers_iterates_once(tmp_path):
    tables = {
        "task": {"kind": "regression", "target": "y", "features": ["age"]},
        "solver": {"method": "gd", "step": 1e-5, "max_iterations": 600, "tolerance": 0},
    }
    files = [rows_of(tmp_path, index) for index in range(3)]
    sites = [
        Site(tmp_path, name, "--data", file, "--trace") for name, file in zip(names(3), files, strict=True)
    ]
    path = sites[0].state / "trace.csv"
    with coordinate(ring(3), tmp_path, tables):
        try:
            for site in sites:
                site.start()
            await until(lambda: path.exists() and path.read_text().count("\n") > 20, 60)
            sites[0].kill()
            assert path.read_text().count("\n") < 600
            sites[0].start()
            assert [await site.exit_status() for site in sites] == [4] * 3
        finally:
            for site in sites:
                site.kill()
    table, rows = pd.read_csv(path), pd.concat(map(pd.read_csv, files))
    assert table.iteration.tolist() == list(range(1, 601))
    assert (table[["rounds", "bytes", "time"]].diff()[1:] > 0).all(axis=None)
    design, x = np.column_stack([np.ones(len(rows)), rows.age]), np.zeros(2)
    for shown in table[["x[intercept]", "x[age]"]].to_numpy():
        x = x - 1e-5 * 2 * design.T @ (design @ x - rows.y) / 3
        assert shown == pytest.approx(x, rel=1e-10)


@pytest.mark.parametrize("kind", ["regression", "study"])
async def test_a_regression_traces_its_coefficients_and_a_study_only_its_costs(tmp_path, kind):
    analysis = {"name": "fit", "kind": "regression", "formula": "y ~ age"}
    keys = {"analyses": [analysis]} if kind == "study" else {"target": "y", "features": ["age"]}
    with coordinate(ring(3), tmp_path, {"task": {"kind": kind, **keys}}) as coordinator:
        result, *_ = await asyncio.gather(
            *(
                prftps.take_part(
                    coordinator.invites[name].to_text(),
                    rows_of(tmp_path, index),
                    state=tmp_path / name,
                    trace=index == 0,
                )
                for index, name in enumerate(names(3))
            )
        )
    table = pd.read_csv(tmp_path / "agent-0" / "trace.csv")
    assert not (tmp_path / "agent-1" / "trace.csv").exists()
    if kind == "study":
        assert list(table) == ["iteration", "rounds", "bytes", "time"]
        assert table.rounds.iloc[-1] == result["rounds"] and len(table) == result["averages"]
    else:
        assert len(table) == result["iterations"]
        assert table["x[age]"].iloc[-1] == pytest.approx(result["coefficients"]["age"], rel=1e-9)


async def test_a_traced_dict_keeps_its_names_and_they_stay_text(cluster, tmp_path):
    async def work(index, peer):
        peer.trace({"layer.w": [[1, 2]], "loss": 3})
        peer.trace([4])
        peer.trace({"loss": 5, "time": 6, "=1+1\n": 7})

    await cluster(work, options=lambda index: {"trace": True})
    table = pd.read_csv(tmp_path / "agent-0" / "trace.csv").iloc[:, 4:].fillna(0)
    assert table.to_dict("list") == {
        "layer.w[0]": [1, 0, 0],
        "layer.w[1]": [2, 0, 0],
        "loss": [3, 0, 5],
        "x[0]": [0, 4, 0],
        r"x['=1+1\n']": [0, 0, 7],
        "x['time']": [0, 0, 6],
    }
