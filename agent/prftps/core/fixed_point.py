"""Values that are rounded to a stated resolution, in the narrowest word that holds their sum exactly."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from prftps.core import field
from prftps.core.encoding import Floats, Form, Numbers, centred
from prftps.core.field import PRIMES, WORD, Entropy
from prftps.packing import MalformedError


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
            return _HalfColumns(self)
        return _Words(self, 4 if self.largest_sum(agents) < 2**31 else 8)


class _Rounded:
    guards = 5  # the canary, and four words for the flag, which noise must not leave at zero by chance

    def __init__(self, scale: Scale, value_bytes: int) -> None:
        self._scale, self.value_bytes = scale, value_bytes

    def fits(self, values: Numbers) -> bool:
        return bool(
            -self._scale.bound <= values.min(initial=0) and values.max(initial=0) <= self._scale.bound
        )

    def to_bytes(self, share: Numbers) -> bytes:
        return share.tobytes()

    def _steps(self, values: Numbers) -> Numbers:
        values[self.guards :] /= self._scale.resolution
        return np.rint(values, out=values)

    def _means(self, sums: Numbers, divisor: int) -> Floats:
        means: Floats = sums / divisor
        means[self.guards :] *= self._scale.resolution
        return means


class _Words(_Rounded):
    """Words modulo 2^32 or 2^64. The tree only adds, so it needs no field."""

    def __init__(self, scale: Scale, value_bytes: int) -> None:
        super().__init__(scale, value_bytes)
        self._type = np.dtype(f"<i{value_bytes}")

    def encode(self, values: Numbers) -> Numbers:
        return self._steps(values).astype(self._type)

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

    def decode(self, total: Numbers, divisor: int) -> Floats:
        return self._means(total, divisor)


class _HalfColumns(_Rounded):
    """The first half of the values modulo one prime and the second modulo the other, for push-sum."""

    add = staticmethod(field.add)

    def __init__(self, scale: Scale) -> None:
        super().__init__(scale, WORD.itemsize)

    def encode(self, values: Numbers) -> Numbers:
        steps = np.append(self._steps(values), np.zeros(values.size % 2))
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

    def decode(self, total: Numbers, divisor: int) -> Floats:
        return self._means(np.concatenate(list(map(centred, total, PRIMES))), divisor)
