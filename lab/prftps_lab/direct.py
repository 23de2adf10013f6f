"""A job's agents with no frames between them, for `simulate(fast=True)`."""

import asyncio
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NoReturn, TypeVar

import numpy as np

from prftps.core.averaging import Outcome, Program, Request
from prftps.core.closing import one_average_more
from prftps.core.encoding import Numbers
from prftps.core.leaving import departure
from prftps.core.node import Node
from prftps.core.unmasked import other_call
from prftps.daemon.driver import advance
from prftps.errors import InputError, PeerError
from prftps_coordinator.job import Job
from prftps_coordinator.topology import neighbours_in
from prftps_lab.direct_sums import DirectSums
from prftps_lab.faults import Faults
from prftps_lab.memory_journal import MemoryJournal

T = TypeVar("T")
Kind = Literal["average", "exchange", "finish", "leave"]

_NEED_FRAMES = ("delay", "jitter", "bandwidth", "resets", "cuts", "kills")


def needs_frames(what: str) -> InputError:
    return InputError(f"fast=True makes no frames, so it cannot give {what}: leave out one or the other")


class _Call:
    """Every agent's k-th call."""

    def __init__(self, kind: Kind, first: str) -> None:
        self.kind, self.first, self.returned = kind, first, 0
        self.given: dict[str, Any] = {}  # by agent
        self.lacking: dict[str, int] = {}  # how many sources each waiting agent has yet to hear


class DirectNetwork:
    """Stands in for `Wires`. Make it in a running loop."""

    frames = bytes = 0

    def __init__(self, job: Job) -> None:
        ideal = type(job.testbed)()
        if keys := [f"`{key}`" for key in _NEED_FRAMES if getattr(job.testbed, key) != getattr(ideal, key)]:
            raise needs_frames(f"the [testbed]'s {', '.join(keys)}")
        self.loop, self.sums = asyncio.get_running_loop(), DirectSums(job.graph, job.plan.protocol.schedule)
        self.drivers = self.living = {name: DirectDriver(self, job, name) for name in job.graph}
        self.failure: PeerError | None = None
        self._calls: dict[int, _Call] = {}

    def is_given_up(self, name: str) -> bool:
        return False

    def lost_links(self, names: Iterable[str]) -> list[tuple[str, str]]:
        return []

    async def keep_up(self) -> None:
        """Do nothing, since no link can fail."""

    def enter(self, number: int, kind: Kind, name: str, given: Any = None) -> _Call:
        """Note an agent's call. If it is not that of the others, all who wait get the error."""
        if (call := self._calls.get(number)) is None:
            call = self._calls[number] = _Call(kind, name)
        elif call.kind != kind and not self.failure:
            self.failure = _disagreement({call.kind: call.first, kind: name})
            for driver in self.drivers.values() if self.failure else ():
                driver.wake(None)
        call.given[name] = given
        return call

    def leave(self, number: int, call: _Call) -> None:
        call.returned += 1
        if call.returned == len(self.drivers):
            del self._calls[number]


def _disagreement(callers: Mapping[Kind, str]) -> PeerError | None:
    if "leave" in callers:
        return None if "finish" in callers else departure(callers["leave"], None)
    if "exchange" in callers:
        return other_call(callers.get("average") or callers["finish"])
    return one_average_more(callers["finish"])


class _IdleNode(Node):
    """A node that is never started. It only holds what a peer and a result read."""

    opened = 0
    wants_request = True


class DirectDriver:
    """Gives a peer or a task the outcomes that a `Driver` would."""

    is_dead, linked_at = False, 0.0

    def __init__(self, network: DirectNetwork, job: Job, name: str) -> None:
        neighbours, protocol = neighbours_in(job.graph, name), job.plan.protocol
        tolerance = protocol.tolerance(name, dict.fromkeys(neighbours.names, b""))
        self.node = node = _IdleNode(
            b"", neighbours, protocol.schedule, MemoryJournal(), b"", tolerance=tolerance
        )
        node.agents, node.set_up_rounds, node.ready = len(job.graph), network.sums.set_up_rounds, True
        self.name, self._network, self._faults = name, network, Faults.of(job.testbed, name)
        self._woken: asyncio.Future[Any] | None = None

    @property
    def failure(self) -> PeerError | None:
        return self._network.failure

    @property
    def frames_sent(self) -> NoReturn:
        raise needs_frames("peer.frames")

    @property
    def bytes_sent(self) -> NoReturn:
        raise needs_frames("peer.bytes")

    async def start(self) -> None:
        """Do nothing, since the set-up is only counted."""

    async def step(self, request: Request, values: Numbers) -> Outcome:
        network, node = self._network, self.node
        call = network.enter(number := node.calls, "average", self.name, (request, values))
        self._woken = network.loop.create_future()
        if len(call.given) == len(network.drivers) and not network.failure:
            requests, inputs = zip(*map(call.given.__getitem__, network.drivers), strict=True)
            for driver, own in zip(
                network.drivers.values(), network.sums.step(requests, inputs), strict=True
            ):
                driver.wake(own)
        node.position += 1
        outcome: Outcome = await self._wait()
        node.step_rounds += outcome.rounds
        if not outcome.problem:
            node.opened = node.position
        network.leave(number, call)
        return outcome

    async def exchange(self, bodies: Mapping[str, bytes]) -> dict[str, bytes]:
        network, unmasked, (sources, targets) = self._network, self.node.unmasked, self.node.neighbours
        call = network.enter(number := self.node.calls, "exchange", self.name, bodies)
        unmasked.sent += 1
        for target in call.lacking.keys() & targets:
            call.lacking[target] -= 1
            if not call.lacking[target]:
                network.drivers[target].wake(None)
        if (lacking := sum(source not in call.given for source in sources)) or network.failure:
            call.lacking[self.name], self._woken = lacking, network.loop.create_future()
            await self._wait()
        network.leave(number, call)
        heard = {source: body for source in sources if (body := call.given[source].get(self.name))}
        return self._faults.arriving(heard, self.name, unmasked.sent - 1)

    async def run(self, program: Program[T]) -> T:
        outcome = None
        while not isinstance(step := _quietly(program, outcome), StopIteration):
            outcome = await self.step(*step)
        result: T = step.value
        return result

    async def close(self) -> None:
        self._network.enter(self.node.calls, "finish", self.name)
        self.node.wants_request = False

    async def leave(self, patience: float) -> None:
        self._network.enter(self.node.calls, "leave", self.name)

    def wake(self, outcome: Outcome | None) -> None:
        if self._woken and not self._woken.done():
            self._woken.set_result(outcome)

    async def _wait(self) -> Any:
        assert self._woken is not None
        if not self._network.failure:
            self.node.wants_request = False
            found = await self._woken
            self.node.wants_request = True
        if self._network.failure:
            raise self._network.failure
        return found


_quietly = np.errstate(all="ignore")(advance)  # as in a worker's thread
