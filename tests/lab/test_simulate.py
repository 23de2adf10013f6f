"""`prftps_lab.simulate`, against real processes and the cost model."""

import asyncio
import json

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
    job.write_text("protocol.schedule = 'tree'\n" + job.read_text())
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
    with pytest.raises(InputError, match="west, who is no agent"):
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


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_counts_agree_with_check(tmp_path, schedule):
    def counts(averages):
        async def program(name, peer):
            for _ in range(averages):
                await peer.average(np.ones(501))

        found = prftps_lab.simulate(job, program=program)
        return np.array([found.rounds, found.frames, found.bytes])

    (job := tmp_path / "job.toml").write_text(f"{RING}task.size = 500\nprotocol.schedule = '{schedule}'")
    cost = json.loads(prftps("check", job, "--json").stdout)["cost"][schedule]
    assert counts(0)[0] == cost["set_up_rounds"]
    assert (counts(2) - counts(1)).tolist() == [
        cost["rounds"],
        cost["frames"],
        pytest.approx(cost["bytes"], rel=1e-3),
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either objective= or program="),
        ({"objective": "a:b", "program": print}, "either objective= or program="),
        ({"objective": print}, "MODULE:FUNCTION"),
        ({"program": lambda name, peer: 1}, "async def"),
        ({"program": print, "data": {"a": "a.csv"}}, "leave out data="),
        ({"data": "a.csv"}, "data by agent"),
    ],
)
def test_a_wrong_argument_is_named(tmp_path, arguments, message):
    (job := tmp_path / "job.toml").write_text(RING)
    with pytest.raises(InputError, match=message):
        prftps_lab.simulate(job, **arguments)
