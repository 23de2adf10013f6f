"""One call of `peer.average`: from the caller's arrays to a request, and from its outcome back to arrays.

A weighted mean takes one average: that of weight * values, with the weight as its last entry.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial

import numpy as np

from prftps.api.arrays import Arrays, Given, arrays_of, joined
from prftps.api.labels import match_labels
from prftps.core.averaging import Outcome, Problem, Request
from prftps.core.encoding import Floats, Numbers
from prftps.core.fixed_point import STRIP, Scale, Totals
from prftps.errors import AverageError, InputError
from prftps.notices import warn_of_data
from prftps.packing import pack
from prftps.solvers.problem import FAINT
from prftps.tasks.given import as_floats

_LARGEST_BOUND = 1e300  # so that rounding a value up cannot overflow
_ROUGH_WEIGHT = 0.01  # a relative change that shows in the mean. Only the total could tell if it matters.


class Average:
    """Its requests read the caller's arrays, so compute them before the caller can go on."""

    def __init__(
        self, values: Given, weight: float | None, exact: bool, scale: Scale | None, agents: int
    ) -> None:
        self._layout, self._arrays = arrays_of(values)
        self._weight = None if weight is None else _weight_of(weight, scale)
        self._exact, self._scale = bool(exact), scale
        self._names = list(values) if isinstance(values, Mapping) else []
        self._matching = match_labels(values)
        # A power of two in place of n rounds neither total, and keeps both as far from overflow.
        self._divisor = None if weight is None else 1 << (agents - 1).bit_length()

    def request(self) -> Request:
        if self._matching is None:
            return self._request(self._arrays, b"", self._divisor)
        in_order = joined(self._arrays)[self._matching.order]
        return self._request([in_order], self._matching.topic, self._divisor)

    def earlier_request(self) -> Request:
        """Return the request of releases before format 4, which knew no labels, and divided by n."""
        return self._request(self._arrays, b"", None)

    def result(self, outcome: Outcome) -> Arrays:
        if self._weight is None:
            flat = outcome.checked()
            flat = flat.copy() if flat is outcome.pooled else flat  # which the journal holds
        else:
            flat = self._weighted_mean(outcome)
        mean = self._layout.restore(flat[self._matching.order.argsort()] if self._matching else flat)
        return {name: mean[name] for name in self._names} if isinstance(mean, dict) else mean

    def _request(self, arrays: Sequence[Numbers], labels: bytes, divisor: int | None) -> Request:
        topic = b""  # for a lone array, whose shape is compared anyway
        if self._weight is not None or self._layout.names:
            topic = pack(["named" if self._weight is None else "weighted", self._layout])
        floats = partial(self._floats, arrays)
        if self._scale is None:
            return Request(floats, topic + labels, self._exact, divisor)
        steps = partial(self._steps, arrays, self._scale)
        return Request(steps, topic + labels, divisor=divisor, scale=self._scale, unrounded=floats)

    def _floats(self, arrays: Sequence[Numbers]) -> Floats:
        if self._weight is None:
            return self._shaped(joined(arrays))
        own = joined([*arrays, np.array([self._weight])])
        self._weigh(own[:-1])
        return own

    def _steps(self, arrays: Sequence[Numbers], scale: Scale) -> Numbers:
        size = sum(each.size for each in arrays) + (self._weight is not None)
        return self._shaped(scale.steps(self._strips(arrays), size))

    def _strips(self, arrays: Sequence[Numbers]) -> Iterator[Floats]:
        for flat in map(np.ravel, arrays):
            for start in range(0, flat.size, STRIP):
                strip = flat[start : start + STRIP].astype(float)
                self._weigh(strip)
                yield strip
        if self._weight is not None:
            yield np.array([self._weight])

    def _shaped(self, flat: Numbers) -> Numbers:
        is_lone = self._weight is None and self._layout.names is None
        return flat.reshape(self._layout.shapes[0]) if is_lone else flat

    @np.errstate(all="ignore")  # what overflows fails the average
    def _weigh(self, values: Floats) -> None:
        if self._weight == 0:  # a site with no rows has NaN for its own mean
            values[:] = 0
        elif self._weight is not None:
            values *= self._weight

    def _weighted_mean(self, outcome: Outcome) -> Floats:
        if outcome.problem is Problem.UNUSABLE:
            raise AverageError(
                "some site's weight is negative, or its weight or weight * values is NaN, infinite or out of "
                "range (beyond the `bound`, or with none, 2^55 or more unless exact=True): each site should "
                "check its own"
            )
        outcome.check()
        shares, divisor = outcome.pooled, self._divisor or outcome.agents
        if isinstance(shares, Totals) and shares.steps.itemsize == 4:
            shares = shares.steps
        elif self._scale:  # by way of the mean, which is all that a handover or an earlier journal has
            shares = np.rint(outcome.mean / self._scale.resolution * divisor)
        else:
            shares = outcome.mean
        is_faint = shares[-1] < FAINT * outcome.agents / divisor
        if shares[-1] == 0 or (is_faint and not (self._exact or self._scale)):
            raise AverageError(
                "the weights add up to zero, or to too little for an accurate mean: some site needs a "
                "positive weight, and all can multiply theirs by one factor"
            )
        mean: Floats = shares[:-1] / shares[-1]
        return mean


@np.errstate(all="ignore")
def _weight_of(weight: float, scale: Scale | None) -> float:
    """Check a weight. A negative one fails everywhere as NaN does, so that nobody learns whose it was."""
    own = as_floats(weight, "the weight")
    if own.ndim:
        raise InputError("the weight must be one number")
    if not own >= 0:
        return np.nan
    # Rounded first, so that both sums hold the same weight.
    rounded = float(np.rint(own / scale.resolution) * scale.resolution if scale else own)
    if abs(rounded - own) > _ROUGH_WEIGHT * own:
        _warn_of_a_rough_weight()
    return rounded


@cache  # once is enough, in a loop of averages
def _warn_of_a_rough_weight() -> None:
    warn_of_data(
        f"rounding to the resolution changes this site's weight by over {_ROUGH_WEIGHT:.0%}, perhaps to "
        "zero, so the mean may be far off: give counts of rows as weights, or a finer resolution"
    )


def scale_of(bound: float | None, resolution: float | None, exact: bool, agents: int) -> Scale | None:
    """Check a bound and a resolution.

    A mistake is no AverageError, which the caller could go on from: the others may not have made it.
    """
    if bound is None and resolution is None:
        return None
    given = [
        as_floats(np.nan if each is None else each, "a bound or resolution") for each in (bound, resolution)
    ]
    if any(each.ndim for each in given):
        raise InputError(
            "the bound and the resolution must each be one number, for all the values: give the largest "
            "bound and the finest resolution"
        )
    scale = Scale(*map(float, given))
    if exact or not 0 < scale.resolution <= scale.bound <= _LARGEST_BOUND:
        raise InputError(
            f"give both a bound and a resolution, with 0 < resolution <= bound <= {_LARGEST_BOUND:g}, "
            "and not exact=True"
        )
    if not scale.fits_a_word(agents):
        raise InputError(
            f"over {agents} agents, bound / resolution must stay under {2**61 / agents:.3g}: "
            "make the resolution coarser, or leave both out"
        )
    return scale
