"""The coordinator's side of the life cycle: each job's state, what it waits for, and whose turn is what."""

from collections.abc import Iterator, Mapping, Set

from msgspec.structs import replace

from prftps import lifecycle
from prftps.bootstrap import Idle, Slice
from prftps.lifecycle import OPEN, Report, Stage
from prftps.net.outlink import Target
from prftps_coordinator.ledger import Entry, state_of, withdrawn_among
from prftps_coordinator.releases import odd_ones
from prftps_coordinator.seats import Presence, Seat, State, Twins

OUT_OF_REACH = 10.0  # seconds; a serving agent calls about every second
_COPIES_KEPT = 8  # of a member's processes, to know one that calls again after another
_WAITS_FOR: dict[Stage, str | None] = {
    "preparing": "is getting ready",
    "approval": "has yet to approve",
    "paused": "is paused, and `prftps status` there says why",
    "ready": None,
}


class Board:
    """It changes `state` and `presence` in place, and the caller stores them. Times are the caller's."""

    def __init__(self, state: State, presence: Presence) -> None:
        self.jobs: list[Entry] = []
        self._seats, self._outcomes, self._presence = state.seats, state.outcomes, presence
        self._by_id: dict[str | None, Entry] = {}
        self._withdrawn: Set[int] = set()
        self._copies: dict[str, dict[bytes, str]] = {}  # each one's address, the latest last

    # What the operator does.

    def follow(self, new: list[Entry], marked: Set[int], roster: Mapping[str, bytes]) -> None:
        """Takes in the ledger: its new jobs, those marked as withdrawn, and the members."""
        kept = {name: seat for name, seat in self._seats.items() if seat.secret == roster.get(name)}
        self._seats.clear()
        self._seats.update({name: kept.get(name, Seat(secret)) for name, secret in roster.items()})
        self.jobs += new
        self._by_id.update({job.id: job for job in new})
        self._withdrawn = withdrawn_among(self.jobs, marked, roster)

    # What the sites do.

    def hear(
        self, name: str, holder: Target, number: int, served: bool, report: Report | None, now: float
    ) -> None:
        """A serving agent says in its report which job it is in. Any other counts, with `number`."""
        report, seat = report or Report(), self._seats[name]
        self._presence.heard[name] = now
        self._watch_copies(name, report.copy, str(holder.address), now)
        if self.twins_of(name, now):
            return
        # Its last ending is left out: the first to be stored would show where a job failed.
        self._presence.reports[name] = replace(report, ended=None)
        if report.ended and (job := self._own(name, report.ended[0])):
            state = lifecycle.after(self._ending(job), report.ended[1])
            if state in ("done", "failed"):
                self._outcomes[job.number] = state
            if report.copy and job is self._first_untold(name):
                seat = self._seats[name] = replace(seat, told=job.number)
        if report.copy:
            job = self._own(name, report.job)
            served, job = served and job is not None, job or self._first_untold(name)
            number = job.number if job else len(self.jobs)
        number = min(number, len(self.jobs))
        fetched = number if served and number < len(self.jobs) else seat.fetched
        served = served or (seat.served and seat.at == number)
        self._seats[name] = replace(seat, holder=holder, served=served, at=number, fetched=fetched)

    def answer(self, name: str, now: float) -> Slice | Idle:
        if twins := self.twins_of(name, now):
            return Idle(twins=twins)
        report, job = self._report(name), self.job_of(name)
        if not report.copy:
            return self._slice(name, job, counts=True) if job else Idle()
        told, untold = self._seats[name].told, self._first_untold(name)
        last_told = None if told is None else self.jobs[told].id
        if untold and (untold.number < job.number if job else report.job is None):
            return Idle(last_told, asks=untold.id)
        return replace(self._slice(name, job, counts=False), last_told=last_told) if job else Idle(last_told)

    def job_of(self, name: str) -> Entry | None:
        """The one that this member is in or is offered, unless that was withdrawn."""
        if (report := self._report(name)).copy:
            job = self._own(name, report.job) if report.job else self._first_untold(name)
            return job if job and self._ending(job) != "withdrawn" else None
        later = self._jobs_of(name, self._seats[name].at)
        return next((job for job in later if job.number not in self._withdrawn), None)

    # What the operator sees.

    def state(self, job: Entry, now: float) -> lifecycle.State:
        return lifecycle.after(self._ending(job), "one waits" if self.waits(job, now) else "all ready")

    def waits(self, job: Entry, now: float) -> dict[str, str]:
        """For whom, and for what."""
        names = job.secrets if self._ending(job) in OPEN else ()
        return {name: why for name in names if (why := self._wait(job, name, now))}

    def is_idle(self, name: str) -> bool:
        job = self.job_of(name)
        return job is None or self._ending(job) not in OPEN

    def twins_of(self, name: str, now: float) -> tuple[str, ...]:
        twins = self._presence.twins.get(name)
        return twins.addresses if twins and 0 <= now - twins.seen < OUT_OF_REACH else ()

    def _wait(self, job: Entry, name: str, now: float) -> str | None:
        seat, report, present = self._seats[name], self._report(name), self.job_of(name)
        if seat.holder is None:
            return "has not registered"
        if name in odd_ones(self._presence, job.secrets):
            return "runs another release of prftps"
        if twins := self.twins_of(name, now):
            return f"runs twice, at {' and '.join(twins)}: stop one"
        if not report.copy:  # it calls only when it needs something
            if seat.at == job.number and seat.served:
                return None
            return "has yet to come for it, with --serve" if seat.at <= job.number else "has yet to report it"
        if now - self._presence.heard.get(name, 0) >= OUT_OF_REACH:
            return "is out of reach"
        if present and present.number < job.number:
            return f"is in the earlier job {present.name}"
        if report.job != job.id and report.stage != "paused":
            return _WAITS_FOR["preparing"]
        if report.stage == "ready" and (unreached := self._presence.cannot_reach.get(name)):
            return f"cannot reach {', '.join(unreached)}"
        return _WAITS_FOR[report.stage]

    def _watch_copies(self, name: str, copy: bytes, address: str, now: float) -> None:
        """After a restart, the process before is never heard again."""
        copies = self._copies.setdefault(name, {})
        if copy in copies and (latest := next(reversed(copies))) != copy:
            self._presence.twins[name] = Twins(tuple(sorted([address, copies[latest]])), now)
        if copy:
            copies.pop(copy, None)
            copies[copy] = address
        if len(copies) > _COPIES_KEPT:
            del copies[next(iter(copies))]

    def _slice(self, name: str, job: Entry, counts: bool) -> Slice | Idle:
        seats, state = self._seats, self._ending(job)
        if (own := seats[name].holder) is None:
            return Idle()
        holders = {other: seats[other].holder if other in seats else None for other in job.neighbours(name)}
        sources = {other: held.key if (held := holders[other]) else None for other in job.sources[name]}
        targets = {other: holders[other] for other in job.targets[name]}
        # Agents of earlier releases tell no endings, and show one by going on.
        is_over = state not in OPEN or (counts and any(seats[each].at > job.number for each in job.secrets))
        return Slice(
            job.plan, own.address, sources, targets, job.number, job.members, is_over, job.ticket, state
        )

    def _ending(self, job: Entry) -> lifecycle.State:
        return state_of(job, self._outcomes, self._withdrawn)

    def _report(self, name: str) -> Report:
        return self._presence.reports.get(name) or Report()

    def _own(self, name: str, job_id: str | None) -> Entry | None:
        job = self._by_id.get(job_id)
        return job if job and job.secrets.get(name) == self._seats[name].secret else None

    def _jobs_of(self, name: str, first: int) -> Iterator[Entry]:
        return (job for job in self.jobs[first:] if self._own(name, job.id))

    def _first_untold(self, name: str) -> Entry | None:
        told = self._seats[name].told
        return next(self._jobs_of(name, 0 if told is None else told + 1), None)
