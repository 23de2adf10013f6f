"""The product's own drivers on simulated links, in the running loop's time."""

import asyncio
import heapq
import random
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NoReturn, TypeVar

import numpy as np

from prftps.bootstrap import Invite
from prftps.core.exchange import Neighbours
from prftps.core.frames import Kind, decode
from prftps.core.node import Node
from prftps.daemon.driver import Driver
from prftps.daemon.options import Options
from prftps.errors import PeerError
from prftps.net.address import Address
from prftps.net.outlink import FIRST_PAUSE, next_pause
from prftps_coordinator.job import Job
from prftps_lab.conditions import Conditions
from prftps_lab.network import MemoryJournal

T = TypeVar("T")

_HANDSHAKE_TRIPS = 7  # one way each: three for ZMTP's greeting, and four for CURVE
_ENVELOPE_BYTES = 40  # about what ZMTP and CURVE add to a frame
_PULSE_SECONDS = 1.0  # as between real agents
_QUIET_PULSES = 3  # that arrive and change nothing, after which none will
_FUTILE_RESETS = 10  # as many as the attempts after which a driver gives up
_NOWHERE = Address("simulation", 0)


class Wires:
    """Make it in a running loop. The counts leave pulses out."""

    def __init__(self, job: Job, seed: int) -> None:
        self.frames = self.bytes = 0
        self.loop, self._job, self._random = asyncio.get_running_loop(), job, random.Random(seed)
        self._due: list[tuple[float, float, Callable[[], None]]] = []
        self._busy_until = 0.0
        self._out = {
            name: {
                target: _Wire(self, name, target, Conditions(job.testbed, name, target)) for target in targets
            }
            for name, targets in job.graph.adj.items()
        }
        self.drivers = {name: self._driver(name, seed) for name in job.sites}

    async def keep_up(self) -> None:
        """Ends only by raising, if the agents can get no further."""
        resets = [
            asyncio.create_task(wire.conditions.keep_resetting(wire.reset))
            for wires in self._out.values()
            for wire in wires.values()
            if self._job.testbed.resets
        ]
        try:
            await self._watch()
        finally:
            for task in resets:
                task.cancel()

    def carry(self, frame: bytes, arrival: float, deliver: Callable[[], None]) -> None:
        if decode(frame).kind in (Kind.DATA, Kind.HOP):
            self.frames, self.bytes = self.frames + 1, self.bytes + len(frame)
            self._busy_until = max(self._busy_until, arrival)
        # The seed orders what arrives at the same moment.
        heapq.heappush(self._due, (arrival, self._random.random(), deliver))
        self.loop.call_at(arrival, lambda: heapq.heappop(self._due)[2]())

    async def _watch(self) -> NoReturn:
        """In place of the drivers' own deadlines, which go by the real clock."""
        nodes = {name: driver.node for name, driver in self.drivers.items()}
        timeout = self._job.plan.protocol.timeout
        progress, since, resets = -1, 0.0, 0
        while True:
            await asyncio.sleep(_PULSE_SECONDS)
            for driver in self.drivers.values():
                driver.pulse()
            now, calls = self.loop.time(), sum(node.calls for node in nodes.values())
            lost = sum(wire.resets for wires in self._out.values() for wire in wires.values())
            # A program that sleeps or computes may keep the others waiting for as long as it likes.
            is_busy = any(
                node.ready and node.wants_request and not node.barrier.level for node in nodes.values()
            )
            if calls != progress or is_busy:
                progress, since, resets = calls, now, lost
            elif now - since > timeout and lost - resets >= _FUTILE_RESETS:
                raise PeerError(
                    f"nothing got through in {timeout:g} s: lower `resets` in the job's [testbed]"
                )
            elif now - max(since, self._busy_until) > timeout + _QUIET_PULSES * _PULSE_SECONDS:
                raise PeerError("the agents wait for each other: every program must make the same calls")

    def _driver(self, name: str, seed: int) -> Driver:
        graph, protocol = self._job.graph, self._job.plan.protocol
        neighbours = Neighbours(tuple(sorted(graph.pred[name])), tuple(sorted(graph[name])))
        entropy, journal = random.Random(f"{seed} {name}").randbytes, MemoryJournal()
        node = Node(
            bytes(8), neighbours, protocol.schedule, journal, name.encode(), min_agents=2, entropy=entropy
        )
        invite = Invite(_NOWHERE, bytes(32), bytes(16), name, bytes(16), protocol.timeout)
        links: Any = SimpleNamespace(out=self._out[name])
        worker: Any = SimpleNamespace(submit=_at_once)
        record: Any = SimpleNamespace(opened=_ignore, note=_ignore)
        return Driver(node, links, worker, record, _NOWHERE, Options(invite, Path(), _NOWHERE))


class _Wire:
    """Stands in for an OutLink: it dials, keeps frames while down, and loses those in flight at a reset."""

    def __init__(self, wires: Wires, source: str, target: str, conditions: Conditions) -> None:
        self.conditions, self.resets = conditions, 0
        self.down_since = None  # a driver would wait for it by the real clock
        self._wires, self._source, self._target = wires, source, target
        self._waiting: list[bytes] = []
        self._pause = FIRST_PAUSE
        self._dial(wires.loop.time())

    def send(self, frame: bytes) -> None:
        if self._flying is None:
            return self._waiting.append(frame)
        self._flying.append(frame)
        arrival = self._lane.arrival(self._wires.loop.time(), len(frame) + _ENVELOPE_BYTES)
        self._wires.carry(frame, arrival, partial(self._deliver, self._flying))

    def reset(self) -> None:
        if (now := self._wires.loop.time()) >= self._dialled_at:
            self.resets += 1
            self._handshake.cancel()
            self._dial(now + self._pause)
            self._pause = next_pause(self._pause)

    def _dial(self, when: float) -> None:
        self._flying: deque[bytes] | None = None
        self._dialled_at, self._lane = when, self.conditions.lane()
        for _ in range(_HANDSHAKE_TRIPS):
            when = self._lane.arrival(when, 0)
        self._handshake = self._wires.loop.call_at(when, self._come_up)

    def _come_up(self) -> None:
        self._flying, self._pause = deque(), FIRST_PAUSE
        waiting, self._waiting = self._waiting, []
        for frame in waiting:
            self.send(frame)
        self._wires.drivers[self._source].pulse()

    def _deliver(self, flying: deque[bytes]) -> None:
        if flying is self._flying:
            self._wires.drivers[self._target].on_frame(self._source, memoryview(flying.popleft()))


@np.errstate(all="ignore")  # as in a worker's thread
def _at_once(call: Callable[[], T]) -> asyncio.Future[T]:
    future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
    future.set_result(call())
    return future


def _ignore(*_: object) -> None:
    """A simulated site keeps no record."""
