"""The rule "grid": however many grids a study has for a time, people's times are told apart only so far."""

import math
from collections.abc import Sequence

import numpy as np

from prftps.core.encoding import Floats
from prftps_studies.guard.rules import MAX_OPEN_TIMES, Guard


def open_times(guard: Guard, times: Sequence[float], of_all_grids: Sequence[float]) -> Floats:
    """Return the times at which counts are always taken. Others are used only to halve a full interval."""
    if not guard.holds("grid"):
        return np.array(times, float)
    every = math.ceil(len(of_all_grids) / MAX_OPEN_TIMES)
    return np.array(of_all_grids[::-every][::-1], float)
