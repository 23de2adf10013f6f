"""A site's side of the life cycle. `serving_state.py` has the form of it that takes jobs in any order."""

from collections.abc import Iterator, Mapping
from typing import Literal

from prftps.bootstrap import Assignment, Idle
from prftps.lifecycle import NEXT_JOB, OPEN, LossReport, Outcome, Report, Stage, State


class Tracker:
    """Which job a site is in, how far it is, and how its earlier jobs ended. It has no sockets or clock."""

    def __init__(self, ended: Mapping[str, Outcome], digests: Mapping[str, str]) -> None:
        self.ended, self.digests = dict(ended), dict(digests)  # by the id of each earlier job
        self.stage: Stage = "preparing"
        self.over: State | None = None  # the present job's state, once it has ended elsewhere
        self.losses: LossReport | None = None
        self.is_given_up = False  # the others go on in the present job without this site
        self.starts_over = False  # and must wait for the others to do so too
        self.is_overtaken = False  # it is another job's turn

    def report(self) -> Report:
        raise NotImplementedError

    def hear(self, reply: Assignment | Idle) -> Assignment | None:
        """Take in the coordinator's answer, and return the assignment of the job that the site is in."""
        raise NotImplementedError

    def risks(self) -> list[str]:
        """List the risks that the site's history adds to a review."""
        return []

    def memory_to_store(self) -> tuple[dict[str, Outcome], dict[str, str]]:
        """Return the earlier jobs that the present job's own folder must keep."""
        return {}, {}

    def say_last(self, word: Literal["stopped"] | Outcome) -> None:
        """Make the next report the process's last. One that stays tells of a job's end in its own time."""

    def outcomes_of(self, digest: str) -> Iterator[Outcome]:
        """Yield how each earlier job with this digest ended."""
        return (self.ended[job] for job, earlier in self.digests.items() if earlier == digest)


class SingleRun(Tracker):
    """A site that is in one job for as long as its process lives.

    It may take a job again that has failed or is done, since the others may be started again too. It leaves
    only one that cannot run any more.
    """

    def __init__(
        self, ended: Mapping[str, Outcome], digests: Mapping[str, str], job: Assignment | None = None
    ) -> None:
        super().__init__(ended, digests)
        self.job = job
        self.telling: tuple[str, Outcome] | None = None
        self.takes_only_open = False  # a site that has never had a job may also take one that failed
        self._has_begun = False  # the job, while this process was in it
        if job and job.id in self.ended:
            self.over = "withdrawn"

    def report(self) -> Report:
        return Report(
            job=self.job.id if self.job else NEXT_JOB,
            stage=self.stage,
            ended=self.telling,
            losses=self.losses,
            starts_over=self.starts_over,
        )

    def hear(self, reply: Assignment | Idle) -> Assignment | None:
        if self.job is None:
            return self._consider(reply) if isinstance(reply, Assignment) else None
        self.is_given_up = isinstance(reply, Assignment) and reply.id == self.job.id and reply.is_given_up
        if isinstance(reply, Idle) or reply.id != self.job.id:  # a restored coordinator does not know it
            self.over = "withdrawn"
        elif reply.state == "withdrawn" or reply.is_final:
            self.over = reply.state
        else:
            if self._has_begun and reply.state == "failed":  # the neighbours' word of it may have been lost
                self.over = "failed"
            is_listening = bool(reply.held_for) or not reply.missing  # no neighbour can tell a held site
            self.job, self._has_begun = reply, reply.state in OPEN and is_listening
            return reply
        # So that it stays over, if the coordinator then stops or forgets.
        self._remember(self.job, "done" if self.over == "done" else "failed")
        return None

    def memory_to_store(self) -> tuple[dict[str, Outcome], dict[str, str]]:
        return dict(self.ended), dict(self.digests)

    def say_last(self, word: Literal["stopped"] | Outcome) -> None:
        self.stage = "stopped"
        self.telling = (self.job.id, word) if self.job and word != "stopped" else None

    def can_move_on(self, starts_over: bool) -> bool:
        """Tell whether the site would leave its job for a later one, as the coordinator last described it."""
        assert self.job is not None
        return (
            self.over is not None or self.job.state == "failed" or (self.job.state == "done" and starts_over)
        )

    def moved_on(self, has_result: bool) -> "SingleRun":
        """Return a tracker that has left this job, and asks for the next."""
        assert self.job is not None
        following = SingleRun(self.ended, self.digests)
        following._remember(self.job, "done" if has_result or self.job.state == "done" else "failed")
        following.takes_only_open = True
        return following

    def _remember(self, job: Assignment, outcome: Outcome) -> None:
        self.ended[job.id], self.digests[job.id] = outcome, job.plan.digest

    def _consider(self, offer: Assignment) -> Assignment | None:
        if offer.id in self.ended:
            self.telling = offer.id, self.ended[offer.id]
        elif offer.state in OPEN or not self.takes_only_open:
            self.job = offer
        return self.job
