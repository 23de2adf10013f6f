"""The rule "weights", a dominance rule: no row carries nearly all of a weighted sum.

Heavy rows at other sites count too, so the sites pool how many rows are at least as heavy as each power
of two. A site counts only its `min_rows` heaviest, all at the weight of the lightest of those.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prftps.core.averaging import Outcome, Problem, Program, Request
from prftps.core.encoding import Floats
from prftps_studies.guard.pairs import Classes
from prftps_studies.guard.rules import HEAVY, HEAVY_IN_A_CLASS, Guard

UNEVEN = "one row at some site would dominate a sum, with nearly all of its weight"
_POWERS = np.arange(-64.0, 64.0)  # that can be voted for; weights beyond them are not protected


class Load(NamedTuple):
    """The rows that some sum runs over."""

    log_weights: Floats  # to base 2
    heavy: int = HEAVY


def loads_of(log_weights: Floats, classes: Classes, slack: int = 0) -> Iterator[Load]:
    """Yield the rows of the whole sum, and those of each class.

    Heavy rows outside a class do not protect the heaviest row in it.
    """
    yield Load(log_weights, HEAVY + slack)
    yield from (Load(log_weights[each.members], HEAVY_IN_A_CLASS + slack) for each in classes)


def check_weights(
    guard: Guard,
    request: Request,
    loads: Callable[[], Iterable[Load]],
    why: tuple[str, str],
    objects: bool = False,
) -> Program[Outcome]:
    """Take a weighted sum after a vote. A site that objects contributes noise in place of its share.

    `why` is a refusal's reason and remedy.
    """
    if not guard.holds("weights"):
        return (yield request)
    values, tops = request.compute(), np.array([_top(load, guard.min_rows) for load in loads()])
    rows, kth, needed = tops.T[:, :, None]
    # Only for rows that are alike. Among far-apart weights, the k-th would be one person's own value.
    is_alike = kth >= needed
    votes = rows * ((kth >= _POWERS) & is_alike)
    # Overflow shows in the vote, where the solver can step back from it as usual.
    votes *= 1.0 if request.form.fits(values) else np.nan
    about = "the size of the sites' largest row weights"
    tally = yield Request(votes.ravel, b"weights" + request.topic, divisor=1, about=about)
    if tally.problem:
        return tally
    pooled = tally.mean.reshape(votes.shape)
    # Enough whichever member is curious; or all that there are, whose number the rule "cells" has judged.
    enough = np.clip(np.where(is_alike, pooled[:, :1], np.inf), guard.min_rows, 2 * guard.min_rows)
    by_others = np.where((pooled >= enough) & guard.trusts_others, _POWERS, -np.inf).max(
        axis=1, keepdims=True
    )
    protecting = np.maximum(np.where(rows >= guard.min_rows, kth, -np.inf), by_others)
    contributed = values if (protecting >= needed).all() and not objects else values * np.nan
    outcome = yield replace(request, compute=lambda: contributed)
    if outcome.problem is Problem.UNUSABLE:
        raise guard.refusal("weights", *why)
    return outcome


def _top(load: Load, min_rows: int) -> tuple[int, float, float]:
    """Return how many rows a site votes with, their least weight, and the least to protect its heaviest."""
    weights, rows = load.log_weights, min(load.log_weights.size, min_rows)
    kth = np.partition(weights, -rows)[-rows] if rows else -np.inf
    return rows, kth, weights.max(initial=-np.inf) - load.heavy
