"""The bootstrap server: writes invites, takes each agent's key and address, and hands out slices."""

import asyncio
import hmac
import ipaddress
import logging
import secrets
import socket
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import networkx as nx
import zmq
from msgspec import Struct
from msgspec.structs import replace

from prftps import storage
from prftps.bootstrap import MAX_HELLO_BYTES, Hello, Idle, Invite, Refusal, Reply, Slice
from prftps.errors import InputError, StorageError
from prftps.net import descriptors, names
from prftps.net.address import Address
from prftps.net.outlink import Target
from prftps.net.sockets import Gate, KeyPair, Reader, Socket, listen
from prftps.packing import MalformedError, pack, unpack
from prftps_coordinator.job import Job
from prftps_coordinator.ledger import Entry, Ledger
from prftps_coordinator.seats import INVITES, PRESENCE, STATE, Presence, Seat, State, write_invite

log = logging.getLogger("prftps.server")

_FILES_TO_START = 12
_LOOK_EVERY = 0.2  # seconds, for what the operator's commands have written


class _AnyHello(Struct):
    version: int


@contextmanager
def serve(
    job: Job, folder: Path, bind: Address, advertise: Address | None = None, afresh: bool = False
) -> Iterator["Coordinator"]:
    """Answers from the running event loop, until the block ends."""
    descriptors.reserve(_FILES_TO_START + len(job.sites))
    with (
        storage.claim(folder),
        zmq.Context() as context,
        closing(Gate(context)) as gate,
        context.socket(zmq.ROUTER) as router,
    ):
        gate.open(lambda key: key.hex().encode())
        with closing(Coordinator(job, folder, router, bind, advertise, afresh)) as coordinator:
            yield coordinator


class Coordinator:
    def __init__(
        self, job: Job, folder: Path, router: Socket, bind: Address, advertise: Address | None, afresh: bool
    ) -> None:
        self.dropped: Counter[str] = Counter()
        self.all_served = asyncio.Event()
        self._folder, self._router, self._ledger = folder, router, Ledger(folder)
        self._routes: dict[str, bytes] = {}
        self._jobs: list[Entry] = []
        self._standing: list[Entry] = []  # those that are neither withdrawn nor superseded
        self._callers: dict[str, Seat] = {}  # that await an answer, with their seats as they were
        self._has_news = False
        self._presence = storage.load(folder / PRESENCE, Presence) or Presence()
        self._state = storage.load(folder / STATE, State) or State(
            job.digest(), secrets.token_bytes(16), KeyPair.generate(), {}
        )
        if self._state.digest != job.digest() and not afresh:
            raise InputError(
                f"the job changed since the invites in {folder} were written: start the coordinator with "
                "its first job and queue this one with `prftps submit`, or use a new --state folder"
            )
        self._furthest = max((seat.at for seat in self._state.seats.values()), default=0)
        router.sndhwm, router.rcvhwm = 16, 64
        self.address = self._listen(bind, advertise)
        self._state = replace(self._state, address=self.address, timeout=job.plan.protocol.timeout)
        storage.save(folder / STATE, self._state)
        known = {name: seat.secret for name, seat in self._state.seats.items()}
        if afresh and known and not self._ledger.entries():
            self._ledger.begin(job, known, False)  # in the place of a job from before there was a ledger
        self._ledger.begin(job, known, afresh)
        self._read_ledger()
        for name, invite in self.invites.items():
            write_invite(invite, folder / INVITES / name)
        self._reader = Reader(router, self._receive)
        self._timer = asyncio.get_running_loop().call_later(_LOOK_EVERY, self._look)

    @property
    def invites(self) -> dict[str, Invite]:
        return {name: self._state.invite(name, seat.secret) for name, seat in self._state.seats.items()}

    def close(self) -> None:
        self._timer.cancel()
        self._reader.close()

    def _receive(self) -> None:
        route, *parts = self._router.recv_multipart(copy=False)
        try:
            if len(parts) != 1:
                raise MalformedError
            hello = unpack(parts[0].bytes, Hello)
        except MalformedError:
            if _is_of_another_release(parts[0].bytes if parts else b""):
                self._send(route.bytes, Refusal("it runs another release of prftps: use the same on both"))
            return self._drop("malformed")
        if self._invited_seat(hello) is None:
            with suppress(StorageError):
                self._read_ledger()  # the invite may be a moment old
        if (seat := self._invited_seat(hello)) is None:
            self._drop("uninvited")
            return self._send(
                route.bytes,
                Refusal("the invite was replaced or ended, or is not one of its own: ask for the latest"),
            )
        seen_from = Address(_plain(str(parts[0].get("Peer-Address"))), hello.address.port)
        # A public key is no secret, so the hello's word for it counts for nothing.
        key = bytes.fromhex(str(parts[0].get("User-Id")))
        holder = Target(key, self._dialled_at(hello.address, seen_from))
        if reason := self._objection(seat, hello, holder, seen_from):
            log.warning("refused %s: %s", hello.name, reason)
            return self._send(route.bytes, Refusal(reason))
        self._seat(hello, seat, holder, route.bytes)

    def _invited_seat(self, hello: Hello) -> Seat | None:
        seat = self._state.seats.get(hello.name)
        return seat if seat and hmac.compare_digest(seat.secret, hello.secret) else None

    def slice_for(self, name: str) -> Slice | Idle:
        """Of the first job that still stands, from the one that this member is at."""
        seats = self._state.seats
        own, job = seats[name].holder, self._job_of(name)
        if job is None or own is None:
            return Idle()
        # Sorted, because the job's order would say something about the rest of the graph.
        sources = {
            other: held.key if (held := seats[other].holder) else None
            for other in sorted(job.graph.pred[name])
        }
        targets = {other: seats[other].holder for other in sorted(job.graph[name])}
        is_over = self._furthest > job.number and any(seats[member].at > job.number for member in job.secrets)
        return Slice(job.plan, own.address, sources, targets, job.number, job.members, is_over)

    def _job_of(self, name: str) -> Entry | None:
        at = self._state.seats[name].at
        return next((job for job in self._standing if job.number >= at and name in job.secrets), None)

    def _look(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(_LOOK_EVERY, self._look)
        try:
            self._read_ledger()
            if self._has_news:
                storage.save(self._folder / PRESENCE, self._presence, durable=False)
                self._has_news = False
        except StorageError as error:
            self._drop(str(error))

    def _read_ledger(self) -> None:
        roster, seats, new = self._ledger.require(), self._state.seats, self._ledger.entries(len(self._jobs))
        if not new and roster == {name: seat.secret for name, seat in seats.items()}:
            return
        kept = {name: seat for name, seat in seats.items() if seat.secret == roster.get(name)}
        self._state = replace(
            self._state, seats={name: kept.get(name, Seat(secret)) for name, secret in roster.items()}
        )
        self._routes = {name: route for name, route in self._routes.items() if name in kept}
        self._jobs += new
        first = max((job.number for job in self._jobs if job.supersedes), default=0)
        self._standing = [job for job in self._jobs[first:] if job.stands_with(roster)]
        self._save()
        for name, route in self._routes.items():
            self._send(route, self.slice_for(name))

    def _listen(self, bind: Address, advertise: Address | None) -> Address:
        interface = names.interface(bind, names.look_up(bind.host))
        port = listen(self._router, self._state.keys, interface, MAX_HELLO_BYTES, self._state.port).port
        address = Address(bind.host, port)
        self._state = replace(self._state, port=port)
        if advertise is None and address.is_wildcard:
            advertise = Address(socket.gethostname(), 0)
            log.warning(
                "the invites name this machine %s: if sites cannot resolve that, give --advertise",
                advertise.host,
            )
        return address.advertised_as(advertise)

    def _dialled_at(self, said: Address, seen_from: Address) -> Address:
        if not said.is_wildcard:
            return said
        # An agent that came over loopback is on this machine, which every site knows by the invites' name.
        here = seen_from.is_loopback and not self.address.is_loopback
        return Address(self.address.host, said.port) if here else seen_from

    def _objection(self, seat: Seat, hello: Hello, holder: Target, seen_from: Address) -> str | None:
        if hello.key != holder.key:
            return "it named another key than the one with which it connected"
        if seat.holder and seat.holder.key != holder.key:
            return (
                "the invite was already used with another key: start the agent with its first state folder. "
                "If that is lost, ask the operator for `prftps invite --replace`"
            )
        if seat.holder is None and any(
            other.holder and other.holder.key == holder.key for other in self._state.seats.values()
        ):
            return "another agent has the same key: give each its own state folder"
        if holder.address.is_loopback and not seen_from.is_loopback:
            return f"other machines cannot dial {holder.address}: bind or advertise a network address"
        if hello.address.is_wildcard and holder.address.is_ipv6 and not hello.address.is_ipv6:
            return "it came over IPv6 but listens only on IPv4: bind [::]:PORT, or give --advertise"
        if "%" in holder.address.host:
            return "it came from a link-local address, which others cannot dial: give --advertise"
        return None

    def _seat(self, hello: Hello, seat: Seat, holder: Target, route: bytes) -> None:
        name, number = hello.name, min(hello.number, len(self._jobs))
        served = hello.served or (seat.served and seat.at == number)
        fetched = number if hello.served and number < len(self._jobs) else seat.fetched
        self._state.seats[name] = Seat(seat.secret, holder, served, number, fetched)
        self._presence.heard[name], self._presence.cannot_reach[name] = time.time(), list(hello.cannot_reach)
        self._routes[name], self._furthest, self._has_news = route, max(self._furthest, number), True
        if not self._callers:
            asyncio.get_running_loop().call_soon(self._answer)
        self._callers.setdefault(name, seat)

    def _answer(self) -> None:
        """All recent callers, after one write: a key is stored before it is handed out."""
        seats, callers, self._callers = self._state.seats, self._callers, {}
        callers = {name: seat for name, seat in callers.items() if name in self._routes}
        if self._router.closed:
            return
        try:
            if any(seats[name] != seat for name, seat in callers.items()):
                self._save()
        except StorageError as error:
            seats.update(callers)
            return log.error("%s", error)
        told, registered = set(callers), sum(seat.holder is not None for seat in seats.values())
        for name in callers:
            if (holder := seats[name].holder) and holder != callers[name].holder:
                log.info("%s registered at %s (%d of %d)", name, holder.address, registered, len(seats))
                if job := self._job_of(name):  # a neighbour that still waits for others will ask again
                    told.update(
                        other for other in nx.all_neighbors(job.graph, name) if self._is_complete(job, other)
                    )
        for name in told & self._routes.keys():
            self._send(self._routes[name], self.slice_for(name))

    def _is_complete(self, job: Entry, name: str) -> bool:
        return all(self._state.seats[other].holder for other in nx.all_neighbors(job.graph, name))

    def _save(self) -> None:
        storage.save(self._folder / STATE, self._state)
        # Served with the latest job, or beyond it.
        if all(seat.at + seat.served >= len(self._jobs) for seat in self._state.seats.values()):
            self.all_served.set()

    def _send(self, route: bytes, reply: Reply) -> None:
        self._router.send_multipart([route, pack(reply)])  # a ROUTER drops what it cannot deliver
        # Sending swallows the signal of a message that came meanwhile.
        asyncio.get_running_loop().call_soon(self._reader.drain)

    def _drop(self, reason: str) -> None:
        self.dropped[reason] += 1
        count = self.dropped[reason]
        if count & (count - 1) == 0:  # ever more rarely, so that a flood cannot fill the log
            log.warning("dropped %s messages so far: %d", reason, count)


def _is_of_another_release(hello: bytes) -> bool:
    with suppress(MalformedError):
        return unpack(hello, _AnyHello).version != 1
    return False


def _plain(host: str) -> str:
    """A socket on [::] shows an IPv4 caller as ::ffff:A.B.C.D."""
    return str(getattr(ipaddress.ip_address(host), "ipv4_mapped", None) or host)
