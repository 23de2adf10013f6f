"""The bootstrap server: writes invites, takes each agent's key and address, and hands out slices."""

import asyncio
import hmac
import logging
import secrets
import socket
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import zmq
from msgspec import Struct
from msgspec.structs import replace

from prftps import storage
from prftps.errors import InputError, StorageError
from prftps.net.address import Address
from prftps.net.bootstrap import MAX_HELLO_BYTES, Hello, Invite, Refusal, Slice, Target
from prftps.net.sockets import KeyPair, Reader, Socket, listen
from prftps.packing import MalformedError, pack, unpack
from prftps_coordinator.job import Job

log = logging.getLogger("prftps.server")

STATE = "coordinator.json"


class Seat(Struct):
    secret: bytes
    holder: Target | None = None
    served: bool = False


class State(storage.Stored, frozen=True):
    digest: bytes
    job: bytes
    keys: KeyPair
    seats: dict[str, Seat]
    port: int = 0  # so that `--bind HOST:0` comes back where the invites point


@contextmanager
def serve(job: Job, folder: Path, bind: Address, advertise: Address | None = None) -> Iterator["Coordinator"]:
    """Answers from the running event loop, until the block ends."""
    with storage.claim(folder), zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        coordinator = Coordinator(job, folder, router, bind, advertise)
        with closing(Reader(router, coordinator.receive)):
            yield coordinator


class Coordinator:
    def __init__(
        self, job: Job, folder: Path, router: Socket, bind: Address, advertise: Address | None
    ) -> None:
        self.dropped: Counter[str] = Counter()
        self.all_served = asyncio.Event()
        self._job, self._folder, self._router = job, folder, router
        self._routes: dict[str, bytes] = {}
        self._state = storage.load(folder / STATE, State) or State(
            job.digest(),
            secrets.token_bytes(16),
            KeyPair.generate(),
            {name: Seat(secrets.token_bytes(16)) for name in job.sites},
        )
        if self._state.digest != job.digest():
            raise InputError(
                f"the job changed since the invites in {folder} were written: use a new --state folder"
            )
        router.sndhwm = 16
        self.address = self._listen(bind, advertise)
        self._save()
        self.invites = {
            name: Invite(
                self.address,
                self._state.keys.public,
                self._state.job,
                name,
                seat.secret,
                job.plan.protocol.timeout,
            )
            for name, seat in self._state.seats.items()
        }
        for name in self.invites:
            self.write_invite(name, folder / "invites" / name)

    def write_invite(self, name: str, path: Path) -> None:
        with storage.writing(path):
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
        storage.write_file(path, f"{self.invites[name].to_text()}\n".encode(), durable=False)

    def receive(self) -> None:
        route, *parts = self._router.recv_multipart(copy=False)
        try:
            if len(parts) != 1:
                raise MalformedError
            hello = unpack(parts[0].bytes, Hello)
        except MalformedError:
            return self._drop("malformed")
        seat = self._state.seats.get(hello.name)
        if seat is None or not hmac.compare_digest(seat.secret, hello.secret):
            self._drop("uninvited")
            return self._send(route.bytes, Refusal("the invite is not one of its own: ask for the latest"))
        seen_from = Address(str(parts[0].get("Peer-Address")), hello.address.port)
        holder = Target(hello.key, seen_from if hello.address.is_wildcard else hello.address)
        if reason := self._objection(seat, holder, seen_from):
            log.warning("refused %s: %s", hello.name, reason)
            return self._send(route.bytes, Refusal(reason))
        self._seat(hello, seat, holder, route.bytes)

    def slice_for(self, name: str) -> Slice:
        graph, holders = self._job.graph, {other: seat.holder for other, seat in self._state.seats.items()}
        own = holders[name]
        assert own is not None
        # Sorted, because the job's order would say something about the rest of the graph.
        sources = {
            other: held.key if (held := holders[other]) else None
            for other in sorted(graph.predecessors(name))
        }
        return Slice(
            self._job.plan, own.address, sources, {other: holders[other] for other in sorted(graph[name])}
        )

    def _listen(self, bind: Address, advertise: Address | None) -> Address:
        address = None
        if not bind.port and self._state.port:
            with suppress(InputError):
                address = listen(
                    self._router, self._state.keys, Address(bind.host, self._state.port), MAX_HELLO_BYTES
                )
        address = address or listen(self._router, self._state.keys, bind, MAX_HELLO_BYTES)
        self._state = replace(self._state, port=address.port)
        if advertise is None and address.is_wildcard:
            advertise = Address(socket.gethostname(), 0)
            log.warning(
                "the invites name this machine %s: if sites cannot resolve that, give --advertise",
                advertise.host,
            )
        return address.advertised_as(advertise)

    def _objection(self, seat: Seat, holder: Target, seen_from: Address) -> str | None:
        if seat.holder and seat.holder.key != holder.key:
            return "the invite was already used with another key: start the agent with its first state folder"
        if any(
            other is not seat and other.holder and other.holder.key == holder.key
            for other in self._state.seats.values()
        ):
            return "another agent has the same key: give each its own state folder"
        if holder.address.is_loopback and not seen_from.is_loopback:
            return f"other machines cannot dial {holder.address}: bind or advertise a network address"
        return None

    def _seat(self, hello: Hello, seat: Seat, holder: Target, route: bytes) -> None:
        before, moved = (seat.holder, seat.served), seat.holder != holder
        seat.holder, seat.served = holder, seat.served or hello.served
        try:
            if (seat.holder, seat.served) != before:
                self._save()
        except StorageError as error:
            seat.holder, seat.served = before
            return log.error("%s", error)
        self._routes[hello.name] = route
        self._send(route, self.slice_for(hello.name))
        if moved:
            registered = sum(other.holder is not None for other in self._state.seats.values())
            log.info(
                "%s registered at %s (%d of %d)", hello.name, holder.address, registered, len(self.invites)
            )
            graph = self._job.graph
            for other in {*graph.predecessors(hello.name), *graph[hello.name]} & set(self._routes):
                self._send(self._routes[other], self.slice_for(other))

    def _save(self) -> None:
        storage.save(self._folder / STATE, self._state)
        if all(seat.served for seat in self._state.seats.values()):
            self.all_served.set()

    def _send(self, route: bytes, reply: Slice | Refusal) -> None:
        self._router.send_multipart([route, pack(reply)])  # a ROUTER drops what it cannot deliver

    def _drop(self, reason: str) -> None:
        self.dropped[reason] += 1
        count = self.dropped[reason]
        if count & (count - 1) == 0:  # ever more rarely, so that a flood cannot fill the log
            log.warning("dropped %s messages so far: %d", reason, count)
