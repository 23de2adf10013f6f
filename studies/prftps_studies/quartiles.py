"""Pooled quartiles, as numpy defines them, by a search with pooled counts. It pools no extreme."""

import math
from typing import NamedTuple

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps_studies.guard.rules import ROWS_FOR_QUARTILES, Guard

RESOLUTION = 1e-6  # standard deviations
_PARTS, _ROUNDS = 16, 6  # which narrow a bracket of up to 16 standard deviations to the resolution
_SHARES = (0.25, 0.5, 0.75)
_MARGIN = 1e-9  # for the rounding of the mean and the spread


class Sample(NamedTuple):
    own: Floats  # sorted
    rows: int  # pooled, like the rest
    mean: float
    squares: float


def quartiles(samples: list[Sample], guard: Guard) -> Program[list[list[float] | None]]:
    """Find each sample's quartiles.

    They are None where one would have fewer than `min_rows` rows beyond it, or a site withholds counts.
    """
    fewest = ROWS_FOR_QUARTILES * guard.min_rows if guard.is_on else 1
    sought = [
        (at, rank)
        for at, sample in enumerate(samples)
        if sample.rows >= fewest
        for rank in sorted(
            {end((sample.rows - 1) * share) for share in _SHARES for end in (math.floor, math.ceil)}
        )
    ]
    if not sought:
        return [None] * len(samples)
    ranks, every = np.array([rank for _, rank in sought]), np.arange(len(sought))
    low, high = np.array([_bracket(samples[at], rank) for at, rank in sought]).T
    for _ in range(_ROUNDS):
        probes = np.column_stack([low[:, None] + (high - low)[:, None] * (np.arange(_PARTS) / _PARTS), high])
        below = [
            samples[at].own.searchsorted(row, "right") for (at, _), row in zip(sought, probes, strict=True)
        ]
        # As the rows between probes, which is what a site that withholds its few rows must look at.
        sizes = np.array([[samples[at].own.size] for at, _ in sought])
        own = np.diff(below, prepend=0, append=sizes)
        pooled = yield from guard.count(own, b"quartiles", "counts of rows between values near the quartiles")
        if pooled is None:
            return [None] * len(samples)
        passed = (pooled.cumsum(axis=1)[:, 1:_PARTS] <= ranks[:, None]).sum(axis=1)
        low, high = probes[every, passed], probes[every, passed + 1]
    values = dict(zip(sought, map(plainest, low.tolist(), high.tolist()), strict=True))

    def quantile(at: int, share: float) -> float:
        place = (samples[at].rows - 1) * share
        below, above = values[at, math.floor(place)], values[at, math.ceil(place)]
        return below + (above - below) * (place % 1)

    return [
        [quantile(at, share) for share in _SHARES] if sample.rows >= fewest else None
        for at, sample in enumerate(samples)
    ]


def _bracket(sample: Sample, rank: int) -> tuple[float, float]:
    """Bound an order statistic by Cantelli's inequality.

    A quartile is within about 1.7 standard deviations of the mean.
    """
    rows, spread = sample.rows, math.sqrt(sample.squares / sample.rows)
    margin = _MARGIN * spread + 4 * math.ulp(sample.mean)
    below, above = math.sqrt((rows - rank - 1) / (rank + 1)), math.sqrt(rank / (rows - rank))
    return sample.mean - below * spread - margin, sample.mean + above * spread + margin


def plainest(low: float, high: float) -> float:
    """Return the number with the fewest digits in (low, high]. For rounded data, it is the very value."""
    candidates = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next((value for value in (0.0, *candidates) if low < value <= high), high)
