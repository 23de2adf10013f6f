"""D_max of a graph, as discovery would find it, but computed in one place.

D_j is the order of the shortest recurrence that agent j's shared substate obeys, from a random start.
"""

from collections.abc import Iterator

import networkx as nx
import numpy as np
from numpy.typing import NDArray

Residues = NDArray[np.int64]

# Smaller than the protocol's primes, so that products fit a word. An order is the same modulo almost any.
_PRIME = 2**31 - 1


def largest_degree(graph: nx.DiGraph) -> int:
    """Find the largest D_j. One agent's recurrence usually holds for all, and then nobody's is longer."""
    probe, largest = _AllSubstates(graph), 0
    unexplained = np.ones(len(graph), bool)
    while unexplained.any():
        agent = int(unexplained.argmax())
        recurrence = _recurrence(int(change[agent]) for change in probe.changes())
        largest = max(largest, recurrence.size - 1)
        if largest == 2 * len(graph) - 1:  # the most that two substates for each agent allow
            break
        left = np.zeros(len(graph), np.int64)
        for coefficient, change in zip(recurrence[::-1], probe.changes(), strict=False):
            left = (left + coefficient * change) % _PRIME
        unexplained &= left != 0
    return largest


class _AllSubstates:
    """Equation (2) of the paper, at every agent at once."""

    def __init__(self, graph: nx.DiGraph) -> None:
        number = {name: at for at, name in enumerate(graph)}
        self._sources = np.array([number[source] for name in graph for source in graph.pred[name]])
        self._firsts = np.cumsum([0, *(len(graph.pred[name]) for name in graph)])[:-1]
        self._weights = np.array([pow(2 + len(graph[name]), -1, _PRIME) for name in graph])

    def changes(self) -> Iterator[Residues]:
        """Yield each round's change in the shared substates. The start is the same every time."""
        alpha, beta = np.random.default_rng(0).integers(_PRIME, size=(2, self._weights.size))
        while True:
            before, shares = alpha, alpha * self._weights % _PRIME
            beta = (shares + beta * ((_PRIME + 1) // 2)) % _PRIME
            alpha = (beta + np.add.reduceat(shares.take(self._sources), self._firsts)) % _PRIME
            yield (alpha - before) % _PRIME


def _recurrence(terms: Iterator[int]) -> Residues:
    """Find the shortest recurrence by Berlekamp-Massey, as core/kernel.py does, but in numpy."""
    current = fallback = np.ones(1, np.int64)
    newest_first, inverse, shift = np.empty(0, np.int64), 1, 1
    while True:
        newest_first = np.concatenate(([next(terms)], newest_first))
        order, seen = current.size - 1, newest_first.size
        discrepancy = int((current * newest_first[: order + 1] % _PRIME).sum()) % _PRIME
        grows = seen > 2 * order
        if discrepancy:
            updated = np.concatenate((current, np.zeros(seen - 2 * order if grows else 0, np.int64)))
            part = slice(shift, shift + fallback.size)
            updated[part] = (updated[part] - discrepancy * inverse % _PRIME * fallback) % _PRIME
            if grows:
                fallback, inverse, shift = current, pow(discrepancy, -1, _PRIME), 0
            current = updated
        elif grows:
            return current
        shift += 1
