"""Single precision holds a typed 0.1 as 0.10000000149, which would miss a code, a range or a time."""

import numpy as np
from numpy.typing import NDArray

from prftps.core.encoding import Floats

_SURE_DIGITS = 6  # single precision keeps any six digits, and nearly any seven
_POWERS = np.array([float(10**power) for power in range(23)])  # those that a double holds exactly
_WHOLE = 1 << 24  # from here on, whole numbers share a value


def as_typed(singles: NDArray[np.float32], are_identifiers: bool = False) -> Floats:
    """Return the short decimal that each value stands for, if any, or infinity for an ID that lost digits."""
    values = singles.astype(float)
    if are_identifiers:
        return np.where(np.abs(values) >= _WHOLE, np.inf, values)
    with np.errstate(all="ignore"):
        places = (_SURE_DIGITS - 1) - np.floor(np.log10(np.abs(singles))).astype(np.intp)
        short = _rounded(values, places)
        if (rest := np.flatnonzero(short.astype(np.float32) != singles)).size:
            longer = _rounded(values[rest], places[rest] + 1)
            short[rest] = np.where(longer.astype(np.float32) == singles[rest], longer, values[rest])
    return short


def _rounded(values: Floats, places: NDArray[np.intp]) -> Floats:
    scale = _POWERS.take(places, mode="clip")
    found: Floats = values * scale
    np.rint(found, out=found)
    found /= scale
    return found
