"""A random intercept for groups that lie within sites, so that the likelihood is a sum over sites.

Both fits begin at the model without it, which has also ruled out collinearity and separation.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prftps.core.averaging import Outcome, Program, Request
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.solvers.algebra import cholesky, dot, invert, matmul, matvec, symmetric, upper_half
from prftps.solvers.problem import SHORT, digest, make_fit, no_penalty
from prftps.solvers.status import FitStatus
from prftps_studies.fitting.coordinates import exact_sums
from prftps_studies.fitting.fit import Solution
from prftps_studies.fitting.glm import GlmFamily
from prftps_studies.fitting.groups import Groups
from prftps_studies.fitting.result import ModelExtras
from prftps_studies.fitting.retreats import Screened
from prftps_studies.fitting.second_stage import SECOND_STAGE
from prftps_studies.fitting.uncertainty import Estimate, changes, gaussian_likelihood, pooled_deviance

POINTS = 21  # of adaptive Gauss-Hermite quadrature
_QUADRATURE_ERROR = 1e-6  # of the objective; smaller changes are judged by the gradient
_FIRST_SD = 0.5  # on the scale of log odds or log rates
_MODE_STEPS, _AT_MODE = 200, 1e-10  # Newton's, to a group's mode, and the length of the last
_WIDENING = 16.0  # of the ratio of variances, in the search for a bracket
_SMALLEST, _LARGEST = 2.0**-12, 2.0**40  # ratios; below the first, zero is tried
_SETTLED = 1e-9  # of the ratio
_MAX_TRIALS = 100  # ratios; about ten are usual
_SINGULAR = 1e-4  # as in lme4: a groups' sd below this, in residual sds or on the link's scale, is zero


def fit_mixed(fixed: Solution, groups: Groups) -> Program[Estimate]:
    own, is_linear = np.array([groups.sizes.size], float), fixed.problem.model.family.is_least_squares
    (count,) = map(int, (yield from exact_sums(Request(own.copy, about="the count of groups"))))
    if count < 2 or (is_linear and count == fixed.problem.scaling.rows):
        raise InputError("a random intercept needs at least two groups, and some with more than one row")
    found = yield from (_fit_reml if is_linear else _fit_quadrature)(fixed, groups)
    singular = found.extras["group_sd"] < _SINGULAR * found.extras.get("residual_sd", 1.0)
    group_sd = 0.0 if singular else found.extras["group_sd"]
    return found._replace(
        extras={**found.extras, "group_sd": group_sd, "singular": singular, "groups": count}
    )


class _Profile(NamedTuple):
    """REML at one ratio of the groups' variance to the rows', with all else at its best."""

    ratio: float
    slope: float
    shift: Floats  # of the unknowns
    root: Floats  # of the inverse of X' V^-1 X
    squares: float
    log_sizes: float


def _fit_reml(fixed: Solution, groups: Groups) -> Program[Estimate]:
    problem, size = fixed.problem, fixed.unknowns.size
    columns, scaling, freedom = problem.objective.columns, problem.scaling, problem.scaling.rows - size
    y = (problem.response.y - problem.response.offset - scaling.y_centre) / scaling.y_scale
    rows = np.column_stack([columns.turned(columns.matrix), y - columns.predictor(fixed.unknowns)])
    means = groups.sums(rows) / groups.sizes[:, None]
    within = rows - means[groups.of_row]

    def profile(ratio: float) -> Program[_Profile]:
        weights = groups.sizes / (1 + ratio * groups.sizes)
        products = within.T @ within + means.T * weights @ means, means.T * weights**2 @ means
        sums = [weights.sum(), np.log1p(ratio * groups.sizes).sum()]
        own = np.concatenate([sums, *map(upper_half, products)])
        about = "sums of products of groups' means, at candidate values of the variance"
        request = Request(lambda: own, digest(np.array([ratio])), own.size <= SHORT, 1, about=about)
        pooled = (yield request).checked()
        level, fall = (symmetric(half, size + 1) for half in np.split(pooled[2:], 2))
        if (factor := cholesky(level)) is None or not freedom:
            raise InputError("the rows do not vary within their groups, beyond what the model explains")
        root = invert(factor[:-1, :-1])
        shift, squares = matvec(root, factor[:-1, -1]), float(factor[-1, -1]) ** 2
        left = np.append(-shift, 1)
        traced = dot(matmul(fall[:-1, :-1], root).ravel(), root.ravel())
        slope = pooled[0] - traced - freedom * dot(left, matvec(fall, left)) / squares
        return _Profile(ratio, float(slope), shift, root, squares, float(pooled[1]))

    best, trials, settled = yield from _root_of_slope(profile)
    variance, root = best.squares / freedom, changes(fixed, best.root)
    # In the user's units, whose determinant the restricted likelihood depends on. Both maps are triangular.
    log_root = float(np.log(np.abs(root.diagonal() / scaling.y_scale)).sum())
    likelihood = gaussian_likelihood(best.squares * scaling.y_scale**2, freedom)
    likelihood = likelihood - best.log_sizes / 2 + log_root
    sd = math.sqrt(variance) * scaling.y_scale
    status = FitStatus.CONVERGED if settled else FitStatus.OUT_OF_ITERATIONS
    fit = make_fit(status, problem.coefficients(fixed.unknowns + best.shift), trials)
    covariance = matmul(root, root.T) * variance if settled else None
    extras: ModelExtras = {"group_sd": sd * math.sqrt(best.ratio), "residual_sd": sd}
    return Estimate(fit, -2 * likelihood, likelihood, covariance, extras=extras)


def _root_of_slope(profile: Callable[[float], Program[_Profile]]) -> Program[tuple[_Profile, int, bool]]:
    """Find the variance ratio at which REML's slope is zero, by bracketing and false position.

    Return its profile, the number of ratios tried, and whether the search settled.
    """
    low = high = yield from profile(1.0)
    trials, weights = 1, [1.0, 1.0]
    while (high.slope < 0 and high.ratio < _LARGEST) or (low.slope > 0 and low.ratio):
        if high.slope < 0:
            low, high = high, (yield from profile(high.ratio * _WIDENING))
        else:
            high, low = low, (yield from profile(low.ratio / _WIDENING if low.ratio > _SMALLEST else 0.0))
        trials += 1
    best, settled = (low, True) if low.slope >= 0 else (high, False)
    while not settled and high.slope >= 0 and trials < _MAX_TRIALS:
        # False position in its Illinois form, on a slope that is made nearly linear.
        left = weights[0] * low.slope * (low.ratio + high.ratio) ** 2
        right = weights[1] * high.slope * (2 * high.ratio) ** 2
        last, best = best, (yield from profile((low.ratio * right - high.ratio * left) / (right - left)))
        moved = int(best.slope >= 0)
        weights[moved] = 1.0
        if (last.slope >= 0) == moved:
            weights[1 - moved] /= 2
        low, high = (low, best) if moved else (best, high)
        trials, settled = trials + 1, abs(best.ratio - last.ratio) <= _SETTLED * best.ratio
    return best, trials, settled


def _fit_quadrature(fixed: Solution, groups: Groups) -> Program[Estimate]:
    problem, size = fixed.problem, fixed.unknowns.size
    objective, response, unit = problem.objective, problem.response, problem.scaling.unit
    family, matrix = problem.model.family, objective.columns.turned(objective.columns.matrix)
    assert isinstance(family, GlmFamily)
    nodes, masses = np.polynomial.hermite_e.hermegauss(POINTS)

    def terms(predictor: Floats, effects: Floats) -> list[Floats]:
        parts = family.terms(predictor + effects[groups.of_row], response.y)
        return [response.weights * part for part in parts]

    def modes(predictor: Floats, sd: float) -> tuple[Floats, Floats]:
        """Return the mode and the width of each group's standard normal effect."""
        z = np.zeros(groups.sizes.size)
        for _ in range(_MODE_STEPS):
            _, first, second = map(groups.sums, terms(predictor, sd * z))
            step = (sd * first + z) / (curvature := sd * sd * second + 1)
            if not np.abs(step).max(initial=0) > _AT_MODE:
                return z, curvature**-0.5
            length = np.abs(sd * step) + _AT_MODE
            z = z - step * np.log1p(length) / length  # which never overshoots, in these families
        return z * np.nan, z

    def sums(x: Floats, hessian: bool) -> Floats:
        """Return the value and derivatives, by Louis's identity. The last unknown is the groups' sd."""
        predictor, sd = matrix @ x[:-1] + response.offset, float(x[-1])
        centres, widths = modes(predictor, sd)
        effects = centres + widths * nodes[:, None]
        logs = np.array([-groups.sums(terms(predictor, sd * z)[0]) / 2 - z * z / 2 for z in effects])
        logs += (np.log(masses / masses.sum()) + nodes**2 / 2)[:, None] + np.log(widths)
        total = np.logaddexp.reduce(logs)
        mean = np.zeros((centres.size, size + 1))
        curvature = np.zeros((size + 1,) * 2)
        moments = np.zeros((3, len(matrix)))
        for z, chances in zip(effects, np.exp(logs - total), strict=True):
            is_possible = chances[groups.of_row] > 0  # elsewhere, the terms may have overflowed
            _, first, second = (np.where(is_possible, part, 0) for part in terms(predictor, sd * z))
            scores = np.column_stack([groups.sums(matrix * first[:, None]), z * groups.sums(first)])
            mean += chances[:, None] * scores
            curvature -= scores.T * chances @ scores
            moments += second * np.array([chances, chances * z, chances * z * z])[:, groups.of_row]
        across = moments[1] @ matrix
        curvature += np.block([[matrix.T * moments[0] @ matrix, across[:, None]], [across, moments[2].sum()]])
        curvature += mean.T @ mean
        return np.concatenate([[-total.sum()], mean.sum(axis=0), upper_half(curvature)]) / unit

    def screen(request: Request, x: Floats) -> Program[Outcome]:
        return objective.screen(request, x[:-1])

    constant = (yield from pooled_deviance(fixed, True))[1]
    x, noise = np.append(fixed.unknowns, _FIRST_SD), _QUADRATURE_ERROR
    pooled = Screened(
        sums, no_penalty(x.size), has_hessian=True, standardised=True, screen=screen, noise=noise
    )
    fit, point = yield from objective.retreats.descend(pooled, x, SECOND_STAGE)
    covariance = None
    if fit.converged and point.hessian is not None and (factor := cholesky(point.hessian)) is not None:
        root = changes(fixed, invert(factor)[:-1])
        covariance = matmul(root, root.T) / unit
    likelihood = constant - point.value * unit
    extras: ModelExtras = {"group_sd": abs(float(fit.x[-1]))}
    fit = replace(fit, x=problem.coefficients(fit.x[:-1]))
    return Estimate(fit, -2 * likelihood, likelihood, covariance, extras=extras)
