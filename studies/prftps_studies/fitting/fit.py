"""Fits a model: pool its scales, choose coordinates, and minimise in them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import structs

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.solvers.algebra import cholesky, damped, invert, matmul, matvec, solve, symmetric, upper_half
from prftps.solvers.convergence import Verdict
from prftps.solvers.paper import agree, confirm, prftps_gd
from prftps.solvers.problem import Fit, Penalty, Point, Pooled, Watch
from prftps.solvers.settings import DEFAULT_TOLERANCE, Solver
from prftps_studies.cohort import Cohort
from prftps_studies.computation import Setting
from prftps_studies.fitting.coordinates import Scaling, measure, penalty_of, whitening_basis
from prftps_studies.fitting.likelihood import Response
from prftps_studies.fitting.matrix import Columns, design_matrix
from prftps_studies.fitting.model import NEWTON_UP_TO, Model
from prftps_studies.fitting.objective import FLAT, Objective
from prftps_studies.fitting.result import ModelExtras
from prftps_studies.fitting.retreats import Screened
from prftps_studies.fitting.row_sets import level_counts
from prftps_studies.guard.pairs import Classes
from prftps_studies.guard.rules import Guard

_LOOSEST = 1e-6  # inference is only reported this close to the minimum
_POLISH = Solver("newton", None, 50)  # enough iterations for separation to show
_ILL_CONDITIONED = 1e-6  # a pivot below this share of its diagonal entry costs the standard errors six digits
_WIDE = 64  # columns; beyond this, a basis would double the cost of each Hessian
_WELL_CONDITIONED = 1e-3  # as the least eigenvalue of the correlations, it costs three digits at most
_DAMPING = 1e-14  # just above the Hessian's rounding


class Solution(NamedTuple):
    fit: Fit  # in the user's units
    problem: "FitProblem"
    unknowns: Floats  # the same point, before a large intercept rounds it
    hessian: Floats | None
    extras: ModelExtras = {}  # noqa: RUF012  # what a second stage found, for the result


def fit_model(
    cohort: Cohort, model: Model, setting: Setting, classes: Classes, consumes_cohort: bool = False
) -> Program[Solution]:
    """Minimise the family's likelihood. With `consumes_cohort`, the cohort's columns are freed."""
    solver, family = model.choose(setting.solver), model.family
    guard = Guard() if family.is_least_squares else setting.guard
    response, counts = Response.of(cohort, model), level_counts(cohort, model)
    matrix = design_matrix(cohort, model, consumes_cohort)
    yield from family.centre(matrix, cohort, model)
    scaling = yield from measure(matrix, response, model, counts)
    reason, remedy = family.dominance_refusal(model)

    if solver.step is not None:
        # Algorithm 2 to the letter, on the columns as they are.
        likelihood = family.likelihood(cohort, model, response, 1.0)
        overshot = reason, f"{remedy}; or leave out the solver's fixed step, which is never shortened"
        raw = Objective(likelihood, Columns(matrix), guard, classes, family, overshot)
        penalty = penalty_of(model, 2 * scaling.people / scaling.agents)
        pooled = Pooled(lambda x, _: 2 * raw.sums(x, False), penalty, screen=raw.screen)
        start = np.zeros(len(model.names)) if setting.start is None else setting.start
        fit = yield from prftps_gd(pooled, start, solver, setting.allows_unequal_starts, setting.watch)

    scaled = response.in_units(scaling.y_centre, scaling.y_scale, scaling.unit)
    likelihood = family.likelihood(cohort, model, scaled, 1 / scaling.unit)
    columns = Columns(scaling.standardised_matrix(matrix))
    objective = Objective(likelihood, columns, guard, classes, family, (reason, remedy))
    problem = FitProblem(model, scaling, response, objective, watch=setting.watch)
    if not model.penalised:
        problem = yield from problem.whitened(scaled.weights * scaling.curvature)
    return (yield from problem.solve(solver) if solver.step is None else problem.confirm(fit, solver))


@dataclass(frozen=True)
class FitProblem:
    """The standardised problem, in one choice of unknowns."""

    model: Model
    scaling: Scaling
    response: Response  # in the user's units
    objective: Objective
    gram: Floats | None = None  # of the unknowns' columns, if it was pooled
    to_unknowns: Floats | None = None  # the inverse of their first basis
    watch: Watch | None = None  # of the coefficients

    @cached_property
    def penalty(self) -> Penalty:
        return penalty_of(self.model, self.scaling.people / self.scaling.unit, self.scaling.stretch)

    @property
    def has_inference(self) -> bool:
        return self.gram is not None and self.penalty.smooth

    def whitened(self, weights: Floats) -> Program["FitProblem"]:
        columns, about = self.objective.columns, "sums of products of each two columns"
        outcome = yield Request(lambda: upper_half(columns.gram(weights)), b"gram", divisor=1, about=about)
        gram = symmetric(outcome.checked(), len(self.model.names))
        if len(gram) > _WIDE and cholesky(gram - _WELL_CONDITIONED * np.diag(gram.diagonal())) is not None:
            return replace(self, gram=gram)
        basis = whitening_basis(gram, self.model)
        if not self.penalty.smooth:
            return replace(self, gram=gram)
        return replace(self._in_basis(basis), gram=np.eye(len(gram)), to_unknowns=matmul(basis.T, gram))

    def solve(self, solver: Solver) -> Program[Solution]:
        if solver.method == "newton":
            solver = structs.replace(solver, tolerance=min(solver.tolerance, _LOOSEST))
        found = yield from self._descend(self._unknowns(self.scaling.start), solver)
        tight = found.fit.converged and solver.tolerance <= DEFAULT_TOLERANCE
        if solver.method == "newton" or self.gram is None or tight:
            return found
        # Inference needs the minimum itself, and only Newton gets far enough to see separation.
        polishing = found.problem if found.fit.converged else replace(found.problem, watch=None)
        polished = yield from polishing._descend(found.unknowns, _POLISH)
        if not found.fit.converged:
            return found
        iterations = found.fit.iterations + polished.fit.iterations
        return polished._replace(fit=replace(polished.fit, iterations=iterations))

    def confirm(self, fit: Fit, solver: Solver) -> Program[Solution]:
        """Test the end of Algorithm 2 for convergence."""
        own = self.scaling.standardised(fit.x)
        if not fit.converged:
            return Solution(fit, self._in_basis(None), own, None)
        common = own if solver.tolerance else self.scaling.standardised((yield from agree(fit.x)))
        pooled = self._pooled(solver)
        fit, verdict, _ = yield from confirm(pooled, self.penalty.clip(self._unknowns(common)), fit, solver)
        yield from self._inspect(verdict)
        return Solution(fit, self, verdict.point.x, verdict.point.hessian)

    def coefficients(self, unknowns: Floats) -> Floats:
        return self.scaling.coefficients(self.objective.columns.coefficients(unknowns))

    def show(self, unknowns: Floats) -> None:
        if self.watch:
            self.watch(self.coefficients(unknowns))

    def _pooled(self, solver: Solver) -> Screened:
        is_cheap = len(self.model.names) <= NEWTON_UP_TO
        has_hessian = self.gram is not None or solver.method == "newton" or is_cheap
        return Screened(
            self.objective.sums,
            self.penalty,
            has_hessian=has_hessian,
            standardised=True,
            screen=self.objective.screen,
        ).watched_by(self.show)

    def _unknowns(self, standardised: Floats) -> Floats:
        return standardised if self.to_unknowns is None else matvec(self.to_unknowns, standardised)

    def _in_basis(self, basis: Floats | None) -> "FitProblem":
        columns = Columns(self.objective.columns.matrix, basis)
        return replace(self, objective=replace(self.objective, columns=columns), to_unknowns=None)

    def _descend(self, unknowns: Floats, solver: Solver) -> Program[Solution]:
        """Minimise, and change the basis whenever the Hessian becomes ill-conditioned."""
        problem, done = self, 0
        for _ in range(solver.max_iterations):
            rest = structs.replace(solver, max_iterations=solver.max_iterations - done)
            fit, point = yield from problem.objective.retreats.descend(
                problem._pooled(rest), unknowns, rest, problem._inspect
            )
            unknowns, done = fit.x, done + fit.iterations
            if done == solver.max_iterations or fit.converged or not problem._is_ill_conditioned(point):
                break
            (problem, unknowns), solver = (
                problem._reconditioned(point),
                structs.replace(solver, method="newton"),
            )
        fit = replace(fit, x=problem.coefficients(unknowns), iterations=done)
        return Solution(fit, problem, unknowns, point.hessian)

    def _inspect(self, verdict: Verdict) -> Program[bool]:
        """Check for separation, and return whether the Hessian is ill-conditioned."""
        hessian = verdict.point.hessian
        if self.gram is None or hessian is None:
            return False
        if cholesky(hessian - _ILL_CONDITIONED * np.diag(hessian.diagonal()) - FLAT * self.gram) is not None:
            return False  # as nearly always: one factorisation then answers both questions
        if not self.model.family.is_least_squares:
            variance, names = self.scaling.curvature, self.model.names
            yield from self.objective.check_separation(verdict, self.gram, self.penalty, variance, names)
        return self._is_ill_conditioned(verdict.point)

    def _is_ill_conditioned(self, point: Point) -> bool:
        hessian = point.hessian
        if not self.has_inference or hessian is None or not hessian.diagonal().all():
            return False
        return solve(hessian, point.gradient, _ILL_CONDITIONED) is None

    def _reconditioned(self, point: Point) -> tuple["FitProblem", Floats]:
        """Shear the basis so that this Hessian is diagonal, which keeps the units."""
        basis = self.objective.columns.basis
        assert point.hessian is not None
        factor = cholesky(damped(point.hessian, _DAMPING))
        assert factor is not None
        shear = factor / factor.diagonal()[:, None]
        sheared = invert(shear) if basis is None else matmul(basis, invert(shear))
        return self._in_basis(sheared), matvec(shear, point.x)
