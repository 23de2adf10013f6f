"""What a job pays for being allowed losses, while nothing fails."""

import asyncio
import statistics
import time

import numpy as np

import prftps
from measuring import SCHEDULES, ms, table, target
from prftps_lab import simulate
from processes import cluster

AGENTS, AVERAGES, PAIRS = 5, 200, 5
KEYS = {"max_lost_members": 1}
MARGIN = 1.1  # for the noise between two runs


async def averaging(index, barrier, member):
    async with prftps.join(**member, allow_member_loss=True) as peer:
        await peer.average(0)
        await asyncio.to_thread(barrier.wait)
        began = np.array([time.monotonic(), time.process_time(), peer.frames, peer.bytes])
        for _ in range(AVERAGES):
            await peer.average(np.ones(10))
        return ([time.monotonic(), time.process_time(), peer.frames, peer.bytes] - began) / AVERAGES


def real(protocol):
    """One average's seconds, processor seconds, frames and bytes at an agent, with the heartbeats."""
    return np.mean(cluster(AGENTS, {"protocol": protocol}, averaging), axis=0)


def simulated(protocol):
    """A whole job's rounds, frames and bytes, without the heartbeats."""
    agents = {f"a{number}": {} for number in range(AGENTS)}
    job = {
        "agents": agents,
        "graph": {"kind": "exponential"},
        "task": {"kind": "custom"},
        "protocol": protocol,
    }
    found = simulate(job, program=lambda name, peer: peer.average(np.ones(10)))
    return np.array([found.rounds, found.frames, found.bytes])


def tolerance():
    def rows():
        for schedule in SCHEDULES:
            plain = {"schedule": schedule}
            counts = simulated(plain | KEYS) / simulated(plain)
            target(f"losses allowed, {schedule}: rounds, frames and bytes over none", counts.max(), at_most=1)
            pairs = [(real(plain), real(plain | KEYS)) for _ in range(PAIRS)]  # in turn, as the load drifts
            ratios = np.array([allowed / none for none, allowed in pairs])
            medians = np.median(ratios, axis=0)
            target(f"losses allowed, {schedule}: time over none", medians[0], at_most=MARGIN)
            spreads = zip(medians, ratios.min(axis=0), ratios.max(axis=0), strict=True)
            seconds = statistics.median(none[0] for none, _ in pairs)
            yield schedule, ms(seconds), *(f"{at:.3f} ({low:.3f} to {high:.3f})" for at, low, high in spreads)

    header = "schedule", "with none allowed", "time", "processor time", "frames", "bytes"
    table(f"An average of 10 values on {AGENTS} agents, with a loss allowed over with none", header, rows())
