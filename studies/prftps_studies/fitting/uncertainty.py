"""The last pooled sums of a fit: its deviance, and the covariance of its coefficients."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.solvers.algebra import cholesky, invert, matmul, symmetric, upper_half
from prftps.solvers.problem import SHORT, Fit
from prftps_studies.fitting.fit import Solution
from prftps_studies.fitting.groups import Groups
from prftps_studies.fitting.result import ModelExtras
from prftps_studies.guard.rules import HEAVY, HEAVY_SQUARES, Guard
from prftps_studies.guard.weights import Load, check_weights, loads_of

_LARGE_RESIDUAL = (
    "one row or cluster at some site has so large a residual that robust errors would show it",
    "Have the sites look for an outlier in the outcome, take its logarithm, or use model-based errors",
)


class Estimate(NamedTuple):
    fit: Fit
    deviance: float | None
    log_likelihood: float | None
    covariance: Floats | None = None
    freedom: int | None = None  # of Student's t, if that applies
    extras: ModelExtras = {}  # noqa: RUF012
    variances_only: bool = False  # the covariance has zeros for what was withheld
    auxiliary_errors: Floats | None = None  # of what the family reports beside the coefficients


def estimate(
    solution: Solution, guard: Guard, clusters: Groups | None, with_likelihood: bool, has_small_pair: bool
) -> Program[Estimate]:
    """Pool the deviance and the covariance at a solution."""
    fit, problem, unknowns, hessian, _ = solution
    model, scaling = problem.model, problem.scaling
    deviance, constant = yield from pooled_deviance(solution, with_likelihood)
    log_likelihood = None if deviance is None else constant - deviance / 2
    freedom = scaling.rows - len(model.names) if model.family.is_least_squares else None
    if freedom is not None:
        log_likelihood = gaussian_likelihood(deviance, scaling.rows) + constant if deviance else None
    found = Estimate(fit, deviance, log_likelihood)

    has_errors = fit.converged and problem.has_inference and freedom != 0
    factor = cholesky(hessian) if has_errors and hessian is not None else None
    if factor is not None and deviance is not None:
        root = changes(solution, inverse := invert(factor))
        if model.is_robust:
            bread = matmul(root, inverse.T)
            found = yield from _with_sandwich(found, solution, guard, clusters, bread, has_small_pair)
        else:
            # As root root', so that no variance is a difference of large numbers.
            covariance = matmul(root, root.T) * ((deviance / freedom if freedom else 1.0) / scaling.unit)
            found = found._replace(covariance=covariance, freedom=freedom)
    if (whole := found.covariance) is not None and len(whole) > (size := unknowns.size):
        auxiliary_errors = np.sqrt(whole.diagonal()[size:])
        found = found._replace(covariance=whole[:size, :size], auxiliary_errors=auxiliary_errors)
    return found


def changes(solution: Solution, of_unknowns: Floats) -> Floats:
    """Map changes of the unknowns to those of the coefficients, above any reported auxiliary parameters."""
    problem, (own, auxiliary) = solution.problem, np.split(of_unknowns, [solution.unknowns.size])
    basis = problem.objective.columns.basis
    found = problem.scaling.changes(own if basis is None else matmul(basis, own))
    return (
        np.vstack([found, problem.model.family.reported_auxiliary(found, auxiliary)])
        if auxiliary.size
        else found
    )


def gaussian_likelihood(squares: float, rows: int) -> float:
    return -rows / 2 * (math.log(2 * math.pi * squares / rows) + 1)


def pooled_deviance(solution: Solution, with_constant: bool) -> Program[tuple[float | None, float]]:
    """Return the pooled deviance, and the part of the log-likelihood that no coefficient changes."""
    model, response, objective = solution.problem.model, solution.problem.response, solution.problem.objective

    def own() -> Floats:
        constant = model.family.log_likelihood_constant(response, model) if with_constant else 0.0
        return np.array([objective.sums(solution.unknowns, False)[0], constant])

    # Exact, because the deviance of a close fit would keep few digits on the grid.
    request = Request(own, b"deviance", exact=True, divisor=1, about="the deviance")
    outcome = yield from objective.screen(request, solution.unknowns)
    if outcome.problem:
        return None, 0.0
    # A model of the hazard has -2 log-likelihood, which small weights or units of time make negative.
    least = -math.inf if model.family.has_baseline_hazard else 0.0
    return max(least, 2 * float(outcome.mean[0]) * solution.problem.scaling.unit), float(outcome.mean[1])


def _with_sandwich(
    found: Estimate, solution: Solution, guard: Guard, clusters: Groups | None, bread: Floats, is_thin: bool
) -> Program[Estimate]:
    """Add the sandwich covariance, by pooling each row's or cluster's score times itself.

    For a pair of levels, those are the squared residuals of the people who have both. So where a pair is
    thin, only what the bread makes of each coefficient's variance is pooled.
    """
    objective, rows = solution.problem.objective, solution.problem.scaling.rows
    scores, residuals = objective.likelihood.scores(objective.columns, solution.unknowns)
    if clusters is not None:
        scores = clusters.sums(scores)

    def loads() -> Iterator[Load]:
        if clusters is None:
            yield from loads_of(2 * np.log2(np.abs(residuals) * rows), objective.classes, HEAVY_SQUARES)
        else:
            yield Load(np.log2(np.square(scores * rows).sum(axis=1)), HEAVY + HEAVY_SQUARES)

    products = np.square(scores @ bread.T).sum(axis=0) if is_thin else upper_half(scores.T @ scores)
    own, about = np.append(len(scores), products * rows), "sums of products of residuals and columns"
    request = Request(lambda: own, b"scores", own.size <= SHORT, 1, about=about)
    pooled = (yield from check_weights(guard, request, loads, why=_LARGE_RESIDUAL)).checked()
    count, meat = int(pooled[0]), pooled[1:] / rows
    covariance = np.diag(meat) if is_thin else matmul(matmul(bread, symmetric(meat, len(bread.T))), bread.T)
    found = found._replace(extras={} if clusters is None else {"clusters": count}, variances_only=is_thin)
    # The scores sum to zero, so one cluster would give errors of zero.
    return found._replace(covariance=covariance) if count > 1 else found
