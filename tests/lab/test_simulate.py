"""`prftps_lab.simulate`, against real processes and the cost model."""

import asyncio
import json
import signal
import sys
import threading
import time
from contextlib import closing

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import prftps_lab
from prftps import AverageError, InputError
from prftps_lab.examples import write_example
from processes import prftps
from support import SCHEDULES

RING = 'graph.edges = [["a", "b"], ["b", "c"], ["c", "d"], ["d", "a"]]\ntask.kind = "custom"\n'


@pytest.mark.parametrize("example", ["study", "paper"])
def test_a_job_gives_the_bits_and_rounds_of_real_processes(tmp_path, example):
    job = write_example(example, tmp_path)
    assert prftps("run", job, cwd=tmp_path).returncode == 0
    found = prftps_lab.simulate(job)
    assert found == {
        name: json.loads((tmp_path / "out" / name / "result.json").read_text()) for name in found
    }


def test_a_frame_replaces_a_sites_file(tmp_path):
    job = write_example("clinics", tmp_path)
    rows = pd.read_csv(tmp_path / "north.csv").dropna()
    assert prftps_lab.simulate(job, data={"north": rows[:100]})["east"]["rows"] == 465 - len(rows) + 100
    with pytest.raises(InputError, match=r"no column 'relapse'.*\nat the agent north"):
        prftps_lab.simulate(job, data={"north": rows[["age"]]})
    with pytest.raises(InputError, match="west, who is not an agent"):
        prftps_lab.simulate(job, data={"west": rows})


@pytest.mark.parametrize("schedule", SCHEDULES)
async def test_a_program_written_against_peer_runs_inside_a_notebooks_loop(tmp_path, schedule):
    async def program(name, peer):
        own = await asyncio.to_thread(float, "abcd".index(name))
        with pytest.raises(AverageError, match="beyond the `bound`"):
            await peer.average(own, bound=2, resolution=0.1)
        fit = await peer.minimize(lambda x: (np.sum((x - own) ** 2), 2 * (x - own)), np.zeros(2))
        return (
            peer.agents,
            float(await peer.average(own + 0.3, bound=8.0, resolution=0.25)),
            fit.x.round(9).tolist(),
        )

    (job := tmp_path / "job.toml").write_text(f"{RING}protocol.schedule = '{schedule}'")
    assert prftps_lab.simulate(job, program=program) == dict.fromkeys("abcd", (4, 1.75, [1.5, 1.5]))


def test_the_counts_agree_with_check(tmp_path):
    def counts(averages):
        async def program(name, peer):
            for _ in range(averages):
                await peer.average(np.ones(501))

        found = prftps_lab.simulate(job, program=program)
        return np.array([found.rounds, found.frames, found.bytes])

    (job := tmp_path / "job.toml").write_text(f"{RING}task.size = 500\n")
    costs = json.loads(prftps("check", job, "--json").stdout)["cost"]
    for schedule in SCHEDULES:
        job.write_text(f"{RING}task.size = 500\nprotocol.schedule = '{schedule}'")
        cost, (rounds, frames, size) = costs[schedule], counts(2) - counts(1)
        assert (counts(0)[0], rounds, frames) == (cost["set_up_rounds"], cost["rounds"], cost["frames"])
        assert size == pytest.approx(cost["bytes"], rel=1e-3)


async def mean(name, peer):
    return await peer.average(int(name))


def custom(edges, **tables):
    return {"graph": {"edges": edges}, "task": {"kind": "custom"}, **tables}


def test_a_job_may_hold_numpys_numbers_and_a_graphs_edges():
    edges = nx.cycle_graph(3, nx.DiGraph).edges
    plain = prftps_lab.simulate(custom(list(edges), testbed={"delay": 0.5}), program=mean)
    for given in (edges, np.array(edges)):
        job = custom(given, testbed={"delay": np.float64(0.5)})
        found = prftps_lab.simulate(job, program=mean, seed=np.int64(3))
        assert found == dict.fromkeys("012", 1) and found.seconds == plain.seconds


@pytest.mark.parametrize(("fault", "kind"), [(lambda: {}["key"], KeyError), (sys.exit, SystemExit)])
def test_an_agents_error_comes_alone_and_with_its_name(fault, kind):
    async def program(name, peer):
        await peer.average(fault() if name == "1" else 0)

    with pytest.raises(kind) as caught:
        prftps_lab.simulate(custom([(0, 1), (1, 2), (2, 0)]), program=program)
    assert caught.value.__notes__ == ["at the agent 1"] and caught.value.__context__ is None


def test_ctrl_c_in_a_notebook_stops_the_simulation():
    async def endless(name, peer):
        if name == "0":
            time.sleep(0.1)  # for the case that matters, in which the notebook is already waiting
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        while True:
            await peer.average(1)

    async def cell():
        with pytest.raises(KeyboardInterrupt):
            prftps_lab.simulate(custom([(0, 1), (1, 2), (2, 0)]), program=endless)

    with closing(asyncio.new_event_loop()) as notebook:
        notebook.run_until_complete(cell())
    assert "prftps" not in [thread.name for thread in threading.enumerate()]


async def forgetful(name, peer):
    return peer.average(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either objective= or program="),
        ({"objective": "a:b", "program": print}, "either objective= or program="),
        ({"objective": print}, "MODULE:FUNCTION"),
        ({"program": lambda name, peer: 1}, "async def"),
        ({"program": lambda name, peer: peer.agents.x}, "async def"),
        ({"program": "mine.py:program"}, "async def"),
        ({"program": forgetful}, "call of average that never ran: put `await`"),
        ({"program": print, "data": {"a": "a.csv"}}, "leave out data="),
        ({"data": "a.csv"}, "data by agent"),
    ],
)
def test_a_wrong_argument_is_named(tmp_path, arguments, message):
    (job := tmp_path / "job.toml").write_text(RING)
    with pytest.raises(InputError, match=message):
        prftps_lab.simulate(job, **arguments)


@pytest.mark.parametrize("seconds", [1.5, 3, float("inf")])
def test_the_compute_limit_ends_a_program_that_waits_too_long(tmp_path, seconds):
    async def program(name, peer):
        for _ in range(3):
            await asyncio.sleep(seconds if name == "b" else 0)
            mean = await peer.average(1)
        return mean

    (job := tmp_path / "job.toml").write_text(RING + "protocol.compute_limit = 2")
    if seconds < 2:
        assert prftps_lab.simulate(job, program=program) == dict.fromkeys("abcd", 1)
    else:
        with pytest.raises(InputError, match=r"has run for over 2 s.*\nat the agent b"):
            prftps_lab.simulate(job, program=program)
