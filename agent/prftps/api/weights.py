"""A weighted mean from one average: that of weight * values, with the weight as its last entry."""

import numpy as np

from prftps.core.averaging import Outcome, Problem, Request
from prftps.core.encoding import Floats
from prftps.core.fixed_point import Scale
from prftps.errors import AverageError, InputError
from prftps.solvers.problem import FAINT
from prftps.tasks.given import as_floats


@np.errstate(all="ignore")  # what overflows fails the average
def weighted(values: Floats, weight: float, scale: Scale | None) -> Floats:
    """Return weight * values, and then the weight.

    A negative weight fails everywhere as NaN does, so that nobody learns whose it was.
    """
    own = as_floats(weight, "the weight")
    if own.ndim:
        raise InputError("the weight must be one number")
    if not own >= 0:
        return np.full(values.size + 1, np.nan)
    if scale:  # first, so that both sums hold the same weight
        own = np.rint(own / scale.resolution) * scale.resolution
    # A site with no rows has a weight of zero, and NaN for its own mean.
    return np.append(own * values if own else np.zeros_like(values), own)


def exact_divisor(agents: int) -> int:
    """Return a power of two to use in place of n.

    It rounds neither total, and keeps both as far from overflow.
    """
    return 1 << (agents - 1).bit_length()


def weighted_mean(request: Request, outcome: Outcome) -> Floats:
    if outcome.problem is Problem.UNUSABLE:
        raise AverageError(
            "some site's weight is negative, or its weight or weight * values is NaN, infinite or out of "
            "range (beyond the `bound`, or with none, 2^55 or more unless exact=True): each site should "
            "check its own"
        )
    shares, divisor = outcome.checked(), request.divisor or outcome.agents
    if request.scale:  # back to whole steps, since the product with the resolution was rounded
        shares = np.rint(shares / request.scale.resolution * divisor)
    is_faint = shares[-1] < FAINT * outcome.agents / divisor
    if shares[-1] == 0 or (is_faint and not (request.exact or request.scale)):
        raise AverageError(
            "the weights add up to zero, or to too little for an accurate mean: some site needs a positive "
            "weight, and all can multiply theirs by one factor"
        )
    mean: Floats = shares[:-1] / shares[-1]
    return mean
