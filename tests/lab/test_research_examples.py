"""The examples for researchers, each against its theory, and in `simulate` beside real processes."""

import inspect
import itertools
import json
import runpy
import subprocess
import sys
import tomllib
from functools import partial

import numpy as np
import pytest

from prftps_lab import simulate
from prftps_lab.run.program import plain
from processes import prftps
from support import ROOT, long_run

EXAMPLES = ROOT / "examples"
AGENTS, HOPS = 8, (1, 2, 4)


def code_of(example):
    return runpy.run_path(str(EXAMPLES / example / "program.py"))


def simulated(example, program):
    return simulate(EXAMPLES / example / "job.toml", program=program)


def on_processes(example, function, folder, more=""):
    (folder / "job.toml").write_text((EXAMPLES / example / "job.toml").read_text() + more)
    done = prftps("run", "job.toml", f"--program={EXAMPLES / example}/program.py:{function}", cwd=folder)
    assert done.returncode == 0, done.stderr
    return {
        path.parent.name: json.loads(path.read_text())["value"] for path in folder.glob("*/*/result.json")
    }


def test_gossip_converges_at_the_rate_of_its_second_moment():
    """The squared error shrinks by the second eigenvalue of E[A x A], where A is one round's matrix."""
    eye = np.eye(AGENTS)
    columns = [
        [np.outer(eye[i] + eye[(i + hop) % AGENTS], eye[i]) / 2 for hop in HOPS] for i in range(AGENTS)
    ]
    mean = np.mean(columns, axis=1)
    moment = np.kron(mean.sum(axis=0), mean.sum(axis=0)) + sum(
        np.mean([np.kron(each, each) for each in own], axis=0) - np.kron(own_mean, own_mean)
        for own, own_mean in zip(columns, mean, strict=True)
    )
    centring = np.kron(eye - 1 / AGENTS, eye - 1 / AGENTS)
    rate = np.abs(np.linalg.eigvals(moment @ centring)).max() ** 0.5

    def error(rounds):
        found = simulated("methods", partial(code_of("methods")["gossip"], rounds=rounds))
        return np.abs(np.array(list(found.values())) - 17.5).max()

    assert (error(110) / error(10)) ** (1 / 100) == pytest.approx(rate, abs=0.04) and error(110) < 1e-8


def test_the_one_peer_graph_is_exact_after_three_rounds_and_not_before():
    paths = np.array(list(simulated("methods", code_of("methods")["one_peer"]).values()))
    errors = np.abs(paths - paths[:, 0].mean()).max(axis=0)
    assert errors[2] > 0.01 and errors[3:].max() < 1e-15


def test_compressed_tracking_converges_linearly_to_the_optimum_in_a_sixth_of_the_bytes():
    code = code_of("methods")

    async def functions(name, peer):
        return code["own_quadratic"](peer.random)

    curvatures, centres = np.swapaxes(list(simulated("methods", functions).values()), 0, 1)
    best = np.average(centres, axis=0, weights=curvatures)
    runs = {n: simulated("methods", partial(code["compressed_tracking"], rounds=n)) for n in (50, 100, 200)}
    errors = {n: np.abs(np.array(list(found.values())) - best).max() for n, found in runs.items()}
    centralised_rate = 1 - 0.1 * curvatures.mean(axis=0).min()
    assert (errors[100] / errors[50]) ** (1 / 50) < centralised_rate + 0.02 and errors[200] < 1e-10
    in_float64 = 100 * AGENTS * len(HOPS) * 2 * code["UNKNOWNS"] * 8
    assert runs[200].bytes - runs[100].bytes < in_float64 / 6


@pytest.mark.parametrize("function", ["gossip", long_run("one_peer"), long_run("compressed_tracking")])
def test_each_method_is_short_and_keeps_its_bits_on_processes_under_resets(tmp_path, function):
    program = code_of("methods")[function]
    assert len(inspect.getsourcelines(program)[0]) <= 25
    tables = tomllib.loads((EXAMPLES / "methods" / "job.toml").read_text())
    expected = plain(dict(simulate(tables | {"testbed": {"seed": 7}}, program=program)))
    harsh = "testbed = {seed = 7, delay = 0.01, resets = 0.3}"
    assert on_processes("methods", function, tmp_path, harsh) == expected


def test_push_sum_loses_its_mass_and_running_sums_keep_it_in_both_testbeds(tmp_path):
    found = plain(dict(simulated("lossy", code_of("lossy")["both"])))
    for own in found.values():
        assert own["masses"][0] < 0.01 and abs(own["estimates"][0] - 25) > 0.1
        assert own["masses"][1] == 100 and own["estimates"][1] == 25
    assert on_processes("lossy", "both", tmp_path) == found


def test_the_eavesdropper_needs_one_link_for_push_pull_and_every_link_for_prftps():
    code = code_of("eavesdropper")
    links, gradient = code["LINKS_OF_A"], code["GRADIENTS"]["a"]
    on_prftps = partial(code["eavesdrop"], code["prftps"], code["attack_prftps"])
    assert code["eavesdrop"](code["push_pull"], code["attack_push_pull"], links[:1]).tolist() == gradient
    assert on_prftps(links).tolist() == gradient
    for tapped in itertools.combinations(links, len(links) - 1):
        guesses = np.ravel([on_prftps(tapped, seed) for seed in range(10)]) / 2.0**67  # the field's edge
        assert np.abs(guesses).min() > 1e-6 and 0.35 < guesses.std() < 0.8  # a uniform number's is 0.58


@pytest.mark.soak
def test_the_eavesdropper_runs_as_a_script():
    command = [sys.executable, EXAMPLES / "eavesdropper" / "program.py"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert ["[ 0.25 -1.5 ]" in line for line in lines] == [True, True, False, True]


@pytest.mark.soak
def test_pytorch_follows_a_plain_loop_that_drops_the_lost_member(tmp_path):
    torch = pytest.importorskip("torch")
    code = code_of("pytorch")

    async def rows_of(name, peer):
        return code["draw_rows"](peer.random)

    rows, common = simulated("pytorch", rows_of), code["new_model"]().state_dict()
    for round_ in range(code["ROUNDS"]):
        models = {name: code["new_model"]() for name in rows if name != "c" or round_ < 5}
        for name, model in models.items():
            model.load_state_dict(common)
            code["improve"](model, *rows[name])
        weights = [len(rows[name][1]) for name in models]
        for key in common:
            own = [model.state_dict()[key].double() for model in models.values()]
            common[key] = torch.tensor(np.average(torch.stack(own).numpy(), axis=0, weights=weights))
    found = on_processes("pytorch", "train", tmp_path)
    assert sorted(found) == ["a", "b", "d", "e"]
    for own in found.values():
        assert own["lost"] == ["c"] and own["accuracy"] > 0.95
        assert own["bias"] == pytest.approx(common["2.bias"].tolist(), abs=1e-5)
