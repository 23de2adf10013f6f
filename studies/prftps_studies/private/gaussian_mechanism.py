"""The one way in which anything that depends on a site's rows leaves it, in a differentially private study.

Each row gives one vector, which is cut to a length of 1 and then to whole steps of the grid. So adding or
removing a row moves a sum by at most GRID. Gaussian noise of GRID * scale / sqrt(share) then spends that
share of the study's budget, and under zCDP the shares add up, whatever each sum was chosen from.
"""

import hashlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.tasks.inputs import NoisyOutputs
from prftps_studies.private import noise

GRID = 2**24  # fine enough to bias no sum, and coarse enough for floats to add 2^29 rows exactly
_SAFE = 1 - 1e-9  # of a length, so that rounding cannot take it over 1
_BLOCK_VALUES = 1 << 20

# Some rows' cells, with -1 for a row that gives nothing, and their vectors.
Parts = Callable[[slice], tuple[NDArray[np.intp], Floats]]


class Unstored:
    """Keeps no noisy outputs, for a run in memory, which cannot restart."""

    def once(self, index: int, query: bytes, draw: Callable[[], list[int]]) -> list[int]:
        return draw()


class Noisy(NamedTuple):
    sums: Floats  # pooled, with a row for each cell
    sd: float  # of the noise in each


@dataclass
class _Spent:
    spent: float = 0.0  # of the study's budget
    sums: int = 0


@dataclass(frozen=True)
class GaussianMechanism:
    scale: float  # this site's, were one sum to take the whole budget
    pooled_scale: float  # that of all sites' noise together
    noisy_outputs: NoisyOutputs
    admitted: NDArray[np.bool_] | None = None  # the rows that count, if not all do
    account: _Spent = field(default_factory=_Spent)

    @classmethod
    def open(
        cls, privacy: noise.Privacy, alone: bool, noisy_outputs: NoisyOutputs
    ) -> Program["GaussianMechanism"]:
        """Agree on the noise.

        Any n - 1 sites together add the whole variance. One that stands `alone` adds it all itself.
        With so many steps of the grid to a standard deviation, a sum of discrete Gaussians protects as well
        as a single one (Kairouz, Liu and Steinke, 2021).
        """
        about = "the number of sites, and how much noise they add"
        whole = noise.scale_for(privacy)
        sites = (yield Request(lambda: np.ones(1), b"sites", divisor=1, about=about)).agents
        scale = whole / math.sqrt(1 if alone else max(sites - 1, 1))
        variance = yield Request(lambda: np.array([scale**2]), b"variance", divisor=1, about=about)
        return cls(scale, math.sqrt(max(variance.checked()[0], scale**2)), noisy_outputs)

    def only_for(self, admitted: NDArray[np.bool_]) -> "GaussianMechanism":
        """Return a mechanism on the same budget, to which the other rows give nothing."""
        return replace(self, admitted=admitted)

    def sum(
        self, rows: int, parts: Parts, shape: tuple[int, int], share: float, query: bytes
    ) -> Program[Noisy]:
        """Pool a clipped sum, with noise.

        `shape` is the cells and a vector's length. It, the share and the query must be public.
        """
        account, admitted = self.account, np.ones(rows, bool) if self.admitted is None else self.admitted
        account.spent, account.sums = account.spent + share, account.sums + 1
        if not 0 < share <= account.spent <= 1:
            raise AssertionError("a study asked for more than its budget")
        if admitted.size != rows:
            raise AssertionError("an analysis must bring all of its rows to the mechanism")
        height = max(1, _BLOCK_VALUES // shape[1])
        slices = (slice(start, start + height) for start in range(0, rows, height))
        blocks = ((admitted[at], *parts(at)) for at in slices)

        def draw() -> list[int]:
            return noise.add_noise(_bounded_sum(blocks, shape), GRID * self.scale / math.sqrt(share))

        topic = hashlib.sha256(repr((shape, share)).encode()).digest()
        own = np.array(self.noisy_outputs.once(account.sums - 1, topic + query, draw), float)
        outcome = yield Request(
            lambda: own, topic, divisor=1, about="sums with noise, under differential privacy"
        )
        return Noisy(outcome.checked().reshape(shape) / GRID, self.pooled_scale / math.sqrt(share))

    def count(self, cells: NDArray[np.intp], size: int, share: float, query: bytes) -> Program[Noisy]:
        sums, sd = yield from self.sum(
            cells.size, lambda at: (cells[at], np.ones((cells[at].size, 1))), (size, 1), share, query
        )
        return Noisy(sums[:, 0], sd)


def _bounded_sum(
    blocks: Iterable[tuple[NDArray[np.bool_], NDArray[np.intp], Floats]], shape: tuple[int, int]
) -> list[int]:
    """Sum the rows' clipped vectors on the grid. A row that gives nothing adds zeros, which takes as long."""
    total = np.zeros(shape)
    with np.errstate(all="ignore"):
        for admitted, cells, vectors in blocks:
            lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
            counts = admitted & np.isfinite(lengths[:, 0]) & (cells >= 0) & (cells < shape[0])
            steps = np.where(counts[:, None], np.trunc(_clip(vectors, lengths) * GRID), 0)
            if shape[0] == 1:
                total += steps.sum(axis=0)
            else:
                np.add.at(total, np.where(counts, cells, 0), steps)
    sums: list[int] = total.astype(np.int64).ravel().tolist()
    return sums


def _clip(vectors: Floats, lengths: Floats) -> Floats:
    return vectors * (_SAFE / np.maximum(lengths, 1))
