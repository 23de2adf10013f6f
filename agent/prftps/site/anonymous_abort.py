"""Calls a run off when some site cannot use its data, without showing which site.

Leaving would name it. A job that omits a level on purpose would then learn who has that level.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from prftps.core.averaging import Outcome, Problem, Program, Request, any_site
from prftps.core.program import intercept
from prftps.errors import PeerError
from prftps.remedies import Remedy

T = TypeVar("T")


class AbortedError(PeerError):
    """Raised at every agent after the same two averages, of which neither opened a sum."""


def with_anonymous_abort(program: Program[T], has_fault: bool) -> Program[T]:
    """Abort the run if any site has a fault. Such a site brings the program for no rows."""
    is_first = True

    def take(request: Request) -> Program[Outcome]:
        nonlocal is_first
        if not is_first:
            return (yield request)
        outcome = yield from _first_average(request, has_fault)
        is_first = outcome.problem is Problem.LOST  # which says nothing of faults
        return outcome

    return intercept(program, take)


def _first_average(request: Request, has_fault: bool) -> Program[Outcome]:
    """Take an average that a site with a fault spoils, and if it is spoilt, ask whether that was why."""
    spoiled = replace(request, compute=lambda: np.full(request.compute().shape, np.nan))
    outcome = yield spoiled if has_fault else request
    # An overflow spoils an average too, and is the program's own business.
    is_spoiled = outcome.problem is Problem.UNUSABLE or (bool(request.parts) and np.isnan(outcome.mean).all())
    lost = outcome.lost

    def noting_losses(roll_call: Request) -> Program[Outcome]:
        nonlocal lost
        answer = yield roll_call
        lost = answer.lost
        return answer

    if is_spoiled and (yield from intercept(any_site(has_fault, b"roll call"), noting_losses)):
        raise AbortedError(
            "some site cannot use its data for this job, and only that site is told why: it may hold a "
            "level that the job does not declare. No sum was revealed. Once that is fixed, "
            f"{Remedy.AFTER_FAILURE}"
        )
    # The site at fault may be the one that was lost before it could answer.
    return outcome if lost == outcome.lost else outcome._replace(problem=Problem.LOST, lost=lost)
