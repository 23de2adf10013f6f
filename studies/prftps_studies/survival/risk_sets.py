"""Who is at risk at each of one site's events, and sums over those sets."""

import numpy as np
from numpy.typing import NDArray

from prftps.core.encoding import Floats
from prftps_studies.survival.times import FollowUp

Places = NDArray[np.intp]


class RiskSets:
    """A site's risk sets. `deaths` are the rows with an event, by stratum and then earliest first.

    A row is at risk at `deaths[first[row]:passed[row]]`. Ties are Efron's.
    """

    def __init__(self, follow_up: FollowUp) -> None:
        entries, times, events, strata = follow_up
        # Ranks, so that stratum and time make one key with no rounding.
        distinct = np.unique(times[events])
        base = strata * (distinct.size + 1)
        ends = base + distinct.searchsorted(times, "right")
        starts = base if entries is None else base + distinct.searchsorted(entries, "right")
        happened = np.flatnonzero(events)
        self.deaths = happened[np.argsort(ends[happened], kind="stable")]
        when = ends[self.deaths]
        self.first, self.passed = when.searchsorted(starts, "right"), when.searchsorted(ends, "right")
        _, self._firsts, self._tie, sizes = np.unique(when, True, True, True)
        self.tied = sizes[self._tie]  # for each death, how many share its time
        # Of those who die at one time, this share is taken to have gone before.
        self._gone = (np.arange(when.size) - self._firsts[self._tie]) / self.tied
        self._sets = (
            _Nested(times, self.passed, when.size)
            if entries is None and not strata.any()
            else _Spans(self.first, self.passed, when.size)
        )

    def over_risk_sets(self, by_row: Floats) -> Floats:
        """Sum each column, for each death, over the rows at risk."""
        whole = self._sets.over_rows(by_row)
        found: Floats = whole - self._gone[:, None] * self.over_ties(by_row[self.deaths])
        return found

    def over_lives(self, by_death: Floats) -> Floats:
        """Sum each column, for each row, over the deaths at which it was at risk."""
        found = self._sets.over_deaths(by_death)
        found[self.deaths] -= self.over_ties(self._gone[:, None] * by_death)
        return found

    def over_ties(self, by_death: Floats) -> Floats:
        found: Floats = np.add.reduceat(by_death, self._firsts)[self._tie] if by_death.size else by_death
        return found

    def highest(self, by_row: Floats) -> Floats:
        """Return, for each death, the highest value among the rows at risk."""
        return self._sets.highest(by_row)


class _Nested:
    """Risk sets by running sums, where everybody is at risk from the start."""

    def __init__(self, times: Floats, passed: Places, deaths: int) -> None:
        self._latest_first, self._passed = np.argsort(-times, kind="stable"), passed
        self._last = times.size - 1 - np.bincount(passed, minlength=deaths).cumsum()[:deaths]

    def over_rows(self, by_row: Floats) -> Floats:
        found: Floats = by_row[self._latest_first].cumsum(axis=0)[self._last]
        return found

    def over_deaths(self, by_death: Floats) -> Floats:
        return np.vstack([np.zeros(by_death.shape[1]), by_death.cumsum(axis=0)])[self._passed]

    def highest(self, by_row: Floats) -> Floats:
        found: Floats = np.maximum.accumulate(by_row[self._latest_first])[self._last]
        return found


class _Spans:
    """Risk sets by a binary tree, into whose nodes each row's span of deaths is cut.

    A difference of running sums would lose a light risk set's digits to heavy rows that are not in it.
    """

    def __init__(self, first: Places, passed: Places, deaths: int) -> None:
        from scipy import sparse

        def ones(nodes: list[Places], members: list[Places], count: int) -> "sparse.coo_array":
            places = np.concatenate(nodes), np.concatenate(members)
            return sparse.coo_array((np.ones(places[0].size), places), shape=(2 * deaths + 1, count))

        # Death d is the node deaths + d, and a node's parent is its half.
        depth = range(deaths.bit_length() + 1)
        low, high, nodes, rows = first + deaths, passed + deaths, [], []
        for _ in depth:
            left, right = (np.flatnonzero((low < high) & (end % 2 == 1)) for end in (low, high))
            nodes += [low[left], high[right] - 1]
            rows += [left, right]
            low, high = (low + 1) // 2, high // 2
        self._rows, each = ones(nodes, rows, first.size), np.arange(deaths)
        self._deaths = ones([(each + deaths) >> up for up in depth], [each for _ in depth], deaths)

    def over_rows(self, by_row: Floats) -> Floats:
        return np.asarray(self._deaths.T @ (self._rows @ by_row))

    def over_deaths(self, by_death: Floats) -> Floats:
        return np.asarray(self._rows.T @ (self._deaths @ by_death))

    def highest(self, by_row: Floats) -> Floats:
        by_node, found = (np.full(size, -np.inf) for size in self._deaths.shape)
        np.maximum.at(by_node, self._rows.row, by_row[self._rows.col])
        np.maximum.at(found, self._deaths.col, by_node[self._deaths.row])
        return found
