"""Reads what is known by interval at the job's times."""

import numpy as np

from prftps.core.encoding import Floats
from prftps_studies.guard.rules import Guard
from prftps_studies.survival.intervals import Intervals


class Reading:
    """Reads intervals at given times.

    A time inside an interval is interpolated, and its counts are unknown. `first` is a value at first.
    """

    @np.errstate(all="ignore")
    def __init__(self, intervals: Intervals, times: Floats, guard: Guard) -> None:
        self._guard, self._exits = guard, intervals.counts.sum(axis=1)
        self.places = intervals.ends.searchsorted(times)
        ends, starts = intervals.ends[self.places], intervals.starts[self.places]
        self._is_end = ends == times
        self._passed = np.where(self._is_end, 1, (times - starts) / (ends - starts))

    def inside(self, values: Floats, first: float) -> Floats:
        earlier, later = np.append(first, values)[self.places], values[self.places]
        return np.where(self._is_end, later, earlier + self._passed * (later - earlier))

    def reached(self, values: Floats, first: float) -> Floats:
        """Read values at the last end of an interval that is no later."""
        return np.where(self._is_end, values[self.places], np.append(first, values)[self.places])

    def at_risk(self) -> list[int | None]:
        """Count those at risk just after the time before."""
        return self.shown(self._exits.sum() - self._since_start(self._exits)[:-1])

    def between(self, counts: Floats) -> list[int | None]:
        return self.shown(np.diff(self._since_start(counts)))

    def total(self, counts: Floats) -> int | None:
        return self.shown(np.array([counts.sum()]))[0]

    def shown(self, counts: Floats) -> list[int | None]:
        are_hidden = np.isnan(counts) | self._guard.are_small(counts)
        return [None if hidden else int(each) for each, hidden in zip(counts, are_hidden, strict=True)]

    def _since_start(self, counts: Floats) -> Floats:
        known = self._is_end | (counts[self.places] == 0)
        return np.append(0, np.where(known, counts.cumsum()[self.places], np.nan))
