"""A linear or logistic fit in a fixed number of noisy Newton steps.

A row is weighted down by its covariates alone, which leaves the estimate unbiased, until it fits through the
door. Each step works in coordinates that the last Hessian has made round, so that the noise is even.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.algebra import symmetric
from prftps.studies.fitting.glm import GlmFamily
from prftps.studies.in_step import all_of
from prftps.studies.private.door import Door, Noisy


class Shares(NamedTuple):
    """Of a model's budget, in one step."""

    limits: float
    gradient: float
    hessian: float


# The early steps only find the place and the scales, and the last one the estimate.
STEPS = (*[Shares(0.01, 0.015, 0.02)] * 3, Shares(0.01, 0.05, 0.03), Shares(0.03, 0.62, 0.1))
_FOR_START = _FOR_VARIANCE = 0.01
_LIMITS = 2.0 ** (np.arange(-48, 28) / 4)  # to choose from, on rows' lengths and on residuals
_CLEAR = 4.5  # sds of noise, above which a count is taken to be real: a false one would loosen a limit
_LOST = 0.15  # of one direction's information, to the weights that keep the noise small
_BEYOND = 1.5  # times the largest residuals that show through the noise, for the tail that does not
_LONGEST_MOVE = 1.5  # in a typical row's log odds; beyond this, Newton's step overshoots


class NoisyFit(NamedTuple):
    coefficients: Floats
    covariance: Floats  # of sampling and noise together
    noise: Floats  # the part of each variance that is noise
    is_sound: bool  # whether the rows outweigh the noise in every direction


@dataclass
class Newton:
    door: Door
    budget: float
    matrix: Floats  # of the site's rows
    y: Floats  # from 0 to 1
    family: GlmFamily
    rows: float = 0.0  # pooled and noisy, like the typical row's curvature
    typical: float = 1.0

    def fit(self, basis: Floats, level: Floats) -> Program[NoisyFit]:
        """`basis` makes rows all over the job's ranges round, and `level` gives them a predictor of 1."""
        outcomes = np.column_stack([1 - self.y, self.y])
        sums, sd = yield from self._sum(lambda at: outcomes[at], 2, _FOR_START, b"start")
        others, events = np.maximum(sums[0], sd).tolist()
        self.rows, start = others + events, events / (others + events)
        if not self.family.is_least_squares:
            self.typical, start = start * (1 - start), math.log(events / others)
        coefficients = level * start
        for shares in STEPS:
            found, basis, miss = yield from self._step(coefficients, basis, shares)
            coefficients = found.coefficients
        variance = 1.0
        if self.family.is_least_squares:
            squares = np.square((self.y - self.matrix @ coefficients)[:, None] / miss)
            sums, sd = yield from self._sum(lambda at: squares[at], 1, _FOR_VARIANCE, coefficients.tobytes())
            variance = (max(sums.item(), 0) + sd) * miss**2 / self.rows  # rather too large than too small
        # With weights of at most 1, the inverse Hessian is no less than the sandwich.
        sampling = basis @ basis.T * variance / (self.rows * self.typical)
        return found._replace(covariance=sampling + found.covariance)

    def _step(
        self, coefficients: Floats, basis: Floats, shares: Shares
    ) -> Program[tuple[NoisyFit, Floats, float]]:
        """The fit with the noise's covariance alone, the next basis, and the limit on residuals."""
        size, query = len(basis), coefficients.tobytes() + basis.tobytes()
        turned, linear = self.matrix @ basis, self.family.is_least_squares
        _, residuals, curvatures = self.family.terms(self.matrix @ coefficients, self.y)
        lengths = np.linalg.norm(turned, axis=1)
        heights = lengths * np.sqrt(curvatures / self.typical)  # their squares are rows' parts in the Hessian
        sizes = lengths, np.abs(residuals) if linear else heights
        first, second = yield from all_of([self._sizes(each, shares.limits / 2, query) for each in sizes])
        reach = self._limit(first, size)
        height = reach if linear else self._limit(second, size)
        miss = _BEYOND * float(_LIMITS[second > 0].max()) if linear and second.any() else 1.0

        weights = np.minimum(1, np.minimum(reach / lengths, (height / heights) ** 2))
        pulls = weights * np.clip(residuals, -miss, miss) / (reach * miss)
        unit = self.typical * height**2
        bends = weights * curvatures / unit
        left, right = np.triu_indices(size)
        evenly = np.where(left == right, 1, math.sqrt(2))  # so that a vector's length is its matrix's norm

        def products(at: slice) -> Floats:
            found: Floats = turned[at][:, left] * turned[at][:, right] * evenly * bends[at, None]
            return found

        gradient, hessian = yield from all_of(
            [
                self._sum(lambda at: turned[at] * pulls[at, None], size, shares.gradient, query),
                self._sum(products, left.size, shares.hessian, query),
            ]
        )
        values, axes = np.linalg.eigh(symmetric(hessian.sums[0] / evenly, size) * unit)
        blur = hessian.sd * unit * math.sqrt(2 * size)  # about the norm of the Hessian's noise
        is_sound, values = bool(values[0] > 2 * blur), np.maximum(values, blur)
        inverse = axes / values @ axes.T
        move = -inverse @ gradient.sums[0] * (reach * miss)
        if not linear and (length := float(np.linalg.norm(move))) > _LONGEST_MOVE:
            move, is_sound = move * _LONGEST_MOVE / length, False
        # The gradient's noise, and the Hessian's over the move.
        spread = (
            basis @ inverse * math.hypot(gradient.sd * reach * miss, hessian.sd * unit * np.linalg.norm(move))
        )
        noise = spread @ spread.T
        rounder = basis @ (axes * np.sqrt(self.rows * self.typical / values) @ axes.T)
        return NoisyFit(coefficients + basis @ move, noise, noise.diagonal(), is_sound), rounder, miss

    def _sizes(self, sizes: Floats, share: float, query: bytes) -> Program[Floats]:
        """How many rows come up to each limit, as far as that shows through the noise."""
        places = np.minimum(_LIMITS.searchsorted(sizes), _LIMITS.size - 1)
        counts, sd = yield from self.door.count(places, _LIMITS.size, self.budget * share, query)
        return np.where(counts > _CLEAR * sd, counts, 0)

    def _limit(self, counts: Floats, size: int) -> float:
        """The least that cuts little from the rows' squares. In round coordinates, those average `size`."""
        cut = np.maximum(_LIMITS**2 - _LIMITS[:, None] ** 2, 0) @ counts
        return float(_LIMITS[(cut <= _LOST * self.rows).argmax()]) if counts.any() else math.sqrt(size)

    def _sum(
        self, vectors: Callable[[slice], Floats], width: int, share: float, query: bytes
    ) -> Program[Noisy]:
        cells = np.zeros(self.y.size, int)
        return self.door.sum(
            cells.size, lambda at: (cells[at], vectors(at)), (1, width), self.budget * share, query
        )
