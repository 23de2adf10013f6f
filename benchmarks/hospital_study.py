"""Times one study over slow links, on whichever release is on the path: FOLDER SCHEDULE.

FOLDER has a CSV file for each site. The clock runs from when all have done their imports until all have left.
"""

import asyncio
import json
import multiprocessing
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

import scipy.special  # noqa: F401  (as `prftps run` does, before it forks)

from prftps import take_part
from prftps_lab.testbed import Relay, coordinate, free_port

DELAY = 0.025
PATIENCE = 600
ANALYSES = {
    "table": {"kind": "describe", "columns": ["age", "ph.karno", "wt.loss"], "by": "sex"},
    "curves": {
        "kind": "kaplan-meier",
        "formula": "Surv(time, status) ~ sex",
        "times": [90, 180, 270, 360, 540, 720],
    },
    "crude": {"kind": "cox", "formula": "Surv(time, status) ~ sex"},
    "adjusted": {"kind": "cox", "formula": "Surv(time, status) ~ sex + age + ph.karno"},
    "died": {"kind": "regression", "family": "binomial", "formula": "status ~ sex + age"},
    "rate": {"kind": "regression", "family": "poisson", "formula": "status ~ sex + age", "exposure": "time"},
    "weight": {"kind": "regression", "formula": "wt.loss ~ sex + age"},
}


def site(pipe):
    pipe.send(asyncio.run(take_part(**pipe.recv())))


async def study(files, pipes, schedule, folder):
    count = len(files)
    hops = [2**power for power in range((count - 1).bit_length())]
    edges = [(files[at].stem, files[(at + hop) % count].stem) for at in range(count) for hop in hops]
    analyses = [{"name": name, **keys} for name, keys in ANALYSES.items()]
    task = {"kind": "study", "levels": {"sex": ["1", "2"]}, "analyses": analyses}
    async with AsyncExitStack() as stack:
        tables = {"task": task, "protocol": {"schedule": schedule}}
        invites, start = stack.enter_context(coordinate(edges, folder, tables)).invites, time.monotonic()
        for file, pipe in zip(files, pipes, strict=True):
            relay = await stack.enter_async_context(Relay(port := free_port(), DELAY))
            member = {"invite": invites[file.stem].to_text(), "data": file, "state": folder / file.stem}
            pipe.send(member | {"bind": f"127.0.0.1:{port}", "advertise": f"127.0.0.1:{relay.port}"})
        for pipe in pipes:
            assert await asyncio.to_thread(pipe.poll, PATIENCE)
            result = pipe.recv()
        return {"seconds": time.monotonic() - start, "result": result}


if __name__ == "__main__":
    files, forking = sorted(Path(sys.argv[1]).glob("*.csv")), multiprocessing.get_context("fork")
    pipes = [forking.Pipe() for _ in files]
    for _, far_end in pipes:
        forking.Process(target=site, args=(far_end,), daemon=True).start()
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(asyncio.run(study(files, [near for near, _ in pipes], sys.argv[2], Path(scratch)))))
