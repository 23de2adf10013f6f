"""[testbed]: the simulation's time against sums done by hand, and the bits under bad links."""

import asyncio
import runpy

import numpy as np
import pytest

from prftps import InputError, PeerError
from prftps_coordinator.job import job_of
from prftps_lab import simulate
from prftps_lab.run.launcher import launch
from prftps_lab.run.work import Work
from processes import prftps, stored
from support import SCHEDULES

EDGES = [["a", "b"], ["b", "c"], ["c", "a"]]
PROGRAM = """
async def program(name, peer):
    x = ord(name) / 7
    for _ in range(8):
        x = (x + sum((await peer.exchange(x)).values())) / 2.1 + await peer.average(x)
    return float(x)
"""


def ring(schedule="push-sum", **testbed):
    protocol = {"schedule": schedule, "timeout": 20}
    return {"graph": {"edges": EDGES}, "task": {"kind": "custom"}, "protocol": protocol, "testbed": testbed}


def span(job, program):
    found = simulate(job, program=program)
    return found.seconds - found.set_up_seconds


def exchanging(times, size=1):
    async def program(name, peer):
        for _ in range(times):
            await peer.exchange(np.ones(size))

    return program


@pytest.fixture
def program(tmp_path):
    (tmp_path / "mine.py").write_text(PROGRAM)
    return runpy.run_path(tmp_path / "mine.py")["program"]


def test_sleeps_overlap_and_outlast_the_timeout():
    async def program(name, peer):
        await asyncio.sleep({"a": 100, "b": 200, "c": 300}[name])
        await peer.average(1)

    assert span(ring(), program) == pytest.approx(300)


def test_an_exchange_takes_one_delay_and_its_bytes_time():
    assert span(ring(delay=0.025), exchanging(40)) == pytest.approx(1)
    assert span(ring(bandwidth=80_000), exchanging(3, 10_000)) == pytest.approx(3, rel=0.01)


def test_jitter_comes_from_the_seed():
    first, again, other = (span(ring(delay=0.1, jitter=0.1, seed=seed), exchanging(20)) for seed in (1, 1, 2))
    assert 2.5 < first == again < 4 and other != first


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("seed", range(5))
def test_resets_cost_time_and_change_no_bit(schedule, seed, program):
    links = {"delay": 0.025, "jitter": 0.01, "bandwidth": 1e5, "seed": seed}
    calm, rough = (simulate(ring(schedule, resets=rate, **links), program=program) for rate in (0, 1))
    assert rough == calm == simulate(ring(schedule), program=program)
    assert rough.seconds > calm.seconds


@pytest.mark.parametrize(
    ("links", "size"),
    [({"delay": 0.1, "resets": 50}, 1), ({"bandwidth": 1000, "resets": 2}, 1000)],
    ids=["no handshake ends", "no long frame arrives"],
)
def test_links_that_carry_nothing_are_named(links, size):
    with pytest.raises(PeerError, match="lower `resets`"):
        simulate(ring(**links), program=exchanging(1, size))


def test_a_frame_may_take_longer_than_the_timeout():
    assert span(ring(bandwidth=1000), exchanging(1, 10_000)) == pytest.approx(80, rel=0.01)


def test_frequent_resets_do_not_make_a_run_crawl():
    """Links that backed off to a second between dials would seldom be all up together."""
    calm, rough = (span(ring(delay=0.002, resets=rate), exchanging(300)) for rate in (0, 5))
    assert calm < rough < 3 * calm


def test_programs_that_wait_for_each_other_end():
    async def program(name, peer):
        await (peer.exchange(1) if name == "a" else peer.average(1))

    with pytest.raises((PeerError, InputError), match="same calls"):
        simulate(ring(), program=program)


def test_it_is_no_part_of_the_digest_or_the_plan():
    plain, shaped = job_of(ring()), job_of(ring(delay=0.5, resets=1))
    assert (plain.digest(), plain.plan) == (shaped.digest(), shaped.plan)
    with pytest.raises(InputError, match="did you mean `delay`"):
        job_of(ring(dealy=1))


@pytest.mark.soak
def test_real_links_are_delayed_and_reset_and_keep_the_bits(tmp_path, program):
    testbed = "[testbed]\ndelay = 0.01\njitter = 0.002\nbandwidth = 1e6\nresets = 2"
    (tmp_path / "job.toml").write_text(f"graph.edges = {EDGES}\ntask.kind = 'custom'\n{testbed}")
    command = "run", "job.toml", "--program", "mine.py:program"
    assert prftps(*command, cwd=tmp_path).returncode == 0
    found = {name: stored(tmp_path / "out" / name / "result.json")["value"] for name in "abc"}
    assert found == simulate(ring(), program=program)
    assert stored(tmp_path / "out" / "a" / "status.json")["restarts"] > 0


def test_ray_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="one machine only"):
        launch(job_of(ring(delay=0.1)), tmp_path, Work(program="mine:program"), ray="127.0.0.1:1")
