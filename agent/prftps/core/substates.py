"""Equation (2) for k >= 1, and the final value. `alpha` is shared, and `beta` never leaves the agent.

With w = 1/(2 + out-degree), each round is

    share = w alpha                   sent to every out-neighbour
    beta  = share + beta/2
    alpha = beta + the shares received

It is written twice, because numpy's calls cost more than the arithmetic on a short vector.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from prftps.core import field
from prftps.core.field import PRIMES, Combination, Divider, Residues
from prftps.core.lanes import Lanes, lanes_for

SHORT = 64  # columns
_HISTORY_COLUMNS = 1 << 18  # at most this much waits to be folded into the final value


class Row:
    """The substates for one prime, each as one Python integer. Only what is sent is fully reduced."""

    def __init__(self, lanes: Lanes, alpha: bytes, beta: bytes, out_degree: int) -> None:
        self.lanes, self.alpha, self.beta = lanes, lanes.parse(alpha), lanes.parse(beta)
        self.history = [self.alpha]
        self._weight = _inverse(2 + out_degree, lanes.prime)

    def push(self) -> bytes:
        self._share = self.lanes.reduce(self.alpha * self._weight)
        return self.lanes.to_bytes(self._share)

    def pull(self, shares: list[bytes], part: slice = slice(None)) -> None:
        lanes = self.lanes
        alpha = self.beta = self._share + lanes.halve(self.beta)  # below 3 p
        for share in shares:
            alpha += lanes.parse(share[part])
        self.alpha = alpha if len(shares) < 12 else lanes.reduce(alpha)  # below 15 p, so products fit
        self.history.append(self.alpha)

    def drop_own_mass(self, index: int) -> None:
        """Reset one element, as if nothing had been here before the shares that have just arrived."""
        element = self.lanes.mask(index)
        self.alpha = self.lanes.reduce(self.alpha + (self.beta & element) * (self.lanes.prime - 1))
        self.beta &= ~element
        self.history = [*(past & ~element for past in self.history[:-1]), self.alpha]

    def final_value(self, kernel: Sequence[int]) -> bytes:
        total, fold = 0, self.lanes.fold
        for coefficient, alpha in zip(kernel, self.history, strict=False):
            total = fold(total + coefficient * alpha)
        return self.lanes.to_bytes(self.lanes.reduce(total))


@lru_cache(maxsize=16)
def _inverse(divisor: int, prime: int) -> int:
    return pow(divisor, -1, prime)


class ShortSubstates:
    def __init__(self, alpha: Residues, beta: Residues, out_degree: int) -> None:
        self._width = width = alpha.shape[1]
        self._first_half, self._second_half = slice(8 * width), slice(8 * width, None)
        self.rows = [
            Row(lanes_for(prime, width), alpha[at].tobytes(), beta[at].tobytes(), out_degree)
            for at, prime in enumerate(PRIMES)
        ]

    def push(self) -> bytes:
        return self.rows[0].push() + self.rows[1].push()

    def pull(self, bodies: list[bytes]) -> None:
        self.rows[0].pull(bodies, self._first_half)
        self.rows[1].pull(bodies, self._second_half)

    def final_value(self, kernels: Sequence[Sequence[int]]) -> Residues:
        return field.parse(b"".join(map(Row.final_value, self.rows, kernels)), self._width)


class LongSubstates:
    """The substates in numpy.

    It folds each into the final value as it goes, so memory does not grow with D_j.
    """

    def __init__(self, alpha: Residues, beta: Residues, by_weight: Divider, kernel: Combination) -> None:
        self._alpha, self._beta, self._by_weight, self._kernel = alpha, beta, by_weight, kernel
        self._width = alpha.shape[1]
        self._batch = min(max(1, _HISTORY_COLUMNS // self._width), kernel.MAX_TERMS)
        self._total: Residues | None = None
        self._waiting: list[Residues] = []
        self._folded = 0
        self._observe()

    def push(self) -> bytes:
        self._share = self._by_weight(self._alpha)
        return self._share.tobytes()

    def pull(self, bodies: Iterable[bytes]) -> None:
        self._alpha = self._beta = field.add(self._share, field.halve(self._beta))
        for body in bodies:
            self._alpha = field.add(self._alpha, field.parse(body, self._width))
        self._observe()

    def final_value(self) -> Residues:
        assert self._total is not None
        return self._total

    def _observe(self) -> None:
        needed = self._kernel.length - self._folded
        if needed:
            self._waiting.append(self._alpha)
            if len(self._waiting) in (needed, self._batch):
                part = self._kernel(self._folded, self._waiting)
                self._total = part if self._total is None else field.add(self._total, part)
                self._folded += len(self._waiting)
                self._waiting.clear()
