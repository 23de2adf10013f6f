"""Real sockets on loopback: a coordinator for a job given as data, and a link that misbehaves."""

import asyncio
import errno
import math
import random
import socket
import struct
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec
import networkx as nx

from prftps.net.address import Address
from prftps.plan import Plan
from prftps_coordinator import server
from prftps_coordinator.job import Job, SiteFiles, Testbed
from prftps_lab.conditions import Conditions

_LOOPBACK = Address("127.0.0.1", 0)
_MOST_CLAIMS = 64  # more ports than any one test or benchmark uses, and few enough open files
_BUFFERED_SECONDS = 0.1  # of a throttled link's bytes, beyond which the sender is held back

_claims: deque[socket.socket] = deque()


@contextmanager
def coordinate(
    edges: Sequence[tuple[str, str]],
    folder: Path,
    tables: Mapping[str, Any],
    bind: Address = _LOOPBACK,
    advertise: Address | None = None,
) -> Iterator[server.Coordinator]:
    """Serves from the running event loop. The job is custom, unless `tables` has a task."""
    graph = nx.DiGraph(edges)
    plan = msgspec.convert({"name": "testbed", "task": {"kind": "custom"}, **tables}, Plan).completed()
    job = Job(plan, graph, {name: SiteFiles() for name in graph}, folder, None)
    with server.serve(job, folder / "coordinator", bind, advertise) as coordinator:
        yield coordinator


def free_port() -> int:
    """Find a port that the kernel will not hand to a connection, nor this function to another caller.

    Its user may bind it much later. Until then, a UDP socket of the same number claims it from all processes.
    """
    while True:
        port = random.SystemRandom().randrange(10_000, 32_000)
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(("127.0.0.1", port))
            socket.create_server(("127.0.0.1", port)).close()
        except OSError as error:
            claim.close()
            if error.errno != errno.EADDRINUSE:
                raise
            continue
        _claims.append(claim)
        if len(_claims) > _MOST_CLAIMS:
            _claims.popleft().close()
        return port


class Relay:
    """Stands in front of a loopback port. It can delay, throttle, stall, swallow and reset what passes."""

    def __init__(self, target_port: int, delay: float = 0.0, bytes_per_second: float = math.inf) -> None:
        self.flowing = asyncio.Event()
        self.flowing.set()
        self.port = self.accepted = 0
        self.target_port = target_port
        self.conditions = Conditions(Testbed(delay=delay, bandwidth=bytes_per_second))
        self._inward: set[asyncio.StreamWriter] = set()
        self._swallowed: set[asyncio.StreamWriter] = set()
        self._writers: set[asyncio.StreamWriter] = set()
        self._connections: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> "Relay":
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        self.reset()

    def reset(self) -> None:
        """Ends every connection with a TCP reset."""
        for writer in self._writers:
            with suppress(OSError):
                linger = struct.pack("ii", 1, 0)
                writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
            writer.transport.abort()

    def swallow(self, both_ways: bool = True) -> None:
        """Make the present connections carry nothing more, though they stay open. New ones work."""
        self._swallowed |= self._writers if both_ways else self._inward

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Start a task, since asyncio prints a traceback if one of its own is cancelled before it begins."""
        self._connections.add(task := asyncio.create_task(self._connect(reader, writer)))
        task.add_done_callback(self._connections.discard)
        task.add_done_callback(lambda _: writer.close())

    async def _connect(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        ends = {writer}
        self.accepted += 1
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target_port)
            ends.add(far_writer)
            self._writers |= ends
            self._inward.add(far_writer)
            await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))
        except (OSError, asyncio.CancelledError):
            pass
        finally:
            self._writers -= ends
            self._inward -= ends
            for end in ends:
                end.close()

    async def _carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        loop, lane, flying = asyncio.get_running_loop(), self.conditions.lane(), deque[bytes]()
        testbed, arrival = self.conditions.testbed, 0.0

        def forward() -> None:
            data = flying.popleft()  # timers of one moment fire in any order
            if not writer.is_closing() and writer not in self._swallowed:
                writer.write(data)

        while data := await reader.read(int(min(1 << 16, testbed.bandwidth * _BUFFERED_SECONDS))):
            await self.flowing.wait()
            flying.append(data)
            loop.call_at(arrival := lane.arrival(loop.time(), len(data)), forward)
            if (backlog := lane.free_at - loop.time()) > _BUFFERED_SECONDS:
                await asyncio.sleep(backlog - _BUFFERED_SECONDS)
        await asyncio.sleep(max(0, arrival - loop.time()) + testbed.delay)
        while flying:
            await asyncio.sleep(0)
        if writer not in self._swallowed:
            writer.close()
