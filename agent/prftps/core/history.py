"""Keeps a run to one history, so that no step ever opens two different sums.

An agent commits to each input before any share of it leaves, and is held to it after a restart.
A commitment is keyed with a secret and never sent. Agents compare only hashes of pooled values.
"""

import hashlib
import hmac
from typing import NamedTuple

import msgspec
import numpy as np

from prftps.core.averaging import Outcome, Request
from prftps.core.encoding import Numbers
from prftps.core.fixed_point import Totals
from prftps.core.journal import DIGEST_BYTES, Commitment, Journal, Milestone, Record
from prftps.errors import InputError
from prftps.packing import Count
from prftps.remedies import Remedy

_DISPUTED = b"disputed"
_RELEASED = Commitment(b"\xff" * DIGEST_BYTES, bytes(DIGEST_BYTES))  # it follows no history


class ResumeState(msgspec.Struct, frozen=True, array_like=True):
    """Where one agent stands, or all of them once discovery has merged theirs."""

    oldest: Count  # the fewest steps that anybody has finished
    committed: Count  # the fewest inputs that anybody is held to
    newest: Milestone
    plan: bytes  # its digest
    opened_before: Count = 0  # the most steps that anybody may have opened with other members

    def merged(self, other: "ResumeState") -> "ResumeState":
        if other == self:
            return self
        newest = max(self.newest, other.newest, key=lambda milestone: milestone.steps)
        if self.newest.steps == other.newest.steps and self.newest != other.newest:
            newest = Milestone(newest.steps, _DISPUTED)
        plan = self.plan if self.plan == other.plan else _DISPUTED
        oldest, committed = min(self.oldest, other.oldest), min(self.committed, other.committed)
        return ResumeState(oldest, committed, newest, plan, max(self.opened_before, other.opened_before))

    def check(self) -> None:
        """Raise if the run cannot go on. Every agent holds the same state, so all stop together."""
        if self.plan == _DISPUTED:
            raise different_jobs()
        if self.committed < self.newest.steps:
            raise InputError(
                "some sites are half way through a run that another has no record of, because it started "
                f"over alone, keeps no checkpoints or lost its state: restore its folder, "
                f"or {Remedy.START_OVER}"
            )
        if self.newest.digest == _DISPUTED:
            raise _diverged()

    def confirm(self, step: "Step", outcome: Outcome) -> None:
        """Raise unless a step that somebody has finished came out as it did there."""
        if step.position + 1 == self.newest.steps and step.leads_to(outcome) != self.newest:
            raise _diverged()


class Step(NamedTuple):
    position: int
    history: Milestone
    request: Request
    values: Numbers

    def leads_to(self, outcome: Outcome) -> Milestone:
        if outcome.problem:
            return self.history
        chained = hashlib.sha256(self.history.digest)
        for strip in outcome.pooled.strips() if isinstance(outcome.pooled, Totals) else [outcome.pooled]:
            chained.update(np.ascontiguousarray(strip, "<f8").data)
        return Milestone(self.position + 1, chained.digest()[:DIGEST_BYTES])

    def unrounded(self) -> "Step":
        """Return this step as releases before format 5 sealed it."""
        return self._replace(values=self.request.unrounded()) if self.request.unrounded else self

    def seal(self, secret: bytes) -> bytes:
        request, values = self.request, self.values
        terms = repr(
            (self.position, values.shape, request.topic, request.exact, request.divisor, request.scale)
        )
        seal = hmac.new(secret, self.history.digest + terms.encode(), "sha256")
        if values.dtype == object:
            seal.update(repr(values.tolist()).encode())
        else:
            seal.update(np.ascontiguousarray(values).data)
        if request.shown is not None:
            seal.update(request.shown.tobytes())
        return seal.digest()[:DIGEST_BYTES]


class History:
    def __init__(self, journal: Journal, secret: bytes) -> None:
        self._journal, self._secret = journal, secret

    def resume_state(self, plan: bytes) -> ResumeState:
        finished = len(self._journal)
        newest = self._journal.read(finished - 1).reached if finished else Milestone()
        return ResumeState(finished, self._journal.committed, newest, plan, self._journal.marks.opened_before)

    def commit(self, step: Step) -> None:
        """Commit to a step's input. Raises InputError if another input was entered in this step before."""
        own = Commitment(step.history.digest, step.seal(self._secret))
        earlier = self._journal.commitment(step.position)
        if own == earlier or (earlier and earlier == (own.history, step.unrounded().seal(self._secret))):
            return
        if step.position < len(self._journal) or (earlier and earlier.history == own.history):
            raise changed_input(step.position)
        self._journal.commit(step.position, own)

    def record(self, step: Step, outcome: Outcome) -> None:
        self._journal.append(Record(step.leads_to(outcome), outcome))

    def forget(self, keep: int, opened: int) -> None:
        """Keep only the first `keep` records. Steps after `opened` failed, so their inputs may change."""
        failed = range(max(keep, opened), len(self._journal))
        self._journal.truncate(keep)
        for index in failed:
            self._journal.commit(index, _RELEASED)


def changed_input(index: int) -> InputError:
    return InputError(
        f"the input of average {index + 1} changed over the restart, and nothing of the new one was sent: "
        f"restore the code and data, or {Remedy.START_OVER}"
    )


def different_jobs() -> InputError:
    return InputError(
        "the sites were given different jobs, so no private value was sent: compare digests with "
        "the other sites, and do not trust this coordinator until that is explained"
    )


def _diverged() -> InputError:
    return InputError(
        "the sites' records of this run disagree, so some state folder comes from another run: "
        f"restore it, or {Remedy.START_OVER}"
    )
