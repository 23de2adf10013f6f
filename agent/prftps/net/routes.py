"""How an address is dialled: directly, or through a SOCKS5 proxy.

libzmq 4.3 has SOCKS of its own, but aborts the process when the proxy is down. So it dials a port on
loopback, and the agent carries the bytes on.
"""

import asyncio
import logging
import socket
import time
from contextlib import closing, suppress
from functools import partial

from prftps.net.address import Address
from prftps.net.names import Host

_CHUNK = 1 << 16
_CONNECT_SECONDS, _LAST_BYTES_SECONDS = 15.0, 1.0
_WARN_AFTER = 5.0  # seconds; a service manager restarts a tunnel sooner
_NOT_BEYOND = (
    "the proxy answers, but no agent with its key does beyond it: check that site, and any tunnel of its own"
)


class Proxy:
    def __init__(self, address: Address) -> None:
        self.address, self._host = address, Host(address.host)
        self._has_answered = False  # the last connection; one that hangs leaves it as it was
        self._down_since: float | None = None
        self._warned = False
        self._forwarding_ports: dict[Address, asyncio.Server] = {}
        self._carrying: set[asyncio.Task[None]] = set()

    @property
    def is_down(self) -> bool:
        return not self._has_answered

    @property
    def trouble(self) -> str:
        """What went wrong with the last connection, if it failed."""
        if self.is_down:
            return f"the proxy at {self.address} does not answer: check this site's tunnel"
        return _NOT_BEYOND

    async def forwarding_port_for(self, far: Address) -> Address:
        if far not in self._forwarding_ports:
            self._forwarding_ports[far] = await asyncio.start_server(
                partial(self._accept, far), "127.0.0.1", 0
            )
        return Address(*self._forwarding_ports[far].sockets[0].getsockname())

    async def close(self) -> None:
        for door in self._forwarding_ports.values():
            door.close()
        if self._carrying:
            await asyncio.wait(self._carrying, timeout=_LAST_BYTES_SECONDS)
        for task in self._carrying:
            task.cancel()

    def _accept(self, far: Address, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._carrying.add(task := asyncio.create_task(self._carry(far, reader, writer)))
        task.add_done_callback(self._carrying.discard)

    async def _carry(self, far: Address, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        from python_socks import ProxyError, ProxyType
        from python_socks.async_.asyncio import Proxy as Socks

        with closing(writer):
            try:
                if (number := await self._host.next_address()) is None:
                    raise OSError
                socks = Socks(ProxyType.SOCKS5, number, self.address.port, rdns=True)
                line = await socks.connect(far.host, far.port, _CONNECT_SECONDS)
                line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each round waits for an ACK
                far_reader, far_writer = await asyncio.open_connection(sock=line)
            except (OSError, ProxyError) as error:
                return self._note(has_answered=isinstance(error, ProxyError))
            self._note(has_answered=True)
            with closing(far_writer):
                await asyncio.gather(_copy(reader, far_writer), _copy(far_reader, writer))

    def _note(self, has_answered: bool) -> None:
        """Note whether the proxy answered, and log a long silence, since a serving agent never gives up."""
        self._has_answered, log = has_answered, logging.getLogger("prftps")
        if has_answered:
            if self._warned:
                log.info("the proxy at %s answers again", self.address)
            self._down_since, self._warned = None, False
            return
        self._down_since = self._down_since or time.monotonic()
        if not self._warned and time.monotonic() - self._down_since >= _WARN_AFTER:
            self._warned = True
            log.warning("%s", self.trouble)


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with closing(writer), suppress(OSError):
        while data := await reader.read(_CHUNK):
            writer.write(data)
            await writer.drain()


class Route:
    def __init__(self, address: Address, proxy: Proxy | None) -> None:
        self.address, self._proxy, self._host = address, proxy, Host(address.host)

    async def next_address(self) -> Address | None:
        """Return a number for libzmq to dial, or None if the name does not resolve.

        A proxy looks it up itself.
        """
        if self._proxy:
            return await self._proxy.forwarding_port_for(self.address)
        number = await self._host.next_address()
        return Address(number, self.address.port) if number else None
