"""A model's terms on a site's rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prftps.core.encoding import Floats
from prftps.solvers.algebra import matvec
from prftps_studies.cohort import Cohort
from prftps_studies.fitting.specification import Specification
from prftps_studies.formulas.terms import Variable

_BLOCK_CELLS = 1 << 20


def design_matrix(cohort: Cohort, model: Specification, consumes_cohort: bool = False) -> Floats:
    """Build a site's design matrix.

    With `consumes_cohort`, each column leaves the cohort once it is copied, so that memory never holds both.
    """
    matrix = np.empty((cohort.rows, len(model.coefficients)), order="F")
    last_use = {variable: at for at, each in enumerate(model.coefficients) for variable in each.term}
    values: dict[Variable, Floats] = {}
    for at, (_, term, picks) in enumerate(model.coefficients):
        parts = []
        for variable, pick in zip(term, picks, strict=True):
            if variable not in values:
                values[variable] = cohort.evaluate(variable.expression)
            if variable.knots:
                parts.append(spline_column(values[variable], variable.knots, pick or 0))
            elif not variable.levels_in(model.levels):
                parts.append(values[variable])
            elif pick is not None:
                parts.append(values[variable] == pick)
            if last_use[variable] == at:
                del values[variable]
                if consumes_cohort:
                    del cohort.columns[variable.name]
        matrix[:, at] = parts[0] if parts else 1
        for part in parts[1:]:
            matrix[:, at] *= part
    return matrix


def spline_column(values: Floats, knots: Sequence[float], index: int) -> Floats:
    """Return one column of Harrell's restricted cubic basis: the values, then one for each inner knot."""
    if index == 0:
        return values
    start, before_last, last = knots[index - 1], knots[-2], knots[-1]

    def cubed(knot: float) -> Floats:
        return (np.clip(values, knot, last) - knot) ** 3

    # Beyond the last knot it is a line, which is written out because the cubes would cancel there.
    inside = cubed(start) - cubed(before_last) * (last - start) / (last - before_last)
    beyond = 3 * (last - start) * (before_last - start) * np.maximum(values - last, 0)
    bend: Floats = (inside + beyond) / (last - knots[0]) ** 2
    return bend


@dataclass(frozen=True)
class Columns:
    """A matrix as the solver sees it: its unknowns u stand for the matrix's coefficients `basis` u."""

    matrix: Floats
    basis: Floats | None = None

    def coefficients(self, unknowns: Floats) -> Floats:
        return unknowns if self.basis is None else matvec(self.basis, unknowns)

    def predictor(self, unknowns: Floats) -> Floats:
        return self.matrix @ self.coefficients(unknowns)

    def turned(self, sums: Floats) -> Floats:
        """Express rows of the matrix, or sums of them, in the basis."""
        return sums if self.basis is None else sums @ self.basis

    def gram(self, weights: Floats) -> Floats:
        rows, size = self.matrix.shape
        roots, total = np.sqrt(weights), np.zeros((size, size))
        height = max(1, _BLOCK_CELLS // size)
        for start in range(0, rows, height):
            # Turned before squaring, which would square the condition number.
            block = self.turned(self.matrix[start : start + height] * roots[start : start + height, None])
            total += block.T @ block
        return total
