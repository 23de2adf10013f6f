"""The baselines against their matrix forms, and `prftps compare` on processes."""

import inspect
import json
import runpy
from functools import partial
from itertools import count, islice

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from prftps import InputError
from prftps_coordinator.job import load_job
from prftps_lab import baselines, residuals, simulate
from prftps_lab.problem import Benchmark
from prftps_lab.trial import noise_of
from processes import prftps
from support import ROOT

PAPER = load_job(ROOT / "configs" / "paper.toml")
NAMES = list(PAPER.graph)
ROWS = np.array([pd.read_csv(PAPER.data_of(name))[["x1", "x2", "x3", "b"]] for name in NAMES])
HEARS = nx.to_numpy_array(PAPER.graph).T + np.eye(5)
R, C = HEARS / HEARS.sum(axis=1, keepdims=True), HEARS / HEARS.sum(axis=0)


def g(x):
    a, b = ROWS[..., :3], ROWS[..., 3]
    return 2 * np.einsum("irc,ir->ic", a, np.einsum("irc,ic->ir", a, x) - b)


def dgd(x, step, laplace):
    u, w = x, np.ones((5, 1))
    for k in count(1):
        u, w = C @ (u - step / np.sqrt(k) * g(u / w)), C @ w
        yield u / w


def push_pull(x, step, laplace):
    y = g(x)
    while True:
        x, before = R @ (x - step * y), x
        y = C @ y + g(x) - g(before)
        yield x


def sd_push_pull(x, step, laplace):
    shared = hidden = 0 * x
    while True:
        before = shared
        shared, hidden = (C @ before + hidden) / 2 + laplace(0.01), (before + hidden) / 2 + g(x)
        x = R @ (x - step * (shared - before))
        yield x


def dpgt(x, step, laplace):
    y, (r_others, c_others) = g(x), (matrix - np.diag(matrix.diagonal()) for matrix in (R, C))
    for k in count():
        decay, gamma_1, gamma_2 = (1 / (1 + 0.1 * k**power) for power in (1, 0.9, 0.8))
        scale = 1e-4 * (1 + 0.1 * k**0.1)
        x, before = x + gamma_1 * (R @ x - x + r_others @ laplace(scale)) - step * decay * y, x
        y = (1 - 0.02 * decay) * (y - g(before)) + gamma_2 * (C @ y - y + c_others @ laplace(scale)) + g(x)
        yield x


@pytest.fixture(scope="module")
def problem():
    return Benchmark.of(PAPER)


@pytest.mark.parametrize("name", baselines.BASELINES)
def test_each_baseline_follows_its_matrix_form(problem, name):
    sources = [noise_of(agent, 7) for agent in NAMES]

    def laplace(scale):
        return np.array([source.laplace(0, scale, 3) for source in sources])

    expected = globals()[name.replace("-", "_")](np.zeros((5, 3)), 0.02, laplace)

    async def program(agent, peer):
        gradient = problem.functions[agent].gradient
        points = baselines.BASELINES[name](peer, gradient, np.zeros(3), 0.02, noise_of(agent, 7))
        return [await anext(points) for _ in range(50)]

    job = {"graph": {"edges": PAPER.graph.edges}, "task": {"kind": "custom"}}
    found = np.swapaxes([*map(simulate(job, program=program).get, NAMES)], 0, 1)
    np.testing.assert_allclose(found, list(islice(expected, 50)), rtol=0, atol=1e-12)


PUSH_PULL = """
import numpy as np, psutil
from prftps_lab.baselines import push_pull

async def program(name, peer, rounds=2000):
    rows = np.array({rows}[name])
    a, b = rows[:, :3], rows[:, 3]
    points = push_pull(peer, lambda x: 2 * a.T @ (a @ x - b), np.zeros(3), 0.02, None)
    iterates, callers = [], set()
    while len(iterates) < rounds:  # or until the system has shown three new connections in all
        sockets = psutil.Process().net_connections("tcp")
        listening = [each.laddr for each in sockets if each.status == "LISTEN"]
        callers |= {{each.raddr for each in sockets if each.raddr and each.laddr in listening}}
        redialled = max(0, len(callers) - len(peer.sources))
        iterates += [(await anext(points)).tolist() for _ in range(40)]
        if peer.agents * await peer.average(redialled) > 2.5:
            break
    return iterates, redialled
"""


@pytest.mark.soak
def test_push_pull_gives_the_same_iterates_on_processes_under_resets_and_in_simulate(tmp_path):
    assert sum(len(inspect.getsourcelines(part)[0]) for part in (baselines.mix, baselines.push_pull)) <= 20
    program, job = tmp_path / "program.py", tmp_path / "job.toml"
    program.write_text(PUSH_PULL.format(rows=dict(zip(NAMES, ROWS.tolist(), strict=True))))
    job.write_text(
        f'graph.edges = {json.dumps(list(PAPER.graph.edges))}\ntask.kind = "custom"\n'
        'protocol.schedule = "tree"\ntestbed = {delay = 0.004, resets = 0.3}'
    )
    done = prftps("run", job, "--program", f"{program}:program", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    real = [json.loads((tmp_path / name / "result.json").read_text())["value"] for name in NAMES]
    assert sum(redialled for _, redialled in real) >= 3
    iterates = [own for own, _ in real]
    rounds = len(iterates[0])
    simulated = simulate(job, program=partial(runpy.run_path(str(program))["program"], rounds=rounds))
    assert iterates == [simulated[name][0] for name in NAMES]
    expected = list(islice(push_pull(np.zeros((5, 3)), 0.02, None), rounds))
    np.testing.assert_allclose(np.swapaxes(iterates, 0, 1), expected, rtol=0, atol=1e-12)


def long_run(form, step, noise, rounds):
    """The residuals of a matrix form, which is much quicker than the agents' form that follows it."""
    random, best = (
        np.random.default_rng(0),
        np.linalg.lstsq(np.vstack(ROWS[..., :3]), ROWS[..., 3].ravel())[0],
    )
    points = form(np.zeros((5, 3)), step, lambda scale: random.laplace(0, noise * scale, (5, 3)))
    return np.linalg.norm(list(islice(points, rounds)) - best, axis=2).sum(axis=1) / np.linalg.norm(best)


def test_sd_push_pull_converges_without_its_noise():
    assert long_run(sd_push_pull, 0.02, 0, 2000).min() < 1e-8


@pytest.mark.parametrize("noise", [0, 1])
def test_dpgt_keeps_converging_without_noise_and_at_the_plotted_noise(noise):
    found = long_run(dpgt, 0.054, noise, 10_000)
    assert found[9_999] < 0.6 * found[999] < 0.1 * found[99] < 0.01 * found[0]


CUSTOM = """
graph.edges = [["a", "b"], ["b", "c"], ["c", "a"], ["a", "c"]]
task = {kind = "custom", columns = ["u", "v"], size = 2, l2 = 0.5}
protocol.schedule = "tree"
agents = {a = {data = "a.csv", start = [3, 1]}, b = {data = "b.csv"}, c = {data = "c.csv"}}
"""
OBJECTIVE = """
import math
import numpy as np

def f(x, rows):
    return sum(map(math.cosh, (x - rows).ravel())), np.sinh(x - rows).sum(axis=0)
"""
CENTRES = np.array([[1, 0], [0.5, -1], [2, 0.25]])


def custom(folder, more=""):
    for name, (u, v) in zip("abc", CENTRES, strict=True):
        (folder / f"{name}.csv").write_text(f"u,v\n{u},{v}\n")
    (folder / "f.py").write_text(OBJECTIVE)
    (folder / "job.toml").write_text(CUSTOM + more)
    return folder / "job.toml", f"{folder}/f.py:f"


def test_a_custom_problem_is_compared_from_its_own_starts(tmp_path):
    job, objective = custom(tmp_path)
    problem = Benchmark.of(load_job(job), objective)
    assert np.abs(np.sinh(problem.optimum - CENTRES).mean(axis=0) + 0.5 * problem.optimum).max() < 1e-15
    runs = residuals.compare(problem, 100, 0)
    assert all(runs[name].curves["round"].popitem()[1] < 1e-10 for name in ("prftps-gd", "push-pull"))
    assert [start.tolist() for start in problem.starts.values()] == [[3, 1], [0, 0], [0, 0]]
    job.write_text(CUSTOM.replace("l2 = 0.5", "bounds = [0, 1]"))
    with pytest.raises(InputError, match="without l1 or bounds"):
        Benchmark.of(load_job(job), objective)


@pytest.mark.soak
def test_compare_draws_a_custom_problem_from_processes(tmp_path):
    delay = 0.02
    job, objective = custom(tmp_path, f"testbed.delay = {delay}")
    done = prftps("compare", job, "--objective", objective, "--rounds", 100, "--processes", "--out", tmp_path)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    stems = {"round": "residuals", "bytes": "residuals-bytes", "seconds": "residuals-seconds"}
    tables = {axis: pd.read_csv(tmp_path / f"{stem}.csv") for axis, stem in stems.items()}
    assert all(list(table) == ["algorithm", axis, "residual"] for axis, table in tables.items())
    assert all((tmp_path / f"{stem}.png").stat().st_size > 10_000 for stem in stems.values())
    for name, run in residuals.compare(Benchmark.of(load_job(job), objective), 100, 0).items():
        own = {axis: table[table.algorithm == name] for axis, table in tables.items()}
        assert own["round"]["round"].tolist() == list(run.curves["round"])
        for axis, table in own.items():
            np.testing.assert_allclose(table.residual, list(run.curves["round"].values()), atol=1e-12)
            assert table[axis].iloc[0] == 0 and (np.diff(table[axis]) > 0).all()
        # Each round takes a hop, those of discovery too. The clock starts once the first frames have arrived.
        assert (own["seconds"].seconds.to_numpy() >= (own["round"]["round"].to_numpy() - 3) * delay).all()
        if name in baselines.BASELINES:  # 3 or 4 floats on each of 4 edges
            assert own["bytes"].bytes.max() > 100 * 4 * 3 * 8
        if name in ("prftps-gd", "push-pull"):
            assert own["round"].residual.iloc[-1] < 1e-10
