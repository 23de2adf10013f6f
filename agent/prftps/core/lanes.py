"""A short vector modulo one prime, as a single Python integer with 128 bits for each element.

One operation on the integer then works on every element, at a fraction of the cost of a numpy call.
The even elements come first and the odd ones after them, which makes the wire's 64-bit words cheap to spread.
"""

from functools import lru_cache

from prftps.packing import MalformedError


class Lanes:
    def __init__(self, prime: int, width: int) -> None:
        pairs = (width + 1) // 2
        self.prime = prime
        self._size, self._pairs, self._excess = 8 * width, pairs, 2**62 - prime
        self._ones = sum(1 << 128 * lane for lane in range(2 * pairs))
        self._low, self._high = (self._ones * ((1 << bits) - 1) for bits in (62, 66))
        self._excesses = self._ones * self._excess
        self._even = (self._ones >> 128 * pairs) * (2**64 - 1)
        self._odd, self._shift = self._even << 64, 128 * pairs - 64

    def parse(self, data: bytes) -> int:
        if len(data) != self._size:
            raise MalformedError("a vector has the wrong length")
        words = int.from_bytes(data, "little")
        return words & self._even | (words & self._odd) << self._shift

    def to_bytes(self, reduced: int) -> bytes:
        return (reduced & self._even | reduced >> self._shift).to_bytes(self._size, "little")

    def fold(self, vector: int) -> int:
        """Return a congruent vector that is smaller by a factor of 2^55 where it is large.

        That works since 2^62 is a small number modulo p.
        """
        return (vector & self._low) + (vector >> 62 & self._high) * self._excess

    def reduce(self, vector: int) -> int:
        low, high, excess = self._low, self._high, self._excess
        vector = (vector & low) + (vector >> 62 & high) * excess  # two folds, without the calls
        vector = (vector & low) + (vector >> 62 & high) * excess
        too_large = (vector + self._excesses) >> 62 & self._ones
        return (vector + too_large * excess) & low

    def halve(self, vector: int) -> int:
        return (vector + (vector & self._ones) * self.prime) >> 1

    def mask(self, index: int) -> int:
        """Selects one element."""
        return (2**128 - 1) << 128 * (index // 2 + index % 2 * self._pairs)


lanes_for = lru_cache(maxsize=256)(Lanes)
