"""Any job in one process and in virtual time, for a notebook."""

import asyncio
import gc
import json
import logging
import os
from collections.abc import Awaitable, Callable, Iterator, Mapping, Set
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from prftps.api.blocking import LoopThread
from prftps.api.peer import Peer
from prftps.api.whole_job import site_of
from prftps.core.averaging import Program
from prftps.daemon.compute_limit import ComputeTimer, computation_at
from prftps.daemon.driver import Driver
from prftps.daemon.job import result_of
from prftps.errors import Code, InputError, PeerError
from prftps.remedies import Mode, working_as
from prftps.site.inputs import Site
from prftps_coordinator.job import Job, job_of, load_job
from prftps_coordinator.topology import neighbours_in
from prftps_lab.direct import DirectDriver, DirectNetwork, needs_frames
from prftps_lab.faults import advice
from prftps_lab.programs import PeerProgram, follow
from prftps_lab.transcript import recording
from prftps_lab.virtual_time import VirtualLoop
from prftps_lab.wires import Wires

Network = Wires | DirectNetwork
AnyDriver = Driver | DirectDriver
Part = Callable[[AnyDriver], Awaitable[Any]]  # what one agent does, once it is set up

_CHECKS_IN_A_LIMIT = 10
_OBJECTS_IN_A_CALL = 50  # at one agent, generously


class Simulation(dict[str, Any]):
    """What `simulate` returns: a dict of each surviving agent's result, by name.

    Attributes:
        rounds: The communication rounds, with the set-up.
        frames: The messages that all agents sent, without heartbeats. It is 0 with `fast=True`.
        bytes: What those messages held, before encryption.
        seconds: The virtual time on the job's [testbed], from dialling to the last result.
        set_up_seconds: The part of that before the last agent could begin.
        lost_members: The agents that were killed or declared lost.
        lost_links: The links that were declared lost, as `(source, target)`.
    """

    rounds = frames = bytes = 0
    seconds = set_up_seconds = 0.0
    lost_members: list[str]
    lost_links: list[tuple[str, str]]


def simulate(
    job: str | os.PathLike[str] | Mapping[str, Any],
    data: Mapping[str, Any] | None = None,
    *,
    program: PeerProgram | None = None,
    objective: str | None = None,
    seed: int = 0,
    transcript: str | os.PathLike[str] | None = None,
    fast: bool = False,
) -> Simulation:
    """Run any job in this process, with the bits that real agents would get.

    Args:
        job: A job file, or a dict of its tables. The edges may be those of a networkx graph.
        data: A path or a table for some agents, by name, in place of the job's.
        program: For a custom job, an `async def program(name, peer)`, which returns the agent's result.
        objective: For a custom job with no program, the function to minimise, as "MODULE:FUNCTION".
        seed: The seed of the masks and of the order of messages. Results do not depend on it.
        transcript: A file to write, with a line of JSON for each message.
        fast: Take each sum directly, with no messages. Results, errors and rounds stay the same.

    Returns:
        Each agent's result: what its program returned, or else the content of its result.json.

    Raises:
        InputError: The job or some agent's data are unusable, or `fast` meets something that needs messages.
        PeerError: The agents made different calls, or the testbed's faults exceed what the job allows.

    Example:
        ```python
        from prftps_lab import simulate

        agents = {f"a{number}": {} for number in range(200)}
        job = {"agents": agents, "graph": {"kind": "exponential"}, "task": {"kind": "custom"}}


        async def program(name, peer):
            return float(await peer.average(int(name[1:])))


        print(simulate(job, program=program, fast=True)["a0"])  # 99.5
        ```
    """
    loaded = job_of(_as_in_a_file(job)) if isinstance(job, Mapping) else load_job(Path(job))
    data = {} if data is None else data
    _check(loaded, data, program, objective)
    loaded.check_noise(with_site_files=True)
    parts: dict[str, Part] = {}
    for name in loaded.sites:
        with _at(name):
            if program:
                parts[name] = partial(_follow, loaded, name, program)
            else:
                work = _program_of(loaded, name, data.get(name), objective)
                parts[name] = partial(_compute, loaded, name, work)
    return play(loaded, parts, seed, None if transcript is None else Path(transcript), fast)


def play(
    job: Job, parts: Mapping[str, Part], seed: int = 0, transcript: Path | None = None, fast: bool = False
) -> Simulation:
    if fast and transcript:
        raise needs_frames("a transcript")
    ended: list[Simulation] = []

    async def playing() -> None:  # it returns nothing, since asyncio would spell out a task's result
        with _fewer_collections(len(parts)):
            ended.append(await _play(job, parts, seed, transcript, fast))

    if _is_in_a_loop():  # as in a notebook
        with closing(LoopThread(VirtualLoop)) as thread:
            thread.wait(playing)
    else:
        with asyncio.Runner(loop_factory=VirtualLoop) as runner:
            runner.run(playing())
    return ended[0]


@contextmanager
def _fewer_collections(agents: int) -> Iterator[None]:
    """Let a call's objects die young. With many agents, the collector would often search them all."""
    young, *older = gc.get_threshold()
    gc.set_threshold(young and max(young, _OBJECTS_IN_A_CALL * agents), *older)
    try:
        yield
    finally:
        gc.set_threshold(young, *older)


def _is_in_a_loop() -> bool:
    try:
        return asyncio.get_running_loop().is_running()
    except RuntimeError:
        return False


def _as_in_a_file(value: Any) -> Any:
    """Convert what a job built in Python may hold: numpy's numbers, a path, or a graph's edges."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple | Set):  # a view of edges is a Mapping too
        return [_as_in_a_file(each) for each in value]
    if isinstance(value, Mapping):
        return {_as_in_a_file(key): _as_in_a_file(each) for key, each in value.items()}
    return value


async def _play(
    job: Job, parts: Mapping[str, Part], seed: int, transcript: Path | None, fast: bool
) -> Simulation:
    found, ended = Simulation(), asyncio.Event()
    results: dict[str, Any] = {}
    errors: list[BaseException] = []
    given_up: dict[str, PeerError] = {}  # whose errors count only if the others do not finish
    left_behind: set[str] = set()  # by those who have finished
    awaited = list(job.sites)

    def has_ended(name: str) -> bool:
        return name in results or name in given_up or name in left_behind or network.drivers[name].is_dead

    def end_if_all_have() -> None:
        while awaited and has_ended(awaited[-1]):
            awaited.pop()
        if not awaited:
            ended.set()

    async def take_part(name: str, driver: AnyDriver) -> None:
        try:
            with _at(name):
                await driver.start()
                found.set_up_seconds = network.loop.time()
                results[name] = await parts[name](driver)
                found.rounds, found.seconds = driver.node.rounds, network.loop.time()
                found.frames, found.bytes = network.frames, network.bytes
                left_behind.update(driver.node.losses.members)
                end_if_all_have()
                await driver.close()
        except PeerError as error:
            if not network.is_given_up(name):
                raise
            given_up[name] = error
            end_if_all_have()

    async def guard(work: Callable[[], Awaitable[None]]) -> None:
        try:
            await work()
        except (KeyboardInterrupt, GeneratorExit):
            raise
        except BaseException as error:  # such as pytest's own, which would leave the others waiting for ever
            errors.append(error)
            ended.set()

    network: Network = DirectNetwork(job) if fast else Wires(job, seed, on_death=end_if_all_have)
    recorder = (
        recording(transcript, network.drivers.values()) if transcript and isinstance(network, Wires) else None
    )
    with _each_message_once(), recorder or nullcontext():
        tasks = [asyncio.create_task(guard(partial(take_part, *agent))) for agent in network.drivers.items()]
        tasks.append(asyncio.create_task(guard(network.keep_up)))
        if limit := job.plan.protocol.compute_limit:
            tasks.append(asyncio.create_task(guard(partial(_enforce_compute_limit, network, limit))))
        await ended.wait()
    for task in tasks:
        task.cancel()
    lost = left_behind | (network.drivers.keys() - network.living.keys())
    errors += [error for name, error in given_up.items() if name not in lost]
    if errors:  # an agent that only follows another out is not the cause
        raise min(errors, key=lambda error: (isinstance(error, PeerError), _only_follows(error)))
    if len(lost) > (job.plan.protocol.max_lost_members or 0):  # when the others needed nothing more of them
        raise PeerError(f"the job lost {', '.join(sorted(lost))}: {advice(job)}", code=Code.LOST)
    found.update((name, results[name]) for name in parts if name not in lost)
    found.lost_members, found.lost_links = sorted(lost), network.lost_links(found)
    return found


def _only_follows(error: BaseException) -> bool:
    return isinstance(error, PeerError) and error.code is Code.FOLLOWED


async def _enforce_compute_limit(network: Network, limit: float) -> None:
    """End a program that sleeps or waits too long between calls. Computing takes no simulated time."""
    timers = {name: ComputeTimer(limit, network.loop.time) for name in network.drivers}
    while True:
        await asyncio.sleep(limit / _CHECKS_IN_A_LIMIT)
        for name, driver in network.living.items():
            with _at(name), working_as(Mode.RUN):  # for which the limit is the job's, too
                timers[name].check(None if driver.failure else computation_at(driver.node))


@contextmanager
def _each_message_once() -> Iterator[None]:
    """Keep every agent from logging the same loss."""
    log, said = logging.getLogger("prftps"), set[str]()

    def is_new(record: logging.LogRecord) -> bool:
        was_said = record.getMessage() in said
        said.add(record.getMessage())
        return not was_said

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


@contextmanager
def _at(name: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        error.add_note(f"at the agent {name}")
        raise


async def _follow(job: Job, name: str, program: PeerProgram, driver: AnyDriver) -> Any:
    return await follow(program, name, Peer(driver, job.plan, seed=job.testbed.seed))


async def _compute(job: Job, name: str, program: Program[Any], driver: AnyDriver) -> Any:
    found = await driver.run(program)
    return json.loads(msgspec.json.encode(result_of(job.plan.name, name, driver.node, found)))


def _check(job: Job, data: Mapping[str, Any], program: PeerProgram | None, objective: str | None) -> None:
    if not isinstance(data, Mapping):
        raise InputError('give the data by agent, as data={"NAME": table_or_path}')
    if strangers := set(data) - set(job.sites):
        raise InputError(f"data are given for {', '.join(sorted(strangers))}, who is not an agent of the job")
    if not isinstance(objective, str | None):
        raise InputError(
            'write objective="MODULE:FUNCTION". For a function at hand, use program= and peer.minimize'
        )
    is_custom = job.plan.task.needs_objective
    if (program is not None) + (objective is not None) != is_custom:
        raise InputError('a job of kind "custom", and only that, needs either objective= or program=')
    if program and data:
        raise InputError("a program brings its own values, so leave out data=")


def _program_of(job: Job, name: str, data: Any, objective: str | None) -> Program[Any]:
    data = job.data_of(name) if data is None else data
    site_file = job.site_file_of(name)
    site = Site() if data is None else site_of(data, site_file)
    neighbours = neighbours_in(job.graph, name)
    if site.policy:
        site.policy.check(job.plan, neighbours.names)
    site = replace(site, objective=objective, start=job.sites[name].start, neighbours=neighbours)
    loaded = site.load(job.plan)
    if loaded.fault:
        raise loaded.fault
    return loaded.program
