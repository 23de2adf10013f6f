"""The product's own drivers on simulated links, in the running loop's time."""

import asyncio
import heapq
import random
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NoReturn, TypeVar

import numpy as np

from prftps.core.frames import Kind, decode
from prftps.core.losses import TICKS
from prftps.core.node import Node
from prftps.daemon.driver import DriverSettings
from prftps.errors import Code, PeerError
from prftps.net.outlink import FIRST_PAUSE, next_pause
from prftps_coordinator.job import Job, Testbed
from prftps_coordinator.topology import neighbours_in
from prftps_lab.conditions import Conditions
from prftps_lab.faults import Faults, FaultyDriver, advice
from prftps_lab.memory_journal import MemoryJournal

T = TypeVar("T")

_HANDSHAKE_TRIPS = 7  # one way each: three for ZMTP's greeting, and four for CURVE
_OUTCOMES_KEPT = 3  # agents are at most one step apart, and a step's history is in the record before it
_ENVELOPE_BYTES = 40  # about what ZMTP and CURVE add to a frame
_HEARTBEAT_SECONDS, _HEARTBEATS_IN_A_TIMEOUT = 1.0, 5  # as between real agents


class Wires:
    """A job's agents on simulated links. Make it in a running loop. The counts leave heartbeats out."""

    def __init__(self, job: Job, seed: int, on_death: Callable[[], None]) -> None:
        self.frames = self.bytes = 0
        self.loop, self._job, self._random = asyncio.get_running_loop(), job, random.Random(f"order {seed}")
        self._due: list[tuple[float, float, Callable[[], None]]] = []
        self._wires = {edge: _Wire(self, job.testbed, *edge) for edge in job.graph.edges}
        self.drivers = {name: self._driver(name, seed, on_death) for name in job.sites}

    @property
    def living(self) -> dict[str, FaultyDriver]:
        return {name: driver for name, driver in self.drivers.items() if not driver.is_dead}

    def is_given_up(self, name: str) -> bool:
        return any(name in driver.node.losses.members for driver in self.drivers.values())

    def lost_links(self, names: Iterable[str]) -> list[tuple[str, str]]:
        """List the links that these agents have given up."""
        nodes = (self.drivers[name].node for name in names)
        return sorted({edge for node in nodes if node.detector for edge in node.detector.cut(node.losses)})

    async def keep_up(self) -> NoReturn:
        """Resets the links, and keeps the drivers' time until one of them gives up."""
        protocol = self._job.plan.protocol
        period = min(_HEARTBEAT_SECONDS, protocol.timeout / _HEARTBEATS_IN_A_TIMEOUT)
        if protocol.max_losses:
            period = min(period, protocol.seconds_to_loss / TICKS)
        resets = [
            asyncio.create_task(wire.conditions.keep_resetting(wire.reset)) for wire in self._wires.values()
        ]
        try:
            while True:
                await asyncio.sleep(period)
                for wire in self._wires.values():
                    wire.show_life()
                for name, driver in self.living.items():
                    before = driver.failure
                    driver.tick()
                    if driver.failure is not before and not self.is_given_up(name):
                        raise self._in_the_testbeds_terms(driver)
        finally:
            for task in resets:
                task.cancel()

    def carry(self, frame: bytes, arrival: float, deliver: Callable[[], None]) -> None:
        if decode(frame).kind in (Kind.DATA, Kind.UNMASKED):
            self.frames, self.bytes = self.frames + 1, self.bytes + len(frame)
        # The seed orders what arrives at the same moment.
        heapq.heappush(self._due, (arrival, self._random.random(), deliver))
        self.loop.call_at(arrival, lambda: heapq.heappop(self._due)[2]())

    def _in_the_testbeds_terms(self, driver: FaultyDriver) -> BaseException:
        """Reword a timeout, whose own words are of addresses and firewalls."""
        if isinstance(driver.failure, PeerError) and driver.failure.code is Code.LOST:
            return driver.failure
        lost = driver.losses_in_words()
        after = f", after the loss of {lost}" if lost else ""
        remedy = advice(self._job) or "raise `timeout` in the job's [protocol]"
        return PeerError(f"nothing got through in {self._job.plan.protocol.timeout:g} s{after}: {remedy}")

    def _driver(self, name: str, seed: int, on_death: Callable[[], None]) -> FaultyDriver:
        graph, protocol = self._job.graph, self._job.plan.protocol
        neighbours = neighbours_in(graph, name)
        entropy, journal = random.Random(f"{seed} {name}").randbytes, MemoryJournal(_OUTCOMES_KEPT)
        secrets = {other: repr(sorted((name, other))).encode() for other in neighbours.names}
        node = Node(
            bytes(8),
            neighbours,
            protocol.schedule,
            journal,
            name.encode(),
            min_agents=2,
            entropy=entropy,
            tolerance=protocol.tolerance(name, secrets),
        )
        links = _Outlets({target: self._wires[name, target] for target in neighbours.targets})
        settings, faults = DriverSettings(name, protocol.timeout), Faults.of(self._job.testbed, name)
        return FaultyDriver(faults, on_death, node, links, _AtOnce(), _NoRecord(), settings, self.loop.time)


class _Wire:
    """Stands in for an OutLink: it dials, keeps frames while down, and loses those in flight at a reset."""

    diagnosis = "a simulated link is down"

    def __init__(self, wires: Wires, testbed: Testbed, source: str, target: str) -> None:
        self.conditions = Conditions(testbed, source, target)
        self._wires, self._source, self._target = wires, source, target
        self._waiting: list[bytes] = []
        self._pause = FIRST_PAUSE
        self._dial(wires.loop.time())

    @property
    def is_down(self) -> bool:
        return self._flying is None

    def warn_if_down(self) -> None:
        """Log nothing, since nobody could mend it."""

    def show_life(self) -> None:
        """Show that the sender is alive, as each piece of a long frame does on a real link."""
        if self._flying:
            self._wires.drivers[self._target].on_piece(self._source)

    def send(self, frame: bytes) -> None:
        if self._flying is None:
            return self._waiting.append(frame)
        self._flying.append(frame)
        arrival = self._lane.arrival(self._wires.loop.time(), len(frame) + _ENVELOPE_BYTES)
        self._wires.carry(frame, arrival, partial(self._deliver, self._flying))

    def reset(self) -> None:
        if (now := self._wires.loop.time()) >= self._dialled_at:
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
        self._wires.drivers[self._source].heartbeat()

    def _deliver(self, flying: deque[bytes]) -> None:
        if flying is self._flying:
            frame, receiver = flying.popleft(), self._wires.drivers[self._target]
            if not receiver.is_dead:
                receiver.on_frame(self._source, memoryview(frame))


@dataclass
class _Outlets:
    out: dict[str, _Wire]

    def drain(self) -> None:
        """Do nothing, since a simulated frame is delivered when it is due."""


class _AtOnce:
    """Computes in the event loop's own thread, so that it takes no simulated time."""

    @np.errstate(all="ignore")  # as in a worker's thread
    def submit(self, call: Callable[[], T]) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        future.set_result(call())
        return future


class _NoRecord:
    """A simulated site keeps no record."""

    def opened(self, kinds: str) -> None:
        pass

    def note(self, event: str, *lines: str) -> None:
        pass
