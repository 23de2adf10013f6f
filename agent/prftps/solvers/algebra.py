"""Linear algebra that gives the same bits on every machine.

BLAS builds differ in the order in which they add. These use only elementwise operations and running
sums, whose order is fixed. So agents that hold the same averages take the same branches, with no vote.
"""

import math

import numpy as np

from prftps.core.encoding import Floats


def dot(left: Floats, right: Floats) -> float:
    return float((left * right).cumsum()[-1])


def matvec(matrix: Floats, vector: Floats) -> Floats:
    product: Floats = (matrix * vector).cumsum(axis=1)[:, -1].copy()
    return product


def largest(vector: Floats) -> float:
    return float(np.abs(vector).max(initial=0.0))


def cholesky(matrix: Floats, smallest_pivot: float = 0.0) -> Floats | None:
    """The upper factor R of R'R, or None if a pivot is not above that share of its diagonal entry."""
    factor = np.zeros_like(matrix)
    for row in range(len(matrix)):
        rest = matrix[row, row:]
        if row:
            rest = rest - (factor[:row, row:] * factor[:row, row, None]).cumsum(axis=0)[-1]
        if not rest[0] > max(smallest_pivot * matrix[row, row], 0.0):
            return None
        factor[row, row:] = rest / math.sqrt(rest[0])
    return factor


def damped_cholesky(matrix: Floats, damping: float) -> tuple[Floats, float]:
    """Add a multiple of the identity, from `damping` up, until there is a factor."""
    while (factor := cholesky(matrix + damping * np.eye(len(matrix)))) is None:
        damping *= 10
    return factor, damping


def solve(factor: Floats, vector: Floats) -> Floats:
    """x in R'R x = vector."""
    x = vector.copy()
    for row in range(len(x)):
        x[row] /= factor[row, row]
        x[row + 1 :] -= x[row] * factor[row, row + 1 :]
    for row in reversed(range(len(x))):
        x[row] /= factor[row, row]
        x[:row] -= x[row] * factor[:row, row]
    return x


def invert(factor: Floats) -> Floats:
    inverse = np.eye(len(factor))
    for row in reversed(range(len(factor))):
        inverse[row, row:] /= factor[row, row]
        inverse[:row, row:] -= factor[:row, row, None] * inverse[row, row:]
    return inverse


def flattest_direction(matrix: Floats, start: Floats) -> Floats:
    """Inverse iteration towards the eigenvectors of the smallest eigenvalues."""
    factor, _ = damped_cholesky(matrix, 1e-13)
    direction = start
    for _ in range(4):
        direction = solve(factor, direction)
        direction /= largest(direction) or 1.0
    return direction


def upper_half(matrix: Floats) -> Floats:
    return matrix[np.triu_indices(len(matrix))]


def symmetric(half: Floats, size: int) -> Floats:
    matrix, (rows, columns) = np.empty((size, size)), np.triu_indices(size)
    matrix[rows, columns] = matrix[columns, rows] = half
    return matrix
