"""The thresholds that depend on how many digits an objective has, and how a site finds that out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prftps.core.encoding import Floats
from prftps.solvers.algebra import dot, largest


class Precision(NamedTuple):
    """The thresholds for one floating-point type. Lengths are shares of a coordinate's size."""

    dtype: type[np.floating]
    ulps: float  # of a number: its last few bits
    value_noise: float  # of a value, which may be a sum of many terms, or a difference of larger ones
    first_noise: float  # of the first value: later ones that are far smaller still hold its rounding
    given_noise: float  # of the entries of a Hessian that the objective returns
    probed_noise: float  # and of one from differences of gradients
    tolerance: float  # the strictest that makes sense
    negligible: float  # of its unit: a smaller coordinate is held to the same error as one of this size
    rounding: float  # a step this short that no longer shrinks is rounding noise
    probe: float  # the narrowest; a difference of gradients then keeps about two thirds of their digits
    smooth: float  # of a probe's width; at a kink, the slope is about as large as a probe changes it
    mismatch: float  # the error allowed in a predicted change of gradient, whose entries are about one
    perturbation: float  # before a restart: far above rounding, and mostly within one basin

    def attainable(self, tolerance: float) -> float:
        return max(tolerance, self.tolerance)

    @np.errstate(over="ignore")
    def rounded(self, numbers: Floats) -> Floats:
        return numbers.astype(self.dtype, copy=False).astype(float, copy=False)

    def same(self, x: Floats, other: Floats) -> bool:
        """Return whether the objective cannot tell these points apart."""
        return bool((self.rounded(x) == self.rounded(other)).all())


DOUBLE = Precision(
    np.float64,
    ulps=2.0**-50,
    value_noise=1e-10,
    first_noise=1e-15,
    given_noise=1e-14,
    probed_noise=1e-10,
    tolerance=0.0,
    negligible=1e-3,
    rounding=1e-7,
    probe=2.0**-20,
    smooth=1e-4,
    mismatch=1e-2,
    perturbation=2.0**-10,
)
SINGLE = Precision(
    np.float32,
    ulps=2.0**-23,
    value_noise=1e-6,
    first_noise=1e-7,
    given_noise=1e-6,
    probed_noise=1e-5,
    tolerance=4e-6,
    negligible=1.0,
    rounding=2e-4,
    probe=2.0**-8,
    smooth=1e-2,
    mismatch=1e-1,
    perturbation=2.0**-4,
)

_ASIDE = 2.0**-10 / 3**0.5  # with every bit in use, since a start is often round, and so are its results
_UNSEEN = 2.0**-26 / 3**0.5  # of a float32, which then rounds back to itself
_VISIBLE = 2.0**-44  # of a float64 value: hundreds of ulps
_STEADY = 1e-3  # of a gradient; over a step that changes it less, it predicts the value


@np.errstate(all="ignore")
def is_single(function: Callable[[Floats], Floats], start: Floats, clip: Callable[[Floats], Floats]) -> bool:
    """Return whether a function, which gives its value and gradient, has no more digits than float32.

    Types do not tell, since `.item()` and `.double()` widen a result. So it looks for a gradient that fits in
    float32, or for a value that misses a change which float64 would show.
    """
    first = function(start)[1:]
    aside = _ASIDE * np.where(start == 0, 1.0, start)
    x = clip(start + aside)
    x = clip(SINGLE.rounded(np.where(x == start, start - aside, x)))
    if not np.isfinite(x).all():
        return False
    here = function(x)
    nearby = clip(x + _UNSEEN * np.abs(x) * np.where(here[1:] > 0, -1.0, 1.0))
    there = function(nearby)
    if not (np.isfinite(here).all() and np.isfinite(there).all()):
        return False
    gradient = there[1:]
    # A linear term or a kink gives round numbers at any precision.
    varied = gradient[(gradient != first) & (gradient.astype(np.float16) != gradient)]
    if varied.size and np.array_equal(SINGLE.rounded(gradient), gradient):
        return True
    promised = abs(dot(gradient, nearby - x))
    steady = largest(gradient - here[1:]) <= _STEADY * largest(gradient)
    return bool(steady and promised > _VISIBLE * abs(here[0]) and abs(there[0] - here[0]) < promised / 4)
