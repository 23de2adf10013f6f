"""One out-edge: a PUSH socket for each connection, and a true account of why there is none.

The agent redials, and not libzmq. So a socket has only a few events in its life, and its monitor's queue,
on which libzmq would block, cannot fill while the event loop is held up.
"""

import asyncio
import itertools
import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing

import zmq
from msgspec import Struct
from zmq.utils.monitor import parse_monitor_message

from prftps.net import descriptors, pieces
from prftps.net.address import Address
from prftps.net.probing import greets
from prftps.net.routes import Proxy, Route
from prftps.net.sockets import Key, KeyPair, Reader, Socket, beat, dial

log = logging.getLogger("prftps")

_NO_WAIT = int(zmq.NOBLOCK)
_send: Callable[..., object] = zmq.backend.Socket.send  # without the wrapper, which doubles its cost
_BACKLOG = 16384  # messages; the protocol itself keeps a sender within n frames
FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0
_HANDSHAKE_SECONDS = 15.0
_WARN_AFTER = 10.0
_WATCHED = (
    zmq.EVENT_CONNECTED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CLOSED
)
_monitors = itertools.count()

_NO_NAME = "its name does not resolve"
_NO_ANSWER = "if it is running, check its --advertise and firewall"
_NOBODY_BEHIND = "something accepts the connection, such as a forwarder, but no agent is running behind it"
_OTHER_KEY = "an agent answers there, but not with its key"
_NOT_ADMITTED = "it does not admit this site's key"
_STALLED = "it does not finish the handshake, so it is stalled, or waits for other neighbours to register"


def next_pause(last: float) -> float:
    """Return the pause before dialling again.

    A connection that gets through its handshake puts it back to FIRST_PAUSE.
    """
    return min(2 * last, _LONGEST_PAUSE)


class Target(Struct, frozen=True):
    key: Key
    address: Address


class OutLink:
    def __init__(
        self,
        context: zmq.Context[Socket],
        keys: KeyPair,
        name: str,
        target: Target,
        dead_after: float,
        on_up: Callable[[], None],
        proxy: Proxy | None = None,
    ) -> None:
        self.target = target  # the address may be replaced at any time
        self.down_since: float | None = time.monotonic()
        self.is_needed = True  # once it is not, a connection that ends is not made again
        self.linger = 0.0  # seconds that the last frames get, once `keep_up` is cancelled
        self._context, self._keys, self._name = context, keys, name
        self._dead_after, self._on_up, self._proxy = dead_after, on_up, proxy
        self._trouble, self._warned = _NO_ANSWER, False
        self._pause = FIRST_PAUSE
        self._push: Socket | None = None
        self._waiting: deque[bytes] = deque(maxlen=_BACKLOG)

    @property
    def is_down(self) -> bool:
        return self.down_since is not None

    @property
    def diagnosis(self) -> str:
        return f"cannot reach {self._name} at {self.target.address}: {self._trouble}"

    def send(self, data: bytes) -> None:
        if self._push is None:
            return self._waiting.append(data)
        try:
            for piece in pieces.split(data):
                _send(self._push, piece, _NO_WAIT)
        except zmq.Again:
            log.debug("a link's queue was full and a frame was dropped, which its receiver will notice")

    def warn_if_down(self) -> None:
        seconds_down = time.monotonic() - self.down_since if self.down_since else 0.0
        if seconds_down > max(_WARN_AFTER, self._dead_after) and not self._warned:
            self._warned = True
            log.warning("%s", self.diagnosis)

    async def keep_up(self) -> None:
        route = Route(self.target.address, self._proxy)
        while self.is_needed:
            if route.address != self.target.address:
                route = Route(self.target.address, self._proxy)
            before, self._trouble = self._trouble, _NO_NAME
            if address := await route.next_address():
                self._trouble = _NO_ANSWER if before is _NO_NAME else before
                self._trouble = await self._connect(address)
            await asyncio.sleep(self._pause)
            self._pause = next_pause(self._pause)

    async def _connect(self, address: Address) -> str:
        """Carries frames for as long as one connection lasts. Returns what went wrong."""
        events: asyncio.Queue[int] = asyncio.Queue()
        with ExitStack() as stack:
            push, connected = self._dial(address, events, stack), False
            try:
                async with asyncio.timeout(max(_HANDSHAKE_SECONDS, self._dead_after)):
                    while (event := await events.get()) == zmq.EVENT_CONNECTED:
                        connected = True
            except TimeoutError:
                return _STALLED if connected else _NO_ANSWER
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                await self._carry(push, events)
                return _NO_ANSWER
        if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            return _NOT_ADMITTED
        if self._proxy:
            return self._proxy.trouble
        if not connected or (is_an_agent := await greets(address)) is None:
            return _NO_ANSWER
        return _OTHER_KEY if is_an_agent else _NOBODY_BEHIND

    def _dial(self, address: Address, events: asyncio.Queue[int], stack: ExitStack) -> Socket:
        try:
            push = stack.enter_context(self._context.socket(zmq.PUSH))
            monitor = push.get_monitor_socket(_WATCHED, f"inproc://events-{next(_monitors)}")
        except zmq.ZMQError:
            raise descriptors.exhausted() from None

        def read_event() -> None:
            events.put_nowait(parse_monitor_message(monitor.recv_multipart())["event"])

        stack.enter_context(closing(Reader(monitor, read_event)))
        stack.callback(push.disable_monitor)  # first, because libzmq also blocks on a monitor with no reader
        push.sndhwm = _BACKLOG
        beat(push, self._dead_after, self._dead_after)
        dial(push, self._keys, address, self.target.key, redial=False)
        return push

    async def _carry(self, push: Socket, events: asyncio.Queue[int]) -> None:
        self._push, self.down_since, self._warned = push, None, False
        self._pause = FIRST_PAUSE
        try:
            while self._waiting:
                self.send(self._waiting.popleft())
            self._on_up()
            await events.get()
        finally:
            push.linger = int(1000 * self.linger)
            self._push, self.down_since = None, time.monotonic()
