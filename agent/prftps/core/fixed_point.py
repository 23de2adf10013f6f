"""Values that are rounded to a stated resolution, in the narrowest word that holds their sum exactly."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from prftps.core import field
from prftps.core.encoding import Floats, Form, Numbers, centred
from prftps.core.field import PRIMES, WORD, Entropy
from prftps.packing import MalformedError

STRIP = 1 << 15  # values whose float64 copy stays in the cache


class Scale(NamedTuple):
    bound: float
    resolution: float

    def largest_sum(self, agents: int) -> float:
        """Return the largest sum that so many agents can have, in units of the resolution."""
        steps = self.bound / self.resolution
        return agents * math.ceil(steps) if math.isfinite(steps) else math.inf

    def fits_a_word(self, agents: int) -> bool:
        return self.largest_sum(agents) <= PRIMES[1] // 2

    def form(self, agents: int, needs_a_field: bool) -> Form:
        assert self.fits_a_word(agents)
        if needs_a_field:
            return _HalfColumns()
        return _Words(self.word(agents))

    def word(self, agents: int) -> np.dtype[Any]:
        """Return the narrowest type that holds a sum over so many agents."""
        return np.dtype("<i4" if self.largest_sum(agents) < 2**31 else "<i8")

    def steps(self, strips: Iterable[Floats], size: int) -> Numbers:
        """Round values to whole numbers of steps, or return NaN for all if one is beyond the bound.

        They come in strips, which it overwrites, so that a long vector is never whole in float64.
        """
        steps, start = np.empty(size, self.word(1)), 0
        for strip in strips:
            if not (-self.bound <= strip.min(initial=0) and strip.max(initial=0) <= self.bound):
                return np.full(size, np.nan)
            strip /= self.resolution
            steps[start : (start := start + strip.size)] = np.rint(strip, out=strip)
        return steps


class Totals(NamedTuple):
    """The mean of rounded values, still as their sums in whole steps."""

    steps: Numbers
    divisor: int
    resolution: float

    def mean(self, part: slice = slice(None)) -> Floats:
        means = self.steps[part].astype(float)
        means /= self.divisor
        means *= self.resolution
        return means

    def strips(self) -> Iterator[Floats]:
        return (self.mean(slice(start, start + STRIP)) for start in range(0, self.steps.size, STRIP))


class _Rounded:
    """A form for values that `Scale.steps` has rounded. Their sums come back as whole numbers."""

    guards = 5  # the canary, and four words for the flag, which noise must not leave at zero by chance

    def fits(self, values: Numbers) -> bool:
        return values.dtype.kind == "i"

    def to_bytes(self, share: Numbers) -> bytes:
        return share.tobytes()


class _Words(_Rounded):
    """Words modulo 2^32 or 2^64. The tree only adds, so it needs no field."""

    def __init__(self, word: np.dtype[Any]) -> None:
        self._type, self.value_bytes = word, word.itemsize

    def encode(self, values: Numbers) -> Numbers:
        return values.astype(self._type, copy=False)

    def draw(self, entropy: Entropy, count: int) -> Numbers:
        return self.parse(entropy(count * self.value_bytes), count)

    def parse(self, data: bytes, count: int) -> Numbers:
        if len(data) != count * self.value_bytes:
            raise MalformedError("a vector has the wrong length")
        return np.frombuffer(data, self._type)

    def mask(self, own: Numbers, given: Iterable[Numbers], taken: Iterable[Numbers]) -> Numbers:
        for share in given:
            own -= share
        for share in taken:
            own += share
        return own

    def parse_total(self, data: bytes, count: int) -> Numbers:
        return self.parse(data, count)

    def add(self, left: Numbers, right: Numbers) -> Numbers:
        """Add into `left`, which the tree has made for this sum alone."""
        left += right
        return left

    def decode(self, total: Numbers, divisor: int) -> Numbers:
        return total


class _HalfColumns(_Rounded):
    """The first half of the values modulo one prime and the second modulo the other, for push-sum."""

    add, value_bytes = staticmethod(field.add), WORD.itemsize

    def encode(self, values: Numbers) -> Numbers:
        steps = np.append(values, np.zeros(values.size % 2, values.dtype))
        return field.lift(steps.astype(np.int64).view(WORD).reshape(2, -1)).ravel()

    def draw(self, entropy: Entropy, count: int) -> Numbers:
        return field.uniform(entropy, count // 2).ravel()

    def parse(self, data: bytes, count: int) -> Numbers:
        return self.parse_total(data, count).ravel()

    def mask(self, own: Numbers, given: Iterable[Numbers], taken: Iterable[Numbers]) -> Numbers:
        return field.masked(
            own.reshape(2, -1), *((share.reshape(2, -1) for share in shares) for shares in (given, taken))
        )

    def parse_total(self, data: bytes, count: int) -> Numbers:
        return field.parse(data, count // 2)

    def decode(self, total: Numbers, divisor: int) -> Numbers:
        return np.concatenate(list(map(centred, total, PRIMES)))
