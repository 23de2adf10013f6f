"""The members and the queue of jobs, as files. The operator writes them, and the server reads them."""

import hashlib
import hmac
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from prftps import lifecycle, storage
from prftps.errors import InputError, StorageError
from prftps.packing import MalformedError, pack, unpack
from prftps.plan import Plan
from prftps_coordinator.members import STATE, CoordinatorState
from prftps_coordinator.names import listed

if TYPE_CHECKING:  # it loads networkx, which would double the time of `prftps jobs`
    from prftps_coordinator.job import Job

FOLDER = "ledger"
_ROSTER, _WITHDRAWN = "members.json", "withdrawn.json"


class Roster(storage.Stored, frozen=True):
    secrets: dict[str, bytes]  # of each member's invite


class Withdrawn(storage.Stored, frozen=True):
    numbers: list[int]


class QueuedJob(storage.Stored, frozen=True, dict=True):
    number: int
    name: str
    packed_plan: bytes  # msgpack, because JSON has no infinite bounds
    edges: list[tuple[str, str]]
    secrets: dict[str, bytes]  # of its members, as they were when it was submitted
    supersedes: bool = False  # every earlier job
    ticket: bytes = b""  # the first job needs none: no backup is without it

    @cached_property
    def id(self) -> str:
        return lifecycle.job_id(self.number, self.ticket)

    @cached_property
    def plan(self) -> Plan:
        try:
            return unpack(self.packed_plan, Plan)
        except MalformedError:
            raise StorageError(f"the queued job {self.name} is damaged, or is from a later release") from None

    @cached_property
    def sources(self) -> dict[str, list[str]]:
        return _ends_by_start((target, source) for source, target in self.edges)

    @cached_property
    def targets(self) -> dict[str, list[str]]:
        return _ends_by_start(self.edges)

    @cached_property
    def members(self) -> bytes:
        """A token that changes with the job's members, and says nothing of who they are, or how many."""
        return hashlib.sha256(pack(sorted(self.secrets.items()))).digest()[:16]

    def neighbours(self, name: str) -> set[str]:
        return {*self.sources[name], *self.targets[name]}

    def link_secrets(self, name: str) -> dict[str, bytes]:
        """Derive for each of a member's neighbours a secret that only those two are told."""

        def shared_with(other: str) -> bytes:
            key = b"".join(sorted([self.secrets[name], self.secrets[other]]))
            return hmac.digest(key, self.id.encode(), "sha256")[:16]

        neighbours = sorted(self.neighbours(name)) if self.plan.protocol.max_losses else []
        return {other: shared_with(other) for other in neighbours}

    def is_of(self, job: "Job") -> bool:
        return (self.plan.digest, sorted(self.edges)) == (job.plan.digest, sorted(job.graph.edges))

    def stands_with(self, roster: Mapping[str, bytes]) -> bool:
        return all(
            hmac.compare_digest(roster.get(name, b""), secret) for name, secret in self.secrets.items()
        )


def _ends_by_start(edges: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """Group the edges by their start.

    They are sorted, because the job's order would tell an agent something about the rest of the graph.
    """
    ends: dict[str, list[str]] = {}
    for start, end in sorted(edges):
        ends.setdefault(start, []).append(end)
    return ends


def withdrawn_among(entries: Sequence[QueuedJob], marked: Set[int], roster: Mapping[str, bytes]) -> set[int]:
    """Find the jobs withdrawn by name, by the end of a member's invite, or by one that supersedes them."""
    first = max((job.number for job in entries if job.supersedes), default=0)
    return {job.number for job in entries if job.number < first or not job.stands_with(roster)} | set(marked)


def state_of(
    job: QueuedJob, outcomes: Mapping[int, lifecycle.Outcome], withdrawn: Set[int]
) -> lifecycle.State:
    """Return a job's state as far as it is stored: a job that runs is queued."""
    state: lifecycle.State = outcomes.get(job.number, "queued")
    return lifecycle.after(state, "withdraw") if job.number in withdrawn else state


class JobQueue:
    def __init__(self, state: Path) -> None:
        self._state, self._folder = state, state / FOLDER

    def roster(self) -> dict[str, bytes] | None:
        found = storage.load(self._folder / _ROSTER, Roster)
        return found.secrets if found else None

    def entries(self, first: int = 0) -> list[QueuedJob]:
        found: list[QueuedJob] = []
        while entry := storage.load(self._folder / f"{first + len(found)}.json", QueuedJob):
            found.append(entry)
        return found

    def marked(self) -> set[int]:
        found = storage.load(self._folder / _WITHDRAWN, Withdrawn)
        return set(found.numbers if found else ())

    def begin(self, job: "Job", known: Mapping[str, bytes], afresh: bool) -> None:
        """Enters the job that the coordinator is started with, unless that was done before."""
        with storage.claim(self._folder):
            count = len(self.entries())
            if afresh or not count:
                known = self.roster() or known
                roster = {name: known.get(name) or secrets.token_bytes(16) for name in job.sites}
                storage.save(self._folder / _ROSTER, Roster(roster))
                self._append(job, count, roster, afresh)

    def submit(self, job: "Job") -> None:
        with self._editing() as roster:
            entries = self.entries()
            if strangers := [site for site in job.sites if site not in roster]:
                raise InputError(
                    f"the job names {listed(strangers)}, who is not a member: use `prftps invite` first"
                )
            for _, state in self._named(name := job.plan.name, entries):
                if state not in lifecycle.FREES_ITS_NAME:
                    why = "results are kept by name:" if state == "done" else "has not ended: withdraw it, or"
                    raise InputError(
                        f"a job named {name} was submitted before, and {why} give this one another name"
                    )
            self._append(job, len(entries), {site: roster[site] for site in job.sites}, False)

    def withdraw(self, name: str) -> None:
        with self._editing():
            if not (named := self._named(name, self.entries())):
                raise InputError(f"no job is named {name}: see `prftps jobs`")
            job, state = named[-1]
            if lifecycle.after(state, "withdraw") != "withdrawn":
                raise InputError(
                    f"the job {name} has ended already, as {state}: there is nothing to withdraw"
                )
            storage.save(self._folder / _WITHDRAWN, Withdrawn(sorted({*self.marked(), job.number})))

    def invite(self, name: str, replace: bool) -> bytes:
        with self._editing() as roster:
            if replace and name not in roster:
                raise InputError(f"{name} is not a member: leave out --replace to invite it")
            if not replace and name.casefold() in map(str.casefold, roster):
                raise InputError(f"{name} is a member already: if it has lost its key, pass --replace")
            roster[name] = secrets.token_bytes(16)
            storage.save(self._folder / _ROSTER, Roster(roster))
            return roster[name]

    def remove(self, name: str) -> None:
        with self._editing() as roster:
            if roster.pop(name, None) is None:
                raise InputError(f"{name} is not a member: see `prftps members`")
            storage.save(self._folder / _ROSTER, Roster(roster))

    def require(self) -> dict[str, bytes]:
        if (roster := self.roster()) is None:
            raise InputError(f"no coordinator has run in {self._state}: start one there with its first job")
        return roster

    @contextmanager
    def _editing(self) -> Iterator[dict[str, bytes]]:
        self.require()
        with storage.claim(self._folder):
            yield self.require()

    def _named(self, name: str, entries: list[QueuedJob]) -> list[tuple[QueuedJob, lifecycle.State]]:
        stored = storage.load(self._state / STATE, CoordinatorState)
        withdrawn = withdrawn_among(entries, self.marked(), self.require())
        named = [job for job in entries if job.name.casefold() == name.casefold()]
        return [(job, state_of(job, stored.outcomes if stored else {}, withdrawn)) for job in named]

    def _append(self, job: "Job", number: int, members: dict[str, bytes], supersedes: bool) -> None:
        edges, ticket = list(job.graph.edges), secrets.token_bytes(8) if number else b""
        entry = QueuedJob(number, job.plan.name, pack(job.plan), edges, members, supersedes, ticket)
        storage.save(self._folder / f"{number}.json", entry)
