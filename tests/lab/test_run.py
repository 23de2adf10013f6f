"""`prftps run` and `example`, as a user types them."""

import json
import os
import pty
import re
import signal
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import psutil
import pytest
import statsmodels.formula.api as smf

from prftps.cli import THREAD_SETTINGS, thread_limits
from prftps_lab.examples import example_files, write_example
from processes import PRFTPS, assert_refused, prftps, until
from support import ROOT, exact_mean, long_run, shared, write_csv


def results(out):
    return [json.loads(path.read_text()) for path in sorted(out.glob("*/result.json"))]


def edit(job, old, new):
    assert old in job.read_text()
    job.write_text(job.read_text().replace(old, new))
    return job


def test_the_papers_job_reaches_pooled_least_squares(tmp_path):
    assert prftps("run", ROOT / "configs" / "paper.toml", "--out", tmp_path).returncode == 0
    rows = pd.concat(map(pd.read_csv, (ROOT / "configs" / "paper").glob("*.csv")))
    pooled = np.linalg.lstsq(rows[["x1", "x2", "x3"]], rows.b)[0]
    found = results(tmp_path)
    assert len(found) == 5
    for result in found:
        assert np.abs(list(result["coefficients"].values()) - pooled).max() < 1e-8
        assert (result["format"], result["agents"], result["converged"]) == (1, 5, True)
        assert result["rounds"] <= 40 + 11 * result["iterations"]


def test_the_clinics_get_statsmodels_table_and_the_docs_show_it(tmp_path):
    assert prftps("example", "clinics", tmp_path).returncode == 0
    done = prftps("run", "job.toml", cwd=tmp_path)
    options = {
        "north": {},
        "south": {"sep": ";", "decimal": ",", "skiprows": 2},
        "east": {"sep": "\t", "na_values": "?"},
    }
    rows = pd.concat(
        pd.read_csv(tmp_path / f"{name}.csv", **how).rename(columns=str.lower)
        for name, how in options.items()
    )
    pooled = smf.logit("I(1 * (relapse == 'yes')) ~ sex + stage + age + dose", rows).fit(
        disp=False, tol=1e-12
    )
    np.testing.assert_allclose(
        sorted(results(tmp_path / "out")[0]["coefficients"].values()), sorted(pooled.params), rtol=1e-8
    )
    assert done.stdout.strip() in (ROOT / "docs" / "models.md").read_text()


@pytest.mark.parametrize("name", ["paper", "clinics"])
def test_the_committed_configs_are_the_examples(name):
    for file, text in example_files(name, f"{name}.toml", f"{name}/").items():
        assert (ROOT / "configs" / file).read_text() == text


@pytest.mark.parametrize("graph", ["ring", long_run("grenoble")])
def test_exact_means_between_many_processes(tmp_path, graph):
    table, agents = 'kind = "ring"', range(30)
    if graph == "grenoble":
        path = shared("graphs/grenoble.edges")
        table, agents = f"file = '{path}'", list(nx.read_edgelist(path))
    values = np.random.default_rng(0).normal(size=(len(agents), 2))
    sites = "".join(
        f"[agents.{name}]\ndata = '{write_csv(tmp_path / f'{name}.csv', {'v': own})}'\n"
        for name, own in zip(agents, values, strict=True)
    )
    (tmp_path / "job.toml").write_text(f"[graph]\n{table}\n{sites}[task]\nkind = 'mean'\ncolumns = ['v']\n")
    done = prftps("run", "job.toml", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert [result["mean"]["v"] for result in results(tmp_path / "out")] == [
        exact_mean(values.reshape(-1, 1))[0]
    ] * len(agents)


def test_an_edited_job_never_shows_a_stale_result(tmp_path):
    job, out = write_example("paper", tmp_path), tmp_path / "out"
    done = prftps("run", edit(job, "step = 0.1", "step = 2"), "--out", out)
    assert done.returncode == 4 and "diverge" in done.stderr and "NOT converged" in done.stdout
    assert [result["converged"] for result in results(out)] == [False] * 5
    assert_refused(prftps("run", edit(job, '"x3"', '"x4"'), "--out", out), "no column 'x4'")
    assert results(out) == []


def test_separation_is_an_error_and_no_table(tmp_path):
    job = write_example("clinics", tmp_path)
    edit(
        edit(job, 'target = "relapse"', 'target = "relapse"\nintercept = false'),
        '"age", "sex", "dose", "stage"]',
        '"z"]',
    )
    edit(job, 'sex = ["F", "M"]\nstage = ["I", "II", "III"]', "")
    for name in ("north", "south", "east"):
        write_csv(tmp_path / f"{name}.csv", {"relapse": ["no", "yes"] * 3, "z": [-1, 2] * 3})
    assert_refused(prftps("run", job, cwd=tmp_path), "perfect separation: over the pooled rows, z")


def test_the_documented_objective_runs_and_its_faults_are_located(tmp_path):
    page = (ROOT / "docs" / "custom.md").read_text()
    for name, text in re.findall(r"```\w+\n# (sensors\.\w+)\n(.*?)```", page, re.S):
        (tmp_path / name).write_text(text)
    subprocess.run(["sh", "-ec", "\n".join(re.findall("^printf.*", page, re.M))], cwd=tmp_path, check=True)
    assert prftps("run", "sensors.toml", "--objective", "sensors:misfit", cwd=tmp_path).returncode == 0
    np.testing.assert_allclose([result["x"] for result in results(tmp_path / "out")], [[3, 4]] * 3, atol=1e-8)
    (tmp_path / "broken.py").write_text("def misfit(x, rows):\n    raise ValueError(f'private {rows}')\n")
    done = prftps("run", "sensors.toml", "--objective", "broken:misfit", cwd=tmp_path)
    assert_refused(done, "broken.py, line 2")
    assert "private" not in done.stderr


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
async def test_a_terminal_shows_progress_and_stopping_leaves_no_process(tmp_path, signal_number):
    job = edit(
        write_example("paper", tmp_path), "step = 0.1", "step = 0.1\ntolerance = 0\nmax_iterations = 1000000"
    )
    screen, terminal = pty.openpty()
    launcher = subprocess.Popen([*PRFTPS, "run", job], cwd=tmp_path, stderr=terminal)
    try:
        shown = bytearray()
        await until(lambda: shown.extend(os.read(screen, 4096)) or b"averages in" in shown)
        agents = psutil.Process(launcher.pid).children(recursive=True)
        launcher.send_signal(signal_number)
        assert launcher.wait(30) == 128 + signal_number
        assert len(agents) == 5 and not any(agent.is_running() for agent in agents) and b"\r" in shown
    finally:
        launcher.terminate()
        os.close(screen), os.close(terminal)


def test_an_agent_loads_no_heavy_library():
    code = "import sys, prftps.cli.agent; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "zmq" in loaded
    assert not {"networkx", "matplotlib", "scipy", "pyarrow", "prftps_coordinator"} & set(loaded)


@pytest.mark.soak
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(tmp_path, source):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    pip = tmp_path / "env" / "bin" / "pip"
    command = tmp_path / "env" / "bin" / "prftps"
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([pip, "wheel", "-q", "--no-deps", "-w", tmp_path, package], check=True)
        (package,) = tmp_path.glob("*.whl")
    subprocess.run([pip, "install", "-q", package], check=True)
    for name in ("agent", "coordinator", "studies", "lab"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('shadowed')")
    for arguments in (
        ["example", "paper", "d"],
        ["run", "d/job.toml"],
        ["compose", "d/job.toml", "--out", "c"],
    ):
        subprocess.run([command, *arguments], cwd=tmp_path, check=True)
    assert [result["converged"] for result in results(tmp_path / "out")] == [True] * 5
    assert_refused(
        subprocess.run([command, "compare", "--out", "x"], cwd=tmp_path, capture_output=True, text=True),
        "[plot]",
    )


@pytest.mark.parametrize(("dies_in", "status"), [("Links.close", 0), ("Links.open", 3)])
def test_an_abort_fails_the_run_only_before_the_agent_is_done(tmp_path, dies_in, status):
    (tmp_path / "job.toml").write_text(
        'graph.edges = [["a", "b"], ["b", "c"], ["c", "a"]]\ntask = {kind = "custom", size = 1}'
    )
    (tmp_path / "bowl.py").write_text(
        "import os\nfrom prftps.net.links import Links\n"
        f"{dies_in} = lambda *_: os.kill(os.getpid(), 9)\n"
        "def loss(x):\n    return (x[0] - 2) ** 2, 2 * (x - 2)\n"
    )
    done = prftps("run", "job.toml", "--objective", "bowl:loss", cwd=tmp_path)
    assert done.returncode == status, done.stderr
    assert [result["x"] for result in results(tmp_path / "out")] == (
        [] if status else [[pytest.approx(2)]] * 3
    )


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, "1 1 1 1"),
        ({"OMP_NUM_THREADS": "2"}, "2 2 2 2"),
        ({"VECLIB_MAXIMUM_THREADS": "2"}, "2 2 2 2"),
        ({"OMP_NUM_THREADS": "2,1", "MKL_NUM_THREADS": "3"}, "2,1 2 3 2"),
    ],
)
def test_the_users_thread_limit_counts_by_any_name(monkeypatch, given, expected):
    for name in THREAD_SETTINGS:
        monkeypatch.setenv(name, given[name]) if name in given else monkeypatch.delenv(name, raising=False)
    assert " ".join(thread_limits().values()) == expected


def test_agents_get_the_users_thread_limit(tmp_path, monkeypatch):
    for name in THREAD_SETTINGS:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "2")
    (tmp_path / "job.toml").write_text(
        'graph.edges = [["a", "b"], ["b", "c"], ["c", "a"]]\ntask = {kind = "custom", size = 1}'
    )
    (tmp_path / "mine.py").write_text(
        "import os, pathlib\n"
        f"pathlib.Path(f'seen-{{os.getpid()}}').write_text(' '.join(map(os.getenv, {THREAD_SETTINGS})))\n"
        "def f(x):\n    return x @ x, 2 * x\n"
    )
    assert prftps("run", "job.toml", "--objective", "mine:f", cwd=tmp_path).returncode == 0
    assert [path.read_text() for path in tmp_path.glob("seen-*")] == ["2 2 2 2"] * 3
