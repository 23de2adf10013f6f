"""One PULL socket for all in-edges and one PUSH socket for each out-edge. Only in-neighbours get in."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping

import zmq
from zmq.utils.monitor import parse_monitor_message

from prftps.core.frames import MAX_FRAME_BYTES
from prftps.net.address import Address
from prftps.net.bootstrap import Target
from prftps.net.sockets import KeyPair, Reader, Socket, dial, listen

log = logging.getLogger("prftps")

_NO_WAIT = int(zmq.NOBLOCK)
_send: Callable[..., object] = zmq.backend.Socket.send  # without the wrapper, which doubles its cost
_REFUSED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class OutLink:
    def __init__(
        self, context: zmq.Context[Socket], keys: KeyPair, target: Target, on_up: Callable[[], None]
    ) -> None:
        self.target = target
        self.down_since: float | None = time.monotonic()
        self.refused = False
        self._context, self._keys, self._on_up = context, keys, on_up
        self._open()

    def send(self, data: bytes) -> None:
        try:
            _send(self._push, data, _NO_WAIT, len(data) < zmq.COPY_THRESHOLD)
        except zmq.Again:
            log.debug("a full link lost a frame, which its receiver will notice")

    def redial(self, target: Target) -> None:
        self.close(0)
        self.target, self.refused = target, False
        self.down_since = self.down_since or time.monotonic()
        self._open()

    def close(self, linger: float) -> None:
        self._push.disable_monitor()
        self._events.close()
        self._push.close(int(1000 * linger))

    def _open(self) -> None:
        self._push = self._context.socket(zmq.PUSH)
        self._push.sndhwm = 16384  # the protocol itself keeps a sender within n frames
        endpoint = f"inproc://events-{id(self)}-{time.monotonic_ns()}"
        watched = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSED
        self._monitor = self._push.get_monitor_socket(watched, endpoint)
        self._events = Reader(self._monitor, self._read_event)
        dial(self._push, self._keys, self.target.address, self.target.key)

    def _read_event(self) -> None:
        event = parse_monitor_message(self._monitor.recv_multipart())["event"]
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self.down_since, self.refused = None, False
            self._on_up()
        else:
            self.down_since = self.down_since or time.monotonic()
            self.refused |= bool(event & _REFUSED)


class Links:
    def __init__(self, keys: KeyPair, bind: Address) -> None:
        self.out: dict[str, OutLink] = {}
        self.strangers = 0
        self._keys = keys
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.max_sockets = 16384
        self._readers: list[Reader] = []
        # Without an authenticator, CURVE lets any key in. Callers wait here until `open`.
        self._gate = self._context.socket(zmq.REP)
        self._gate.bind("inproc://zeromq.zap.01")
        self._pull = self._context.socket(zmq.PULL)
        self._pull.zap_domain = b"prftps"
        try:
            # A frame of up to twice the limit is read and counted. A larger one costs its sender the link.
            self.address = listen(self._pull, keys, bind, 2 * MAX_FRAME_BYTES)
        except BaseException:
            self._context.destroy(0)
            raise

    def open(
        self,
        sources: Mapping[str, bytes | None],
        targets: Mapping[str, Target | None],
        on_frame: Callable[[str, memoryview], None],
        on_up: Callable[[], None],
    ) -> None:
        names = list(sources)
        numbers = {key: b"%d" % number for number, key in enumerate(sources.values())}

        def admit() -> None:
            version, request, *_, key = self._gate.recv_multipart()
            self.strangers += key not in numbers
            self._gate.send_multipart(
                [version, request, b"200" if key in numbers else b"400", b"", numbers.get(key, b""), b""]
            )

        def receive() -> None:
            frame = self._pull.recv(_NO_WAIT, copy=False)
            on_frame(names[int(frame.get(b"User-Id"))], frame.buffer)

        self._readers = [Reader(self._gate, admit), Reader(self._pull, receive)]
        self.out = {name: OutLink(self._context, self._keys, to, on_up) for name, to in targets.items() if to}

    def drain(self) -> None:
        for reader in self._readers:
            reader.drain()

    async def close(self, linger: float = 2.0) -> None:
        """Gives the last frames on live links time to leave."""
        for link in self.out.values():
            link.close(0 if link.down_since else linger)
        for reader in self._readers:
            reader.close()
        self.out, self._readers = {}, []
        self._gate.close(0)
        self._pull.close(0)
        await asyncio.to_thread(self._context.term)
