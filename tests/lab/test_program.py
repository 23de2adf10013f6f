"""`prftps run --program`, on real processes."""

import numpy as np
import pytest

from prftps import InputError
from prftps_coordinator.job import load_job
from prftps_lab.run.program import plain
from prftps_lab.run.work import Work
from processes import assert_refused, prftps, stored

RING = 'graph.edges = [["a", "b"], ["b", "c"], ["c", "a"]]\ntask.kind = "custom"\n'


def run(folder, body, job=RING):
    (folder / "job.toml").write_text(job)
    (folder / "mine.py").write_text(f"import os\nasync def program(name, peer):\n    {body}\n")
    return prftps("run", "job.toml", "--program", "mine.py:program", cwd=folder)


def test_each_agent_is_a_process_whose_value_is_stored_and_shown(tmp_path):
    done = run(tmp_path, "return {'mean': await peer.average([ord(name)]), 'process': os.getpid()}")
    values = [stored(tmp_path / "out" / name / "result.json")["value"] for name in "abc"]
    assert [value["mean"] for value in values] == [[98.0]] * 3
    assert len({value["process"] for value in values}) == 3
    assert done.returncode == 0 and 'c: {"mean": [98.0]' in done.stdout
    assert_refused(prftps("report", "out/a/result.json", "--out", "page", cwd=tmp_path), "a program returned")


def test_an_exception_is_named_with_its_place_but_not_its_text(tmp_path):
    done = run(tmp_path, "await peer.average(float('sec' + 'ret') if name == 'b' else 1)")
    assert_refused(done, "b: mine.py:program raised ValueError at mine.py, line 3")
    assert "secret" not in done.stderr + (tmp_path / "out" / "b" / "agent.log").read_text()


def test_the_agent_that_knows_the_cause_is_shown_and_not_one_that_followed_it(tmp_path):
    job = RING + "testbed.delay = 0.001"
    done = run(tmp_path, "await (peer.exchange(1) if name == 'c' else peer.average(1))", job)
    assert_refused(done, "c: this agent asks for an exchange where b does not", status=3)
    assert "(at mine.py, line 3). If it is the links that fail, lower `resets`" in done.stderr


@pytest.mark.parametrize("wait", ["await __import__('asyncio').sleep(600)", "__import__('time').sleep(600)"])
def test_a_program_that_overruns_the_compute_limit_is_named(tmp_path, wait):
    body = f"name == 'b' and {wait}; await peer.average(1)"
    done = run(tmp_path, body, RING + "protocol.compute_limit = 2")
    assert_refused(done, "b: this site's own computation has run for over 2 s")


def test_a_missing_file_is_named_before_any_agent_starts(tmp_path):
    (job := tmp_path / "job.toml").write_text(RING)
    with pytest.raises(InputError, match="there is no file"):
        Work(program=f"{tmp_path}/mine.py:program").check(load_job(job))


def test_numpy_values_become_plain_ones():
    value = {"x": np.eye(2), "n": (np.int64(3), np.bool_(True), np.float32(0.5)), "far": np.inf}
    assert plain(value) == {"x": [[1, 0], [0, 1]], "n": [3, True, 0.5], "far": None}


@pytest.mark.parametrize("value", [{1: 2}, [{3}], np.array([1j]), b"raw", np.ones(1, "M8[D]")])
def test_a_value_that_json_would_change_is_refused(value):
    with pytest.raises(InputError, match="cannot hold"):
        plain(value)


@pytest.mark.soak
def test_a_growing_checkpoint_is_announced_on_the_terminal_while_the_run_goes_on(tmp_path):
    body = "await peer.average([1] * 200_000); await asyncio.sleep(3)\n"
    done = run(tmp_path, body + "import asyncio, prftps.state.disk_watch as watch; watch._LARGE = 1")
    assert done.returncode == 0 and done.stderr.count("has grown to 2 MB") == 1
