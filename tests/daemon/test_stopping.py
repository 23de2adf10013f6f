"""A stop at any moment ends an agent with its documented status, and leaves nothing that holds its place."""

import asyncio
import os
import random
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from prftps import storage
from prftps_lab.testbed import coordinate
from processes import Site, prftps, stored, until
from support import long_run, names, ring, write_csv

CUSTOM = {"task": {"kind": "custom", "size": 2}}
RING = 'graph.edges = [["a", "b"], ["b", "c"], ["c", "a"]]\ntask = {kind = "custom", size = 2}\n'

# pyarrow gives up the GIL and takes it back from C++, which is where Python's exit aborts a thread.
INSIDE_CPP = """
import io, pathlib, pyarrow.csv

def f(x):
    pathlib.Path("computing").touch()
    while True:
        pyarrow.csv.read_csv(io.BytesIO(b"a,b\\n" + b"1,2\\n" * 100))
"""

WITH_A_POOL = """
import multiprocessing

def part(x):
    return float(((x - 1) ** 2).sum()), 2 * (x - 1)

def f(x):
    with multiprocessing.get_context("fork").Pool(1) as pool:  # whose end sends its workers SIGTERM
        return pool.apply(part, [x])
"""

WITH_LASTING_WORKERS = """
import concurrent.futures, multiprocessing, pathlib, time

def f(x):
    pool = concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("fork"))
    pool.submit(pathlib.Path("computing").touch)
    pool.submit(time.sleep, 600).result()
"""


@pytest.fixture
def sites(tmp_path):
    started = [Site(tmp_path, name) for name in names(4)]
    yield started
    for site in started:
        site.kill()


async def start_computing(sites, objective, *flags):
    """The first of three sites runs this objective, and the others wait for it."""
    folder = sites[0].state.parent
    (folder / "first.py").write_text(objective)
    (folder / "other.py").write_text("def f(x):\n    return x @ x, 2 * x\n")
    with coordinate(ring(3), folder, CUSTOM):
        sites[0].start("--objective=first.py:f", *flags, cwd=folder)
        for site in sites[1:3]:
            site.start("--objective=other.py:f", cwd=folder)
        await until((folder / "computing").exists)


def is_free(site):
    try:
        socket.create_server(("127.0.0.1", site.port)).close()
    except OSError:
        return False
    return not storage.is_claimed(site.state)


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("stop", [signal.SIGTERM, long_run(signal.SIGINT)])
async def test_a_stop_while_the_site_computes_in_cpp(sites, stop):
    await start_computing(sites, INSIDE_CPP)
    sites[0].process.send_signal(stop)
    assert await sites[0].exit_status() == 128 + stop


async def test_a_failure_while_the_site_computes_in_cpp(sites):
    await start_computing(sites, INSIDE_CPP, "--compute-limit=3")
    assert await sites[0].exit_status() == 2 and "has run for over 3 s" in sites[0].log


def test_a_program_can_end_while_a_call_that_was_given_up_is_in_cpp(tmp_path):
    program = f"""{INSIDE_CPP}
import asyncio
from prftps.daemon.worker import Worker

async def give_up():
    await asyncio.wait([Worker().submit(lambda: f(0))], timeout=0.1)

asyncio.run(give_up())
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, cwd=tmp_path, timeout=60)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize("objective", ["pooled.py:f", long_run("pooled:f")])
def test_an_objective_can_use_a_pool_of_processes(tmp_path, objective):
    (tmp_path / "job.toml").write_text(RING)
    (tmp_path / "pooled.py").write_text(WITH_A_POOL)
    done = prftps("run", "job.toml", "--objective", objective, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert stored(tmp_path / "out" / "a" / "result.json")["x"] == pytest.approx([1, 1])


@pytest.mark.parametrize("stop", [signal.SIGKILL, long_run(signal.SIGTERM)])
async def test_workers_hold_neither_the_lock_nor_the_port_and_end_with_their_agent(sites, stop):
    await start_computing(sites, WITH_LASTING_WORKERS)
    agent = psutil.Process(sites[0].process.pid)
    held, *others = workers = await until(lambda: len(found := agent.children()) == 2 and found)
    try:
        await until(lambda: all(worker.num_threads() > 1 for worker in workers))  # they have been set up
        held.suspend()  # so that it cannot end by itself
        agent.send_signal(stop)
        await sites[0].exit_status()
        await until(lambda: not any(map(is_running, others)))
        assert is_free(sites[0])
    finally:
        for worker in filter(is_running, workers):
            worker.kill()


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("seed", [0, *map(long_run, range(1, 50))])
async def test_four_agents_that_are_stopped_at_random_moments(sites, tmp_path, seed):
    rng, rows = random.Random(seed), np.random.default_rng(seed).normal(size=(30_000, 3)).round(3)
    data = write_csv(tmp_path / "rows.csv", dict(zip("xyz", rows.T, strict=True)))
    task = {"kind": "regression", "target": "y", "features": ["x", "z"]}
    endless = {"method": "gd", "max_iterations": 100_000, "tolerance": 0}

    def has_loaded_python(site):  # before that, the kernel itself ends it by the signal
        status = Path(f"/proc/{site.process.pid}/status").read_text()
        mask = status.partition("SigCgt:")[2].split()[0]
        return int(mask, 16) >> (signal.SIGTERM - 1) & 1

    async def stop(site):
        number = rng.choice([signal.SIGINT, signal.SIGTERM])
        milestones = [
            lambda: True,
            lambda: site.stored("status.json"),
            lambda: (site.state / "record.txt").exists(),
            lambda: site.commitments or is_incomplete.is_set(),
        ]
        await until(lambda: has_loaded_python(site))
        await until(rng.choice(milestones[3:] if seed % 5 == 4 else milestones))
        await asyncio.sleep(rng.expovariate(5))
        is_incomplete.set()
        os.kill(site.process.pid, number)
        return number, await site.exit_status()

    is_incomplete = asyncio.Event()
    with coordinate(ring(4), tmp_path, {"task": task, "solver": endless}):
        for site in sites:
            site.start("--data", data)
        ends = await asyncio.gather(*map(stop, sites))
    for site, (number, status) in zip(sites, ends, strict=True):
        has_followed_another = status == 3 and "left" in site.log  # whose Ctrl-C came first
        assert status == 128 + number or has_followed_another, site.log
        assert is_free(site)
