"""The guard's rules by name, their thresholds, and how a site objects under one: by a flag with no name."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from prftps.core.averaging import Problem, Program, Request, any_site
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.tasks.protection import Rule

Flags = NDArray[np.bool_]

WITHOUT: dict[Rule, str] = {  # what each keeps from happening
    "cells": "a sum can rest on one or two people, as for a rare level or a small group",
    "pairs": "a model can show the one person who has both of two levels, or in whom two columns differ",
    "outliers": "an outlier's values can be read from the sums",
    "weights": "a row that dominates a sum can be read from it",
    "grid": "a fine grid of times shows when each person had an event",
}

# cells
MAX_LEVELS = 100  # of a column; one with more is near to an identifier
ROWS_FOR_QUARTILES = 4  # times min_rows, so that min_rows people lie beyond each
# outliers
MAX_LEVERAGE = 1 - 2.0**-8  # the rows then lie 16 times further out than all the others together
SPARE_ROWS = 12  # beyond two for each column, for each row that is sought; with fewer, it can be chance
ROWS_A_COLUMN = 8  # where a job is too wide for a site, and is checked in many blocks, each a new chance
# weights, in powers of two
HEAVY = 4  # a row that is 16 times heavier than the others shows through their sum
HEAVY_IN_A_CLASS = 6  # which has few rows: at 16 times, half of all fits with ordinary exposures would stop
HEAVY_SQUARES = 2  # more, among squared residuals, which scatter more than weights do
STEEP = 32.0  # between the quartiles of the log odds; only a fit near separation gets there by itself
ROWS_FOR_STEEPNESS = 12  # with fewer, one far-out row could move the quartiles
MAX_RETREATS = 4  # refused iterates that a fit steps back from; each more would halve a search for a row
# grid
MAX_OPEN_TIMES = 60  # monthly for five years: so many are counted at, however few people leave between them
FULL_INTERVAL = 2  # times min_rows: an interval that so many people leave in may be halved

NEVER = 'a site with small_cells = "never"'
SMALL_CELLS = "counts of small cells"  # for the site's record
_LISTED = 30  # cells in a message


class RefusalError(InputError):
    """The guard refuses an analysis. All agents raise it at the same step."""

    rule: Rule


@dataclass(frozen=True)
class Guard:
    min_rows: int = 1  # the job's, like the waivers, so that all agents take the same averages
    trusts_others: bool = True  # the site's own choice: whether their rows count towards its small cells
    waived: frozenset[Rule] = frozenset()

    @property
    def is_on(self) -> bool:
        return self.min_rows > 1

    def holds(self, rule: Rule) -> bool:
        return self.is_on and rule not in self.waived

    def are_small(self, counts: ArrayLike) -> Flags:
        small: Flags = (np.asarray(counts) > 0) & (np.asarray(counts) < self.min_rows)
        return small

    def withholds(self, own: ArrayLike) -> bool:
        """Return whether this site's policy keeps these counts of its own rows at home."""
        return not self.trusts_others and bool(self.are_small(own).any())

    def count(self, own: ArrayLike, topic: bytes, about: str) -> Program[Floats | None]:
        """Return the pooled counts, or None if some site withholds its own."""
        contributed = np.array(own, float) * (np.nan if self.withholds(own) else 1)
        outcome = yield Request(contributed.ravel, topic, divisor=1, about=about)
        return None if outcome.problem is Problem.UNUSABLE else outcome.checked().reshape(contributed.shape)

    def refuse_if(self, objects: bool, refusal: InputError) -> Program[None]:
        if (yield from any_site(objects, b"objection")):
            raise refusal

    def refusal(
        self, rule: Rule, reason: str, remedy: str, waive: Sequence[Rule] | None = None
    ) -> RefusalError:
        """Build a rule's refusal. `waive` is what would let the job through, if not just the rule itself."""
        if lifted := [rule] if waive is None else waive:
            names = ", ".join(f'"{name}"' for name in sorted({*self.waived, *lifted}))
            remedy += f". Or set waive = [{names}] in [disclosure], which a person at each site must approve"
        error = RefusalError(
            f'the disclosure guard (min_rows = {self.min_rows}) refuses this by its rule "{rule}": '
            f"{reason}. {remedy}"
        )
        error.rule = rule
        return error


def listed(names: Sequence[str]) -> str:
    rest = f"; and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return "; ".join(names[:_LISTED]) + rest
