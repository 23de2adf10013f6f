"""`simulate`'s time beside that of real processes, on the same [testbed]."""

import asyncio
import statistics
import tempfile
from itertools import product
from pathlib import Path

import numpy as np

from measuring import SCHEDULES, table, target
from prftps_coordinator.job import job_of
from prftps_lab import simulate
from prftps_lab.run.launcher import launch
from prftps_lab.run.work import Work

DELAY, AVERAGES, REPEATS = 0.025, 10, 3


async def program(name, peer):
    """Its processes share one monotonic clock."""
    began = asyncio.get_running_loop().time()
    for _ in range(AVERAGES):
        await peer.average(np.ones(10))
    return began, asyncio.get_running_loop().time()


def averaging(spans):
    began, ended = np.max(list(spans), axis=0)
    return ended - began


def real(job):
    with tempfile.TemporaryDirectory() as out:
        run = launch(job_of(job), Path(out), Work(program=f"{__file__}:program"))
    return run.seconds, averaging(result["value"] for result in run.values())


def simulated():
    def rows():
        for graph, count in product(("ring", "exponential"), (5, 16)):
            for schedule in SCHEDULES:
                job = {
                    "agents": {f"a{number}": {} for number in range(count)},
                    "graph": {"kind": graph},
                    "task": {"kind": "custom"},
                    "protocol": {"schedule": schedule},
                    "testbed": {"delay": DELAY},
                }
                found = simulate(job, program=program)
                measured = map(statistics.median, zip(*(real(job) for _ in range(REPEATS)), strict=True))
                pairs = list(zip((found.seconds, averaging(found.values())), measured, strict=True))
                error = max(abs(ours / theirs - 1) for ours, theirs in pairs)
                target(f"simulated time's error, {graph} of {count}, {schedule}", error, at_most=0.25)
                yield graph, count, schedule, *(f"{a:.2f} s / {b:.2f} s = {a / b:.2f}" for a, b in pairs)

    header = "graph", "agents", "schedule", "from dialling to the last result", "the averages alone"
    table(
        f"Simulated / real time of {AVERAGES} averages, with {1000 * DELAY:g} ms on each link", header, rows()
    )
