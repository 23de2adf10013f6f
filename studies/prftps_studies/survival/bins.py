"""Bins of time with about as many pooled events each, merged from the halved intervals."""

import numpy as np

from prftps.core.averaging import Program, any_sites
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps_studies.guard.rules import FULL_INTERVAL, NEVER, Flags, Guard
from prftps_studies.survival.intervals import Intervals, count_intervals
from prftps_studies.survival.times import just_after

MOST_BINS = 50  # more bring the coefficients no nearer to Cox's
FEW_BINS = 10  # with fewer, a hazard that changes fast is followed poorly
_PARTS_OF_A_BIN = 4  # intervals so much smaller than a bin merge into bins of nearly one size


def bin_ends(guard: Guard, event_times: Floats) -> Program[Floats]:
    """Find the bins' ends, from this site's times of events.

    The first bin starts at 0, and none is left without an event.
    """

    def over(parts: int, so_far: Intervals) -> Flags:
        return so_far.counts[:, 0] > max(1, so_far.counts.sum() / parts)

    none, least = np.empty(0), FULL_INTERVAL * guard.min_rows
    found = yield from count_intervals(
        guard, [event_times], none, lambda so_far: over(MOST_BINS * _PARTS_OF_A_BIN, so_far), none
    )
    events = found.counts[:, 0]
    if guard.is_on and (over(FEW_BINS, found) & (events >= least) & ~found.are_ties).any():
        reason = f"{NEVER} has too few events in an interval, so no bins for a common baseline can be found"
        raise guard.refusal("cells", reason, 'Use baseline = "site"', waive=())
    if not events.any():
        return none
    if not events[1:].any():
        raise InputError("every event of some stratum is at the time 0, which gives no rate: check the times")
    so_far, cuts = events.cumsum(), [0]
    size, passed = max(least, so_far[-1] / MOST_BINS), 0.0
    while so_far[at := min(max(1, int(so_far.searchsorted(passed + size))), events.size - 1)] <= (
        so_far[-1] - least
    ):
        cuts.append(at)
        passed = so_far[at]
    cuts = [*cuts[1:MOST_BINS], int(np.flatnonzero(events)[-1])]
    own = np.sort(event_times).searchsorted(just_after(found.ends), "right")
    # A bin is a cell, so one that is small once a member takes away its own events joins the next.
    while guard.holds("cells") and len(cuts) > 1:
        mine, others = np.diff(own[cuts], prepend=0), np.diff((so_far - own)[cuts], prepend=0)
        objects = guard.are_small(others) | (guard.are_small(mine) & (not guard.trusts_others))
        small = np.flatnonzero((yield from any_sites(objects.tolist(), b"bins")))
        if not small.size:
            break
        dropped: set[int] = set()
        for at in np.minimum(small, len(cuts) - 2).tolist():
            if at - 1 not in dropped:  # or else it has just grown, and is asked about again
                dropped.add(at)
        cuts = [cut for at, cut in enumerate(cuts) if at not in dropped]
    return found.ends[cuts]
