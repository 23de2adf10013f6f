"""One PULL socket for all in-edges and one PUSH socket for each out-edge. Only in-neighbours get in."""

import asyncio
from collections.abc import Mapping
from typing import Protocol

import zmq
from zmq.utils.monitor import recv_monitor_message

from prftps import forking
from prftps.core.frames import MAX_FRAME_BYTES
from prftps.net import descriptors
from prftps.net.address import Address
from prftps.net.outlink import OutLink, Target
from prftps.net.pieces import Assembler
from prftps.net.routes import Proxy
from prftps.net.sockets import Gate, KeyPair, Reader, Socket, beat, listen

_NO_WAIT = int(zmq.NOBLOCK)
_DEAD_AFTER = 10.0  # seconds without a heartbeat, unless the timeout is short
_TRIES = 3  # a dead connection is given up this many times within the timeout
_FEW_EDGES = 3  # as on an exponential graph of eight agents
_LINGER = 2.0
# Open files: libzmq's threads, the gate, the listener and the coordinator; then a socket, its monitor's
# two and a connection for each out-edge; and the files that an agent has open for a moment.
_FILES_TO_START, _FILES_PER_TARGET, _SPARE_FILES = 12, 4, 6
_FILES_PER_FORWARDING_PORT = 3


def slowdown(edges: int) -> float:
    """Return how much rarer an agent makes its checks.

    Many edges mean a large network, perhaps on one machine.
    """
    return max(1.0, edges / _FEW_EDGES) ** 2


class Listener(Protocol):
    def on_frame(self, source: str, data: memoryview) -> None: ...
    def on_piece(self, source: str) -> None: ...
    def heartbeat(self) -> None:
        """Send a heartbeat, since a link has come up."""

    def fail(self, error: BaseException) -> None: ...


class Links:
    def __init__(
        self,
        keys: KeyPair,
        interface: Address,
        timeout: float,
        last_port: int = 0,
        proxy: Address | None = None,
    ) -> None:
        descriptors.reserve(_FILES_TO_START)
        self.out: dict[str, OutLink] = {}
        self.strangers, self.proxy = 0, Proxy(proxy) if proxy else None
        self.context: zmq.Context[Socket] = zmq.Context()
        self.context.max_sockets = 16384
        self.keys, self._longest = keys, timeout / _TRIES
        self._reader: Reader | None = None
        self._dialling: list[asyncio.Task[None]] = []
        self._gate = Gate(self.context)
        self._pull = self.context.socket(zmq.PULL)
        # With heartbeats on, libzmq 4.3 aborts the process if a full queue has stopped its reading.
        # So this queue is unbounded: honest agents stay within n frames, but a hostile one can fill memory.
        self._pull.rcvhwm = 0
        # Heartbeats flow freely against the edge. Along it they queue behind data, so this end is patient.
        beat(self._pull, min(_DEAD_AFTER, self._longest), self._longest)
        try:
            with self._pull.get_monitor_socket(zmq.EVENT_LISTENING) as monitor:
                # A frame of up to twice the limit is read and counted. A larger one costs the link.
                self.address = listen(self._pull, keys, interface, 2 * MAX_FRAME_BYTES, last_port)
                # libzmq gives the listener's descriptor in no other way.
                self._listener = int(recv_monitor_message(monitor)["value"])
                self._pull.disable_monitor()
        except BaseException:
            self.context.destroy(0)
            raise
        forking.withhold(self._listener)

    def open(
        self, sources: Mapping[str, bytes | None], targets: Mapping[str, Target | None], listener: Listener
    ) -> None:
        per_target = _FILES_PER_TARGET + (_FILES_PER_FORWARDING_PORT if self.proxy else 0)
        descriptors.reserve(len(sources) + per_target * len(targets) + _SPARE_FILES)
        edges = [(name, Assembler()) for name in sources]
        numbers = {key: b"%d" % number for number, key in enumerate(sources.values())}

        def identify(key: bytes) -> bytes | None:
            self.strangers += key not in numbers
            return numbers.get(key)

        def receive() -> None:
            message = self._pull.recv(_NO_WAIT, copy=False)
            source, assembler = edges[int(message.get(b"User-Id"))]
            if (frame := assembler.add(message.buffer)) is None:
                listener.on_piece(source)
            else:
                listener.on_frame(source, frame)

        async def keep_up(link: OutLink) -> None:
            try:
                await link.keep_up()
            except Exception as error:
                listener.fail(error)

        dead_after = min(_DEAD_AFTER * slowdown(len(targets)), self._longest)
        self._gate.open(identify)
        self._reader = Reader(self._pull, receive)
        for name, target in targets.items():
            assert target is not None
            self.out[name] = OutLink(
                self.context, self.keys, name, target, dead_after, listener.heartbeat, self.proxy
            )
            self._dialling.append(asyncio.create_task(keep_up(self.out[name])))

    def drain(self) -> None:
        if self._reader:
            self._reader.drain()

    async def close(self) -> None:
        """Close every socket, and give the last frames on live links time to leave."""
        for link, task in zip(self.out.values(), self._dialling, strict=True):
            link.linger = _LINGER
            task.cancel()
        if self._reader:
            self._reader.close()
        self._gate.close()
        forking.release(self._listener)
        self._pull.close(0)
        await asyncio.gather(*self._dialling, return_exceptions=True)
        try:
            await asyncio.to_thread(self.context.term)
        except RuntimeError:  # Python is exiting, and its executors take no more work
            self.context.term()
        if self.proxy:
            await self.proxy.close()
