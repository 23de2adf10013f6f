"""Times to an event."""

from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from prftps.core.encoding import Floats
from prftps_studies.cohort import ZERO_OR_ONE, Cohort, Fault, not_negative
from prftps_studies.fitting.specification import Specification
from prftps_studies.tables.rules import Column

Baseline = Literal["site", "common"]  # whether each site has a hazard of its own

# Of a time: the root of a float's precision, as in R's survival. No power of two, which halving would hit.
SAME_TIME = 1.5e-8


class FollowUp(NamedTuple):
    """Each row's follow-up. It is at risk after its entry, and up to and including its time."""

    entries: Floats | None
    times: Floats
    events: NDArray[np.bool_]
    strata: NDArray[np.intp]  # the place among all combinations of levels, and so the same at every site

    @classmethod
    def of(cls, cohort: Cohort, model: Specification) -> Self:
        entries, times, strata = None, cohort.columns[model.time or ""], np.zeros(cohort.rows, np.intp)
        if model.entry:
            entries, times = np.split(tied(np.append(cohort.columns[model.entry], times)), 2)
        else:
            times = tied(times)
        for name in model.strata:
            strata = strata * len(model.levels[name]) + cohort.columns[name].astype(np.intp)
        return cls(entries, times, cohort.columns[model.outcome.name] > 0, strata)

    def by_stratum(self) -> list[slice | NDArray[np.intp]]:
        """Return the rows of each stratum that has any. A lone one is a slice, which spares a copy."""
        if not self.strata.any():
            return [slice(None)] if self.strata.size else []
        order = self.strata.argsort(kind="stable")
        return [*np.split(order, np.flatnonzero(np.diff(self.strata[order])) + 1)]


def survival_needs(time: str, event: str) -> list[Column]:
    return [not_negative(time, "a time"), Column(event, (), 0, 1, f"an event is 0 or 1: {ZERO_OR_ONE}")]


def event_fault(cohort: Cohort, event: str) -> Fault:
    return ~np.isin(cohort.columns[event], (0, 1)), f"{event} is neither 0 nor 1"


def tied(times: Floats) -> Floats:
    """Replace times that differ only by rounding, as differences of ages do, by the earliest of them."""
    distinct, places = np.unique(times, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > SAME_TIME * np.abs(distinct)
    found: Floats = distinct[is_new][is_new.cumsum() - 1][places]
    return found


def just_after(limits: Floats) -> Floats:
    """Return the latest times that count as no later than these limits."""
    return limits + SAME_TIME * np.abs(limits)
