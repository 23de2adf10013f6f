"""A run's first averages of a large model, beside Flower's SecAgg+."""

import asyncio
import json
import os
import statistics
import time

import numpy as np

import prftps
from measuring import HERE, ms, output, peak_megabytes, table, target
from processes import cluster, seconds_each

FLOWER = os.environ.get("FLOWER_PYTHON", HERE.parent / ".venv-flower" / "bin" / "python")
SIZE, AVERAGES, PAIRS = 10**6, 5, 3
ROUNDING = {"bound": 1024, "resolution": 2**-16}  # 4 bytes a value, and 250 times finer than Flower's default


def model_of(index):
    return np.random.default_rng(index).standard_normal(SIZE, dtype=np.float32), 100 + index


async def training(index, barrier, member):
    values, weight = model_of(index)
    async with prftps.join(**member) as peer:
        await asyncio.to_thread(barrier.wait)
        start = time.monotonic()
        for _ in range(AVERAGES):
            mean = await peer.average(values, weight=weight, **ROUNDING)
        report = {"batches": [(start, time.monotonic())], "peak": peak_megabytes()}
        await asyncio.to_thread(barrier.wait)
    return report | {"mean": None if index else mean}


def theirs(count, *flags):
    return json.loads(output(FLOWER, HERE / "peer_flower.py", count, SIZE, AVERAGES, *flags))


def flower():
    def rows():
        for count in (5, 16):
            vectors, weights = zip(*map(model_of, range(count)), strict=True)
            expected = np.average(vectors, axis=0, weights=np.array(weights, float))
            tables, times = {"protocol": {"schedule": "tree"}}, []
            for _ in range(PAIRS):  # in turn, as the machine's speed drifts
                reports, whole, lossy = (
                    cluster(count, tables, training),
                    theirs(count),
                    theirs(count, "--lose-one"),
                )
                times.append((seconds_each(reports, 1), sum(whole["seconds"]), sum(lossy["seconds"])))
            ours, *peers = map(statistics.median, zip(*times, strict=True))
            work = f"the first {AVERAGES} weighted averages of a million values, {count} agents"
            target(f"{work}: times faster than Flower", min(peers) / ours, at_least=2)
            errors = f"{np.abs(reports[0]['mean'] - expected).max():.1g}", f"{whole['error']:.1g}"
            peak = f"{max(report['peak'] for report in reports):.0f} MB"
            yield count, ms(ours), *(f"{ms(each)} ({each / ours:.2f})" for each in peers), *errors, peak

    header = (
        "agents",
        "tree",
        "Flower",
        "Flower, one client lost",
        "our error",
        "Flower's",
        "an agent's memory",
    )
    table("A run's first five weighted averages of 1,000,000 float32 values", header, rows())
