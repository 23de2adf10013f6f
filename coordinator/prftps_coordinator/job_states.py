"""The coordinator's side of the life cycle: each job's state, what it waits for, and whose turn is what."""

import math
from collections.abc import Collection, Mapping, Set

from msgspec.structs import replace

from prftps import lifecycle
from prftps.bootstrap import Assignment, Idle, Reply
from prftps.lifecycle import NEXT_JOB, OPEN, Account, Report, Stage
from prftps.net.outlink import Target
from prftps_coordinator import scheduler
from prftps_coordinator.job_queue import QueuedJob, state_of, withdrawn_among
from prftps_coordinator.losses import LossReports, Starts, beyond_the_limit
from prftps_coordinator.members import (
    OUT_OF_REACH,
    CoordinatorState,
    DownLink,
    Duplicates,
    MemberRecord,
    Presence,
    patience_with,
)
from prftps_coordinator.versions import held_back, odd_ones, without_neighbours

TRY_LINK_AGAIN = 60.0  # seconds; each try of a dead link holds the other jobs up for OUT_OF_REACH
_COPIES_KEPT = 8  # of a member's processes, to know one that calls again after another
_WAITS_FOR: dict[Stage, str | None] = {
    "preparing": "is getting ready",
    "approval": "has yet to approve",
    "paused": "is paused, and `prftps status` there says why",
    "ready": None,
    "stopped": "has stopped, and must be started again",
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
        self.losses, self._starts = LossReports(presence), Starts(presence)
        self.starting: list[QueuedJob] = []  # whose members the caller must all answer, and then clear this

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

        Its report says which job it is in. A single run of release 0.2 or earlier only gives a `number`.
        """
        report = report or Report()
        self._presence.heard[name], self._first_call = now, min(self._first_call, now)
        self._watch_copies(name, report.copy, str(holder.address), now)
        if self.duplicates_of(name, now):
            return
        # Its last ending is left out: the first to be stored would show where a job failed.
        before = self._report(name)
        self._presence.reports[name] = replace(report, ended=None, losses=None)
        present = self._own(name, report.job)
        if present and report.stage != "preparing":
            self._presence.stages.setdefault(name, {})[present.number] = report.stage
        if present and present.plan.protocol.max_lost_members:
            was_ready = (before.job, before.stage, before.starts_over) == (report.job, "ready", True)
            if self._starts.hear(name, present, served, now) and not was_ready:
                self.starting.append(present)
        if report.losses and self._own(name, report.losses.job):
            self.losses.hear(name, report.losses)
        if report.ended and (job := self._own(name, report.ended[0])):
            self._note_end(name, job, report.ended[1])
        member, count = self._records[name], len(self.jobs)
        if report.copy:
            fetched = present.number if present and served else member.fetched
            number = next((job.number for job in self._unreported(name)), count)
            served = served and fetched == number
        else:
            number = present.number if present else min(number, count)
            fetched = number if served and number < count else member.fetched
        served = served or (member.served and member.at == number)
        self._records[name] = replace(
            member, holder=holder, served=served, at=number, fetched=fetched, is_serving=bool(report.copy)
        )

    def hear_of_links(self, name: str, unreached: Collection[str], now: float) -> None:
        """Take in a member's links that are down, after `hear`. They are kept when it leaves the job."""
        self._presence.cannot_reach[name] = list(unreached)
        job, down = self._present(name), self._presence.down_links.get(name, {})
        for target in job.targets[name] if job and (unreached or down) else ():
            if target not in self._records or self._present(target) is not job or self._absence(target, now):
                continue
            if target not in unreached:
                down.pop(target, None)
            else:
                is_recent = target in down and now - down[target].last < OUT_OF_REACH
                down[target] = DownLink(down[target].first if is_recent else now, now)
                self._presence.down_links[name] = down

    def answer(self, name: str, now: float) -> Reply:
        if duplicates := self.duplicates_of(name, now):
            return Idle(Account(duplicates=duplicates))
        job, member, account = self.job_of(name, now), self._records[name], self._account(name)
        if job is None or member.holder is None:
            return Idle(account)
        offer = replace(self._assignment(name, member.holder, job, now), account=account)
        if held_for := self._starts.held_for(name, job, now):
            offer = replace(without_neighbours(offer), held_for=held_for)
        if self._is_catching_up(now) and not offer.is_over and self._has_an_unknown_release(job):
            return without_neighbours(offer)
        return held_back(offer, name, odd_ones(self._presence, job.secrets), member.served)

    def job_of(self, name: str, now: float) -> QueuedJob | None:
        """Return the job that this member should be in. A serving one is also put those that have ended."""
        report, present = self._report(name), self._present(name)
        if not report.copy or (report.job and not self._is_open(present)) or self._starts.has_begun(present):
            return present
        unreported = self._unreported(name)
        if present is None and (ended := [job for job in unreported if not self._is_open(job)]):
            return ended[0]
        choices = [job for job in unreported if self._is_open(job)]
        if present is None and (lost := [job for job in choices if name in self.losses.given_up(job)]):
            return lost[0]
        choices = [job for job in choices if name not in self.losses.given_up(job)]
        if len(choices) < 2 or self._is_catching_up(now):
            return present or next(iter(choices), None)
        sites = {other: self._site(other, now) for other in self._records}
        jobs = {number: job.secrets.keys() - self.losses.given_up(job) for number, job in self._open.items()}
        binding = [number for number, job in self._open.items() if self._starts.has_begun(job)]
        stuck = {number for number, job in self._open.items() if self._dead_links(job, now)}
        return self.jobs[scheduler.turn_of(name, jobs, sites, stuck, binding)]

    # What the operator sees.

    @property
    def open_jobs(self) -> list[QueuedJob]:
        return list(self._open.values())

    def state(self, job: QueuedJob, now: float) -> lifecycle.State:
        return lifecycle.after(self._ending(job), "one waits" if self.waits(job, now) else "all ready")

    def waits(self, job: QueuedJob, now: float) -> dict[str, str]:
        """Say for whom a job waits, and for what."""
        names = self._needed(job, now)
        down = {name: [each for each in self.cannot_reach(name) if each in names] for name in names}
        down = {name: targets for name, targets in down.items() if self._present(name) is job}
        unreached = beyond_the_limit(job, down)
        return {name: why for name in names if (why := self._wait(job, name, unreached.get(name), now))}

    def absent_from(self, job: QueuedJob, now: float) -> list[str]:
        """List all who are absent, if the job waits for any of them."""
        names = job.secrets if self._is_open(job) else ()
        absent = [name for name in names if self._records[name].holder is None or self._is_silent(name, now)]
        return absent if set(absent).intersection(self._needed(job, now)) else []

    def is_idle(self, name: str) -> bool:
        jobs = self._unreported(name) if self._report(name).copy else [self._present(name)]
        return not any(map(self._is_open, jobs))

    def should_be_calling(self, name: str) -> bool:
        """Tell whether a member's silence means anything. A single run's does only while it is in a job."""
        report = self._report(name)
        is_in_a_run = (
            report.job is not None and report.stage != "stopped" and self._is_open(self._present(name))
        )
        return self._records[name].is_serving or is_in_a_run

    def is_in_reach(self, name: str, now: float) -> bool:
        if self.should_be_calling(name):
            return not self._is_silent(name, now)
        return (
            self._report(name).stage != "stopped" and now - self._presence.heard.get(name, 0) < OUT_OF_REACH
        )

    def cannot_reach(self, name: str) -> list[str]:
        """List the targets to which a member's links are down. Release 0.2 also named a silent source."""
        job, down = self._present(name), self._presence.cannot_reach.get(name, [])
        targets = set(job.targets[name]) - self.losses.given_up(job) if job and down else ()
        return [other for other in down if other in targets]

    def duplicates_of(self, name: str, now: float) -> tuple[str, ...]:
        duplicates = self._presence.duplicates.get(name)
        return duplicates.addresses if duplicates and 0 <= now - duplicates.seen < OUT_OF_REACH else ()

    def _needed(self, job: QueuedJob, now: float) -> Collection[str]:
        """List the members without which a job cannot go on."""
        if not (self._is_open(job) and self._starts.has_begun(job)):
            return job.secrets if self._is_open(job) else ()
        lost = self.losses.given_up(job)
        gone = lost | {name for name in job.secrets if self._is_silent(name, now)}
        spared = gone if len(gone) <= (job.plan.protocol.max_lost_members or 0) else lost
        return dict.fromkeys(name for name in job.secrets if name not in spared)

    def _wait(self, job: QueuedJob, name: str, unreached: list[str] | None, now: float) -> str | None:
        member, report, present = self._records[name], self._report(name), self._present(name)
        if name in odd_ones(self._presence, job.secrets):
            return "runs another release of prftps"
        if why := self._absence(name, now):
            return why
        if not report.copy and member.at > job.number:
            return "has yet to report it"
        if not report.copy and (member.at < job.number or not (member.served or report.job)):
            return "has not fetched it yet: start its agent, with --start-over if it has a result, or --serve"
        if not report.copy and report.job is None:
            return None  # a single run of an earlier release says no more
        if present is not job and (dead := self._dead_links(job, now).get(name)):
            return f"cannot reach {', '.join(dead)}"
        if present and present is not job:
            return f"is in the {'earlier' if present.number < job.number else 'later'} job {present.name}"
        if present is None and report.stage != "paused":
            return _WAITS_FOR["preparing"]
        if report.stage == "ready" and unreached:
            return f"cannot reach {', '.join(unreached)}"
        return _WAITS_FOR[report.stage]

    def _dead_links(self, job: QueuedJob, now: float) -> dict[str, list[str]]:
        """List the job's links that have long been down, and need not be tried again yet, by their source."""
        dead: dict[str, list[str]] = {}
        lost = self.losses.given_up(job)
        for source, targets in self._presence.down_links.items():
            for target, down in targets.items():
                is_dead = down.last - down.first >= OUT_OF_REACH and now - down.last < TRY_LINK_AGAIN
                if is_dead and target in job.targets.get(source, ()) and lost.isdisjoint((source, target)):
                    dead.setdefault(source, []).append(target)
        return beyond_the_limit(job, dead)

    def _has_an_unknown_release(self, job: QueuedJob) -> bool:
        """Tell whether a site has registered, but not with a coordinator that noted its release."""
        unknown = (name for name in job.secrets if name not in self._presence.clients)
        return any(name in self._records and self._records[name].holder for name in unknown)

    def _absence(self, name: str, now: float) -> str | None:
        if self._records[name].holder is None:
            return "has not registered"
        if duplicates := self.duplicates_of(name, now):
            return f"runs twice, at {' and '.join(duplicates)}: stop one"
        if self._is_silent(name, now):
            return "is out of reach" + (", and its proxy may be down" if self._has_proxy(name) else "")
        return None

    def _is_silent(self, name: str, now: float) -> bool:
        """Tell whether a member that should be calling has stopped."""
        job = self._present(name)
        patience = patience_with(len(job.targets[name]) if job else 0)
        return self.should_be_calling(name) and now - self._presence.heard.get(name, 0) >= patience

    def _has_proxy(self, name: str) -> bool:
        return name in self._presence.clients and self._presence.clients[name].has_proxy

    def _is_catching_up(self, now: float) -> bool:
        """Tell whether the coordinator has only just started, and cannot yet tell who is away."""
        heard = (self._presence.heard.get(name, -math.inf) for name in self._records)
        return now - self._first_call < OUT_OF_REACH and min(heard) < self._first_call

    def _site(self, name: str, now: float) -> scheduler.SiteState:
        member, report, present = self._records[name], self._report(name), self._present(name)
        has_come = present and (report.copy or report.job or (member.served and member.at == present.number))
        return scheduler.SiteState(
            is_there=self._absence(name, now) is None and name not in self._presence.other_release,
            can_move=bool(report.copy),
            job=present.number if present and has_come else None,
            stage=report.stage,
            stages=self._presence.stages.get(name, {}),
        )

    def _note_end(self, name: str, job: QueuedJob, outcome: lifecycle.Outcome) -> None:
        state, member = lifecycle.after(self._ending(job), outcome), self._records[name]
        is_lost = name in self.losses.of(job).members  # the others may go on
        if state in ("done", "failed") and not is_lost:
            self._outcomes[job.number] = state
            self._open.pop(job.number, None)
        if self._report(name).copy:
            self._records[name] = replace(member, reported=member.reported | {job.number})
        if job.number not in self._open:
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
        lost = self.losses.given_up(job)
        others = [records[other] for other in job.secrets.keys() - lost - {name} if other in records]
        has_been_left = any(job.number in each.reported or each.at > job.number for each in others)
        silent = (other for other in job.secrets if self._has_proxy(other) and other in records)
        behind_proxy = (
            other
            for other in silent
            if self._is_silent(other, now) or (not serves and other in self.cannot_reach(name))
        )
        return Assignment(
            job.plan,
            own.address,
            sources={other: held.key if (held := holders[other]) else None for other in job.sources[name]},
            targets={other: holders[other] for other in job.targets[name]},
            number=job.number,
            members=job.members,
            # Agents of earlier releases tell no endings, and show one by going on.
            is_over=is_over or (not serves and has_been_left),
            is_final=is_over and has_been_left,
            ticket=job.ticket,
            state=state,
            dead_proxy=None if is_over else next(behind_proxy, None),
            link_secrets=job.link_secrets(name),
            is_given_up=name in lost and state != "withdrawn",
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
        report = self._report(name)
        if report.copy or report.job:
            return self._own(name, report.job)
        later = (job for job in self.jobs[self._records[name].at :] if self._own(name, job.id))
        choices = [job for job in later if job.number not in self._withdrawn]
        if report.job == NEXT_JOB:  # with none open, the others may be trying again one that failed
            choices.sort(key=lambda job: not self._is_open(job))
        return next(iter(choices), None)

    def _unreported(self, name: str) -> list[QueuedJob]:
        """List a member's jobs of whose end it has yet to tell.

        A backup that was made while the folder changed can have an open job among the told ones.
        """
        reported = self._records[name].reported
        in_use = {number for number, job in self._open.items() if name not in self.losses.given_up(job)}
        unreported = (job for job in self.jobs if job.number not in reported or job.number in in_use)
        return [job for job in unreported if self._own(name, job.id)]
