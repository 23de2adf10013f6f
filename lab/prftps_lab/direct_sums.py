"""One step's outcome at every agent, from all of their inputs at once.

Masks cancel and sums are exact, so encoding, adding and decoding gives the bits that the protocol gives.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate, pairwise

import networkx as nx
import numpy as np

from prftps.core import field
from prftps.core.averaging import Outcome, Problem, Request, block_values, terms_of, windows
from prftps.core.encoding import NARROW, Floats, Numbers, Wide
from prftps.core.fixed_point import Totals
from prftps.core.node import ScheduleName
from prftps.core.tree import WINDOW
from prftps.core.tree_set_up import set_up_rounds
from prftps_coordinator.cost import diameter
from prftps_coordinator.degree import largest_degree

_NOTHING = np.empty(0)
_WIDE = Wide()
_BATCH_VALUES = 1 << 14  # of several agents together, which stay in the cache


class DirectSums:
    """Takes steps on one graph and schedule. Agents are in the graph's own order."""

    def __init__(self, graph: nx.DiGraph, schedule: ScheduleName) -> None:
        self._agents, self._is_tree = len(graph), schedule == "tree"
        self._rounds = 2 if self._is_tree else largest_degree(graph) + 1
        self.set_up_rounds = set_up_rounds(diameter(graph)) if self._is_tree else 4 * self._rounds
        number = {name: at for at, name in enumerate(graph)}
        sources = [[number[source] for source in sorted(graph.pred[name])] for name in graph]
        self._in_degrees = np.array(list(map(len, sources)))
        self._sources, self._firsts = np.concatenate(sources), self._in_degrees.cumsum() - self._in_degrees

    @np.errstate(all="ignore")
    def step(self, requests: Sequence[Request], inputs: Sequence[Numbers]) -> list[Outcome]:
        request, agents = requests[0], self._agents
        if len(set(map(terms_of, requests, inputs))) > 1:
            return self._failed(Problem.MISMATCH)
        scale, divisor = request.scale, request.divisor or agents
        form = scale.form(agents, not self._is_tree) if scale else request.form
        pooled: Floats | Totals
        if scale:
            if not all(map(form.fits, inputs)):
                return self._failed(Problem.UNUSABLE)
            steps = np.zeros(inputs[0].shape, scale.word(agents))
            for own in inputs:
                steps += own
            pooled = Totals(steps.ravel(), divisor, scale.resolution)
        else:
            pooled = _mean(request, np.array(inputs).reshape(agents, -1), divisor)
            if not request.parts and np.isnan(pooled).any():
                return self._failed(Problem.UNUSABLE)
            pooled.flags.writeable = False  # all agents share it
        most = block_values(1 if self._is_tree else agents, form.value_bytes)
        size = inputs[0].size + len(request.parts)
        rounds = self._rounds * len(windows(size, most, WINDOW if self._is_tree else 1))
        if request.shown is None:
            return [Outcome(pooled, _NOTHING, None, agents, rounds)] * agents
        rounds += -(-request.shown.size // block_values(agents, 8))
        points = self._mixed(np.array([each.shown for each in requests]))
        return [Outcome(pooled, mixed, None, agents, rounds) for mixed in points]

    def _failed(self, problem: Problem) -> list[Outcome]:
        """Either problem shows in the first block, which travels alone."""
        return [Outcome(_NOTHING, _NOTHING, problem, self._agents, self._rounds)] * self._agents

    def _mixed(self, points: Floats) -> Floats:
        """Mix as each agent does, adding its sources in their order, since floats round."""
        pull = np.zeros_like(points)
        for place in range(self._in_degrees.max()):
            have_one = np.flatnonzero(self._in_degrees > place)
            pull[have_one] += points[self._sources[self._firsts[have_one] + place]] - points[have_one]
        mixed: Floats = points + pull / (1 + self._in_degrees[:, None])
        return mixed


def _mean(request: Request, rows: Numbers, divisor: int) -> Floats:
    """Return the mean of each part, or NaN for one that is unusable at some agent."""
    if rows.dtype != object:
        rows = rows.astype(float, copy=False)
    unusable = np.zeros(rows.shape[1], bool)
    if not request.form.fits(rows.ravel()):
        for start, end in pairwise(accumulate(request.parts or [rows.shape[1]], initial=0)):
            unusable[start:end] = not request.form.fits(rows[:, start:end].ravel())
        rows[:, unusable] = 0
    if request.exact:
        mean = np.array([_WIDE.quotient(_exact_total(column), divisor) for column in rows.T])
    else:
        width = max(1, _BATCH_VALUES // len(rows))
        strips = (rows[:, start : start + width] for start in range(0, rows.shape[1], width))
        mean = np.concatenate([_NOTHING, *(NARROW.decode(_narrow_total(each), divisor) for each in strips)])
    mean[unusable] = np.nan
    return mean


def _narrow_total(rows: Floats) -> Numbers:
    """Add the rows' residues, by folding the second half onto the first until one row is left."""
    count, width = rows.shape
    residues = NARROW.encode(rows.ravel())
    while count > 1:
        kept, folded = (count + 1) // 2 * width, count // 2 * width
        residues[:, :folded] = field.add(residues[:, :folded], residues[:, kept : kept + folded])
        count = (count + 1) // 2
    return residues[:, :width]


def _exact_total(column: Numbers) -> int:
    """Add exactly. `fsum` first shortens many floats to a few with the same sum, unless that overflows."""
    if column.dtype != object:
        left, found = column.tolist(), []
        with suppress(OverflowError):
            while rounded := math.fsum(left):
                found.append(rounded)
                left.append(-rounded)
            column = np.array(found)
    total: int = sum(_WIDE.encode(column).tolist())
    return total
