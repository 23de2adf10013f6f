"""What differentially private jobs cost, alone and together.

A job's Gaussian noise makes it rho-zCDP, and the rhos of jobs add up, also when each job is chosen after the
last (Feldman and Zrnic, 2021). The conversions are corollary 13 of Canonne, Kamath and Steinke (2020), which
OpenDP uses too. They are written out here so that a budget can be read at once, and without OpenDP.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

_LOG_EXCESSES = -20.0, 40.0  # of a Renyi order over 1. The best lies in here for any job.
_NARROWINGS = 80  # each by a third, to where rounding hides any further gain


class Privacy(NamedTuple):
    """A guarantee of differential privacy, for adding or removing one row."""

    epsilon: float
    delta: float

    def __str__(self) -> str:
        return f"epsilon {self.epsilon:g} with delta {self.delta:g}"


@cache
def rho_for(privacy: Privacy) -> float:
    """Return the largest rho that gives this privacy: a job's cost, or a budget's size."""
    return max(-_least(lambda order: (_offset(order, privacy.delta) - privacy.epsilon) / order), 0.0)


def epsilon_for(rho: float, delta: float) -> float:
    """Return the least epsilon that this rho gives, beside this delta."""
    return max(_least(lambda order: order * rho + _offset(order, delta)), 0.0)


def _offset(order: float, delta: float) -> float:
    return math.log1p(-1 / order) - (math.log(delta) + math.log(order)) / (order - 1)


def _least(by_order: Callable[[float], float]) -> float:
    """Find the minimum over all orders, by ternary search."""
    low, high = _LOG_EXCESSES
    for _ in range(_NARROWINGS):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        if by_order(1 + math.exp(left)) <= by_order(1 + math.exp(right)):
            high = right
        else:
            low = left
    return by_order(1 + math.exp(low))
