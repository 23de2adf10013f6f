"""Times to an event."""

import numpy as np

from prftps.core.encoding import Floats
from prftps.studies.cohort import ZERO_OR_ONE, Cohort, Fault, not_negative
from prftps.tables.rules import Column

# Of a time: the root of a float's precision, as in R's survival. No power of two, which halving would hit.
SAME_TIME = 1.5e-8


def survival_needs(time: str, event: str) -> list[Column]:
    return [not_negative(time, "a time"), Column(event, (), 0, 1, f"an event is 0 or 1: {ZERO_OR_ONE}")]


def event_fault(cohort: Cohort, event: str) -> Fault:
    return ~np.isin(cohort.columns[event], (0, 1)), f"{event} is neither 0 nor 1"


def tied(times: Floats) -> Floats:
    """Times that differ only by rounding, as an age at exit less one at entry does, become their earliest."""
    distinct, places = np.unique(times, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > SAME_TIME * np.abs(distinct)
    found: Floats = distinct[is_new][is_new.cumsum() - 1][places]
    return found


def just_after(limits: Floats) -> Floats:
    """A time up to this is no later than the limit."""
    return limits + SAME_TIME * np.abs(limits)
