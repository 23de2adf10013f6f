"""The coordinator's side of the life cycle: each job's state, what it waits for, and whose turn is what."""

import math
from collections.abc import Mapping, Set

from msgspec.structs import replace

from prftps import lifecycle
from prftps.bootstrap import Idle, Reply, Slice
from prftps.lifecycle import OPEN, Account, Report, Stage
from prftps.net.outlink import Target
from prftps_coordinator import turns
from prftps_coordinator.ledger import Entry, state_of, withdrawn_among
from prftps_coordinator.releases import held_back, odd_ones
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
        self._open: dict[int, Entry] = {}
        self._copies: dict[str, dict[bytes, str]] = {}  # each one's address, the latest last
        self._first_call = math.inf

    # What the operator does.

    def follow(self, new: list[Entry], marked: Set[int], roster: Mapping[str, bytes]) -> None:
        """Takes in the ledger: its new jobs, those marked as withdrawn, and the members."""
        self.jobs += new
        count = len(self.jobs)
        kept = {name: seat for name, seat in self._seats.items() if seat.secret == roster.get(name)}
        self._seats.clear()
        for name, secret in roster.items():
            self._seats[name] = kept[name].within(count) if name in kept else Seat(secret)
        for number in self._outcomes.keys() - range(count):  # a backup can lack a job and have its end
            del self._outcomes[number]
        self._by_id.update({job.id: job for job in new})
        self._withdrawn = withdrawn_among(self.jobs, marked, roster)
        self._open = {job.number: job for job in self.jobs if self._ending(job) in OPEN}

    # What the sites do.

    def hear(
        self, name: str, holder: Target, number: int, served: bool, report: Report | None, now: float
    ) -> None:
        """A serving agent says in its report which job it is in. Any other counts, with `number`."""
        report = report or Report()
        self._presence.heard[name], self._first_call = now, min(self._first_call, now)
        self._watch_copies(name, report.copy, str(holder.address), now)
        if self.twins_of(name, now):
            return
        # Its last ending is left out: the first to be stored would show where a job failed.
        self._presence.reports[name] = replace(report, ended=None)
        present = self._own(name, report.job)
        if present and report.stage != "preparing":
            self._presence.stages.setdefault(name, {})[present.number] = report.stage
        if report.ended and (job := self._own(name, report.ended[0])):
            self._note_end(name, job, report.ended[1])
        seat, count = self._seats[name], len(self.jobs)
        if report.copy:
            fetched = present.number if present and served else seat.fetched
            number = next((job.number for job in self._untold(name)), count)
            served = served and fetched == number
        else:
            number = min(number, count)
            fetched = number if served and number < count else seat.fetched
        served = served or (seat.served and seat.at == number)
        self._seats[name] = replace(
            seat, holder=holder, served=served, at=number, fetched=fetched, is_standing=bool(report.copy)
        )

    def answer(self, name: str, now: float) -> Reply:
        if twins := self.twins_of(name, now):
            return Idle(Account(twins=twins))
        job, seat, account = self.job_of(name, now), self._seats[name], self._account(name)
        if job is None or seat.holder is None:
            return Idle(account)
        offer = replace(self._slice(name, seat.holder, job, now), account=account)
        return held_back(offer, name, odd_ones(self._presence, job.secrets), seat.served)

    def job_of(self, name: str, now: float) -> Entry | None:
        """The one that this member should be in. A serving one is also put those that have ended."""
        report, present = self._report(name), self._present(name)
        if not report.copy or (report.job and not self._is_open(present)):
            return present
        untold = self._untold(name)
        if present is None and (ended := [job for job in untold if not self._is_open(job)]):
            return ended[0]
        choices = [job for job in untold if self._is_open(job)]
        if len(choices) < 2 or self._is_catching_up(now):
            return present or next(iter(choices), None)
        sites = {other: self._site(other, now) for other in self._seats}
        jobs = {number: job.secrets for number, job in self._open.items()}
        return self.jobs[turns.turn_of(name, jobs, sites)]

    # What the operator sees.

    @property
    def open_jobs(self) -> list[Entry]:
        return list(self._open.values())

    def state(self, job: Entry, now: float) -> lifecycle.State:
        return lifecycle.after(self._ending(job), "one waits" if self.waits(job, now) else "all ready")

    def waits(self, job: Entry, now: float) -> dict[str, str]:
        """For whom, and for what."""
        names = job.secrets if self._is_open(job) else ()
        return {name: why for name in names if (why := self._wait(job, name, now))}

    def is_idle(self, name: str) -> bool:
        jobs = self._untold(name) if self._report(name).copy else [self._present(name)]
        return not any(map(self._is_open, jobs))

    def twins_of(self, name: str, now: float) -> tuple[str, ...]:
        twins = self._presence.twins.get(name)
        return twins.addresses if twins and 0 <= now - twins.seen < OUT_OF_REACH else ()

    def _wait(self, job: Entry, name: str, now: float) -> str | None:
        seat, report, present = self._seats[name], self._report(name), self._present(name)
        if name in odd_ones(self._presence, job.secrets):
            return "runs another release of prftps"
        if why := self._absence(name, now):
            return why
        if not report.copy:
            if seat.at == job.number and seat.served:
                return None
            return "has yet to come for it, with --serve" if seat.at <= job.number else "has yet to report it"
        if present and present is not job:
            return f"is in the {'earlier' if present.number < job.number else 'later'} job {present.name}"
        if present is None and report.stage != "paused":
            return _WAITS_FOR["preparing"]
        if report.stage == "ready" and (unreached := self._presence.cannot_reach.get(name)):
            return f"cannot reach {', '.join(unreached)}"
        return _WAITS_FOR[report.stage]

    def _absence(self, name: str, now: float) -> str | None:
        if self._seats[name].holder is None:
            return "has not registered"
        if twins := self.twins_of(name, now):
            return f"runs twice, at {' and '.join(twins)}: stop one"
        if self._is_silent(name, now):
            return "is out of reach" + (", and its proxy may be down" if self._has_proxy(name) else "")
        return None

    def _is_silent(self, name: str, now: float) -> bool:
        """A single run calls only when it needs something, so its silence says nothing."""
        return self._seats[name].is_standing and now - self._presence.heard.get(name, 0) >= OUT_OF_REACH

    def _has_proxy(self, name: str) -> bool:
        return name in self._presence.cards and self._presence.cards[name].has_proxy

    def _is_catching_up(self, now: float) -> bool:
        """After its own start, the coordinator cannot yet tell who is away."""
        heard = (self._presence.heard.get(name, -math.inf) for name in self._seats)
        return now - self._first_call < OUT_OF_REACH and min(heard) < self._first_call

    def _site(self, name: str, now: float) -> turns.Site:
        seat, report, present = self._seats[name], self._report(name), self._present(name)
        has_come = present and (report.copy or (seat.served and seat.at == present.number))
        return turns.Site(
            is_there=self._absence(name, now) is None and name not in self._presence.other_release,
            can_move=bool(report.copy),
            job=present.number if present and has_come else None,
            stage=report.stage,
            stages=self._presence.stages.get(name, {}),
        )

    def _note_end(self, name: str, job: Entry, outcome: lifecycle.Outcome) -> None:
        state, seat = lifecycle.after(self._ending(job), outcome), self._seats[name]
        if state in ("done", "failed"):
            self._outcomes[job.number] = state
            self._open.pop(job.number, None)
        if self._report(name).copy:
            self._seats[name] = replace(seat, told=seat.told | {job.number})
            self._presence.stages.get(name, {}).pop(job.number, None)

    def _account(self, name: str) -> Account:
        report = self._report(name)
        if not report.copy:
            return Account()
        told = None if report.has_compared else tuple(self.jobs[each].id for each in self._seats[name].told)
        return Account(tuple(job.id for job in self._untold(name)), told)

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

    def _slice(self, name: str, own: Target, job: Entry, now: float) -> Slice:
        seats, state, serves = self._seats, self._ending(job), bool(self._report(name).copy)
        holders = {other: seats[other].holder if other in seats else None for other in job.neighbours(name)}
        is_over = state not in OPEN
        if serves:
            lost = [other for other in job.secrets if not is_over and self._is_silent(other, now)]
        else:
            lost = [other for other in self._presence.cannot_reach.get(name, []) if other in job.secrets]
            # Agents of earlier releases tell no endings, and show one by going on.
            is_over = is_over or any(seats[each].at > job.number for each in job.secrets)
        return Slice(
            job.plan,
            own.address,
            sources={other: held.key if (held := holders[other]) else None for other in job.sources[name]},
            targets={other: holders[other] for other in job.targets[name]},
            number=job.number,
            members=job.members,
            is_over=is_over,
            ticket=job.ticket,
            state=state,
            dead_proxy=None if is_over else next(filter(self._has_proxy, lost), None),
        )

    def _is_open(self, job: Entry | None) -> bool:
        return job is not None and job.number in self._open

    def _ending(self, job: Entry) -> lifecycle.State:
        return state_of(job, self._outcomes, self._withdrawn)

    def _report(self, name: str) -> Report:
        return self._presence.reports.get(name) or Report()

    def _own(self, name: str, job_id: str | None) -> Entry | None:
        job = self._by_id.get(job_id)
        return job if job and job.secrets.get(name) == self._seats[name].secret else None

    def _present(self, name: str) -> Entry | None:
        if (report := self._report(name)).copy:
            return self._own(name, report.job)
        later = (job for job in self.jobs[self._seats[name].at :] if self._own(name, job.id))
        return next((job for job in later if job.number not in self._withdrawn), None)

    def _untold(self, name: str) -> list[Entry]:
        """A backup that was made while the folder changed can have an open job among the told ones."""
        told = self._seats[name].told
        untold = (job for job in self.jobs if job.number not in told or job.number in self._open)
        return [job for job in untold if self._own(name, job.id)]
