"""A serving site's side of the life cycle: the job that it is in, and how the earlier ones ended."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from msgspec.structs import replace

from prftps.bootstrap import Assignment, Idle
from prftps.daemon.tracker import Tracker
from prftps.errors import MendableError
from prftps.lifecycle import OPEN, Account, Outcome, Report
from prftps.state.serving_file import StoredServingState, TakenJob

log = logging.getLogger("prftps")

FORGOTTEN = (
    "this site has no memory of a job that it was in, as after a restore from a backup. So it cannot tell "
    "whether comparing the results would show a few of its rows: ask the operator for `prftps jobs`"
)


class ServingState(Tracker):
    """A serving site's present job, and how its earlier ones ended.

    `save` comes before any word to the coordinator. If it raises, nothing has changed.
    """

    def __init__(
        self,
        stored: StoredServingState,
        copy: bytes,
        save: Callable[[StoredServingState], None],
        new_folder: Callable[[str], str],
    ) -> None:
        super().__init__(stored.ended, stored.digests)
        self.stored, self._copy, self._save, self._new_folder = stored, copy, save, new_folder
        self.duplicates: tuple[str, ...] = ()  # the addresses of this site's copies, if several run
        self.on_overtaken: Callable[[], None] | None = None
        self._telling: str | None = None
        self._has_compared = False
        self._forget_the_turn()

    def _forget_the_turn(self) -> None:
        self.stage, self.over, self.is_overtaken = "preparing", None, False
        self.is_given_up = False
        self.offer: Assignment | None = None  # with which this process began the present job
        self._has_warned = False

    @property
    def must_leave(self) -> bool:
        return self.over is not None or self.is_overtaken

    def report(self) -> Report:
        stored, telling = self.stored, self._telling
        ended = (telling, stored.ended[telling]) if telling else None
        return Report(
            self._copy,
            stored.job.id if stored.job else None,
            self.stage,
            ended,
            self._has_compared,
            self.losses,
        )

    def hear(self, reply: Assignment | Idle) -> Assignment | None:
        """Take in the coordinator's answer.

        Returns the assignment of the job that this site is in, which may be one that it has just begun.
        """
        if isinstance(reply, Assignment) and not reply.members:
            raise MendableError("the coordinator runs an earlier release, which has only one job: upgrade it")
        account = reply.account
        if account.duplicates and not self.duplicates:
            addresses = " and ".join(account.duplicates)
            log.warning("two copies of this site run, at %s, and neither gets a job: stop one", addresses)
        self.duplicates = account.duplicates
        if self.duplicates:
            return None
        if account.reported is not None:
            self._compare(account.reported)
        self._telling = next((job for job in account.unreported if job in self.stored.ended), self._telling)
        unknown = [job for job in self.stored.aside.values() if job.id not in account.unreported]
        if unknown and not self.stored.job:  # it must end first, or a repeat of it would pass for new
            self._take_up(unknown[0])
            return None
        if isinstance(reply, Idle):
            if self.stored.job:  # a restored coordinator does not know it
                self.over = "withdrawn"
            return None
        if reply.id in self.stored.ended:
            return None
        return self._follow(replace(reply, account=Account()))

    def listen_on(self, port: int) -> None:
        if port != self.stored.port:
            self._change(port=port)

    def set_aside(self) -> None:
        job = self.stored.job
        assert job is not None
        self._change(job=None, aside=self.stored.aside | {job.id: job})
        self._forget_the_turn()

    def risks(self) -> list[str]:
        """List the risks that the site's history adds to a review.

        They stand until a job that was approved in spite of them is done.
        """
        self._has_warned = self.stored.has_forgotten
        return [FORGOTTEN] if self._has_warned else []

    def end(self, outcome: Outcome) -> None:
        job = self.stored.job
        assert job is not None
        if outcome == "done":
            has_forgotten = self.stored.has_forgotten and not self._has_warned
        else:  # no job is done without a site that it has not given up
            has_forgotten = self.stored.has_forgotten or (self.over == "done" and not self.is_given_up)
        self._change(
            job=None,
            ended=self.stored.ended | {job.id: outcome},
            digests=self.stored.digests | {job.id: job.digest},
            has_forgotten=has_forgotten,
        )
        self._telling = job.id
        self._forget_the_turn()

    def _compare(self, reported: Sequence[str]) -> None:
        """Compare the site's memory with the coordinator's.

        Once is enough, since no process outlives a restore.
        """
        stored = self.stored
        if lost := [job for job in reported if job not in stored.ended]:
            begun = {*stored.aside, stored.job and stored.job.id}  # these end in the usual way
            ended: dict[str, Outcome] = {job: "failed" for job in lost if job not in begun}
            self._change(has_forgotten=True, ended=stored.ended | ended)
        self._has_compared = True

    def _follow(self, offer: Assignment) -> Assignment | None:
        present, plan = self.stored.job, offer.plan
        if present and present.id != offer.id:
            if self.on_overtaken and not self.must_leave:
                self.on_overtaken()
            self.is_overtaken = self.over is None
            return None
        if offer.id in self.stored.aside:
            self._take_up(self.stored.aside[offer.id])
        elif present is None:
            self._take_up(
                TakenJob(offer.id, offer.number, self._new_folder(plan.name), plan.name, plan.digest)
            )
            self.offer = offer
        self.is_given_up = offer.is_given_up
        if offer.state not in OPEN:
            self.over = offer.state
        return offer

    def _take_up(self, job: TakenJob) -> None:
        self._change(job=job, aside={key: each for key, each in self.stored.aside.items() if key != job.id})
        self._forget_the_turn()

    def _change(self, **changes: Any) -> None:
        self._save(stored := replace(self.stored, **changes))
        if stored.has_forgotten and not self.stored.has_forgotten:
            log.warning("%s. The next job needs manual review", FORGOTTEN)
        self.stored, self.ended, self.digests = stored, stored.ended, stored.digests
