"""Real numbers as whole numbers that can be masked and summed exactly.

All forms mask first and only then hand residues to a schedule. A masked input says nothing beyond
its group's sum, so whatever a schedule reveals about the residues is harmless.
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from prftps.core import field
from prftps.core.field import COLUMN_BYTES, PRIMES, WORD, Entropy, Residues
from prftps.packing import MalformedError

Floats = NDArray[np.float64]
Numbers = NDArray[Any]  # the last axis runs over the values

MAX_AGENTS = 4096
GRID = 2.0**-56
LIMIT = 2.0**55

# As arrays, because numpy takes longer to convert a Python number than to work on a short vector.
_GAP, _EXCESS, _MOST, _LEAST = map(np.array, (PRIMES[0] - PRIMES[1], 2**62 - PRIMES[0], 2**55, -(2**55)))
_GRID, _HIGH_UNIT, _HIGH_VALUE, _FLOAT_EXCESS = map(np.array, (GRID, 2.0**62, 2.0**62 * GRID, float(_EXCESS)))
_SIGN = np.array(63)  # a shift that spreads the sign over the word
_WITH_HALF = {prime: (np.array(prime), np.array(prime // 2)) for prime in PRIMES}


class Form(Protocol):
    value_bytes: int  # on the wire, once masked
    guards: int  # values that begin each block: the canary, and then the flag

    def fits(self, values: Numbers) -> bool: ...
    def encode(self, values: Numbers) -> Numbers:
        """Turn values into whole numbers. It may overwrite the values."""

    def draw(self, entropy: Entropy, count: int) -> Numbers: ...
    def to_bytes(self, share: Numbers) -> bytes: ...
    def parse(self, data: bytes, count: int) -> Numbers: ...
    def mask(self, own: Numbers, given: Iterable[Numbers], taken: Iterable[Numbers]) -> Residues: ...
    def parse_total(self, data: bytes, count: int) -> Numbers: ...
    def add(self, left: Numbers, right: Numbers) -> Numbers: ...
    def decode(self, total: Residues, divisor: int) -> Numbers: ...


class _InField:
    guards = 2
    value_bytes = COLUMN_BYTES
    add = staticmethod(field.add)

    def parse_total(self, data: bytes, count: int) -> Numbers:
        return field.parse(data, count * self.value_bytes // COLUMN_BYTES)


class Narrow(_InField):
    """Multiples of GRID below LIMIT, as residues of one whole number modulo both primes."""

    _excess = np.array([[2**62 - p] for p in PRIMES])
    _over_gap = np.array([r * pow(int(_GAP), -1, PRIMES[1]) % PRIMES[1] for r in range(_GAP)])

    def fits(self, values: Numbers) -> bool:
        return field.largest(np.abs(values)) < LIMIT

    def encode(self, values: Numbers) -> Numbers:
        # value / GRID = high 2^62 + low, and 2^62 is a small number modulo either prime.
        high = np.rint(values / _HIGH_VALUE)
        low = np.rint((values - high * _HIGH_VALUE) / _GRID)
        return field.lift((high.astype(np.int64) * self._excess + low.astype(np.int64)).view(WORD))

    def draw(self, entropy: Entropy, count: int) -> Numbers:
        return field.uniform(entropy, count)

    def to_bytes(self, share: Numbers) -> bytes:
        return share.tobytes()

    def parse(self, data: bytes, count: int) -> Numbers:
        return field.parse(data, count)

    def mask(self, own: Numbers, given: Iterable[Numbers], taken: Iterable[Numbers]) -> Residues:
        return field.masked(own, given, taken)

    def decode(self, total: Residues, divisor: int) -> Floats:
        # Garner's CRT: the sum is low + p0 high, and p0 is the gap between the primes, modulo p1.
        low = centred(total[0], PRIMES[0])
        ahead = total[1].view(np.int64) - low
        quotient = ahead // _GAP  # as in field.Divider
        high = centred(quotient + self._over_gap.take(ahead - quotient * _GAP), PRIMES[1])
        # p0 high = 2^62 high - 57 high. The small terms go first, so only the last addition rounds much.
        rounded = high.astype(np.float64)
        modest = np.minimum(np.maximum(high, _LEAST), _MOST)
        rest = _floats(high - rounded.astype(np.int64)) * _HIGH_UNIT - _floats(high - modest) * _FLOAT_EXCESS
        whole = rounded * _HIGH_UNIT + (_floats(low - _EXCESS * modest) + rest)
        means: Floats = whole * _GRID / divisor
        return means


def _floats(whole: Numbers) -> Floats:
    """Convert to floats, since mixing types within one operation is slower."""
    return whole.astype(np.float64)


def centred(row: Numbers, prime: int) -> NDArray[np.int64]:
    """Takes numbers in (-p/2, 3p/2) to (-p/2, p/2)."""
    signed, (whole, half) = row.view(np.int64), _WITH_HALF[prime]
    below: NDArray[np.int64] = signed - ((half - signed) >> _SIGN & whole)
    return below


class Wide(_InField):
    """Every finite float64, and exact sums of them, as multiples of 2^-1074 modulo 2^2208.

    The masked number is cut into 48-bit digits, whose sums over MAX_AGENTS stay below either prime.
    So this form needs no kernel of its own.
    """

    _DIGITS, _DIGIT_BYTES, _SCALE = 46, 6, 2**1074
    BYTES = _DIGITS * _DIGIT_BYTES
    MODULUS = 1 << 8 * BYTES
    value_bytes = _DIGITS * WORD.itemsize

    def fits(self, values: Numbers) -> bool:
        if values.dtype != object:
            return bool(np.isfinite(values).all())
        return all(isinstance(value, Fraction) or math.isfinite(value) for value in values.tolist())

    def encode(self, values: Numbers) -> Numbers:
        ratios = (value.as_integer_ratio() for value in values.tolist())
        return np.array([top * self._SCALE // bottom for top, bottom in ratios], object)

    def draw(self, entropy: Entropy, count: int) -> Numbers:
        return self.parse(entropy(count * self.BYTES), count)

    def to_bytes(self, share: Numbers) -> bytes:
        return b"".join((number % self.MODULUS).to_bytes(self.BYTES, "little") for number in share)

    def parse(self, data: bytes, count: int) -> Numbers:
        if len(data) != count * self.BYTES:
            raise MalformedError("a share has the wrong length")
        starts = range(0, len(data), self.BYTES)
        return np.array([int.from_bytes(data[at : at + self.BYTES], "little") for at in starts], object)

    def mask(self, own: Numbers, given: Iterable[Numbers], taken: Iterable[Numbers]) -> Residues:
        masked = np.frombuffer(self.to_bytes(own - sum(given) + sum(taken)), np.uint8)
        words = np.zeros((len(own) * self._DIGITS, 8), np.uint8)
        words[:, : self._DIGIT_BYTES] = masked.reshape(-1, self._DIGIT_BYTES)
        return words.view(WORD).reshape(2, -1)

    def decode(self, total: Residues, divisor: int) -> Floats:
        count = total.size // self._DIGITS
        words = total.reshape(-1, 1).view(np.uint8)
        digits = words[:, : self._DIGIT_BYTES]
        carries = np.zeros_like(digits)
        carries[:, :2] = words[:, self._DIGIT_BYTES :]
        carried = self.parse(carries.tobytes(), count) << 8 * self._DIGIT_BYTES
        sums = self.parse(digits.tobytes(), count) + carried
        half = self.MODULUS // 2
        return np.array([self.quotient((n + half) % self.MODULUS - half, divisor) for n in sums])

    def quotient(self, total: int, divisor: int) -> float:
        try:
            return total / (divisor * self._SCALE)  # Python rounds this correctly
        except OverflowError:  # only the noise of a failed average is this large
            return math.inf


NARROW: Form = Narrow()
WIDE: Form = Wide()
