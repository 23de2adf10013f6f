"""Vector arithmetic modulo two primes.

A vector is a (2, width) array of uint64, one row for each prime, always fully reduced: an
unreduced residue on the wire would say something about how it was computed.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prftps.packing import MalformedError

PRIMES = (2**62 - 57, 2**62 - 87)
COLUMN_BYTES = 16
WORD = np.dtype("<u8")

Residues = NDArray[np.uint64]
Entropy = Callable[[int], bytes]

_ONE, _HALF_WORD, _LOW_HALF, _LOW_62 = (np.array(n, WORD) for n in (1, 32, 2**32 - 1, 2**62 - 1))
_SHORT = 1024
_STRIP = 1 << 14  # columns of all terms that fit in the cache


@lru_cache(maxsize=256)
def per_row(first: int, second: int, width: int) -> Residues:
    """Make an array with a constant in each row.

    Broadcasting costs more than the arithmetic on short vectors.
    """
    return np.array([[first], [second]], WORD).repeat(width if width <= _SHORT else 1, axis=1)


@lru_cache(maxsize=256)
def _primes(width: int) -> Residues:
    return per_row(*PRIMES, width)


def largest(values: NDArray[Any]) -> float:
    """Return the maximum: NaN if there is one, and 0 for no values.

    `max` takes four times as long to get going.
    """
    return values.item(values.argmax()) if values.size else 0


def parse(data: bytes, width: int) -> Residues:
    if len(data) != COLUMN_BYTES * width:
        raise MalformedError("a vector has the wrong length")
    return np.ndarray((2, width), WORD, data)


def uniform(entropy: Entropy, width: int) -> Residues:
    while True:
        drawn = parse(entropy(COLUMN_BYTES * width), width) & _LOW_62
        if largest(drawn) < PRIMES[1] or (drawn < _primes(width)).all():
            return drawn


def add(left: Residues, right: Residues) -> Residues:
    total = left + right
    # Below p the subtraction wraps around, so the smaller of the two is the reduced one.
    np.minimum(total, total - _primes(total.shape[1]), out=total)
    return total


def subtract(left: Residues, right: Residues) -> Residues:
    return lift(left - right)


def masked(own: Residues, given: Iterable[Residues], taken: Iterable[Residues]) -> Residues:
    for share in given:
        own = subtract(own, share)
    for share in taken:
        own = add(own, share)
    return own


def lift(signed: Residues) -> Residues:
    """Reduce, in place, two's complement numbers in (-p, p)."""
    np.minimum(signed, signed + _primes(signed.shape[1]), out=signed)
    return signed


def halve(vector: Residues) -> Residues:
    half = vector & _ONE
    half *= per_row((PRIMES[0] + 1) // 2, (PRIMES[1] + 1) // 2, vector.shape[1])
    half += vector >> _ONE
    return half


class Divider:
    """Division by a small m without wide multiplication: (q m + r)/m = q + table[r]."""

    def __init__(self, divisor: int) -> None:
        self._divisor = np.array(divisor, WORD)
        self._rows = (0, divisor)
        self._table = np.array([r * pow(divisor, -1, p) % p for p in PRIMES for r in range(divisor)], WORD)

    def __call__(self, vector: Residues) -> Residues:
        quotient = vector // self._divisor
        index = vector - quotient * self._divisor
        index += per_row(*self._rows, vector.shape[1])
        quotient += self._table.take(index.view(np.int64), mode="clip")
        return quotient


class Combination:
    """sum_k c_k v_k for fixed coefficients, without 128-bit products.

    With each v_k split into 32-bit halves, floats give the quotient by p to well within one, and
    wrapping integers then give the remainder exactly.
    """

    MAX_TERMS = 64

    def __init__(self, coefficients: Sequence[Sequence[int]]) -> None:
        rows = list(zip(coefficients, PRIMES, strict=True))
        self.length = len(coefficients[0])
        self._whole = np.array([[[c, (c << 32) % p] for c in row] for row, p in rows], WORD)
        self._ratio = self._whole / np.array(PRIMES, np.float64)[:, None, None]

    def __call__(self, first: int, vectors: Sequence[Residues]) -> Residues:
        """Return the part of the sum from term `first` on, for at most MAX_TERMS vectors."""
        step = max(256, _STRIP // len(vectors))
        starts = range(0, vectors[0].shape[1], step)
        return np.hstack([self._strip(first, [each[:, at : at + step] for each in vectors]) for at in starts])

    def _strip(self, first: int, vectors: Sequence[Residues]) -> Residues:
        terms, width = len(vectors), vectors[0].shape[1]
        stacked = np.array(vectors).swapaxes(0, 1)
        halves = np.empty((2, terms, 2, width), WORD)
        np.bitwise_and(stacked, _LOW_HALF, out=halves[:, :, 0])
        np.right_shift(stacked, _HALF_WORD, out=halves[:, :, 1])
        used = slice(first, first + terms)
        wrapped: Residues = np.einsum("pth,pthw->pw", self._whole[:, used], halves)
        quotient = self._ratio[:, used].reshape(2, 1, -1) @ halves.view(np.int64).reshape(2, -1, width)
        wrapped -= np.rint(quotient[:, 0]).astype(np.int64).view(WORD) * _primes(width)
        return lift(wrapped)
