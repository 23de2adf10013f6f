"""A job as the optimisers see it: each agent's function and start, and the answer."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import methodcaller
from typing import Any

import numpy as np
from msgspec import structs
from scipy.sparse.linalg import LinearOperator, minres

from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.plan import Protocol
from prftps.site.inputs import Site
from prftps.site.objective import load_objective
from prftps.solvers.settings import Solver
from prftps.tasks.custom import Custom
from prftps_coordinator.job import Job, Testbed
from prftps_lab.simulation import Part, play
from prftps_studies.cohort import Cohort
from prftps_studies.fitting.glm import Glm, GlmFamily
from prftps_studies.fitting.likelihood import Response
from prftps_studies.fitting.matrix import Columns, design_matrix
from prftps_studies.protections import RowProtection
from prftps_studies.tasks.regression import Regression

_NUDGE = 1e-8  # for differences of gradients: the root of float64's precision
_POWER_STEPS = 30  # the curvature only centres a search over a factor of 4,000
_NEWTON_STEPS = 2  # each gains about eight digits


class Deviance:
    """One site's deviance, with its share of the L2 penalty."""

    def __init__(self, job: Job, name: str, ridge: Floats) -> None:
        assert isinstance(job.plan.task, Regression)
        model, rows = job.plan.task.model, _rows(job, name)
        assert isinstance(model.family, GlmFamily)
        self.glm = Glm(model.family, Response.of(rows, model))
        self.columns, self._ridge = Columns(design_matrix(rows, model)), ridge

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        sums = 2 * self.glm.sums(self.columns, x, False)
        return sums[0] + self._ridge @ x**2 / 2, sums[1:] + self._ridge * x

    def gradient(self, x: Floats) -> Floats:
        """Return the gradient at one point, or at each row."""
        matrix, response = self.columns.matrix, self.glm.response
        _, first, _ = self.glm.family.terms(x @ matrix.T + response.offset, response.y)
        return 2 * (response.weights * first) @ matrix + self._ridge * x


class OwnFunction:
    """One site's custom objective, with the L2 penalty."""

    def __init__(self, job: Job, name: str, ridge: Floats, objective: str) -> None:
        self._function, self._ridge = load_objective(objective), ridge
        has_rows = bool(job.plan.task.columns)
        self._rows = [np.column_stack(list(_rows(job, name).columns.values()))] if has_rows else []

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """Return the value and the gradient, which are NaN where a step was too large."""
        if np.isfinite(x).all():
            with suppress(ArithmeticError):
                value, slope, *_ = self._function(x.copy(), *self._rows)
                return float(np.squeeze(value) + self._ridge @ x**2 / 2), np.ravel(slope) + self._ridge * x
        return np.nan, x * np.nan

    def gradient(self, x: Floats) -> Floats:
        """Return the gradient at one point, or at each row."""
        return np.reshape([self(row)[1] for row in np.atleast_2d(x)], x.shape)


Local = Deviance | OwnFunction


def local_function(job: Job, name: str, ridge: Floats, objective: str | None) -> Local:
    """Make an agent's own function, from that agent's data alone."""
    return OwnFunction(job, name, ridge, objective) if objective else Deviance(job, name, ridge)


@dataclass(frozen=True)
class Benchmark:
    """Minimise the mean of the agents' functions."""

    job: Job
    objective: str | None
    ridge: Floats
    functions: dict[str, Local]
    starts: dict[str, Floats]
    optimum: Floats

    @classmethod
    def of(cls, job: Job, objective: str | None = None) -> "Benchmark":
        task = job.plan.task
        if not isinstance(task, Regression | Custom) or task.l1 or _is_bounded(task):
            raise InputError(
                "the baselines need a smooth problem: give a regression or custom job without l1 or bounds"
            )
        if isinstance(task, Regression) and (family := task.model.family).is_two_stage:
            raise InputError(f"the baselines cannot fit {family.title} model: choose another family")
        job.check_local(objective, allow_two_agents=True)
        optimum = _solve(job, objective)
        ridge = np.full(optimum.size, task.l2)
        starts = {name: np.zeros(optimum.size) for name in job.graph}
        if isinstance(task, Regression):
            people = sum(Response.of(_rows(job, name), task.model).people.sum() for name in job.graph)
            ridge *= 2 * people / len(job.graph)
            ridge[: int(task.intercept)] = 0
        else:
            starts |= {name: np.array(site.start, float) for name, site in job.sites.items() if site.start}
        functions = {name: local_function(job, name, ridge, objective) for name in job.graph}
        if objective:
            optimum = _polished(partial(_mean_gradient, functions), optimum)
        if any(np.array_equal(start, optimum) for start in starts.values()):
            raise InputError("an agent starts at the solution, so its residual has no scale: start elsewhere")
        return cls(job, objective, ridge, functions, starts, optimum)

    def gradient(self, x: Floats) -> Floats:
        """Return the gradient of the mean function."""
        return _mean_gradient(self.functions, x)

    @property
    def mean_start(self) -> Floats:
        mean: Floats = np.mean(list(self.starts.values()), axis=0)
        return mean

    @cached_property
    def curvature(self) -> float:
        """The largest curvature, at the start or the end. Steps are searched in units of its inverse."""
        found = []
        for x in (self.mean_start, self.optimum):
            hessian, vector = _hessian(self.gradient, x), np.random.default_rng(0).normal(size=x.size)
            for _ in range(_POWER_STEPS):
                vector = hessian @ (vector / (np.linalg.norm(vector) or 1))
            found.append(float(np.linalg.norm(vector)))
        return max(found)


def _is_bounded(task: Regression | Custom) -> bool:
    return bool(np.isfinite(np.hstack(task.bounds)).any() if isinstance(task, Custom) else task.bounds)


def _site(job: Job, name: str, objective: str | None = None) -> Site:
    start = job.sites[name].start if objective else None
    site_file = job.site_file_of(name) if job.plan.task.columns else None
    return Site(job.data_of(name), objective, start).under(site_file)


def _rows(job: Job, name: str) -> Cohort:
    site, reader = _site(job, name), job.plan.protection
    assert isinstance(reader, RowProtection)
    return reader.cohort(reader.read(site.data, site.rules))


def _solve(job: Job, objective: str | None) -> Floats:
    """Find the optimum, on the quickest schedule and ideal links, since only the answer matters."""
    solver, protocol = Solver("lbfgs" if objective else "newton"), Protocol(schedule="tree")
    plan = structs.replace(job.plan, solver=solver, protocol=protocol)
    parts: dict[str, Part] = {
        name: methodcaller("run", _site(job, name, objective).prepare(plan)) for name in job.graph
    }
    result = next(iter(play(replace(job, plan=plan, testbed=Testbed()), parts, fast=True).values()))
    if not result["converged"]:
        raise InputError("this job has no solution to compare with: check it with `prftps run`")
    return np.array(result["x"] if objective else list(result["coefficients"].values()))


def _mean_gradient(functions: dict[str, Local], x: Floats) -> Floats:
    mean: Floats = np.mean([function.gradient(x) for function in functions.values()], axis=0)
    return mean


def _hessian(gradient: Callable[[Floats], Floats], x: Floats) -> Any:
    here, reach = gradient(x), _NUDGE * max(1.0, float(np.linalg.norm(x)))

    def times(vector: Floats) -> Floats:
        nudge = reach / (float(np.linalg.norm(vector)) or 1)
        return (gradient(x + nudge * vector.ravel()) - here) / nudge

    return LinearOperator((x.size, x.size), times, dtype=float)


def _polished(gradient: Callable[[Floats], Floats], x: Floats) -> Floats:
    """Refine the optimum by Newton steps.

    L-BFGS stops at its tolerance, where every curve would otherwise seem to stall.
    """
    for _ in range(_NEWTON_STEPS):
        nearer = x - minres(_hessian(gradient, x), gradient(x), rtol=_NUDGE)[0]
        x = min(x, nearer, key=lambda point: float(np.linalg.norm(gradient(point))))
    return x
