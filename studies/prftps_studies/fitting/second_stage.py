"""The second stage of a fit that has auxiliary parameters besides its coefficients, such as thresholds.

It begins at a simpler model on the same columns, which has also ruled out collinearity.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from prftps.core.averaging import Outcome, Program, Request
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.solvers.algebra import symmetric, upper_half
from prftps.solvers.descent import Inspector
from prftps.solvers.problem import no_penalty
from prftps.solvers.settings import Solver
from prftps_studies.fitting.fit import Solution
from prftps_studies.fitting.likelihood import Response
from prftps_studies.fitting.matrix import Columns
from prftps_studies.fitting.retreats import Screened
from prftps_studies.guard.weights import check_weights, loads_of

SECOND_STAGE = Solver("newton", max_iterations=100, tolerance=1e-8)  # long enough for separation to show


class JointTerms(NamedTuple):
    """The terms of minus each row's log-likelihood. Only `among` holds the rows' weights."""

    value: Floats
    first: Floats  # by the predictor
    second: Floats
    slopes: Floats  # by each auxiliary parameter, a column for each
    across: Floats  # by the predictor and each auxiliary parameter
    among: Floats  # by each two auxiliary parameters, summed over the rows


@dataclass(frozen=True)
class Joint:
    """A likelihood at given values of its auxiliary parameters. Their derivatives come last."""

    response: Response
    values: Floats

    def terms(self, predictor: Floats) -> JointTerms:
        """Return each row's value and derivatives, at a predictor that includes the offset."""
        raise NotImplementedError

    def log_weights(self, predictor: Floats) -> Iterable[Floats]:
        raise NotImplementedError

    def is_steep(self, predictor: Floats) -> bool:
        return False

    def resists(self, predictor: Floats, moves: Floats, ties: Floats, certain: float) -> bool:
        return True  # the first stage has found no separation by the coefficients alone

    def at(self, x: Floats) -> Self:
        return replace(self, values=x[-self.values.size :])

    def sums(self, columns: Columns, unknowns: Floats, hessian: bool) -> Floats:
        weights, terms = self.response.weights, self.terms(columns.predictor(unknowns) + self.response.offset)
        gradient = columns.turned((weights * terms.first) @ columns.matrix)
        parts = [np.array([weights @ terms.value]), gradient, weights @ terms.slopes]
        if hessian:
            across = columns.turned(terms.across.T * weights @ columns.matrix)
            blocks = [[columns.gram(weights * terms.second), across.T], [across, terms.among]]
            parts.append(upper_half(np.block(blocks)))
        return np.concatenate(parts)

    def scores(self, columns: Columns, unknowns: Floats) -> tuple[Floats, Floats]:
        weights, terms = self.response.weights, self.terms(columns.predictor(unknowns) + self.response.offset)
        residuals = weights * terms.first
        own = columns.turned(columns.matrix * residuals[:, None])
        return np.column_stack([own, terms.slopes * weights[:, None]]), residuals


def require_converged(first: Solution) -> None:
    if not first.fit.converged:
        raise InputError(f"the simpler model at which this fit begins has {first.fit.message}")


def fit_jointly(first: Solution, joint: Joint, inspect: Inspector | None = None) -> Program[Solution]:
    """Fit the coefficients and the auxiliary parameters together.

    The solution's unknowns are the coefficients' alone, and its Hessian is of both.
    """
    objective, size = first.problem.objective, first.unknowns.size

    def sums(x: Floats, hessian: bool) -> Floats:
        return joint.at(x).sums(objective.columns, x[:size], hessian)

    def screen(request: Request, x: Floats) -> Program[Outcome]:
        return replace(objective, likelihood=joint.at(x)).screen(request, x[:size])

    x, show = np.append(first.unknowns, joint.values), first.problem.show
    pooled = Screened(sums, no_penalty(x.size), has_hessian=True, standardised=True, screen=screen)
    pooled = pooled.watched_by(lambda x: show(x[:size]))
    fit, point = yield from objective.retreats.descend(pooled, x, SECOND_STAGE, inspect)
    problem = replace(first.problem, objective=replace(objective, likelihood=joint.at(fit.x)))
    unknowns, iterations = fit.x[:size], first.fit.iterations + fit.iterations
    fit = replace(fit, x=problem.coefficients(unknowns), iterations=iterations)
    return Solution(fit, problem, unknowns, point.hessian)


def with_expected_information(found: Solution, of_row: Callable[[Floats], Floats]) -> Program[Solution]:
    """Replace the Hessian by the expected information, on which R's errors rest.

    The two differ unless the link is the canonical one.
    """
    objective, response = found.problem.objective, found.problem.response
    predictor = objective.columns.predictor(found.unknowns) + response.offset
    weights = response.weights / found.problem.scaling.unit * of_row(predictor)
    own, about = upper_half(objective.columns.gram(weights)), "weighted sums of products of each two columns"
    request = Request(own.copy, b"expected", divisor=1, about=about)
    loads = partial(loads_of, np.log2(weights), objective.classes)
    outcome = yield from check_weights(objective.guard, request, loads, objective.uneven)
    return found._replace(hessian=symmetric(outcome.checked(), found.unknowns.size))
