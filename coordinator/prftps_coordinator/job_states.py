"""The coordinator's side of the life cycle: each job's state, what it waits for, and whose turn is what."""

import math
from collections.abc import Mapping, Set

from msgspec.structs import replace

from prftps import lifecycle
from prftps.bootstrap import Assignment, Idle, Reply
from prftps.lifecycle import OPEN, Account, Report, Stage
from prftps.net.outlink import Target
from prftps_coordinator import scheduler
from prftps_coordinator.job_queue import QueuedJob, state_of, withdrawn_among
from prftps_coordinator.members import CoordinatorState, Duplicates, MemberRecord, Presence
from prftps_coordinator.versions import held_back, odd_ones

OUT_OF_REACH = 10.0  # seconds; a serving agent calls about every second
_COPIES_KEPT = 8  # of a member's processes, to know one that calls again after another
_WAITS_FOR: dict[Stage, str | None] = {
    "preparing": "is getting ready",
    "approval": "has yet to approve",
    "paused": "is paused, and `prftps status` there says why",
    "ready": None,
}


class JobStates:
    """Each job's state, and which job each member should be in.

    It changes `state` and `presence` in place, and the caller stores them. Times are the caller's.
    """

    def __init__(self, state: CoordinatorState, presence: Presence) -> None:
        self.jobs: list[QueuedJob] = []
        self._records, self._outcomes, self._presence = state.records, state.outcomes, presence
        self._by_id: dict[str | None, QueuedJob] = {}
        self._withdrawn: Set[int] = set()
        self._open: dict[int, QueuedJob] = {}
        self._copies: dict[str, dict[bytes, str]] = {}  # each one's address, the latest last
        self._first_call = math.inf

    # What the operator does.

    def follow(self, new: list[QueuedJob], marked: Set[int], roster: Mapping[str, bytes]) -> None:
        """Takes in the job queue: its new jobs, those marked as withdrawn, and the members."""
        self.jobs += new
        count = len(self.jobs)
        kept = {name: member for name, member in self._records.items() if member.secret == roster.get(name)}
        self._records.clear()
        for name, secret in roster.items():
            self._records[name] = kept[name].within(count) if name in kept else MemberRecord(secret)
        for number in self._outcomes.keys() - range(count):  # a backup can lack a job and have its end
            del self._outcomes[number]
        self._by_id.update({job.id: job for job in new})
        self._withdrawn = withdrawn_among(self.jobs, marked, roster)
        self._open = {job.number: job for job in self.jobs if self._ending(job) in OPEN}

    # What the sites do.

    def hear(
        self, name: str, holder: Target, number: int, served: bool, report: Report | None, now: float
    ) -> None:
        """Take in a member's call.

        A serving agent says in its report which job it is in. Any other counts, with `number`.
        """
        report = report or Report()
        self._presence.heard[name], self._first_call = now, min(self._first_call, now)
        self._watch_copies(name, report.copy, str(holder.address), now)
        if self.duplicates_of(name, now):
            return
        # Its last ending is left out: the first to be stored would show where a job failed.
        self._presence.reports[name] = replace(report, ended=None)
        present = self._own(name, report.job)
        if present and report.stage != "preparing":
            self._presence.stages.setdefault(name, {})[present.number] = report.stage
        if report.ended and (job := self._own(name, report.ended[0])):
            self._note_end(name, job, report.ended[1])
        member, count = self._records[name], len(self.jobs)
        if report.copy:
            fetched = present.number if present and served else member.fetched
            number = next((job.number for job in self._unreported(name)), count)
            served = served and fetched == number
        else:
            number = min(number, count)
            fetched = number if served and number < count else member.fetched
        served = served or (member.served and member.at == number)
        self._records[name] = replace(
            member, holder=holder, served=served, at=number, fetched=fetched, is_serving=bool(report.copy)
        )

    def answer(self, name: str, now: float) -> Reply:
        if duplicates := self.duplicates_of(name, now):
            return Idle(Account(duplicates=duplicates))
        job, member, account = self.job_of(name, now), self._records[name], self._account(name)
        if job is None or member.holder is None:
            return Idle(account)
        offer = replace(self._assignment(name, member.holder, job, now), account=account)
        return held_back(offer, name, odd_ones(self._presence, job.secrets), member.served)

    def job_of(self, name: str, now: float) -> QueuedJob | None:
        """Return the job that this member should be in. A serving one is also put those that have ended."""
        report, present = self._report(name), self._present(name)
        if not report.copy or (report.job and not self._is_open(present)):
            return present
        unreported = self._unreported(name)
        if present is None and (ended := [job for job in unreported if not self._is_open(job)]):
            return ended[0]
        choices = [job for job in unreported if self._is_open(job)]
        if len(choices) < 2 or self._is_catching_up(now):
            return present or next(iter(choices), None)
        sites = {other: self._site(other, now) for other in self._records}
        jobs = {number: job.secrets for number, job in self._open.items()}
        return self.jobs[scheduler.turn_of(name, jobs, sites)]

    # What the operator sees.

    @property
    def open_jobs(self) -> list[QueuedJob]:
        return list(self._open.values())

    def state(self, job: QueuedJob, now: float) -> lifecycle.State:
        return lifecycle.after(self._ending(job), "one waits" if self.waits(job, now) else "all ready")

    def waits(self, job: QueuedJob, now: float) -> dict[str, str]:
        """Say for whom a job waits, and for what."""
        names = job.secrets if self._is_open(job) else ()
        return {name: why for name in names if (why := self._wait(job, name, now))}

    def is_idle(self, name: str) -> bool:
        jobs = self._unreported(name) if self._report(name).copy else [self._present(name)]
        return not any(map(self._is_open, jobs))

    def duplicates_of(self, name: str, now: float) -> tuple[str, ...]:
        duplicates = self._presence.duplicates.get(name)
        return duplicates.addresses if duplicates and 0 <= now - duplicates.seen < OUT_OF_REACH else ()

    def _wait(self, job: QueuedJob, name: str, now: float) -> str | None:
        member, report, present = self._records[name], self._report(name), self._present(name)
        if name in odd_ones(self._presence, job.secrets):
            return "runs another release of prftps"
        if why := self._absence(name, now):
            return why
        if not report.copy:
            if member.at == job.number and member.served:
                return None
            return (
                "has yet to come for it, with --serve" if member.at <= job.number else "has yet to report it"
            )
        if present and present is not job:
            return f"is in the {'earlier' if present.number < job.number else 'later'} job {present.name}"
        if present is None and report.stage != "paused":
            return _WAITS_FOR["preparing"]
        if report.stage == "ready" and (unreached := self._presence.cannot_reach.get(name)):
            return f"cannot reach {', '.join(unreached)}"
        return _WAITS_FOR[report.stage]

    def _absence(self, name: str, now: float) -> str | None:
        if self._records[name].holder is None:
            return "has not registered"
        if duplicates := self.duplicates_of(name, now):
            return f"runs twice, at {' and '.join(duplicates)}: stop one"
        if self._is_silent(name, now):
            return "is out of reach" + (", and its proxy may be down" if self._has_proxy(name) else "")
        return None

    def _is_silent(self, name: str, now: float) -> bool:
        """Tell whether a member has stopped calling.

        A single run calls only when it needs something, so its silence says nothing.
        """
        return self._records[name].is_serving and now - self._presence.heard.get(name, 0) >= OUT_OF_REACH

    def _has_proxy(self, name: str) -> bool:
        return name in self._presence.clients and self._presence.clients[name].has_proxy

    def _is_catching_up(self, now: float) -> bool:
        """Tell whether the coordinator has only just started, and cannot yet tell who is away."""
        heard = (self._presence.heard.get(name, -math.inf) for name in self._records)
        return now - self._first_call < OUT_OF_REACH and min(heard) < self._first_call

    def _site(self, name: str, now: float) -> scheduler.SiteState:
        member, report, present = self._records[name], self._report(name), self._present(name)
        has_come = present and (report.copy or (member.served and member.at == present.number))
        return scheduler.SiteState(
            is_there=self._absence(name, now) is None and name not in self._presence.other_release,
            can_move=bool(report.copy),
            job=present.number if present and has_come else None,
            stage=report.stage,
            stages=self._presence.stages.get(name, {}),
        )

    def _note_end(self, name: str, job: QueuedJob, outcome: lifecycle.Outcome) -> None:
        state, member = lifecycle.after(self._ending(job), outcome), self._records[name]
        if state in ("done", "failed"):
            self._outcomes[job.number] = state
            self._open.pop(job.number, None)
        if self._report(name).copy:
            self._records[name] = replace(member, reported=member.reported | {job.number})
            self._presence.stages.get(name, {}).pop(job.number, None)

    def _account(self, name: str) -> Account:
        report = self._report(name)
        if not report.copy:
            return Account()
        reported = (
            None
            if report.has_compared
            else tuple(self.jobs[each].id for each in self._records[name].reported)
        )
        return Account(tuple(job.id for job in self._unreported(name)), reported)

    def _watch_copies(self, name: str, copy: bytes, address: str, now: float) -> None:
        """Notice a member that runs twice. After a restart, the process before is never heard again."""
        copies = self._copies.setdefault(name, {})
        if copy in copies and (latest := next(reversed(copies))) != copy:
            self._presence.duplicates[name] = Duplicates(tuple(sorted([address, copies[latest]])), now)
        if copy:
            copies.pop(copy, None)
            copies[copy] = address
        if len(copies) > _COPIES_KEPT:
            del copies[next(iter(copies))]

    def _assignment(self, name: str, own: Target, job: QueuedJob, now: float) -> Assignment:
        records, state, serves = self._records, self._ending(job), bool(self._report(name).copy)
        holders = {
            other: records[other].holder if other in records else None for other in job.neighbours(name)
        }
        is_over = state not in OPEN
        if serves:
            lost = [other for other in job.secrets if not is_over and self._is_silent(other, now)]
        else:
            lost = [other for other in self._presence.cannot_reach.get(name, []) if other in job.secrets]
            # Agents of earlier releases tell no endings, and show one by going on.
            is_over = is_over or any(records[each].at > job.number for each in job.secrets)
        return Assignment(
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

    def _is_open(self, job: QueuedJob | None) -> bool:
        return job is not None and job.number in self._open

    def _ending(self, job: QueuedJob) -> lifecycle.State:
        return state_of(job, self._outcomes, self._withdrawn)

    def _report(self, name: str) -> Report:
        return self._presence.reports.get(name) or Report()

    def _own(self, name: str, job_id: str | None) -> QueuedJob | None:
        job = self._by_id.get(job_id)
        return job if job and job.secrets.get(name) == self._records[name].secret else None

    def _present(self, name: str) -> QueuedJob | None:
        if (report := self._report(name)).copy:
            return self._own(name, report.job)
        later = (job for job in self.jobs[self._records[name].at :] if self._own(name, job.id))
        return next((job for job in later if job.number not in self._withdrawn), None)

    def _unreported(self, name: str) -> list[QueuedJob]:
        """List a member's jobs of whose end it has yet to tell.

        A backup that was made while the folder changed can have an open job among the told ones.
        """
        reported = self._records[name].reported
        unreported = (job for job in self.jobs if job.number not in reported or job.number in self._open)
        return [job for job in unreported if self._own(name, job.id)]
