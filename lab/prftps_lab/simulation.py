"""Any job on the in-memory network, for a notebook."""

import asyncio
import inspect
import json
import os
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from prftps.api.peer import Peer
from prftps.api.whole_job import site_of
from prftps.core.averaging import Outcome, Program, Request
from prftps.core.encoding import Numbers
from prftps.core.exchange import Neighbours
from prftps.core.frames import Kind, decode
from prftps.core.node import Node
from prftps.daemon.job import result_of
from prftps.errors import InputError
from prftps.site.inputs import Site
from prftps.solvers.problem import Fit
from prftps.tasks.custom import Custom
from prftps_coordinator.job import Job, load_job
from prftps_lab.network import Network

PeerProgram = Callable[[str, Peer], Awaitable[Any]]


class Simulation(dict[str, Any]):
    """Each agent's result, by name. The counts are over all agents, before encryption and without pulses."""

    rounds = frames = bytes = 0


def simulate(
    job: str | os.PathLike[str],
    data: Mapping[str, Any] | None = None,
    *,
    program: PeerProgram | None = None,
    objective: str | None = None,
    seed: int = 0,
) -> Simulation:
    """Run the product's own protocol in this process, with the masks and the frames' order from `seed`.

    `data` gives some agents a path or a table, in place of the job's. A custom job needs an `objective`, or
    an `async def program(name, peer)`, whose return value is then the agent's result.
    """
    run = partial(_simulate, load_job(Path(job)), {} if data is None else data, program, objective, seed)
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return run()
    with ThreadPoolExecutor(1) as thread:  # a notebook's own loop is in the way
        return thread.submit(run).result()


def _simulate(
    job: Job, data: Mapping[str, Any], program: PeerProgram | None, objective: str | None, seed: int
) -> Simulation:
    _check(job, data, program, objective)
    found = Simulation()

    def count(source: str, target: str, frame: bytes) -> None:
        if decode(frame).kind is Kind.DATA:
            found.frames, found.bytes = found.frames + 1, found.bytes + len(frame)

    with asyncio.Runner() as runner:

        def start(name: str) -> Program[Any]:
            if program:
                return _Bridge(runner, lambda: network.nodes[name]).drive(job, partial(program, name))
            return _program_of(job, name, data.get(name), objective)

        network = Network(
            job.graph.edges,
            {name: partial(start, name) for name in job.sites},
            job.plan.protocol.schedule,
            seed,
            watch=count,
        )
        results = network.run()
    for name in job.sites:
        node, own = network.nodes[name], results[name]
        found.rounds = node.rounds
        if not program:
            own = json.loads(msgspec.json.encode(result_of(job.plan.name, name, node, own)))
        found[name] = own
    return found


def _check(job: Job, data: Mapping[str, Any], program: PeerProgram | None, objective: str | None) -> None:
    if not isinstance(data, Mapping):
        raise InputError('give the data by agent, as data={"NAME": table_or_path}')
    if strangers := set(data) - set(job.sites):
        raise InputError(f"data are given for {', '.join(sorted(strangers))}, who is no agent of the job")
    if not isinstance(objective, str | None):
        raise InputError(
            'write objective="MODULE:FUNCTION". For a function at hand, use program= and peer.minimize'
        )
    is_custom = isinstance(job.plan.task, Custom)
    if (program is not None) + (objective is not None) != is_custom:
        raise InputError('a job of kind "custom", and only that, needs either objective= or program=')
    if program and data:
        raise InputError("a program brings its own values, so leave out data=")


def _program_of(job: Job, name: str, data: Any, objective: str | None) -> Program[Any]:
    data = job.data_of(name) if data is None else data
    site_file = job.site_file_of(name)
    site = Site() if data is None else site_of(data, site_file)
    if site.policy:
        site.policy.check(job.plan, Neighbours(tuple(job.graph.pred[name]), tuple(job.graph[name])).names)
    loaded = replace(site, objective=objective, start=job.sites[name].start).load(job.plan)
    if loaded.fault:
        raise loaded.fault
    return loaded.program


class _Bridge:
    """Stands in for a peer's driver, and turns the coroutine that uses it into a program."""

    def __init__(self, runner: asyncio.Runner, node: Callable[[], Node]) -> None:
        self._runner, self._node = runner, node
        self._asked: asyncio.Queue[tuple[Request, asyncio.Future[Outcome]] | None] = asyncio.Queue()

    def drive(self, job: Job, program: Callable[[Peer], Awaitable[Any]]) -> Program[Any]:
        assert isinstance(job.plan.task, Custom)
        peer = Peer(self, job.plan.task, job.plan.solver.resolved(), None)
        loop = self._runner.get_loop()
        if not inspect.isawaitable(work := program(peer)):
            raise InputError("the program must be an `async def program(name, peer)`")
        task = asyncio.ensure_future(work, loop=loop)
        task.add_done_callback(lambda _: self._asked.put_nowait(None))
        while asked := loop.run_until_complete(self._asked.get()):
            asked[1].set_result((yield asked[0]))
        return task.result()

    @property
    def node(self) -> Node:
        return self._node()

    async def step(self, request: Request, values: Numbers) -> Outcome:
        answer: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        self._asked.put_nowait((replace(request, compute=lambda: values), answer))
        return await answer

    async def run(self, program: Program[Fit]) -> Fit:
        try:
            request = next(program)
            while True:
                request = program.send(await self.step(request, request.compute()))
        except StopIteration as stop:
            fit: Fit = stop.value
            return fit

    async def leave(self, patience: float) -> None:
        """The error that made it leave ends the whole simulation."""
