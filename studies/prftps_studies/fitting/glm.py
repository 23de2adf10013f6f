"""What the generalised linear models share."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from prftps.core.encoding import Floats
from prftps.solvers.algebra import upper_half
from prftps_studies.cohort import Cohort
from prftps_studies.fitting.family import Family
from prftps_studies.fitting.likelihood import Response
from prftps_studies.fitting.matrix import Columns
from prftps_studies.fitting.specification import Specification
from prftps_studies.guard.rules import ROWS_FOR_STEEPNESS, STEEP

LN_2 = 0.6931471805599453  # the same bits everywhere

# For each row: its deviance, and the first and second derivatives of half of that by the predictor.
Terms = tuple[Floats, Floats, Floats]


class GlmFamily(Family):
    lowest, highest = -math.inf, math.inf  # of an outcome

    def terms(self, predictor: Floats, y: Floats) -> Terms:
        """Return each row's deviance, and the first and second derivatives of half of it."""
        raise NotImplementedError

    def log_weights(self, predictor: Floats) -> list[Floats]:
        """Return the natural logarithms of each row's weight in the Hessian, and of any in the gradient."""
        return [np.zeros(predictor.size)]

    def likelihood(self, cohort: Cohort, model: Specification, response: Response, weight: float) -> "Glm":
        return Glm(self, response)


@dataclass(frozen=True)
class Glm:
    family: GlmFamily
    response: Response

    def sums(self, columns: Columns, unknowns: Floats, hessian: bool) -> Floats:
        weights = self.response.weights
        deviance, first, second = self._terms(columns.predictor(unknowns))
        parts = [np.array([weights @ deviance / 2]), columns.turned((weights * first) @ columns.matrix)]
        return np.concatenate([*parts, upper_half(columns.gram(weights * second))] if hessian else parts)

    def scores(self, columns: Columns, unknowns: Floats) -> tuple[Floats, Floats]:
        residuals = self.response.weights * self._terms(columns.predictor(unknowns))[1]
        return columns.turned(columns.matrix * residuals[:, None]), residuals

    def log_weights(self, predictor: Floats) -> Iterable[Floats]:
        own, parts = np.log2(self.response.weights), self.family.log_weights(predictor + self.response.offset)
        return [own + part / math.log(2) for part in parts]

    def is_steep(self, predictor: Floats) -> bool:
        if self.family.highest == math.inf or predictor.size < ROWS_FOR_STEEPNESS:
            return False
        return bool(np.ptp(np.quantile(predictor + self.response.offset, [0.25, 0.75])) > STEEP)

    def resists(self, predictor: Floats, moves: Floats, ties: Floats, certain: float) -> bool:
        at_top, at_bottom = self.response.y == self.family.highest, self.response.y == self.family.lowest
        gains = np.where(moves > 0, at_top, at_bottom)
        settled = (at_top | at_bottom) & (np.abs(self._terms(predictor)[1]) < certain)
        return bool(((np.abs(moves) > ties) & ~gains & ~settled).any())

    def _terms(self, predictor: Floats) -> Terms:
        return self.family.terms(predictor + self.response.offset, self.response.y)


def y_log_y(y: Floats) -> Floats:
    product: Floats = y * np.log(np.where(y > 0, y, 1))
    return product


def rough_log(value: float) -> float:
    """Approximate a logarithm, for a start, with the same bits on every machine."""
    fraction, exponent = math.frexp(value)
    ratio = (fraction - 1) / (fraction + 1)
    return exponent * LN_2 + 2 * ratio * (1 + ratio * ratio / 3)
