"""Times that differ only by rounding, as an age at exit less an age at entry does, are one time."""

import numpy as np

from prftps.core.encoding import Floats

SAME_TIME = 2.0**-26  # of a time: the root of a float's precision, as in R's survival


def tied(times: Floats) -> Floats:
    """Each run of times that are the same but for rounding becomes its earliest."""
    distinct, places = np.unique(times, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > SAME_TIME * np.abs(distinct)
    found: Floats = distinct[is_new][is_new.cumsum() - 1][places]
    return found


def just_after(limits: Floats) -> Floats:
    """A time up to this is no later than the limit."""
    return limits + SAME_TIME * np.abs(limits)
