"""The Compose project: as written, and on a real engine (make test-docker)."""

import json
import shutil
import subprocess
import time
import uuid

import numpy as np
import pandas as pd
import pytest
import yaml

from prftps import __version__
from prftps_coordinator.compose import write_project
from prftps_coordinator.job import load_job
from prftps_lab.examples import write_example
from processes import prftps
from support import ROOT

AGENTS = [f"a{number}" for number in range(1, 6)]


def test_the_committed_files_are_what_compose_writes(tmp_path):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    (tmp_path / "agent" / "prftps").mkdir(parents=True)
    written = write_project(load_job(tmp_path / "configs" / "paper.toml"), tmp_path, None, False)
    assert written.read_text() == (ROOT / "docker-compose.yml").read_text()
    assert (ROOT / "Dockerfile").read_text() == (
        ROOT / "coordinator/prftps_coordinator/Dockerfile"
    ).read_text()


def test_the_command_and_an_image_state_the_one_version(tmp_path):
    written = write_project(load_job(write_example("paper", tmp_path)), tmp_path / "out", None, False)
    assert prftps("--version").stdout.split()[-1] == __version__
    assert f"image: prftps:{__version__}" in written.read_text()
    assert f'version = "{__version__}"' in (tmp_path / "out" / "image" / "pyproject.toml").read_text()


def test_each_agent_sees_only_its_own_files_and_users_text_stays_text(tmp_path):
    job = write_example("clinics", tmp_path / "$HOME: #x")
    job.write_text(
        job.read_text().replace('"north"', '"Coordinator"').replace("agents.north", "agents.Coordinator")
    )
    services = yaml.safe_load(write_project(load_job(job), tmp_path / "out", None, False).read_text())[
        "services"
    ]
    mounts = {name: [mount["source"] for mount in service["volumes"]] for name, service in services.items()}
    assert list(mounts) == ["coordinator", "agent-coordinator", "south", "east"]
    assert mounts["south"] == [
        "south-invite",
        "south-state",
        *(f"./../$$HOME: #x/south.{end}" for end in ("csv", "toml")),
    ]
    assert not any(source.endswith((".csv", "south-state")) for source in mounts["coordinator"])
    assert not list((tmp_path / "out" / "image").rglob("*.csv"))


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(params=["docker compose", "docker-compose"])
def compose(request):
    if subprocess.run(f"{request.param} version", shell=True, capture_output=True).returncode:
        pytest.skip(f"there is no {request.param}")
    base = [*request.param.split(), "-p", f"test{uuid.uuid4().hex[:8]}"]

    def compose(*arguments):
        return run(*base, "-f", compose.file, *arguments).strip()

    yield compose
    compose("down", "--volumes")


def assert_pooled_fit(compose, tmp_path):
    rows = pd.concat(map(pd.read_csv, (ROOT / "configs" / "paper").glob("*.csv")))
    pooled = np.linalg.lstsq(rows[["x1", "x2", "x3"]], rows.b)[0]
    for service in ("coordinator", *AGENTS):
        assert run("docker", "wait", compose("ps", "-aq", service)) == "0\n", compose("logs")
    for service in AGENTS:
        run("docker", "cp", f"{compose('ps', '-aq', service)}:/state/result.json", tmp_path)
        result = json.loads((tmp_path / "result.json").read_text())
        assert np.abs(list(result["coefficients"].values()) - pooled).max() < 1e-8


@pytest.mark.docker
@pytest.mark.timeout(1200)
def test_the_committed_cluster_matches_the_pooled_fit(compose, tmp_path):
    compose.file = ROOT / "docker-compose.yml"
    for _ in range(2):
        assert "15 pooled rows" in compose("up", "--build")
        assert_pooled_fit(compose, tmp_path)
    assert run("docker", "inspect", "-f", "{{.Config.User}}", compose("ps", "-aq", "a1")) == "10001:10001\n"


@pytest.mark.docker
@pytest.mark.timeout(1200)
def test_a_generated_cluster_survives_a_killed_container(compose, tmp_path):
    job = write_example("paper", tmp_path / "$data")
    job.write_text(job.read_text() + "tolerance = 0\nmax_iterations = 1500\n")
    compose.file = write_project(load_job(job), tmp_path / "project", None, False)
    compose("up", "--build", "-d")
    assert run("docker", "wait", compose("ps", "-aq", "coordinator")) == "0\n"
    victim = compose("ps", "-aq", "a3")
    while not (
        status := json.loads(run("docker", "exec", victim, "prftps", "status", "--state=/state", "--json"))
    )["averages"]:
        time.sleep(0.2)
    assert status["phase"] == "averaging"
    run("docker", "kill", victim)
    run("docker", "start", victim)
    assert_pooled_fit(compose, tmp_path)
    assert compose("logs", "a3").count("listening on") == 2


@pytest.mark.docker
@pytest.mark.timeout(1200)
def test_up_after_an_edit_never_shows_the_old_result(compose, tmp_path):
    job = write_example("paper", tmp_path)
    compose.file = write_project(load_job(job), tmp_path / "project", None, False)

    def result_of_up():
        compose("up")
        run("docker", "cp", f"{compose('ps', '-aq', 'a2')}:/state/result.json", tmp_path)
        result = json.loads((tmp_path / "result.json").read_text())
        return result["rows"], len(result["coefficients"])

    assert result_of_up() == (15, 3)
    job.write_text(job.read_text().replace(', "x3"', ""))
    assert result_of_up() == (15, 2)
    with (tmp_path / "a4.csv").open("a") as file:
        file.write("1,1,1,1\n")
    assert result_of_up() == (16, 2)


@pytest.mark.docker
@pytest.mark.timeout(1200)
def test_the_readmes_cluster_finishes_without_a_killed_container(compose, tmp_path):
    folder = ROOT / "examples" / "dropout"
    objective = f"{folder / 'objective.py'}:squares"
    compose.file = write_project(load_job(folder / "job.toml"), tmp_path / "project", objective, False)
    compose("up", "--build", "-d")
    status = "docker", "exec", compose("ps", "-aq", "c"), "prftps", "status", "--state=/state", "--json"
    while not json.loads(subprocess.run(status, capture_output=True).stdout or "{}").get("averages"):
        time.sleep(0.2)
    compose("kill", "c")
    rows = pd.concat(pd.read_csv(folder / f"{name}.csv") for name in "abde").assign(one=1)
    for service in "abde":
        assert run("docker", "wait", compose("ps", "-aq", service)) == "0\n", compose("logs")
        run("docker", "cp", f"{compose('ps', '-aq', service)}:/state/result.json", tmp_path)
        result = json.loads((tmp_path / "result.json").read_text())
        assert result["lost_members"] == ["c"]
        np.testing.assert_allclose(result["x"], np.linalg.lstsq(rows[["x1", "x2", "one"]], rows.y)[0])
    assert "dropout: 4 agents (lost: c)" in compose("logs", "a")
