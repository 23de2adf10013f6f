"""Linear algebra that gives the same bits on every machine.

BLAS builds differ in the order in which they add. These use only elementwise operations and running sums,
whose order is fixed, or BLAS where it rounds nothing. So agents that hold the same averages take the same
branches, with no vote.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from prftps.core.encoding import Floats

_PANEL = 64  # rows; beyond this, most of the work goes to `matmul`
_SLICED_FROM, _SLICES = 16, 3  # three slices keep about 60 bits of each row's largest entry
_MAX_EXPONENT = 900  # so that scaling a tiny row up cannot overflow
_MAX_DAMPINGS = 24  # each is tenfold; by then, the diagonal alone is as good
_LEAST_DAMPING = 1e-13  # just above a matrix's rounding
_INVERSE_ITERATIONS = 4  # each shrinks what is not flat by about that damping


def dot(left: Floats, right: Floats) -> float:
    """Return the inner product, added in a fixed order."""
    return float((left * right).cumsum()[-1])


def norm(vector: Floats) -> float:
    return math.sqrt(dot(vector, vector))


def matvec(matrix: Floats, vector: Floats) -> Floats:
    product: Floats = (matrix * vector).cumsum(axis=1)[:, -1].copy()
    return product


def matmul(left: Floats, right: Floats) -> Floats:
    if min(*left.shape, right.shape[1]) <= _SLICED_FROM:
        return np.array([matvec(left, column) for column in right.T]).T
    bits = (53 - (_SLICES * left.shape[1] - 1).bit_length()) // 2
    (lefts, left_scales), (rights, right_scales) = _sliced(left, bits), _sliced(right.T, bits)
    total = np.zeros((len(left), right.shape[1]))
    for order in reversed(range(_SLICES)):
        width = (order + 1) * left.shape[1]
        total *= 2.0**-bits
        total += lefts[:, :width] @ np.hstack(np.hsplit(rights[:, :width], order + 1)[::-1]).T
    product: Floats = total * left_scales * right_scales.T
    return product


def _sliced(rows: Floats, bits: int) -> tuple[Floats, Floats]:
    """Split each row into whole numbers so short that BLAS sums their products exactly (Ozaki's scheme)."""
    exponents = np.frexp(np.abs(rows).max(axis=1, keepdims=True))[1].clip(-_MAX_EXPONENT, None) - bits
    rest, slices = rows * np.ldexp(1.0, -exponents), np.empty((len(rows), _SLICES, rows.shape[1]))
    for at in range(_SLICES):
        rest -= np.rint(rest, out=slices[:, at])
        rest *= 2.0**bits
    return slices.reshape(len(rows), -1), np.ldexp(1.0, exponents)


def largest(vector: Floats) -> float:
    """Return the infinity norm."""
    return float(np.abs(vector).max(initial=0.0))


def cholesky(matrix: Floats) -> Floats | None:
    """Return the upper factor R of R'R, or None if the matrix is not positive definite."""
    factor = np.zeros_like(matrix)
    for top in range(0, len(matrix), _PANEL):
        panel = matrix[top : top + _PANEL, top:].copy()
        if top:
            panel -= matmul(factor[:top, top : top + _PANEL].T, factor[:top, top:])
        for row in range(len(panel)):
            if not panel[row, row] > 0:
                return None
            factor[top + row, top + row :] = done = panel[row, row:] / math.sqrt(panel[row, row])
            panel[row + 1 :, row:] -= done[1 : len(panel) - row, None] * done
    return factor


def solve(matrix: Floats, vector: Floats, smallest_pivot: float = 0.0) -> Floats | None:
    """Solve a positive definite system, or return None if a pivot is too small.

    A pivot must exceed `smallest_pivot` times its diagonal entry. A small system goes by Gauss-Jordan, which
    takes the fewest numpy calls.
    """
    if len(matrix) > _PANEL:
        factor = cholesky(matrix)
        if factor is None or not (factor.diagonal() ** 2 > smallest_pivot * matrix.diagonal()).all():
            return None
        return _substitute(factor, vector)
    work = np.concatenate((matrix, vector[None]))  # transposed, so that what is left to do stays contiguous
    for row, floor in enumerate(np.maximum(smallest_pivot * matrix.diagonal(), 0.0).tolist()):
        if not (pivot := work.item(row, row)) > floor:
            return None
        rest = work[row + 1 :]
        entries = rest[:, row, None]
        scaled = entries / pivot
        rest -= scaled * work[row]
        entries[...] = scaled
    solution: Floats = work[-1].copy()
    return solution


def _substitute(factor: Floats, vector: Floats) -> Floats:
    solution = vector.copy()
    for row in range(len(factor)):
        solution[row] /= factor[row, row]
        solution[row + 1 :] -= solution[row] * factor[row, row + 1 :]
    for row in reversed(range(len(factor))):
        solution[row] /= factor[row, row]
        solution[:row] -= solution[row] * factor[:row, row]
    return solution


def damped(matrix: Floats, damping: float) -> Floats:
    """Make a matrix positive definite, by raising each diagonal entry by a share of at least `damping`."""
    sizes = np.abs(matrix.diagonal())
    raised: Floats = np.diag(np.where(sizes > 0, sizes, 1.0))
    for _ in range(_MAX_DAMPINGS):
        if solve(shifted := matrix + damping * raised, matrix[0], damping / (1 + damping) / 4) is not None:
            return shifted
        damping *= 10
    return raised


def invert(factor: Floats) -> Floats:
    """Invert an upper triangular matrix."""
    inverse, half = np.eye(len(factor)), len(factor) // 2
    if len(factor) > _PANEL:
        scales = np.ldexp(1.0, np.frexp(factor.diagonal())[1])  # `matmul` needs terms of like size
        even = factor / scales
        first, second = invert(even[:half, :half]), invert(even[half:, half:])
        inverse[:half, :half], inverse[half:, half:] = first, second
        inverse[:half, half:] = -matmul(matmul(first, even[:half, half:]), second)
        return inverse / scales[:, None]
    for row in reversed(range(len(factor))):
        inverse[row, row:] /= factor[row, row]
        inverse[:row, row:] -= factor[:row, row, None] * inverse[row, row:]
    return inverse


def flattest_direction(matrix: Floats, start: Floats) -> Floats:
    """Approach the eigenvectors of the smallest eigenvalues, by inverse iteration."""
    shifted, direction = damped(matrix, _LEAST_DAMPING), start
    for _ in range(_INVERSE_ITERATIONS):
        grown = solve(shifted, direction)
        assert grown is not None
        direction = grown / (largest(grown) or 1.0)
    return direction


def upper_half(matrix: Floats) -> Floats:
    return matrix[_upper(len(matrix))]


def symmetric(half: Floats, size: int) -> Floats:
    matrix = np.empty((size, size))
    matrix[_upper(size)] = matrix.T[_upper(size)] = half
    return matrix


@lru_cache(maxsize=4)
def _upper(size: int) -> NDArray[np.bool_]:
    return np.triu(np.ones((size, size), bool))
