"""Host names, looked up where a mute name server holds up nothing else.

libzmq would look them up on its one I/O thread, which carries every link. So it gets only numbers.
"""

import asyncio
import ipaddress
import socket
import threading
from contextlib import suppress

from prftps.errors import InputError
from prftps.net.address import Address
from prftps.remedies import option

_OWN_NAME_ON_DEBIAN = "127.0.1.1"
_WAIT_FOR_NEWS = 1.0  # seconds, after which the addresses of the last answer are tried


def look_up(host: str) -> list[str]:
    """Return a name's IPv4 addresses, or failing that, its IPv6 ones. It blocks."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    preferred = [entry for entry in found if entry[0] == socket.AF_INET] or found
    return list(dict.fromkeys(str(entry[4][0]) for entry in preferred))


def interface(bind: Address, found: list[str]) -> Address:
    """Choose where to listen, given what the host of `--bind` stands for."""
    if not found:
        raise InputError(
            f"cannot listen on {bind}: the name does not resolve. Choose another with {option('--bind')}"
        )
    numeric = Address(found[0], bind.port)
    # Many systems map their own name to loopback, but the other machines know it by its network address.
    own_name = found[0] == _OWN_NAME_ON_DEBIAN or _short(bind.host) == _short(socket.gethostname())
    if own_name and numeric.is_loopback and not bind.is_loopback:
        return Address("::" if numeric.is_ipv6 else "0.0.0.0", bind.port)
    return numeric


def _short(host: str) -> str:
    return host.partition(".")[0].lower()


class Host:
    """A name or a number. It remembers the last answer, and has at most one question open."""

    def __init__(self, host: str) -> None:
        self._host, self._turn = host, -1
        self._known: list[str] = []
        self._question: asyncio.Future[list[str]] | None = None

    async def addresses(self) -> list[str]:
        with suppress(ValueError):
            ipaddress.ip_address(self._host)
            return [self._host]
        self._question = self._question or self._ask()
        await asyncio.wait([self._question], timeout=_WAIT_FOR_NEWS if self._known else None)
        if self._question.done():
            self._known, self._question = self._question.result() or self._known, None
        return self._known

    async def next_address(self) -> str | None:
        """Return each of the host's addresses in turn."""
        known = await self.addresses()
        self._turn += 1
        return known[self._turn % len(known)] if known else None

    def _ask(self) -> asyncio.Future[list[str]]:
        loop = asyncio.get_running_loop()
        answer: asyncio.Future[list[str]] = loop.create_future()

        def work() -> None:
            found = look_up(self._host)
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(answer.set_result, found)

        # Not the loop's executor, whose threads hold up the exit.
        threading.Thread(target=work, name="prftps-names", daemon=True).start()
        return answer
