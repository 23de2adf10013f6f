"""The coordinator's part in losses: what each job has lost, and when one that may lose members can begin."""

from collections import Counter
from collections.abc import Set
from typing import Literal, NamedTuple

from prftps.lifecycle import LossReport, Stage
from prftps_coordinator.job_queue import QueuedJob
from prftps_coordinator.members import Presence, patience_with
from prftps_coordinator.versions import odd_ones


class JobLosses(NamedTuple):
    members: list[str]
    links: list[tuple[str, str]]


class LossReports:
    """What each job has lost, from what its sites say. It is kept in `presence`."""

    def __init__(self, presence: Presence) -> None:
        self._by_job = presence.losses

    def hear(self, name: str, report: LossReport) -> None:
        if report.members or report.sources:
            self._by_job.setdefault(report.job, {})[name] = report
        else:
            self._by_job.get(report.job, {}).pop(name, None)

    def given_up(self, job: QueuedJob) -> Set[str]:
        """Find the members that most sites have given up.

        One site's word is not enough, since a few that are cut off together take the others for lost. A
        group that goes on holds most of the sites, so it has none of these.
        """
        if not (reports := self._by_job.get(job.id)):
            return frozenset()
        votes = Counter(name for report in reports.values() for name in set(report.members))
        return {name for name, count in votes.items() if 2 * count > len(job.secrets)}

    def of(self, job: QueuedJob) -> JobLosses:
        """List what is lost, by the word of any site that has not been given up."""
        gone = self.given_up(job)
        left = {name: report for name, report in self._by_job.get(job.id, {}).items() if name not in gone}
        members = gone | {name for report in left.values() for name in report.members}
        links = {(source, name) for name, report in left.items() for source in report.sources}
        return JobLosses(sorted(members & job.secrets.keys()), sorted(links.intersection(job.edges)))


class Starts:
    """Holds a job that may lose members until all are ready, since a late one would be given up."""

    def __init__(self, presence: Presence) -> None:
        self._presence = presence

    def has_begun(self, job: QueuedJob | None) -> bool:
        return job is not None and job.id in self._presence.begun

    def hear(self, name: str, job: QueuedJob, served: bool, now: float) -> bool:
        """Take in a member's latest report. Returns whether the others' wait ends with it."""
        report = self._presence.reports[name]
        if served and report.stage != "stopped":  # a last word says served, with or without neighbours
            self._presence.begun.add(job.id)
        if not (self._is_held(name, job) and self._are_all_ready(job, now)):
            return False
        self._presence.begun.add(job.id)
        return True

    def held_for(self, name: str, job: QueuedJob, now: float) -> Literal["approval", "start"] | None:
        if not self._is_held(name, job) or (self.has_begun(job) and self._are_all_ready(job, now)):
            return None
        is_in_review = any(self._stage(job, other, now) == "approval" for other in job.secrets)
        return "approval" if is_in_review else "start"

    def _is_held(self, name: str, job: QueuedJob) -> bool:
        report = self._presence.reports.get(name)
        is_new = not self.has_begun(job) or (report is not None and report.starts_over)
        return is_new and bool(job.plan.protocol.max_lost_members)

    def _are_all_ready(self, job: QueuedJob, now: float) -> bool:
        is_ready = all(self._stage(job, name, now) == "ready" for name in job.secrets)
        return is_ready and not odd_ones(self._presence, job.secrets)

    def _stage(self, job: QueuedJob, name: str, now: float) -> Stage | None:
        """Return how far a member is in this job, or None if it is elsewhere or has stopped calling."""
        report, silence = self._presence.reports.get(name), now - self._presence.heard.get(name, 0)
        is_there = silence < patience_with(len(job.targets[name]))
        return report.stage if report and report.job == job.id and is_there else None


def beyond_the_limit(job: QueuedJob, down: dict[str, list[str]]) -> dict[str, list[str]]:
    """Return the links that are down, by their source, unless the job can go on without all of them."""
    return down if sum(map(len, down.values())) > (job.plan.protocol.max_lost_links or 0) else {}
