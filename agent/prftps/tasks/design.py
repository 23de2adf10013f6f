"""One site's rows as a design matrix, and the sums over them that a fit needs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np

from prftps.core.encoding import Floats
from prftps.plan import Regression
from prftps.solvers.algebra import matvec, upper_half
from prftps.tables.cells import Column
from prftps.tables.reader import read_table
from prftps.tasks.families import FAMILIES, Family

_BLOCK_CELLS = 1 << 20


@dataclass
class Design:
    family: Family
    matrix: Floats  # column by column in memory, the intercept first
    y: Floats
    weights: Floats
    offset: Floats
    dropped: int = 0
    basis: Floats | None = None  # if set, sums are taken in coordinates u, where coefficients = basis u

    def sums(self, x: Floats, hessian: bool) -> Floats:
        """Half the deviance, its gradient and, if asked for, the upper half of its Hessian."""
        predictor = self.matrix @ self.coefficients(x) + self.offset
        deviance, first, second = self.family.terms(predictor, self.y)
        gradient = (self.weights * first) @ self.matrix
        parts = [
            np.array([self.weights @ deviance / 2]),
            gradient if self.basis is None else gradient @ self.basis,
        ]
        return np.concatenate([*parts, self.gram(second)] if hessian else parts)

    def coefficients(self, x: Floats) -> Floats:
        return x if self.basis is None else matvec(self.basis, x)

    def gram(self, curvature: Floats | float = 1.0) -> Floats:
        rows, size = self.matrix.shape
        roots, total = np.sqrt(self.weights * curvature), np.zeros((size, size))
        height = max(1, _BLOCK_CELLS // size)
        for start in range(0, rows, height):
            block = self.matrix[start : start + height] * roots[start : start + height, None]
            if self.basis is not None:
                block = block @ self.basis  # before squaring, which would square the condition number
            total += block.T @ block
        return upper_half(total)


def load_design(path: Path, task: Regression) -> Design:
    family = FAMILIES[task.family]
    target = Column(
        task.target, tuple(task.levels_of(task.target)), family.lowest, family.highest, family.range_hint
    )
    columns = [target, *(Column(name, tuple(task.levels_of(name))) for name in task.features)]
    if task.weight:
        columns.append(Column(task.weight, lowest=0.0, range_hint="a weight cannot be negative"))
    if task.offset:
        columns.append(Column(task.offset))
    table = read_table(path, columns)
    found = table.columns
    if task.weight:
        found[task.weight] = np.where(found[task.weight] > 0, found[task.weight], np.nan)
    kept = table.complete_rows()
    matrix = np.empty((kept.size, len(task.coefficients)), order="F")
    matrix[:, : int(task.intercept)] = 1

    def fill(feature: str, at: int) -> None:
        values = found.pop(feature)  # freed one by one, to keep the peak low
        if levels := len(task.levels_of(feature)):
            matrix[:, at : at + levels - 1] = values[kept, None] == np.arange(1, levels)
        else:
            values.take(kept, out=matrix[:, at], mode="clip")

    widths = (max(1, len(task.levels_of(feature)) - 1) for feature in task.features)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(fill, task.features, accumulate(widths, initial=int(task.intercept))))
    weights = found[task.weight][kept] if task.weight else np.ones(kept.size)
    offset = found[task.offset][kept] if task.offset else np.zeros(kept.size)
    return Design(family, matrix, found[task.target][kept], weights, offset, table.rows - kept.size)
