"""Pooled counts of events and of the censored in each interval.

Full intervals are split while that matters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps_studies.guard.rules import FULL_INTERVAL, NEVER, Flags, Guard
from prftps_studies.quartiles import plainest
from prftps_studies.survival.times import SAME_TIME, just_after

_MOST_PARTS = 16  # of one interval at once
# By how many splits in a row have kept an interval's people together. They are then most likely tied.
_LEAST_PARTS = np.array([2, 2, 4, _MOST_PARTS])
_MOST_SPLITS = 40  # enough for times that span forty powers of ten
_ABOUT = "counts of events and of the censored, by interval"


@dataclass(frozen=True)
class Intervals:
    """Intervals of time, with their pooled counts.

    Each runs up to and including its end. The first is the time 0, and the last has no end.
    """

    ends: Floats
    counts: Floats  # a row for each interval, and a column for the censored and each kind of event

    @cached_property
    def starts(self) -> Floats:
        return np.append(0.0, self.ends[:-1])

    @cached_property
    def are_ties(self) -> Flags:
        ties: Flags = self.ends - self.starts <= SAME_TIME * self.starts
        return ties

    def limits(self, at: int) -> tuple[float, float]:
        """Return the limits between which the times in an interval lie. Those of a tie are its one time."""
        if not self.are_ties[at]:
            return float(self.starts[at]), float(self.ends[at])
        time = plainest(*just_after(np.array([self.starts[at], self.ends[at]])).tolist())
        return time, time


def count_intervals(
    guard: Guard,
    times: Sequence[Floats],
    first_ends: Floats,
    matters: Callable[[Intervals], Flags],
    preferred: Floats,
) -> Program[Intervals]:
    """Pool counts by interval.

    `times` has this site's, for the censored and each kind of event. An interval is split at `preferred`
    times first.
    """
    times = [np.sort(each) for each in times]

    def own(ends: Floats) -> Floats:
        up_to = np.array([each.searchsorted(just_after(ends), "right") for each in times], float)
        return np.diff(up_to, prepend=0).T

    ends = np.union1d(first_ends, [0, np.inf])
    counts = yield from guard.count(own(ends), b"intervals", _ABOUT)
    if counts is None:
        reason = f"{NEVER} has too few events, or too few who are censored, in an interval"
        raise guard.refusal("cells", reason, "Use a coarser grid of times", waive=())
    found, streaks = Intervals(ends, counts), np.zeros(ends.size, int)
    full = FULL_INTERVAL * guard.min_rows if guard.is_on else 1
    for _ in range(_MOST_SPLITS):
        exits = found.counts.sum(axis=1)
        split = (exits >= full) & ~found.are_ties & matters(found)
        if not split.any():
            break
        by_size = 2 ** np.floor(np.log2(np.maximum(exits / max(full, 2), 1)))
        parts = np.clip(by_size, _LEAST_PARTS[np.minimum(streaks, _LEAST_PARTS.size - 1)], _MOST_PARTS)
        ends = np.union1d(
            found.ends, _cuts(found.starts[split], found.ends[split], parts[split].astype(int), preferred)
        )
        parents = found.ends.searchsorted(ends)
        finer = yield from guard.count(own(ends)[split[parents]], b"intervals", _ABOUT)
        if finer is None:
            break
        counts = found.counts[parents]
        counts[split[parents]] = finer
        streaks = np.where(counts.sum(axis=1) == exits[parents], streaks[parents] + split[parents], 0)
        found = Intervals(ends, counts)
    return found


def _cuts(starts: Floats, ends: Floats, parts: NDArray[np.intp], preferred: Floats) -> Floats:
    """Place cuts evenly among the preferred times inside an interval, or else over it.

    One with no end is doubled.
    """
    steps = np.concatenate([np.arange(1, count) for count in parts])
    start, end, share = (np.repeat(each, parts - 1) for each in (starts, ends, 1 / parts))
    first, beyond = preferred.searchsorted(start, "right"), preferred.searchsorted(end)
    among = np.append(preferred, np.nan)[first + ((beyond - first) * steps * share).astype(int)]
    even = np.where(
        end < np.inf, start + (end - start) * steps * share, np.where(start > 0, start, 1) * 2.0**steps
    )
    cuts: Floats = np.where(beyond > first, among, even)
    return cuts
