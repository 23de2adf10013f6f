"""`prftps compare` with a user's methods, fixed steps and the paper's own settings."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from prftps import InputError
from prftps.cli import main
from prftps_coordinator.job import load_job
from prftps_lab import precision, residuals
from prftps_lab.methods import Method, choose
from prftps_lab.problem import Benchmark
from processes import prftps
from support import ROOT

METHODS = """
import numpy as np
from prftps_lab.baselines import push_pull

async def copy(peer, gradient, x, step, random):
    async for x in push_pull(peer, gradient, x, float(step), random):
        int(x[0])  # which fails once a step has overflowed
        yield x

async def averaged(peer, gradient, x, step, random):
    while True:
        x -= step * await peer.average(gradient(x))
        yield x

async def mute(peer, gradient, x, step, random):
    while True:
        yield x

async def scalar(peer, gradient, x, step, random):
    await peer.exchange(x)
    yield 0.0

async def wrong(peer, gradient, x, step, random):
    yield {}["key"]

async def no_yield(peer, gradient, x, step, random):
    return x

async def short(peer, x):
    yield x
"""


@pytest.fixture(scope="module")
def problem():
    return Benchmark.of(load_job(ROOT / "configs" / "paper.toml"))


@pytest.fixture
def file(tmp_path):
    (tmp_path / "mine.py").write_text(METHODS)
    return tmp_path / "mine.py"


def test_a_users_copy_of_a_baseline_is_tuned_and_drawn_as_that_baseline(problem, file):
    runs = residuals.compare(problem, 60, 0, methods=[Method("push-pull"), Method("mine", f"{file}:copy")])
    assert runs["mine"] == runs["push-pull"] and len(runs["mine"].curves["round"]) == 61


def test_a_method_that_takes_averages_pays_for_discovery(problem, file):
    methods = [Method("mine", f"{file}:averaged", 0.1)]
    curve = residuals.compare(problem, 100, 0, methods=methods)["mine"].curves["round"]
    x = np.zeros(3)
    for _ in range(6):
        x = x - 0.1 * problem.gradient(x)
    assert list(curve) == [0, 50, 60, 70, 80, 90, 100]
    assert curve[100] == pytest.approx(
        5 * np.linalg.norm(x - problem.optimum) / np.linalg.norm(problem.optimum)
    )


def test_one_command_draws_the_papers_figure_and_a_step_that_diverges(tmp_path, monkeypatch, file):
    monkeypatch.setattr(precision, "SIZES", (3,))
    flags = ["--paper", "--rounds=300", f"--method=my way={file}:averaged", "--step=my way=5"]
    done = CliRunner().invoke(main, ["compare", f"--out={tmp_path}", *flags], catch_exceptions=False)
    steps = {line[:12].strip(): line[12:].split()[0] for line in done.stdout.splitlines()[1:]}
    assert done.exit_code == 2 and "AverageError" in done.output and not steps
    flags[-1] = "--step=my way=0.6"
    done = CliRunner().invoke(main, ["compare", f"--out={tmp_path}", *flags], catch_exceptions=False)
    steps = {line[:12].strip(): line[12:].split()[0] for line in done.stdout.splitlines()[1:]}
    assert steps == {"prftps-gd": "0.1", "sd-push-pull": "0.1", "dpgt": "0.02", "my way": "0.6"}
    last = pd.read_csv(tmp_path / "residuals.csv").groupby("algorithm").residual.last()
    assert last["prftps-gd"] < last["sd-push-pull"] < last["dpgt"] < 5 < last["my way"]


@pytest.mark.soak
@pytest.mark.parametrize("name", ["sd-push-pull", "dgd", "dpgt"])
def test_a_slow_method_is_drawn_near_its_best_in_early_rounds_too(problem, name):
    def curve(rounds):
        return residuals.compare(problem, rounds, 0, methods=[Method(name)])[name].curves["round"]

    assert curve(1000)[200] < 4 * curve(200)[200]


@pytest.mark.parametrize(
    ("function", "words"),
    [
        ("mute", "with an exchange or an average before each"),
        ("scalar", r"an array of shape \(3,\)"),
        ("wrong", "raised KeyError at line 24: 'key'"),
        ("no_yield", "is no method"),
        ("short", "write it as"),
        ("absent", "has no function 'absent': check --method"),
    ],
)
def test_a_mistake_in_a_method_is_named(problem, file, function, words):
    with pytest.raises(InputError, match=words):
        residuals.compare(problem, 100, 0, methods=choose([f"mine={file}:{function}"])[-1:])


@pytest.mark.parametrize(
    ("own", "steps", "words"),
    [
        (["mine.py:copy"], [], "write --method"),
        (["@sum=mine.py:copy"], [], "write --method"),
        (["mine=mine.py"], [], "write --method"),
        (["dgd=mine.py:copy"], [], "another name"),
        ([], ["gd=0.1"], "choose from prftps-gd, dgd"),
        *(([], [f"dgd={step}"], "above zero") for step in ("", "0", "-1", "nan", "inf", "fast")),
    ],
)
def test_a_mistaken_flag_is_named(own, steps, words):
    with pytest.raises(InputError, match=words):
        choose(own, steps)


@pytest.mark.soak
def test_a_users_method_runs_on_processes(tmp_path, file):
    flags = ["--paper", "--processes", "--rounds=200", "--method=mine=mine.py:copy", "--out=."]
    done = prftps("compare", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for axis in ("bytes", "seconds"):
        own = pd.read_csv(tmp_path / f"residuals-{axis}.csv").query("algorithm == 'mine'")
        assert len(own) == 201 and own.residual.iloc[-1] < 1e-8
