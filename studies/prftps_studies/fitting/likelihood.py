"""What a fit needs of a model's likelihood. It knows the outcomes, and is handed the columns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps_studies.cohort import Cohort
from prftps_studies.fitting.matrix import Columns
from prftps_studies.fitting.specification import Specification
from prftps_studies.guard.rules import Guard
from prftps_studies.guard.weights import Load

TIE = 1e-8  # a part of a sum that is this small is rounding, or has yet to die away


@dataclass(frozen=True)
class Response:
    y: Floats
    weights: Floats
    offset: Floats
    people: Floats = field(repr=False)  # in each row

    @classmethod
    def of(cls, cohort: Cohort, model: Specification) -> Self:
        def column(name: str | None, otherwise: float) -> Floats:
            return cohort.columns[name] if name else np.full(cohort.rows, otherwise)

        trials = column(model.trials, 1.0)
        offset = column(model.offset, 0.0) + np.log(column(model.exposure, 1.0))
        top = max(1, len(model.outcome.levels_in(model.levels)) - 1)  # so that levels lie from 0 to 1
        y = cohort.evaluate(model.outcome.expression) / (trials * top)
        return cls(y, column(model.weight, 1.0) * trials, offset, trials)

    def in_units(self, centre: float, scale: float, unit: float) -> Self:
        weights = self.weights * (scale * scale / unit)
        return replace(self, y=(self.y - centre) / scale, weights=weights, offset=self.offset / scale)


class PoolsFirst:
    """A likelihood whose sums at a trial point need other pooled sums first."""

    def pool(
        self,
        columns: Columns,
        points: Floats,
        guard: Guard,
        loads: Callable[[], Iterable[Load]],
        why: tuple[str, str],
    ) -> Program[None]:
        raise NotImplementedError


class Likelihood(Protocol):
    def sums(self, columns: Columns, unknowns: Floats, hessian: bool) -> Floats:
        """Return half the deviance, its gradient and, if asked for, the upper half of its Hessian."""

    def scores(self, columns: Columns, unknowns: Floats) -> tuple[Floats, Floats]:
        """Return each row's part in the gradient, and the residual that gives it its size."""

    def log_weights(self, predictor: Floats) -> Iterable[Floats]:
        """Give the guard log2 of each row's weight in the Hessian, and of any in the gradient."""

    def is_steep(self, predictor: Floats) -> bool:
        """Tell whether the weights form a step, so that two such sums can differ by one person."""

    def resists(self, predictor: Floats, moves: Floats, ties: Floats, certain: float) -> bool:
        """Tell whether moving the predictor on and on like this would fit some row worse.

        A move below `ties` is none, and a residual below `certain` has nothing to lose.
        """
