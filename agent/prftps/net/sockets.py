"""ZeroMQ sockets with CURVE on, and with a bound on each default that has none."""

import asyncio
import hmac
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any

import zmq
from msgspec import Meta
from zmq.utils import z85

from prftps.errors import InputError
from prftps.net.address import Address
from prftps.remedies import option
from prftps.storage import Stored

Key = Annotated[bytes, Meta(min_length=32, max_length=32)]
Socket = zmq.Socket[Any]

_BATCH = 256
_BEATS = 4  # in each period, so that one that comes late does no harm
_LONGEST_TIMER = 1e6  # seconds; libzmq counts milliseconds in 32 bits


class KeyPair(Stored, frozen=True):
    public: Key
    secret: Key

    @classmethod
    def generate(cls) -> "KeyPair":
        return cls(*map(z85.decode, zmq.curve_keypair()))

    @property
    def sealing_key(self) -> bytes:
        """A secret for digests of private values, which could otherwise be guessed."""
        return hmac.digest(self.secret, b"prftps seals", "sha256")

    def __repr__(self) -> str:
        return f"KeyPair({self.public.hex()})"


def listen(server: Socket, keys: KeyPair, interface: Address, max_bytes: int, last_port: int = 0) -> Address:
    """Bind a server socket, and return its address.

    Port 0 comes back to `last_port`, if that is still free.
    """
    _limit(server, interface, max_bytes)
    server.curve_secretkey, server.curve_server, server.zap_domain = keys.secret, True, b"prftps"
    server.backlog = 1024
    if last_port and not interface.port:
        with suppress(zmq.ZMQError):
            server.bind(f"tcp://{Address(interface.host, last_port)}")
            return Address(interface.host, last_port)
    try:
        server.bind(f"tcp://{interface}")
    except zmq.ZMQError as error:
        taken = error.errno == zmq.EADDRINUSE
        cause = "the port is in use" if taken else "it is not this machine's address, or the port is reserved"
        raise InputError(
            f"cannot listen on {interface}: {cause}. Choose another with {option('--bind')}"
        ) from None
    return Address(interface.host, int(server.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2]))


def dial(
    client: Socket,
    keys: KeyPair,
    address: Address,
    server_key: bytes,
    max_bytes: int = 4096,
    *,
    redial: bool = True,
) -> None:
    """Connect a client socket. The address must be a number: see names.py."""
    _limit(client, address, max_bytes)
    client.curve_secretkey, client.curve_publickey = keys.secret, keys.public
    client.curve_serverkey = server_key
    client.reconnect_ivl, client.reconnect_ivl_max = 20 if redial else -1, 1000
    client.connect_timeout = 5000
    client.connect(f"tcp://{address}")


def beat(any_socket: Socket, period: float, dead_after: float) -> None:
    """Drop a connection that TCP still acknowledges but that carries nothing, as a broken proxy leaves it."""
    any_socket.heartbeat_ivl = max(1, int(1000 * period / _BEATS))
    any_socket.heartbeat_timeout = max(1, int(1000 * min(dead_after, _LONGEST_TIMER)))


def _limit(any_socket: Socket, address: Address, max_bytes: int) -> None:
    any_socket.linger, any_socket.maxmsgsize, any_socket.ipv6 = 0, max_bytes, address.is_ipv6
    # Left alone, TCP takes minutes to notice that a cut link is back, and hours that it is dead.
    any_socket.tcp_maxrt, any_socket.tcp_keepalive = 15_000, 1
    any_socket.tcp_keepalive_idle = any_socket.tcp_keepalive_intvl = 10


class Reader:
    """Calls `read_one` while a plain socket has messages. That halves the cost of zmq.asyncio."""

    def __init__(self, source: Socket, read_one: Callable[[], None]) -> None:
        self._socket, self._read_one, self._loop = source, read_one, asyncio.get_running_loop()
        self._descriptor, self._watched = source.fileno(), [(source, int(zmq.POLLIN))]
        self._loop.add_reader(self._descriptor, self.drain)
        self._loop.call_soon(self.drain)

    def drain(self) -> None:
        # The descriptor signals only changes, so whatever is left over needs a call of its own.
        for _ in range(_BATCH):
            if self._socket.closed or not zmq.zmq_poll(self._watched, 0):
                return
            try:  # noqa: SIM105 (suppress would cost more, for every frame)
                self._read_one()
            except zmq.Again:  # its sender has closed since the poll
                pass
        self._loop.call_soon(self.drain)

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        self._socket.close(0)


class Gate:
    """Names the key behind each connection, as every message's User-Id. Callers wait here until `open`.

    Without it, CURVE lets any key in, and never says which.
    """

    def __init__(self, context: zmq.Context[Socket]) -> None:
        self._socket = context.socket(zmq.REP)
        self._socket.bind("inproc://zeromq.zap.01")
        self._reader: Reader | None = None

    def open(self, identify: Callable[[bytes], bytes | None]) -> None:
        """Begin to answer callers. `identify` gives a key's name, or None to refuse it."""

        def answer() -> None:
            version, request, *_, key = self._socket.recv_multipart()
            name = identify(key)
            self._socket.send_multipart([version, request, b"200" if name else b"400", b"", name or b"", b""])

        self._reader = Reader(self._socket, answer)

    def close(self) -> None:
        if self._reader:
            self._reader.close()
        self._socket.close(0)
