"""A linear or logistic fit in a fixed number of noisy Newton steps.

A row is weighted down by its covariates alone, which leaves a true model unbiased, until it is within the
Gaussian mechanism's clipping norm. Each step works in coordinates that the last Hessian has whitened, so that
the noise is even. A last pair of sums estimates the bias from the lost weight, as under a wrong formula.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.algebra import matvec, symmetric
from prftps_studies.fitting.glm import GlmFamily
from prftps_studies.in_step import all_of
from prftps_studies.private.gaussian_mechanism import GaussianMechanism, Noisy


class Shares(NamedTuple):
    """The shares of a model's budget that one step spends."""

    limits: float
    gradient: float
    hessian: float
    tails: float = 0.0  # which a linear model takes from the gradient's


# The early steps only find the place and the scales, and the last one the estimate.
STEPS = (
    Shares(0.005, 0.012, 0.01),
    Shares(0.005, 0.018, 0.012),
    Shares(0.005, 0.03, 0.014),
    Shares(0.005, 0.05, 0.018),
    Shares(0.005, 0.1, 0.025),
    Shares(0.02, 0.5, 0.08, 0.12),
)
_FOR_CHECK = 0.015  # the share of each small sum: the outcome's mean, its variance, and the bias's recheck
_FOR_BIAS = 0.04  # more, since a bias may lie in any direction
_LIMITS = 2.0 ** (np.arange(-48, 28) / 4)  # to choose from, on rows' lengths and on residuals
_OCTAVES = _LIMITS[_LIMITS <= 1][::4]  # wider cells, in which a thinner tail shows
_BY_CHANCE = 0.01  # how often in a fit noise alone passes for rows in a cell, a lopsided tail, or a bias
_CLEAR = 2.0  # sds, which hold 95% of a normal error: of residuals, of an estimate, or of a Hessian's noise
_LOST = 0.4  # of one direction's information, to the weights that keep the noise small
_SLIGHT = 0.05  # of a standard error or a Hessian: noise that changes them by less is not worth a weight
_BEYOND = 1.5  # times what shows through the noise and the clipping, for the rest of a tail or of a bias
_PREVAILS = 0.5  # of an octave's rows, so three to one: less comes of an estimate that is not yet final
_BEYOND_LOPSIDED = 4.0  # as _BEYOND, where a cut would bias the fit. It is enough for a log-normal tail.
# For logistic models. A move's length is in a typical row's log odds.
_LARGEST_RESIDUAL = 0.7  # that a row of the usual length can have at full weight: 0.5 at even odds, up to 1
_LONGEST_MOVE = 1.5  # beyond this, Newton's step overshoots
_REMAINDER = 2.5  # times a move's squared length, for the way still to go. Less misses strong slopes.
_LONGEST_NOISE = 0.2  # in the last step. With more, the early steps cannot tell which way to go.


class NoisyFit(NamedTuple):
    coefficients: Floats
    covariance: Floats  # of sampling and noise together
    noise: Floats  # the part of each variance that is noise
    is_sound: bool  # whether the rows outweigh the noise in every direction, and the fit has settled
    residual_clip: float = 1.0  # the limit on residuals
    bias_correction: Floats | None = None  # what was added for the lost weight, if that mattered


class _NewtonStep(NamedTuple):
    fit: NoisyFit  # with the noise's covariance alone
    basis: Floats  # for the next
    weights: Floats
    clip_norm: float  # the length that they cut rows to


@dataclass
class Newton:
    mechanism: GaussianMechanism
    budget: float
    matrix: Floats  # of the site's rows
    y: Floats  # from 0 to 1
    family: GlmFamily
    cuts_residuals: bool
    rows: float = 0.0  # pooled and noisy, like the typical row's curvature
    typical: float = 1.0

    def fit(self, basis: Floats, level: Floats) -> Program[NoisyFit]:
        """Fit the model. `basis` whitens rows all over the job's ranges; `level` gives them a predictor of
        1.
        """
        outcomes = np.column_stack([1 - self.y, self.y])
        sums, sd = yield from self._sum(lambda at: outcomes[at], 2, _FOR_CHECK, b"start")
        others, events = np.maximum(sums[0], sd).tolist()
        self.rows, start = others + events, events / (others + events)
        if not self.family.is_least_squares:
            self.typical, start = start * (1 - start), math.log(events / others)
        coefficients = level * start
        for shares in STEPS:
            last = yield from self._step(coefficients, basis, shares)
            coefficients, basis = last.fit.coefficients, last.basis
        variance, residual_clip = 1.0, last.fit.residual_clip
        if self.family.is_least_squares:
            squares = np.square((self.y - matvec(self.matrix, coefficients))[:, None] / residual_clip)
            sums, sd = yield from self._sum(lambda at: squares[at], 1, _FOR_CHECK, coefficients.tobytes())
            variance = (
                (max(sums.item(), 0) + sd) * residual_clip**2 / self.rows
            )  # rather too large than too small
        # With weights of at most 1, the inverse Hessian is no less than the sandwich.
        sampling = basis @ basis.T * variance / (self.rows * self.typical)
        covariance = sampling + last.fit.covariance
        fit = last.fit._replace(covariance=covariance)
        return (
            yield from self._with_bias_correction(fit, last, min(_CLEAR * math.sqrt(variance), residual_clip))
        )

    def _with_bias_correction(
        self, fit: NoisyFit, last: _NewtonStep, residual_clip: float
    ) -> Program[NoisyFit]:
        """Add the Newton step that the lost weight calls for, unless the fit's own error can explain it."""
        from scipy.special import chdtri

        size = len(last.basis)
        lost = self._whitened(last.basis) * ((1 - last.weights) / last.clip_norm)[:, None]
        lost /= np.maximum(np.linalg.norm(lost, axis=1), 1)[:, None]

        def gradient(coefficients: Floats, share: float) -> Program[Noisy]:
            _, residuals, _ = self.family.terms(matvec(self.matrix, coefficients), self.y)
            parts, query = (
                np.clip(residuals / residual_clip, -1, 1),
                coefficients.tobytes() + last.basis.tobytes(),
            )
            return self._sum(lambda at: lost[at] * parts[at, None], size, share, query)

        (here,), sd = yield from gradient(fit.coefficients, _FOR_BIAS)
        move = -here * (last.clip_norm * residual_clip / (self.rows * self.typical))
        correction = last.basis @ move
        errors = float(np.max(np.abs(correction) / np.sqrt(fit.covariance.diagonal())))
        # Rows that only take back the fit's own error point the other way from the end of its interval.
        (beyond,), wider = yield from gradient(fit.coefficients + correction * _CLEAR / errors, _FOR_CHECK)
        both = (here / sd**2 + beyond / wider**2) / math.hypot(1 / sd, 1 / wider)  # in sds of its noise
        turns = here @ beyond < -wider * np.linalg.norm(here)  # by more than an sd of the noise
        shows = both @ both > chdtri(size, _BY_CHANCE) and not turns
        # Under a true formula, sampling seldom moves a coefficient by a whole standard error.
        if not (fit.is_sound and shows and errors > 1):
            return fit
        if np.linalg.norm(move) > (residual_clip if self.family.is_least_squares else _LONGEST_MOVE):
            return fit._replace(is_sound=False)
        covariance = fit.covariance + _BEYOND**2 * np.outer(correction, correction)
        return fit._replace(
            coefficients=fit.coefficients + correction, covariance=covariance, bias_correction=correction
        )

    def _whitened(self, basis: Floats) -> Floats:
        """Return the rows in the basis. BLAS would round a row by its place, and so let one row change
        another.
        """
        return np.array([matvec(self.matrix, axis) for axis in basis.T]).T

    def _step(self, coefficients: Floats, basis: Floats, shares: Shares) -> Program[_NewtonStep]:
        size, query, is_last = len(basis), coefficients.tobytes() + basis.tobytes(), shares == STEPS[-1]
        whitened, linear = self._whitened(basis), self.family.is_least_squares
        _, residuals, curvatures = self.family.terms(matvec(self.matrix, coefficients), self.y)
        lengths = np.linalg.norm(whitened, axis=1)
        # Their squares are the rows' parts in the Hessian.
        hessian_norms = lengths * np.sqrt(curvatures / self.typical)
        sizes = [hessian_norms, np.abs(residuals)] if linear else [hessian_norms]
        counts = yield from all_of(
            [self._noisy_histogram(each, shares.limits / len(sizes), query) for each in sizes]
        )
        clip_norm = hessian_clip = self._clipping_limit(counts[0], size)
        residual_clip, spread = 1.0, math.sqrt(_LIMITS**2 @ counts[1] if linear else self.rows * self.typical)
        if self.cuts_residuals and counts[1].any():
            residual_clip = _BEYOND * float(_LIMITS[counts[1] > 0].max())
        if self.cuts_residuals and shares.tails:
            residual_clip = max(
                residual_clip, (yield from self._longer_tail(residuals, counts[1], shares.tails, query))
            )
            shares = shares._replace(gradient=shares.gradient - shares.tails)
        if not linear:  # the larger residual of the two outcomes, so that no weight depends on the outcome
            lengths = lengths * np.maximum(np.abs(residuals), 1 - np.abs(residuals))
            clip_norm *= _LARGEST_RESIDUAL

        # Weights move the fit from the exact one, so limits are never tighter than the noise calls for.
        clip_norm = max(
            clip_norm, math.sqrt(2 * _SLIGHT) * spread / (self._sd(shares.gradient) * residual_clip)
        )
        hessian_clip = max(
            hessian_clip, math.sqrt(_SLIGHT * self.rows / self._sd(shares.hessian) / math.sqrt(2 * size))
        )

        weights = np.minimum(1, np.minimum(clip_norm / lengths, (hessian_clip / hessian_norms) ** 2))
        gradient_factors = (
            weights * np.clip(residuals, -residual_clip, residual_clip) / (clip_norm * residual_clip)
        )
        unit = self.typical * hessian_clip**2
        hessian_factors = weights * curvatures / unit
        left, right = np.triu_indices(size)
        evenly = np.where(left == right, 1, math.sqrt(2))  # so that a vector's length is its matrix's norm

        def products(at: slice) -> Floats:
            found: Floats = (
                whitened[at][:, left] * whitened[at][:, right] * evenly * hessian_factors[at, None]
            )
            return found

        gradient, hessian = yield from all_of(
            [
                self._sum(lambda at: whitened[at] * gradient_factors[at, None], size, shares.gradient, query),
                self._sum(products, left.size, shares.hessian, query),
            ]
        )
        fit, next_basis = self._solve(
            coefficients,
            basis,
            Noisy(gradient.sums[0] * clip_norm * residual_clip, gradient.sd * clip_norm * residual_clip),
            Noisy(symmetric(hessian.sums[0] / evenly, size) * unit, hessian.sd * unit),
            is_last,
        )
        return _NewtonStep(fit._replace(residual_clip=residual_clip), next_basis, weights, clip_norm)

    def _solve(
        self, coefficients: Floats, basis: Floats, gradient: Noisy, hessian: Noisy, is_last: bool
    ) -> tuple[NoisyFit, Floats]:
        """Take Newton's step, and find the basis that whitens this Hessian. It uses no site's rows."""
        size, information, linear = len(basis), self.rows * self.typical, self.family.is_least_squares
        values, axes = np.linalg.eigh(hessian.sums)
        hessian_noise = hessian.sd * math.sqrt(2 * size)  # about the norm of the Hessian's noise
        is_sound = bool(values[0] > _CLEAR * hessian_noise)
        inverse = axes / np.maximum(values, hessian_noise) @ axes.T
        move = -inverse @ gradient.sums
        if not (is_last and is_sound):  # James and Stein's shrinkage, so that noise does not lead the fit
            move *= 1 - size / max(float(np.square(gradient.sums / gradient.sd).sum()), size)
        if not linear and (length := float(np.linalg.norm(move))) > _LONGEST_MOVE:
            move, is_sound = move * _LONGEST_MOVE / length, False
        # The gradient's noise, and the Hessian's over the move.
        error = inverse @ inverse * (gradient.sd**2 + hessian.sd**2 * (move @ move))
        if not linear:
            # A step stops short by about its length squared, and noise can make a long one look short.
            due = np.outer(move, move) + error
            error = error + _REMAINDER**2 * due * due.trace()
            is_sound &= self._sd(STEPS[-1].gradient) * size / information < _LONGEST_NOISE
        # A direction that is lost in the Hessian's noise is not thereby a steep one.
        values = np.where(values > hessian_noise, values, min(hessian_noise, information))
        noise, next_basis = basis @ error @ basis.T, basis @ (axes * np.sqrt(information / values) @ axes.T)
        return NoisyFit(coefficients + basis @ move, noise, noise.diagonal(), is_sound), next_basis

    def _longer_tail(self, residuals: Floats, counts: Floats, share: float, query: bytes) -> Program[float]:
        """Return a residual clip well beyond any size at which one sign prevails. Even tails bias nothing."""
        places = _place(_OCTAVES, np.abs(residuals))
        signs, shape = np.sign(residuals)[:, None], (_OCTAVES.size, 1)
        sums, sd = yield from self.mechanism.sum(
            places.size, lambda at: (places[at], signs[at]), shape, self.budget * share, query
        )
        rows = np.bincount(_place(_OCTAVES, _LIMITS), counts)
        are_lopsided = np.abs(sums[:, 0]) > np.maximum(_by_chance(2 * _OCTAVES.size) * sd, _PREVAILS * rows)
        return min(_BEYOND_LOPSIDED * float(_OCTAVES[are_lopsided].max(initial=0)), 1)

    def _sd(self, share: float) -> float:
        return self.mechanism.pooled_scale / math.sqrt(self.budget * share)

    def _noisy_histogram(self, sizes: Floats, share: float, query: bytes) -> Program[Floats]:
        """Count the rows that come up to each limit, as far as that shows through the noise."""
        places = _place(_LIMITS, sizes)
        counts, sd = yield from self.mechanism.count(places, _LIMITS.size, self.budget * share, query)
        return np.where(counts > _by_chance(2 * len(STEPS) * _LIMITS.size) * sd, counts, 0)

    def _clipping_limit(self, counts: Floats, size: int) -> float:
        """Return the least limit that cuts little from the rows' squares, and is at least their mean,
        `size`.

        Often only the commonest rows show through the noise. A limit that fits just those would take the
        weight from a smaller group, and more at each step.
        """
        cut = np.maximum(_LIMITS**2 - _LIMITS[:, None] ** 2, 0) @ counts
        at = max((cut <= _LOST * self.rows).argmax(), counts.argmax())
        return max(float(_LIMITS[at]), math.sqrt(size))

    def _sum(
        self, vectors: Callable[[slice], Floats], width: int, share: float, query: bytes
    ) -> Program[Noisy]:
        cells = np.zeros(self.y.size, int)
        return self.mechanism.sum(
            cells.size, lambda at: (cells[at], vectors(at)), (1, width), self.budget * share, query
        )


def _place(limits: Floats, sizes: Floats) -> NDArray[np.intp]:
    return np.minimum(limits.searchsorted(sizes), limits.size - 1)


def _by_chance(tries: int) -> float:
    """Return the sds of noise that one of so many tries exceeds by chance."""
    return NormalDist().inv_cdf(1 - _BY_CHANCE / tries)
