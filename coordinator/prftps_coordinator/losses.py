"""What a job has lost, from what each of its sites says."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from prftps.lifecycle import LossReport
from prftps_coordinator.job_queue import QueuedJob


class JobLosses(NamedTuple):
    members: list[str]
    links: list[tuple[str, str]]


def accused(reports: Mapping[str, LossReport]) -> set[str]:
    return {name for report in reports.values() for name in report.members}


def given_up(job: QueuedJob, reports: Mapping[str, LossReport]) -> set[str]:
    """Find the members that most sites have given up.

    One site's word is not enough, since a few that are cut off together take the others for lost. A group
    that goes on holds most of the sites, so it has none of these.
    """
    votes = Counter(name for report in reports.values() for name in set(report.members))
    return {name for name, count in votes.items() if 2 * count > len(job.secrets)}


def losses_of(job: QueuedJob, reports: Mapping[str, LossReport]) -> JobLosses:
    """List what is lost, by the word of the sites that have not been given up."""
    gone = given_up(job, reports)
    left = {name: report for name, report in reports.items() if name not in gone}
    links = {(source, name) for name, report in left.items() for source in report.sources}
    return JobLosses(
        sorted((gone | accused(left)) & job.secrets.keys()), sorted(links.intersection(job.edges))
    )
