"""Real sockets on loopback: a coordinator for a job given as data, and a link that misbehaves."""

import asyncio
import random
import socket
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec
import networkx as nx

from prftps.net.address import Address
from prftps.plan import Plan
from prftps_coordinator import server
from prftps_coordinator.job import Job, Site


@contextmanager
def coordinate(
    edges: Sequence[tuple[str, str]], folder: Path, tables: Mapping[str, Any]
) -> Iterator[server.Coordinator]:
    """Serves from the running event loop. The job is custom, unless `tables` has a task."""
    graph = nx.DiGraph(edges)
    plan = msgspec.convert({"name": "testbed", "task": {"kind": "custom"}, **tables}, Plan)
    job = Job(plan, graph, {name: Site() for name in graph}, folder, None)
    with server.serve(job, folder / "coordinator", Address("127.0.0.1", 0)) as coordinator:
        yield coordinator


def free_port() -> int:
    """One that the kernel will not hand to a connection's near end in the meantime."""
    while True:
        port = random.SystemRandom().randrange(10_000, 32_000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


class Relay:
    """Stands in front of a loopback port. It can delay, stall and reset what passes through."""

    def __init__(self, target_port: int, delay: float = 0.0) -> None:
        self.flowing = asyncio.Event()
        self.flowing.set()
        self.port = 0
        self._target_port, self._delay = target_port, delay
        self._writers: set[asyncio.StreamWriter] = set()

    async def __aenter__(self) -> "Relay":
        self._server = await asyncio.start_server(self._connect, "127.0.0.1", 0)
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

    async def _connect(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        ends = {writer}
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target_port)
            ends.add(far_writer)
            self._writers |= ends
            await asyncio.gather(self._carry(reader, far_writer), self._carry(far_reader, writer))
        except (OSError, asyncio.CancelledError):
            pass
        finally:
            self._writers -= ends
            for end in ends:
                end.close()

    async def _carry(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def forward(data: bytes) -> None:
            if not writer.is_closing():
                writer.write(data)

        while data := await reader.read(1 << 16):
            await self.flowing.wait()
            if self._delay:
                asyncio.get_running_loop().call_later(self._delay, forward, data)
            else:
                forward(data)
        await asyncio.sleep(2 * self._delay)
        writer.close()
