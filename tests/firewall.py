"""A SOCKS proxy on loopback, through which a test can cut a site's links to chosen ports."""

import asyncio
from contextlib import closing, suppress

from prftps.net.routes import _copy


class Firewall:
    def __init__(self):
        self.blocked, self._calls = set(), {}

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        self.flag = f"--proxy=127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for call in self._calls:
            call.cancel()
        await asyncio.gather(*self._calls, return_exceptions=True)

    def block(self, port):
        self.blocked.add(port)
        for call in (call for call, far in self._calls.items() if far == port):
            call.cancel()

    async def _relay(self, reader, writer):
        self._calls[asyncio.current_task()] = None
        with closing(writer), suppress(asyncio.CancelledError, OSError, EOFError):
            await reader.readexactly((await reader.readexactly(2))[1])
            writer.write(b"\x05\x00")
            is_name = (await reader.readexactly(4))[3] == 3
            await reader.readexactly((await reader.readexactly(1))[0] if is_name else 4)
            far = self._calls[asyncio.current_task()] = int.from_bytes(await reader.readexactly(2))
            if far in self.blocked:
                return
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", far)
            with closing(far_writer):
                writer.write(b"\x05\x00\x00\x01" + bytes(6))
                await asyncio.gather(_copy(reader, far_writer), _copy(far_reader, writer))
