"""The product's own core on an in-memory network, with every delay and fault drawn from a seed."""

import random
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Generic, TypeVar

import numpy as np

from prftps.core.averaging import Program
from prftps.core.exchange import Neighbours
from prftps.core.field import Entropy
from prftps.core.node import Node, ScheduleName
from prftps_lab.memory_journal import MemoryJournal

T = TypeVar("T")
Edge = tuple[str, str]

_QUIET_HEARTBEATS = 3


class StuckError(Exception):
    """Everybody is up and nothing is in flight, but somebody has no result."""


class Network(Generic[T]):
    """Runs one program for each agent. `watch` sees each frame as it is sent."""

    def __init__(
        self,
        edges: Iterable[Edge],
        programs: Mapping[str, Callable[[], Program[T]]],
        schedule: ScheduleName = "push-sum",
        seed: int = 0,
        *,
        job: bytes = bytes(8),
        entropy: Callable[[str], Entropy] | None = None,
        watch: Callable[[str, str, bytes], None] = lambda source, target, data: None,
    ) -> None:
        self.results: dict[str, T] = {}
        self.nodes: dict[str, Node] = {}
        self.links: dict[Edge, deque[bytes]] = {edge: deque() for edge in edges}
        self.down: list[str] = list(programs)
        self._programs, self._schedule, self._watch = programs, schedule, watch
        self._job, self._random = job, random.Random(seed)
        entropy = entropy or (lambda name: random.Random(f"{seed} {name}").randbytes)
        self._entropy = {name: entropy(name) for name in programs}
        self.journals = {name: MemoryJournal() for name in programs}
        self._running: dict[str, Program[T]] = {}
        self._retired: set[str] = set()
        self._busy: list[Edge] = []
        for name in programs:
            self.boot(name)

    @np.errstate(all="ignore")
    def run(self) -> dict[str, T]:
        """Heal every fault, and go on until all agents are done."""
        for name in list(self.down):
            self.boot(name)
        for _ in range(_QUIET_HEARTBEATS):
            while self.deliver():
                pass
            for name in self.nodes:
                self.heartbeat(name)
        if self._running or len(self.results) < len(self.nodes):
            raise StuckError({name: node.waiting_for() for name, node in self.nodes.items()})
        return self.results

    def deliver(self) -> bool:
        """Move one frame on a random link. Returns whether there was one."""
        if not self._busy:
            return False
        at = self._random.randrange(len(self._busy))
        source, target = edge = self._busy[at]
        data = self.links[edge].popleft()
        if not self.links[edge]:
            self._busy[at] = self._busy[-1]
            self._busy.pop()
        if self._is_up(target):
            with self._acting(target):
                self.nodes[target].receive(source, data)
        return True

    def heartbeat(self, name: str) -> None:
        if self._is_up(name):
            with self._acting(name):
                self.nodes[name].heartbeat()

    def reset(self, edge: Edge) -> None:
        """Lose what is in flight, as a TCP reset does."""
        if self.links[edge]:
            self.links[edge].clear()
            self._busy.remove(edge)

    def crash(self, name: str) -> None:
        if self._is_up(name):
            self.down.append(name)
            self.results.pop(name, None)

    @np.errstate(all="ignore")
    def boot(self, name: str) -> None:
        self.down.remove(name)
        neighbours = Neighbours(
            tuple(source for source, target in self.links if target == name),
            tuple(target for source, target in self.links if source == name),
        )
        journal, entropy = self.journals[name], self._entropy[name]
        self.nodes[name] = Node(
            self._job, neighbours, self._schedule, journal, name.encode(), min_agents=2, entropy=entropy
        )
        with self._acting(name):
            self._running[name] = self._programs[name]()
            self.nodes[name].start()

    def _is_up(self, name: str) -> bool:
        return name not in self.down and name not in self._retired

    @contextmanager
    def _acting(self, name: str) -> Iterator[None]:
        """An agent that fails goes down, as its process would, and its error reaches the caller."""
        try:
            yield
            self._serve(name)
        except Exception as error:
            error.add_note(f"at the agent {name}")
            self.crash(name)
            raise
        finally:
            self._send(name)

    def _serve(self, name: str) -> None:
        node = self.nodes[name]
        while name in self._running and node.ready and node.wants_request:
            program = self._running[name]
            try:
                request = next(program) if node.outcome is None else program.send(node.outcome)
            except StopIteration as stop:
                self.results[name] = stop.value
                del self._running[name]
                node.close()
            else:
                node.submit(request, request.compute())
        if node.barrier.passed:
            node.retire()
            self._retired.add(name)

    def _send(self, name: str) -> None:
        node = self.nodes[name]
        for target, data in node.outbox:
            self._watch(name, target, data)
            if not self.links[name, target]:
                self._busy.append((name, target))
            self.links[name, target].append(data)
        node.outbox.clear()
