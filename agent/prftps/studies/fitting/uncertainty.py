"""The last pooled sums of a fit: its deviance, and the covariance of its coefficients."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.solvers.algebra import cholesky, invert, matmul, symmetric, upper_half
from prftps.solvers.problem import SHORT, Fit
from prftps.studies.fitting.fit import Solution
from prftps.studies.guard.votes import HEAVY, Guard, Load

_SQUARED = 2  # more powers of two are allowed among squared residuals, which scatter more than weights do


class Estimate(NamedTuple):
    fit: Fit
    deviance: float | None
    log_likelihood: float | None
    covariance: Floats | None = None
    freedom: int | None = None  # of Student's t, if that applies
    more: dict[str, float] = {}  # noqa: RUF012


def estimate(
    solution: Solution, guard: Guard, clusters: Floats | None, with_likelihood: bool
) -> Program[Estimate]:
    fit, problem, _, hessian = solution
    model, scaling = problem.model, problem.scaling
    deviance, constant = yield from pooled_deviance(solution, with_likelihood)
    log_likelihood = None if deviance is None else constant - deviance / 2
    freedom = scaling.rows - len(model.names) if model.family.is_least_squares else None
    if freedom is not None:
        log_likelihood = gaussian_likelihood(deviance, scaling.rows) + constant if deviance else None
    found = Estimate(fit, deviance, log_likelihood)
    if not fit.converged or deviance is None or not problem.has_inference or freedom == 0:
        return found
    assert hessian is not None
    if (factor := cholesky(hessian)) is None:
        return found
    root = changes(solution, inverse := invert(factor))
    if not model.is_robust:
        # As root root', so that no variance is a difference of large numbers.
        covariance = matmul(root, root.T) * ((deviance / freedom if freedom else 1.0) / scaling.unit)
        return found._replace(covariance=covariance, freedom=freedom)
    meat, count = yield from _pooled_scores(solution, guard, clusters)
    bread = matmul(root, inverse.T)
    found = found._replace(more={} if clusters is None else {"clusters": count})
    # The scores sum to zero, so one cluster would give errors of zero.
    return found._replace(covariance=matmul(matmul(bread, meat), bread.T)) if count > 1 else found


def changes(solution: Solution, of_unknowns: Floats) -> Floats:
    basis = solution.problem.objective.columns.basis
    return solution.problem.scaling.changes(of_unknowns if basis is None else matmul(basis, of_unknowns))


def gaussian_likelihood(squares: float, rows: int) -> float:
    return -rows / 2 * (math.log(2 * math.pi * squares / rows) + 1)


def pooled_deviance(solution: Solution, with_constant: bool) -> Program[tuple[float | None, float]]:
    """Also the part of the log-likelihood that no coefficient changes."""
    model, response, objective = solution.problem.model, solution.problem.response, solution.problem.objective

    def own() -> Floats:
        constant = model.family.constant(response, model) if with_constant else 0.0
        return np.array([objective.sums(solution.unknowns, False)[0], constant])

    # Exact, because the deviance of a close fit would keep few digits on the grid.
    outcome = yield from objective.screen(
        Request(own, b"deviance", True, 1, about="the deviance"), solution.unknowns
    )
    if outcome.problem:
        return None, 0.0
    return max(0.0, 2 * float(outcome.mean[0]) * solution.problem.scaling.unit), float(outcome.mean[1])


def _pooled_scores(solution: Solution, guard: Guard, clusters: Floats | None) -> Program[tuple[Floats, int]]:
    """The sum of each row's or cluster's score times itself, and how many those are."""
    objective, rows = solution.problem.objective, solution.problem.scaling.rows
    scores, residuals = objective.likelihood.scores(objective.columns, solution.unknowns)
    if clusters is not None:
        members = np.unique(clusters, return_inverse=True)[1]
        scores = np.array([np.bincount(members, column) for column in scores.T], float).T

    def loads() -> Iterator[Load]:
        if clusters is None:
            yield from objective.classes.loads(2 * np.log2(np.abs(residuals) * rows), _SQUARED)
        else:
            yield Load(np.log2(np.square(scores * rows).sum(axis=1)), HEAVY + _SQUARED)

    own = np.append(len(scores), upper_half(scores.T @ scores) * rows)
    request = Request(
        lambda: own, b"scores", own.size <= SHORT, 1, about="sums of products of residuals and columns"
    )
    reason = "one row or cluster at some site has so large a residual that robust errors would show it"
    pooled = (yield from guard.weigh(request, loads, reason=reason)).checked()
    return symmetric(pooled[1:] / rows, solution.unknowns.size), int(pooled[0])
