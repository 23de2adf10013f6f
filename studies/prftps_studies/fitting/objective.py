"""A likelihood on its columns, pooled over the sites under the guard."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from prftps.core.averaging import Outcome, Program, Request, any_site
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.solvers.algebra import cholesky, largest
from prftps.solvers.convergence import Verdict
from prftps.solvers.problem import Penalty, digest
from prftps_studies.fitting.coordinates import involved
from prftps_studies.fitting.description import Description
from prftps_studies.fitting.likelihood import TIE, Likelihood, PoolsFirst
from prftps_studies.fitting.matrix import Columns
from prftps_studies.fitting.retreats import Retreats
from prftps_studies.guard.pairs import Classes
from prftps_studies.guard.rules import Guard
from prftps_studies.guard.weights import Load, check_weights, loads_of

FLAT = 1e-8  # of the data's own curvature; ordinary fits stay far above this, and are asked nothing
_CERTAIN = 1e-8  # a residual below this share of a typical row's variance is an outcome without error
_NAMED = 0.05  # of the largest part of the direction


@dataclass(frozen=True)
class Objective:
    likelihood: Likelihood
    columns: Columns
    guard: Guard  # which is off where the weights do not depend on the point
    classes: Classes
    family: Description
    uneven: tuple[str, str]  # the reason and the remedy, where the guard refuses
    retreats: Retreats = field(default_factory=Retreats)

    def sums(self, unknowns: Floats, hessian: bool) -> Floats:
        return self.likelihood.sums(self.columns, unknowns, hessian)

    def screen(self, request: Request, points: Floats) -> Program[Outcome]:
        points = np.atleast_2d(points)
        predictors = list(map(self.columns.predictor, points)) if self.guard.holds("weights") else []

        def loads() -> Iterator[Load]:
            for predictor in predictors:
                curvature, *others = self.likelihood.log_weights(predictor)
                yield from (*loads_of(curvature, self.classes), *map(Load, others))

        if isinstance(self.likelihood, PoolsFirst):
            yield from self.likelihood.pool(self.columns, points, self.guard, loads, self.uneven)
        is_steep = any(map(self.likelihood.is_steep, predictors))
        return (yield from check_weights(self.guard, request, loads, self.uneven, is_steep))

    def check_separation(
        self, verdict: Verdict, gram: Floats, penalty: Penalty, variance: float, names: Sequence[str]
    ) -> Program[None]:
        """Raise InputError if the likelihood rises for ever in some direction.

        A far-out row, or rates far apart, flatten the likelihood too. But there, some row resists the step.
        All learn one bit, and not whose row it is or how many there are.
        """
        point, free = verdict.point, ~penalty.at_corner(verdict.point.x)
        assert point.hessian is not None
        if not verdict.step.any() or cholesky((point.hessian - FLAT * gram)[np.ix_(free, free)]) is not None:
            return
        direction, matrix = self.columns.coefficients(verdict.step), self.columns.matrix
        direction = np.where(np.abs(direction) > TIE * largest(direction), direction, 0.0)
        ties = np.zeros(len(matrix))
        for column, part in zip(matrix.T, direction, strict=True):
            ties += TIE * np.abs(column * part)
        predictor = self.columns.predictor(point.x)
        resisted = self.likelihood.resists(predictor, matrix @ direction, ties, _CERTAIN * variance)
        if not (yield from any_site(resisted, b"separation" + digest(direction))):
            raise InputError(
                f"perfect separation: over the pooled rows, {', '.join(involved(direction, names, _NAMED))} "
                "can predict some outcomes without error, so no finite estimate exists. Remove a feature, "
                f"merge levels{self.family.or_penalty}"
            )
