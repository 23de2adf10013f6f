"""`prftps run --ray` on two nodes, in a namespace with no way out (make test-ray)."""

import os
import subprocess
import sys
import tempfile
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from prftps import PeerError
from prftps_lab.examples import write_example
from processes import PRFTPS, assert_refused, prftps, stored, until

pytestmark = pytest.mark.ray

NODES = ["10.77.0.1", "10.77.0.2"]
HEAD = f"{NODES[0]}:6379"


@pytest.fixture
def mode():
    return "token"


@pytest.fixture
def inside(tmp_path, mode):
    """Starts a command on the cluster's machine. Left to itself, Ray looks for a public address."""
    name, ray = f"prftps-{uuid.uuid4().hex[:8]}", Path(sys.executable).with_name("ray")
    settings = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_AUTH_MODE": mode, "RAY_AUTH_TOKEN": uuid.uuid4().hex}

    def inside(*command, changes=None, **options):
        environment = os.environ | settings | {"TMPDIR": scratch} | (changes or {})
        process = subprocess.Popen(
            ["ip", "netns", "exec", name, *map(str, command)], cwd=tmp_path, env=environment, **options
        )
        stack.callback(end, psutil.Process(process.pid))
        return process

    def end(process):
        with suppress(psutil.NoSuchProcess):
            for each in [*process.children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()

    with ExitStack() as stack:
        inside.scratch = scratch = stack.enter_context(
            tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        )
        subprocess.run(["ip", "netns", "add", name], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "del", name])
        for change in ("link set lo up", *(f"address add {node}/32 dev lo" for node in NODES)):
            subprocess.run(["ip", "-n", name, *change.split()], check=True)
        common = "--block", "--disable-usage-stats", "--num-cpus=1", "--object-store-memory=100000000"
        inside.nodes = []
        for node, role in zip(
            NODES, (["--head", "--include-dashboard=false"], [f"--address={HEAD}"]), strict=True
        ):
            inside.nodes.append(
                started := inside(
                    ray, "start", f"--node-ip-address={node}", *role, *common, stdout=subprocess.PIPE
                )
            )
            assert any(b"Ray runtime started" in line for line in started.stdout)
        yield inside


async def test_two_nodes_give_the_bits_of_prftps_run_also_when_a_worker_is_killed(inside, tmp_path):
    job = write_example("clinics", tmp_path)
    job.write_text(job.read_text() + "[solver]\ntolerance = 0\nmax_iterations = 400\n")
    assert prftps("run", job, cwd=tmp_path).returncode == 0
    expected = [stored(path) for path in sorted(tmp_path.glob("out/*/result.json"))]
    assert len(expected) == 3

    for kill in (False, True):
        run = inside(*PRFTPS, "run", job, "--ray", HEAD, "--out", "on-ray")
        if kill:
            await until(
                lambda: any(
                    stored(path).get("averages")
                    for path in Path(inside.scratch).glob("prftps-*/south/status.json")
                )
            )
            workers = [
                each for node in inside.nodes for each in psutil.Process(node.pid).children(recursive=True)
            ]
            (victim,) = (
                each
                for each in workers
                if each.is_running()
                and "_be_an_agent" in each.name() + str(each.cmdline())
                and each.cwd().endswith("south")
            )
            victim.kill()
        assert run.wait(120) == 0
        assert [stored(path) for path in sorted(tmp_path.glob("on-ray/*/result.json"))] == expected
        logs = {path.parent.name: path.read_text() for path in tmp_path.glob("on-ray/*/agent.log")}
        assert all(any(f"listening on {node}" in log for log in logs.values()) for node in NODES)
        assert logs["south"].count("listening on") == 1 + kill
        assert not list(Path(inside.scratch).glob("prftps-*"))


def test_a_program_travels_to_the_nodes_and_its_value_and_trace_come_back(inside, tmp_path):
    (tmp_path / "job.toml").write_text(
        'graph.edges = [["a","b"], ["b","c"], ["c","a"]]\ntask.kind = "custom"'
    )
    (tmp_path / "mine.py").write_text(
        "async def mean(name, peer):\n    peer.trace([1])\n    return await peer.average([ord(name)])"
    )
    run = inside(*PRFTPS, "run", "job.toml", "--ray", HEAD, "--program", "mine.py:mean", "--trace")
    assert run.wait(120) == 0
    assert [stored(tmp_path / "out" / name / "result.json")["value"] for name in "abc"] == [[98]] * 3
    assert len(list(tmp_path.glob("out/*/trace.csv"))) == 3


@pytest.fixture
def run(inside, tmp_path):
    def run(address, **changes):
        captured = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = inside(*PRFTPS, "run", job, "--ray", address, changes=changes, **captured)
        output = process.communicate(timeout=60)
        return subprocess.CompletedProcess([], process.returncode, *output)

    job = write_example("clinics", tmp_path)
    return run


@pytest.mark.parametrize("mode", ["token", "disabled"])
def test_only_a_cluster_with_no_authentication_gets_a_warning(run, mode):
    done = run(HEAD)
    assert done.returncode == 0 and ("authentication" in done.stderr) == (mode == "disabled"), done.stderr
    other = run(HEAD, RAY_AUTH_MODE="disabled" if mode == "token" else "token")
    if mode == "disabled" and other.returncode == 0:  # early releases let such a client in
        assert "has no authentication" in other.stderr
    else:
        assert_refused(other, "RAY_AUTH_MODE", status=PeerError.exit_status)


def test_mistakes_get_one_message(run, tmp_path):
    assert_refused(run(HEAD, RAY_AUTH_TOKEN="mistyped"), "RAY_AUTH_TOKEN", status=PeerError.exit_status)
    assert_refused(run("nonsense"), "HOST:PORT")
    assert_refused(run(f"{NODES[0]}:1"), "cannot join the Ray cluster", status=PeerError.exit_status)
    (tmp_path / "east.csv").write_text("age\n")
    assert_refused(run(HEAD), "east: data-east.csv has no column")
