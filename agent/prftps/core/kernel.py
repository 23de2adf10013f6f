"""The kernel of the first defective Hankel matrix (section III-A), found by Berlekamp-Massey."""

from operator import mul


class KernelSearch:
    """Takes x(1), x(2), ... modulo one prime, until the Hankel matrix of their differences is singular."""

    def __init__(self, prime: int) -> None:
        self.kernel: list[int] | None = None  # beta_0 ... beta_D
        self._prime = prime
        self._last: int | None = None
        self._differences: list[int] = []
        self._recurrence = [1]  # always of full length D + 1, even where it ends in zeros
        self._fallback = [1]
        self._fallback_inverse = 1
        self._shift = 1

    def observe(self, value: int) -> None:
        last, self._last = self._last, value
        if last is None or self.kernel is not None:
            return
        prime, current = self._prime, self._recurrence
        self._differences.append((value - last) % prime)
        seen, degree = len(self._differences), len(current) - 1
        discrepancy = sum(map(mul, current, reversed(self._differences))) % prime
        if discrepancy == 0:
            if seen > 2 * degree:
                self.kernel = current[::-1]
            self._shift += 1
            return
        grows = seen > 2 * degree
        updated = current + [0] * (seen - 2 * degree if grows else 0)
        factor = discrepancy * self._fallback_inverse % prime
        part = slice(self._shift, self._shift + len(self._fallback))
        updated[part] = [
            (own - factor * old) % prime for own, old in zip(updated[part], self._fallback, strict=True)
        ]
        if grows:
            self._fallback, self._fallback_inverse, self._shift = current, pow(discrepancy, -1, prime), 0
        self._recurrence = updated
        self._shift += 1
