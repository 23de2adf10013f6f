"""The log-rank test: within sites from exact times, or across them from pooled counts."""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps_studies.fitting import inference
from prftps_studies.fitting.coordinates import exact_sums
from prftps_studies.guard.rules import FULL_INTERVAL, NEVER, Flags, Guard
from prftps_studies.result_types import LogRankTest
from prftps_studies.survival.intervals import Intervals, count_intervals

NO_COMPARISON = (
    "it compares groups within each site, and no site has two groups at risk at one of its events, as when "
    'the groups are the sites themselves. To compare across sites, set baseline = "common"'
)
_NEVER_TOGETHER = "no two groups are at risk at any event"
_WITHHELD = f'{NEVER} keeps the intervals too wide for a test across sites. Use baseline = "site"'
_SMALL_STEP = 0.005  # of those at risk: with fewer exits, their order hardly changes the test


def log_rank(
    times: Floats, events: NDArray[np.bool_], groups: NDArray[np.intp], count: int
) -> Program[LogRankTest]:
    when, deaths = np.unique(times[events], return_counts=True)
    each = [np.sort(times[groups == at]) for at in range(count)]
    at_risk = np.array([own.size - own.searchsorted(when) for own in each], float)
    total = at_risk.sum(axis=0)
    shares, weights = at_risk / total, deaths * (total - deaths) / np.maximum(total - 1, 1)
    excess = np.bincount(groups[events], minlength=count) - shares @ deaths
    together = shares * weights @ shares.T * (1 - np.eye(count))
    own = np.vstack([excess, np.diag(together.sum(axis=1)) - together])
    about = "observed less expected events, with their variance"
    pooled = (yield from exact_sums(Request(own.ravel, b"log-rank", about=about))).reshape(own.shape)
    return chi_squared(pooled[0], pooled[1:], NO_COMPARISON)


def common_log_rank(
    guard: Guard, groups: Iterable[Sequence[Floats]], first_ends: Floats, preferred: Floats
) -> Program[LogRankTest]:
    """Run the test across sites, from this site's times of each group's censored, and of its events.

    The groups share their intervals. Each one's own would leave the order between groups too open.
    """

    def matters(so_far: Intervals) -> Flags:
        exits = so_far.counts.sum(axis=1)
        least = _SMALL_STEP * exits[::-1].cumsum()[::-1] if guard.is_on else 0
        unordered: Flags = so_far.counts[:, 1::2].any(axis=1) & (exits > np.maximum(least, 1))
        return unordered

    found = yield from count_intervals(guard, [*chain(*groups)], first_ends, matters, preferred)
    events, exits = found.counts.T[1::2], found.counts.T[::2] + found.counts.T[1::2]
    are_full = exits.sum(axis=0) >= FULL_INTERVAL * guard.min_rows
    if guard.is_on and (matters(found) & are_full & ~found.are_ties).any():
        return _none(_WITHHELD)
    # Outside a tie, half of an interval's other leavers are taken to have gone before an event.
    gone = np.where(found.are_ties, 0, 0.5)
    at_risk = exits[:, ::-1].cumsum(axis=1)[:, ::-1] - gone * exits
    others_tied = np.where(found.are_ties, events.sum(axis=0) - 1, 0)
    excess, together = events.sum(axis=1), np.zeros((len(events), len(events)))
    for at, happened in enumerate(events > 0):
        present, deaths = at_risk[:, happened], events[at, happened]
        present[at] += gone[happened]
        total = present.sum(axis=0)
        shares = present / total
        excess -= shares @ deaths
        together += shares * (deaths * (1 - others_tied[happened] / np.maximum(total - 1, 1))) @ shares.T
    together *= 1 - np.eye(len(events))
    return chi_squared(excess, np.diag(together.sum(axis=1)) - together, _NEVER_TOGETHER)


def _none(why: str) -> LogRankTest:
    return {"statistic": None, "df": 0, "p_value": None, "message": why}


def chi_squared(excess: Floats, covariance: Floats, if_none: str) -> LogRankTest:
    statistic, freedom = inference.wald(excess, covariance)
    if not freedom:
        return _none(if_none)
    return {
        "statistic": statistic,
        "df": freedom,
        "p_value": inference.chi_squared_test(statistic, freedom)["p_value"],
    }
