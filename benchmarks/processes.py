"""Runs one function in each of n processes. Start-up is never timed, and the loop is the daemon's."""

import asyncio
import multiprocessing
import statistics
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

import numpy as np
import uvloop

import prftps
from measuring import peak_megabytes

SPAWN = multiprocessing.get_context("spawn")
PATIENCE = 900
BATCHES = 5
NARROW = {"bound": 2e6, "resolution": 1.0}  # 4 bytes on the tree, and 8 with push-sum


def arcs(count):
    return [(f"a{i}", f"a{(i + hop) % count}") for i in range(count) for hop in (1, 2)]


def _report(results, index, work, *arguments):
    found = work(index, *arguments)
    results.put((index, uvloop.run(found) if asyncio.iscoroutine(found) else found))


def in_processes(work, arguments):
    barrier, results = SPAWN.Barrier(len(arguments), timeout=PATIENCE), SPAWN.Queue()
    workers = [
        SPAWN.Process(target=_report, args=(results, i, work, barrier, *own))
        for i, own in enumerate(arguments)
    ]
    try:
        for worker in workers:
            worker.start()
        found = dict(results.get(timeout=PATIENCE) for _ in workers)
    finally:
        for worker in workers:
            worker.kill()
            worker.join()
    return [found[index] for index in range(len(workers))]


def seconds_each(reports, repeats):
    """The median batch, from its first start to its last end. All processes share one clock."""
    batches = zip(*(report["batches"] for report in reports), strict=True)
    return (
        statistics.median(
            max(end for _, end in batch) - min(start for start, _ in batch) for batch in batches
        )
        / repeats
    )


def cluster(count, tables, work, *arguments, delay=None):
    from prftps_lab.testbed import Relay, coordinate, free_port

    async def run(folder):
        async with AsyncExitStack() as stack:
            invites = stack.enter_context(coordinate(arcs(count), folder, tables)).invites
            records = []
            for index in range(count):
                member = {"invite": invites[f"a{index}"].to_text(), "state": folder / f"a{index}"}
                if delay:
                    relay = await stack.enter_async_context(Relay(port := free_port(), delay))
                    member |= {"bind": f"127.0.0.1:{port}", "advertise": f"127.0.0.1:{relay.port}"}
                records.append((member, *arguments))
            return await asyncio.to_thread(in_processes, work, records)

    with tempfile.TemporaryDirectory() as folder:
        return asyncio.run(run(Path(folder)))


async def averages(index, barrier, member, size, repeats, batches, checkpoints, words):
    async with prftps.join(**member, checkpoints=checkpoints) as peer:
        await peer.average([0.0])
        driver, before, times = peer._driver, peak_megabytes(), []
        values = np.arange(size) + float(index)
        sent = np.array([driver.node.step_rounds, driver.frames_sent, driver.bytes_sent])
        for _ in range(batches):
            await asyncio.to_thread(barrier.wait)
            start = time.monotonic()
            for _ in range(repeats):
                mean = await peer.average(values, **words)
            times.append((start, time.monotonic()))
        assert np.array_equal(mean, np.arange(size) + (peer.agents - 1) / 2)
        sent = ([driver.node.step_rounds, driver.frames_sent, driver.bytes_sent] - sent) / (repeats * batches)
    return {"batches": times, "sent": sent, "before": before, "peak": peak_megabytes()}


async def idle(index, barrier, member, seconds):
    async with prftps.join(**member) as peer:
        await peer.average(np.ones(10))
        await asyncio.sleep(2)
        start = time.process_time()
        await asyncio.sleep(seconds)
        return {"cpu": (time.process_time() - start) / seconds, "peak": peak_megabytes()}


async def fit(index, barrier, member, folder):
    """What `prftps agent` does, with the clock running from before discovery to the result."""
    # Here, since the rest of this file also runs on earlier releases.
    from prftps.bootstrap import Invite
    from prftps.daemon.options import Options
    from prftps.daemon.single_run import open_agent
    from prftps.net.address import Address
    from prftps.site.inputs import Site

    options = Options(Invite.find(member["invite"]), member["state"], Address("127.0.0.1", 0))
    async with open_agent(options) as agent:
        program = Site(folder / f"a{index}.csv").prepare(await agent.plan())
        while not (links := agent.status().links_out) or not all(links.values()):
            await asyncio.sleep(0.05)
        await asyncio.to_thread(barrier.wait)
        start = time.monotonic()
        result = await (await agent.connect()).run(program)
        end = time.monotonic()
        await asyncio.to_thread(barrier.wait)
        await agent.finish()
        return {"batches": [(start, end)], "result": result, "averages": agent.status().averages}
