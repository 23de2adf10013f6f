"""A linear or logistic fit in a fixed number of noisy Newton steps.

A row is weighted down by its covariates alone, which leaves a true model unbiased, until it fits through the
door. Each step works in coordinates that the last Hessian has made round, so that the noise is even. A last
sum shows whether the rows that were weighted down pull the other way, as they do under a wrong formula.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.algebra import matvec, symmetric
from prftps.studies.fitting.glm import GlmFamily
from prftps.studies.in_step import all_of
from prftps.studies.private.door import Door, Noisy


class Shares(NamedTuple):
    """Of a model's budget, in one step."""

    limits: float
    gradient: float
    hessian: float
    tails: float = 0.0  # which a linear model takes from the gradient's


# The early steps only find the place and the scales, and the last one the estimate.
STEPS = (
    *[Shares(0.006, 0.012, 0.012)] * 2,
    Shares(0.006, 0.025, 0.015),
    Shares(0.006, 0.1, 0.025),
    Shares(0.02, 0.61, 0.07, 0.13),
)
_FOR_START = _FOR_VARIANCE = 0.01
_FOR_PULL = 0.04
_LIMITS = 2.0 ** (np.arange(-48, 28) / 4)  # to choose from, on rows' lengths and on residuals
_CLEAR = 4.5  # sds of noise, above which a count is taken to be real: a false one would loosen a limit
_LOST = 0.4  # of one direction's information, to the weights that keep the noise small
_SLIGHT = 0.3  # standard errors of noise, which widen an interval by 4%
_SLIGHT_BLUR = 0.05  # of the Hessian, which moves a standard error by half as much
_BEYOND = 1.5  # times the largest residuals that show through the noise, for the tail that does not
_OCTAVES = _LIMITS[_LIMITS <= 1][::4]  # wider cells, in which a thinner tail shows
_LOPSIDED = 3.3  # sds of noise, which one of the octaves reaches by chance in one fit of a hundred
_PREVAILS = 0.5  # of an octave's rows, so three to one: less comes of an estimate that is not yet final
_BEYOND_LOPSIDED = 4.0  # as _BEYOND, where a cut would bias the fit. It is enough for a log-normal tail.
_LONGEST_MOVE = 1.5  # in a typical row's log odds; beyond this, Newton's step overshoots
_PULLING = 2.0  # sds of the residuals. A tighter cut would take skewed errors for a pull.
_BY_CHANCE = 0.01  # how often noise alone passes for a pull
_MATTERS = 1.0  # standard errors. Under a true model, a pull is sampling error, and seldom gets that far.
_UNSEEN = 1.5  # times the pull, as the sd of what remains: the door cuts the farthest rows there too


class NoisyFit(NamedTuple):
    coefficients: Floats
    covariance: Floats  # of sampling and noise together
    noise: Floats  # the part of each variance that is noise
    is_sound: bool  # whether the rows outweigh the noise in every direction
    miss: float  # the limit on residuals
    pull: Floats | None = None  # what was added to the coefficients for the lost weight, if that mattered


class _Step(NamedTuple):
    fit: NoisyFit  # with the noise's covariance alone
    basis: Floats  # for the next
    weights: Floats
    reach: float  # the length that they cut rows to


@dataclass
class Newton:
    door: Door
    budget: float
    matrix: Floats  # of the site's rows
    y: Floats  # from 0 to 1
    family: GlmFamily
    cuts_residuals: bool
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
            last = yield from self._step(coefficients, basis, shares)
            coefficients, basis = last.fit.coefficients, last.basis
        variance, miss = 1.0, last.fit.miss
        if self.family.is_least_squares:
            squares = np.square((self.y - matvec(self.matrix, coefficients))[:, None] / miss)
            sums, sd = yield from self._sum(lambda at: squares[at], 1, _FOR_VARIANCE, coefficients.tobytes())
            variance = (max(sums.item(), 0) + sd) * miss**2 / self.rows  # rather too large than too small
        # With weights of at most 1, the inverse Hessian is no less than the sandwich.
        sampling = basis @ basis.T * variance / (self.rows * self.typical)
        covariance = sampling + last.fit.covariance
        pull = yield from self._pull(last, min(_PULLING * math.sqrt(variance), miss))
        if not (np.abs(pull) > _MATTERS * np.sqrt(covariance.diagonal())).any():
            return last.fit._replace(covariance=covariance)
        covariance += _UNSEEN**2 * np.outer(pull, pull)
        return last.fit._replace(coefficients=coefficients + pull, covariance=covariance, pull=pull)

    def _pull(self, last: _Step, miss: float) -> Program[Floats]:
        """The Newton step that the lost weight would add, or zero if it does not show through the noise."""
        from scipy.special import chdtri

        coefficients, size = last.fit.coefficients, len(last.basis)
        _, residuals, _ = self.family.terms(matvec(self.matrix, coefficients), self.y)
        lost = self._turned(last.basis) * ((1 - last.weights) / last.reach)[:, None]
        parts = np.clip(residuals / miss, -1, 1) / np.maximum(np.linalg.norm(lost, axis=1), 1)
        query = coefficients.tobytes() + last.basis.tobytes()
        (sums,), sd = yield from self._sum(lambda at: lost[at] * parts[at, None], size, _FOR_PULL, query)
        shows = np.square(sums / sd).sum() > chdtri(size, _BY_CHANCE)
        step: Floats = -last.basis @ sums * (shows * last.reach * miss / (self.rows * self.typical))
        return step

    def _turned(self, basis: Floats) -> Floats:
        """Not by BLAS, which rounds a row by its place: one row must change no bit of another."""
        return np.array([matvec(self.matrix, axis) for axis in basis.T]).T

    def _step(self, coefficients: Floats, basis: Floats, shares: Shares) -> Program[_Step]:
        size, query, is_last = len(basis), coefficients.tobytes() + basis.tobytes(), shares == STEPS[-1]
        turned, linear = self._turned(basis), self.family.is_least_squares
        _, residuals, curvatures = self.family.terms(matvec(self.matrix, coefficients), self.y)
        lengths = np.linalg.norm(turned, axis=1)
        heights = lengths * np.sqrt(curvatures / self.typical)  # their squares are rows' parts in the Hessian
        sizes = lengths, np.abs(residuals) if linear else heights
        first, second = yield from all_of([self._sizes(each, shares.limits / 2, query) for each in sizes])
        miss = _BEYOND * float(_LIMITS[second > 0].max()) if self.cuts_residuals and second.any() else 1.0
        if self.cuts_residuals and shares.tails:
            miss = max(miss, (yield from self._longer_tail(residuals, second, shares.tails, query)))
            shares = shares._replace(gradient=shares.gradient - shares.tails)

        # Weights move the fit from the exact one, so limits are never tighter than the noise calls for.
        spread = math.sqrt(_LIMITS**2 @ second if linear else self.rows * self.typical)  # of the gradient
        reach = max(self._limit(first, size), _SLIGHT * spread / (self._sd(shares.gradient) * miss))
        free = math.sqrt(_SLIGHT_BLUR * self.rows / (self._sd(shares.hessian) * math.sqrt(2 * size)))
        height = max(self._limit(first if linear else second, size), free)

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
        if not is_last:  # James and Stein's shrinkage, so that noise alone does not lead the fit astray
            move *= 1 - size / max(float(np.square(gradient.sums / gradient.sd).sum()), size)
        if not linear and (length := float(np.linalg.norm(move))) > _LONGEST_MOVE:
            move, is_sound = move * _LONGEST_MOVE / length, False
        # The gradient's noise, and the Hessian's over the move.
        sd = math.hypot(gradient.sd * reach * miss, hessian.sd * unit * np.linalg.norm(move))
        noise = basis @ inverse @ inverse @ basis.T * sd**2
        rounder = basis @ (axes * np.sqrt(self.rows * self.typical / values) @ axes.T)
        fit = NoisyFit(coefficients + basis @ move, noise, noise.diagonal(), is_sound, miss)
        return _Step(fit, rounder, weights, reach)

    def _longer_tail(self, residuals: Floats, counts: Floats, share: float, query: bytes) -> Program[float]:
        """A limit well beyond any size at which one sign prevails. A cut of even tails biases nothing."""
        places = _place(_OCTAVES, np.abs(residuals))
        signs, shape = np.sign(residuals)[:, None], (_OCTAVES.size, 1)
        sums, sd = yield from self.door.sum(
            places.size, lambda at: (places[at], signs[at]), shape, self.budget * share, query
        )
        rows = np.bincount(_place(_OCTAVES, _LIMITS), counts)
        are_lopsided = np.abs(sums[:, 0]) > np.maximum(_LOPSIDED * sd, _PREVAILS * rows)
        return min(_BEYOND_LOPSIDED * float(_OCTAVES[are_lopsided].max(initial=0)), 1)

    def _sd(self, share: float) -> float:
        return self.door.pooled_scale / math.sqrt(self.budget * share)

    def _sizes(self, sizes: Floats, share: float, query: bytes) -> Program[Floats]:
        """How many rows come up to each limit, as far as that shows through the noise."""
        places = _place(_LIMITS, sizes)
        counts, sd = yield from self.door.count(places, _LIMITS.size, self.budget * share, query)
        return np.where(counts > _CLEAR * sd, counts, 0)

    def _limit(self, counts: Floats, size: int) -> float:
        """The least that cuts little from the rows' squares. In round coordinates, those average `size`."""
        cut = np.maximum(_LIMITS**2 - _LIMITS[:, None] ** 2, 0) @ counts
        at = max((cut <= _LOST * self.rows).argmax(), counts.argmax())  # few rows may show through the noise
        return float(_LIMITS[at]) if counts.any() else math.sqrt(size)

    def _sum(
        self, vectors: Callable[[slice], Floats], width: int, share: float, query: bytes
    ) -> Program[Noisy]:
        cells = np.zeros(self.y.size, int)
        return self.door.sum(
            cells.size, lambda at: (cells[at], vectors(at)), (1, width), self.budget * share, query
        )


def _place(limits: Floats, sizes: Floats) -> NDArray[np.intp]:
    return np.minimum(limits.searchsorted(sizes), limits.size - 1)
