"""A generalised linear model on the pooled rows."""

from dataclasses import replace
from typing import Any

import numpy as np
from msgspec import structs

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.plan import DEFAULT_TOLERANCE, Regression, Solver
from prftps.solvers.algebra import largest, matvec, solve, symmetric
from prftps.solvers.descent import descend
from prftps.solvers.paper import agree, prftps_gd
from prftps.solvers.problem import Fit, Point, Pooled
from prftps.tasks import inference
from prftps.tasks.design import Design
from prftps.tasks.scaling import Scaling, measure, penalty_of

_LOOSEST = 1e-6  # inference is only reported this close to the minimum


def regress(
    design: Design, task: Regression, solver: Solver, start: Floats | None = None
) -> Program[dict[str, Any]]:
    names = task.coefficients
    scaling = yield from measure(design, task)
    if solver.step is None:
        model = yield from _Model.build(design, task, scaling)
        fit, point = yield from model.solve(solver)
    else:
        # Algorithm 2 to the letter, on the columns as they are.
        pooled = Pooled(
            lambda x, _: 2 * design.sums(x, False), penalty_of(task, 2 * scaling.rows / scaling.agents)
        )
        fit = yield from prftps_gd(pooled, np.zeros(len(names)) if start is None else start, solver)
        model = yield from _Model.build(design, task, scaling)
        fit, point = yield from model.confirm(fit, solver)
    return (yield from model.report(fit, point))


class _Model:
    """The standardised problem. Without penalty or bounds, its coordinates are whitened as well."""

    def __init__(self, design: Design, task: Regression, scaling: Scaling, gram: Floats | None) -> None:
        self._design, self._task, self._scaling, self._gram = design, task, scaling, gram
        self._pooled = Pooled(design.sums, scaling.penalty(task), standardised=True)
        self._to_solver = np.empty(0)
        if gram is not None:
            basis = inference.whitening_basis(gram, task.coefficients)
            if self._pooled.penalty.smooth:
                design.basis, self._gram = basis, np.eye(len(gram))
                self._to_solver = np.array([matvec(gram, column) for column in basis.T])

    @classmethod
    def build(cls, design: Design, task: Regression, scaling: Scaling) -> Program["_Model"]:
        design, gram = scaling.standardise(design), None
        if not task.penalised:
            outcome = yield Request(lambda: design.gram(scaling.curvature), b"gram", divisor=1)
            gram = symmetric(outcome.checked(), len(scaling.scales))
        return cls(design, task, scaling, gram)

    def solve(self, solver: Solver) -> Program[tuple[Fit, Point | None]]:
        start = self._whiten(self._scaling.start)
        method = solver.method
        tolerance = min(solver.tolerance, _LOOSEST) if method == "newton" else solver.tolerance
        chosen = structs.replace(solver, tolerance=tolerance)
        fit, point = yield from descend(self._pooled, start, chosen, self._inspect)
        if method != "newton" and self._gram is not None:
            # Standard errors need the Hessian anyway, and only Newton gets far enough to see separation.
            polish, point = yield from descend(self._pooled, fit.x, Solver("newton", None, 50), self._inspect)
            if fit.converged:
                fit = replace(polish, iterations=fit.iterations + polish.iterations)
        return replace(fit, x=self._scaling.to_user(self._design.coefficients(fit.x))), point

    def confirm(self, fit: Fit, solver: Solver) -> Program[tuple[Fit, Point | None]]:
        """A fixed step can crawl on badly scaled columns. Newton's step shows whether it has arrived."""
        if not fit.converged or self._design.basis is None:
            return fit, None
        x = fit.x if solver.tolerance else (yield from agree(fit.x))
        point = yield from self._pooled.first(self._whiten(self._scaling.from_user(x)), True)
        self._inspect(point)
        step = None if point.hessian is None else solve(point.hessian, point.gradient)
        allowed = max(_LOOSEST, solver.tolerance / DEFAULT_TOLERANCE * 1e-8) * max(1.0, largest(point.x))
        if step is None or largest(step) > allowed:
            message = "not converged: a fixed step crawls on columns of such different scales. Leave it out"
            return replace(fit, converged=False, message=message), None
        return fit, point

    def report(self, fit: Fit, point: Point | None) -> Program[dict[str, Any]]:
        task, scaling, design, names = self._task, self._scaling, self._design, self._task.coefficients
        plain = replace(design, basis=None)
        # Exact, because the deviance of a close fit would keep few digits on the grid.
        outcome = yield Request(lambda: plain.sums(scaling.from_user(fit.x), False)[:1], b"deviance", True, 1)
        deviance = None if outcome.problem else max(0.0, 2 * float(outcome.mean[0]) * scaling.unit)
        result = {
            "family": task.family,
            "converged": fit.converged,
            "message": fit.message,
            "iterations": fit.iterations,
            "rows": scaling.rows,
            "rows_dropped_here": design.dropped,
            "deviance": deviance,
            "coefficients": dict(zip(names, (fit.x + 0.0).tolist(), strict=True)),
            "standard_errors": None,
        }
        freedom = scaling.rows - len(names) if task.family == "gaussian" else None
        if not fit.converged or point is None or deviance is None or design.basis is None or freedom == 0:
            return result
        assert point.hessian is not None
        errors = inference.standard_errors(
            point.hessian, design.basis, scaling, deviance / freedom if freedom else 1.0
        )
        return result if errors is None else result | inference.tests(names, fit.x, errors, freedom)

    def _whiten(self, x: Floats) -> Floats:
        return x if self._design.basis is None else matvec(self._to_solver, x)

    def _inspect(self, point: Point) -> None:
        if self._gram is not None and point.hessian is not None and self._task.family != "gaussian":
            inference.check_separation(
                point, self._gram, self._design, self._pooled.penalty, self._task.coefficients
            )
