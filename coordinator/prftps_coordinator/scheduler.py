"""Whose turn is which job. Jobs go in order, but one that waits for a site or a link lets others pass.

A site leaves a job only for one that nobody holds up, or for one that lacks its answer. So while no site's
word changes, the turns come to rest, and once all are there and willing, some job goes ahead.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from prftps.lifecycle import Stage

_AWAITED: tuple[Stage, ...] = ("approval", "paused", "stopped")


class SiteState(NamedTuple):
    is_there: bool
    can_move: bool  # only a serving agent takes its jobs out of order
    job: int | None  # that it is in
    stage: Stage
    stages: Mapping[int, Stage]  # in each job that it has been in, when it was last there

    def holds_up(self, job: int) -> bool:
        if not self.is_there or not (self.can_move or job == self.job):
            return True
        # Whoever is awaited in one job will not begin another, but can go back to one that it was ready for.
        return self.stages.get(job, self.stage) in _AWAITED


Jobs = Mapping[int, Collection[str]]  # the open ones in order, with their sites


def turn_of(
    name: str,
    jobs: Jobs,
    sites: Mapping[str, SiteState],
    stuck: Collection[int] = (),
    binding: Collection[int] = (),
) -> int:
    """Choose a site's job.

    `stuck` are those with a dead link, which it gets only if it has no other. `binding` are those that would
    give up a site that left, and so keep theirs.
    """
    bound = {each: job for job in reversed(list(binding)) for each in jobs[job]}
    if any(name in jobs[job] for job in jobs if job not in stuck):
        jobs = {job: names for job, names in jobs.items() if job not in stuck}
    if (job := _going_ahead(jobs, sites, bound).get(name)) is not None:
        return job

    def only_lacks_answers(job: int) -> bool:
        others = (sites[other] for other in jobs[job])
        return all(each.is_there and (each.job == job or not each.holds_up(job)) for each in others)

    site, own = sites[name], [job for job in jobs if name in jobs[job]]
    awaited = [job for job in own if site.stages.get(job) in _AWAITED]
    unanswered = [job for job in own if job not in site.stages and only_lacks_answers(job)]
    choices = awaited or unanswered or own
    return site.job if site.job is not None and site.job in choices else choices[0]


def _going_ahead(jobs: Jobs, sites: Mapping[str, SiteState], bound: Mapping[str, int]) -> dict[str, int]:
    """Give each site the job that can go ahead. A job that has all of its sites in it keeps them."""

    def lacks_a_site(job: int) -> bool:
        return any(sites[name].job != job for name in jobs[job])

    turns = dict(bound)
    for job in sorted(jobs, key=lacks_a_site):
        if not any(name in turns or sites[name].holds_up(job) for name in jobs[job]):
            turns |= dict.fromkeys(jobs[job], job)
    return turns
