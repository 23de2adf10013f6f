"""A regression job as the optimisers see it: each agent's gradient, the graph's weights, and the answer."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray

from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.site.inputs import Site
from prftps.solvers.algebra import symmetric
from prftps.solvers.settings import Solver
from prftps.studies.cohort import Cohort
from prftps.studies.computation import Setting
from prftps.studies.fitting.glm import Glm, GlmFamily
from prftps.studies.fitting.likelihood import Response
from prftps.studies.fitting.matrix import Columns, design_matrix
from prftps.tasks.regression import Regression
from prftps_coordinator.job import Job
from prftps_lab.network import Network


@dataclass(frozen=True)
class Problem:
    """Minimise the mean over agents of f_i: the site's deviance, and its share of the L2 penalty."""

    graph: nx.DiGraph
    sites: list[tuple[Glm, Columns]]
    ridge: Floats
    optimum: Floats

    @classmethod
    def of(cls, job: Job) -> "Problem":
        task = job.plan.task
        if not isinstance(task, Regression) or task.l1 or task.bounds:
            raise InputError(
                "the baselines need a smooth problem: give a regression job without l1 or bounds"
            )
        model = task.model
        if model.family.is_staged:
            raise InputError(f"the baselines cannot fit {model.family.title} model: choose another family")
        assert isinstance(model.family, GlmFamily)
        job.check_local(None, allow_two_agents=True)
        sites = {name: Site(job.data_of(name)).under(job.site_file_of(name)) for name in job.graph}

        def cohort(name: str) -> Cohort:
            return task.cohort(sites[name].read(job.plan))

        programs = {name: partial(task.run, cohort(name), Setting(Solver("newton"))) for name in sites}
        result = next(iter(Network(job.graph.edges, programs, "tree").run().values()))
        optimum = np.array(list(result["coefficients"].values()))
        if not (result["converged"] and optimum.any()):
            raise InputError("this job has no solution to compare with: check it with `prftps run`")
        parts = [
            (Glm(model.family, Response.of(rows, model)), Columns(design_matrix(rows, model)))
            for rows in map(cohort, sites)
        ]
        people = sum(glm.response.people.sum() for glm, _ in parts)
        ridge = np.full(optimum.size, 2 * people * task.l2 / len(sites))
        ridge[: int(task.intercept)] = 0
        return cls(job.graph, parts, ridge, optimum)

    def local(self, agent: int, x: Floats) -> Floats:
        """The value and gradient of f_i."""
        glm, columns = self.sites[agent]
        return 2 * glm.sums(columns, x, False) + np.append(self.ridge @ x**2 / 2, self.ridge * x)

    def gradients(self, points: Floats) -> Floats:
        """Each agent's, at its own point. All rows go at once, because tuning calls this very often."""
        matrix, y, weights, offset, owners = self._stacked
        _, first, _ = self.sites[0][0].family.terms((matrix * points[owners]).sum(axis=1) + offset, y)
        total = self.ridge * points
        np.add.at(total, owners, 2 * (weights * first)[:, None] * matrix)
        return total

    @cached_property
    def _stacked(self) -> list[NDArray[Any]]:
        parts = []
        for owner, (glm, columns) in enumerate(self.sites):
            response, owners = glm.response, np.full(len(columns.matrix), owner)
            parts.append((columns.matrix, response.y, response.weights, response.offset, owners))
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    def residual(self, points: Floats) -> float:
        """The paper's: the sum over agents of |x_i(t) - x*| / |x_i(0) - x*|."""
        return float(np.linalg.norm(points - self.optimum, axis=1).sum() / np.linalg.norm(self.optimum))

    @property
    def start(self) -> Floats:
        return np.zeros((len(self.sites), self.optimum.size))

    @cached_property
    def curvature(self) -> float:
        """The largest of the mean function, at the start. Steps are searched in units of its inverse."""
        size = self.optimum.size
        halves = [2 * glm.sums(columns, np.zeros(size), True)[1 + size :] for glm, columns in self.sites]
        return float(np.linalg.eigvalsh(symmetric(np.mean(halves, axis=0), size) + np.diag(self.ridge))[-1])

    @cached_property
    def weights(self) -> tuple[Floats, Floats]:
        return uniform_weights(self.graph)


def uniform_weights(graph: nx.DiGraph) -> tuple[Floats, Floats]:
    """R, row-stochastic, and C, column-stochastic: each uniform over an agent's neighbours and itself."""
    hears = nx.to_numpy_array(graph).T + np.eye(len(graph))
    return hears / hears.sum(axis=1, keepdims=True), hears / hears.sum(axis=0)
