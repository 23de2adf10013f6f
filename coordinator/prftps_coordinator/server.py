"""The bootstrap server: writes invites, takes each agent's key and address, and hands out assignments."""

import asyncio
import hmac
import ipaddress
import logging
import secrets
import socket
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import networkx as nx
import zmq
from msgspec import Struct
from msgspec.structs import replace

from prftps import storage
from prftps.bootstrap import MAX_HELLO_BYTES, Hello, Invite, Refusal, Reply
from prftps.errors import InputError, PrftpsError, StorageError
from prftps.net import descriptors, names
from prftps.net.address import Address
from prftps.net.client_info import client_info_in
from prftps.net.outlink import Target
from prftps.net.sockets import Gate, KeyPair, Reader, Socket, listen
from prftps.packing import MalformedError, pack, unpack
from prftps_coordinator import versions
from prftps_coordinator.job import Job
from prftps_coordinator.job_queue import JobQueue, QueuedJob
from prftps_coordinator.job_states import JobStates
from prftps_coordinator.members import (
    INVITES,
    PRESENCE,
    STATE,
    CoordinatorState,
    MemberRecord,
    load_presence,
    write_invite,
)

log = logging.getLogger("prftps.server")

_FILES_TO_START = 12
_QUEUED_ANSWERS, _QUEUED_HELLOS = 16, 64  # for each caller, which asks again if one is lost
_LOOK_EVERY = 0.2  # seconds, for what the operator's commands have written


class _AnyHello(Struct):
    version: int


@contextmanager
def serve(
    job: Job | None, folder: Path, bind: Address, advertise: Address | None = None, afresh: bool = False
) -> Iterator["Coordinator"]:
    """Answers from the running event loop, until the block ends. Only the first start needs a job."""
    descriptors.reserve(_FILES_TO_START + len(job.sites if job else JobQueue(folder).require()))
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
        self,
        job: Job | None,
        folder: Path,
        router: Socket,
        bind: Address,
        advertise: Address | None,
        afresh: bool,
    ) -> None:
        self.dropped: Counter[str] = Counter()
        self.all_served = asyncio.Event()
        self._folder, self._router, self._queue = folder, router, JobQueue(folder)
        self._routes: dict[str, bytes] = {}
        self._marked: set[int] | None = None
        self._callers: dict[str, MemberRecord] = {}  # that await an answer, with their seats as they were
        self._has_news, self._complaint = False, ""
        self._presence = load_presence(folder)
        self._state = storage.load(folder / STATE, CoordinatorState) or CoordinatorState(
            job.digest() if job else b"", secrets.token_bytes(16), KeyPair.generate(), {}
        )
        if job and not afresh and not self._is_known(job):
            job = None
        self._job_states, self._outcomes_saved = (
            JobStates(self._state, self._presence),
            dict(self._state.outcomes),
        )
        router.sndhwm, router.rcvhwm = _QUEUED_ANSWERS, _QUEUED_HELLOS
        router.router_handover = True  # an agent that reconnects brings the same routing id
        self.address = self._listen(bind, advertise)
        timeout = job.plan.protocol.timeout if job else self._state.timeout
        self._state = replace(self._state, address=self.address, timeout=timeout)
        storage.save(folder / STATE, self._state)
        known = self._state.roster
        if job and afresh and known and not self._queue.entries():
            self._queue.begin(job, known, False)  # in the place of a job from before there was a job queue
        if job:
            self._queue.begin(job, known, afresh)
        self._read_queue()
        self._withdraw_unsafe_jobs()
        for name, invite in self.invites.items():
            write_invite(invite, folder / INVITES / name)
        self._reader = Reader(router, self._receive)
        self._timer = asyncio.get_running_loop().call_later(_LOOK_EVERY, self._look)

    @property
    def invites(self) -> dict[str, Invite]:
        return {name: self._state.invite(name, member.secret) for name, member in self._state.records.items()}

    def close(self) -> None:
        self._timer.cancel()
        self._reader.close()
        with suppress(StorageError):
            self._save_presence()

    def _withdraw_unsafe_jobs(self) -> None:
        """Withdraw jobs that share their noise on a graph that splits, which release 0.2 queued."""
        for entry in self._job_states.open_jobs:
            if entry.plan.disclosure and entry.plan.disclosure.epsilon:
                try:
                    entry.plan.check(entry.name)
                    Job(entry.plan, nx.DiGraph(entry.edges), {}, self._folder, None).check_noise()
                except InputError as error:
                    log.error("withdrew the queued job %s: %s", entry.name, error)
                    self._queue.withdraw(entry.name)
                    self._read_queue()

    def _is_known(self, job: Job) -> bool:
        """Tell whether the folder has this job.

        A network that has gone past its first job must start, whatever has become of that file.
        """
        entries = self._queue.entries()
        if self._state.digest == job.digest() or any(entry.is_of(job) for entry in entries):
            return True
        if len(entries) < 2 and not self._state.outcomes:
            raise InputError(
                f"the job changed since the invites in {self._folder} were written: start the coordinator "
                "with no job and queue this one with `prftps submit`, or use a new --state folder"
            )
        log.warning("%s holds a job that is NOT queued: to run it, use `prftps submit`", job.path)
        return False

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
        if self._invited_member(hello) is None:
            with suppress(PrftpsError):
                self._read_queue()  # the invite may be a moment old
        if (member := self._invited_member(hello)) is None:
            self._drop("uninvited")
            return self._send(
                route.bytes,
                Refusal("the invite was replaced or ended, or is not one of its own: ask for the latest"),
            )
        seen_from = Address(_plain(str(parts[0].get("Peer-Address"))), hello.address.port)
        # A public key is no secret, so the hello's word for it counts for nothing.
        key = bytes.fromhex(str(parts[0].get("User-Id")))
        holder = Target(key, self._dialled_at(hello.address, seen_from))
        if reason := self._objection(member, hello, holder, seen_from):
            log.warning("refused %s: %s", hello.name, reason)
            return self._send(route.bytes, Refusal(reason))
        self._member(hello, member, holder, route.bytes)

    def _invited_member(self, hello: Hello) -> MemberRecord | None:
        member = self._state.records.get(hello.name)
        return member if member and hmac.compare_digest(member.secret, hello.secret) else None

    def assignment_for(self, name: str) -> Reply:
        return self._job_states.answer(name, time.time())

    def _look(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(_LOOK_EVERY, self._look)
        try:
            self._read_queue()
            self._save_presence()
        except PrftpsError as error:
            self._complain(str(error))

    def _save_presence(self) -> None:
        if self._has_news:
            storage.save(self._folder / PRESENCE, self._presence, durable=False)
            self._has_news = False

    def _read_queue(self) -> None:
        roster, marked = self._queue.require(), self._queue.marked()
        new, before = self._queue.entries(len(self._job_states.jobs)), self._state.roster
        if not new and (roster, marked) == (before, self._marked):
            return
        self._job_states.follow(new, marked, roster)
        self._marked = marked
        self._routes = {
            name: route for name, route in self._routes.items() if before[name] == roster.get(name)
        }
        self._save()
        self._tell(self._routes)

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

    def _objection(
        self, member: MemberRecord, hello: Hello, holder: Target, seen_from: Address
    ) -> str | None:
        if hello.key != holder.key:
            return "it named another key than the one with which it connected"
        if member.holder and member.holder.key != holder.key:
            return (
                "the invite was already used with another key: start the agent with its first state folder. "
                "If that is lost, ask the operator for `prftps invite --replace`"
            )
        if member.holder is None and any(
            other.holder and other.holder.key == holder.key for other in self._state.records.values()
        ):
            return "another agent has the same key: give each its own state folder"
        if holder.address.is_loopback and not seen_from.is_loopback:
            return f"other machines cannot dial {holder.address}: bind or advertise a network address"
        if hello.address.is_wildcard and holder.address.is_ipv6 and not hello.address.is_ipv6:
            return "it came over IPv6 but listens only on IPv4: bind [::]:PORT, or give --advertise"
        if "%" in holder.address.host:
            return "it came from a link-local address, which others cannot dial: give --advertise"
        return None

    def _member(self, hello: Hello, member: MemberRecord, holder: Target, route: bytes) -> None:
        name, now = hello.name, time.time()
        had_duplicates = self._job_states.duplicates_of(name, now)
        self._job_states.hear(name, holder, hello.number, hello.served, hello.report, now)
        if (duplicates := self._job_states.duplicates_of(name, now)) and not had_duplicates:
            log.warning(
                "%s runs twice, at %s, and gets no job until one stops", name, " and ".join(duplicates)
            )
        versions.note_client(self._presence, name, client_info_in(route))
        self._job_states.hear_of_links(name, hello.cannot_reach, now)
        self._routes[name], self._has_news = route, True
        if not self._callers:
            asyncio.get_running_loop().call_soon(self._answer)
        self._callers.setdefault(name, member)
        while self._job_states.starting:  # all must link up together, or the last would be given up
            for other in self._job_states.starting.pop().secrets.keys() & self._routes.keys():
                self._callers.setdefault(other, self._state.records[other])

    def _answer(self) -> None:
        """Answer all recent callers, after one write: a key is stored before it is handed out."""
        records, callers, self._callers = self._state.records, self._callers, {}
        callers = {name: member for name, member in callers.items() if name in self._routes}
        if self._router.closed:
            return
        ended = sorted(self._state.outcomes.items() - self._outcomes_saved.items())
        try:
            if ended or any(records[name] != member for name, member in callers.items()):
                self._save()
        except StorageError as error:
            records.update(callers)
            return self._complain(str(error))
        if self._presence.losses:
            self._note_if_all_served()
        reported, registered = set(callers), sum(member.holder is not None for member in records.values())
        for name in callers:
            if (holder := records[name].holder) and holder != callers[name].holder:
                log.info("%s registered at %s (%d of %d)", name, holder.address, registered, len(records))
                # A neighbour that still waits for others will ask again.
                if job := self._job_states.job_of(name, time.time()):
                    reported.update(other for other in job.neighbours(name) if self._is_complete(job, other))
        for number, outcome in ended:
            log.info("the job %s: %s", self._job_states.jobs[number].name, outcome)
        self._tell(reported & self._routes.keys())

    def _tell(self, members: Iterable[str]) -> None:
        for name in members:
            self._send(self._routes[name], self.assignment_for(name))

    def _is_complete(self, job: QueuedJob, name: str) -> bool:
        records = self._state.records
        return all(other in records and records[other].holder for other in job.neighbours(name))

    def _save(self) -> None:
        storage.save(self._folder / STATE, self._state)
        self._outcomes_saved, self._complaint = dict(self._state.outcomes), ""
        self._note_if_all_served()

    def _note_if_all_served(self) -> None:
        """Set `all_served` once each member has the latest job, is beyond it, or is lost to it."""
        jobs = self._job_states.jobs
        lost = self._job_states.losses.given_up(jobs[-1]) if jobs else ()
        records = self._state.records.items()
        if all(member.at + member.served >= len(jobs) or name in lost for name, member in records):
            self.all_served.set()

    def _send(self, route: bytes, reply: Reply) -> None:
        self._router.send_multipart([route, pack(reply)])  # a ROUTER drops what it cannot deliver
        # Sending swallows the signal of a message that came meanwhile.
        asyncio.get_running_loop().call_soon(self._reader.drain)

    def _complain(self, trouble: str) -> None:
        """Log a fault of the folder once, though it is tried several times a second."""
        if trouble != self._complaint:
            self._complaint = trouble
            log.error("%s", trouble)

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
    """Undo the form ::ffff:A.B.C.D, in which a socket on [::] shows an IPv4 caller."""
    return str(getattr(ipaddress.ip_address(host), "ipv4_mapped", None) or host)
