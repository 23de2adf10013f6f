"""Survival curves from pooled counts on the job's grid of times, and the log-rank test within sites."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.models.cohort import Cohort
from prftps.models.coordinates import exact_sums
from prftps.models.inference import wald
from prftps.models.screen import Rows, Screen
from prftps.models.times import just_after, tied
from prftps.plan.study import KaplanMeier
from prftps.schema import Levels
from prftps.site.guard import COVERING_VOTES, Guard
from prftps.tasks.describe import ALL

Counts = NDArray[np.intp]

_Z = 1.959963984540054  # for 95%
_HALF = 0.5 + 1e-12  # a product that is one half may be rounded up
_NO_COMPARISON = (
    "it compares groups within each site, and no site has two groups at risk at one of its events, as when "
    "the groups are the sites themselves"
)


def rows_of(cohort: Cohort, analysis: KaplanMeier, levels: Levels) -> Rows:
    rows = Rows(cohort.rows, levels, {name: cohort.columns[name] for name in filter(None, [analysis.by])})
    rows.cells["events"] = int(cohort.columns[analysis.event].sum())
    return rows


def kaplan_meier(
    cohort: Cohort, analysis: KaplanMeier, levels: Levels, screen: Screen
) -> Program[dict[str, Any]]:
    yield from screen.check(rows_of(cohort, analysis, levels))
    grid = np.array(analysis.times)
    times = tied(cohort.columns[analysis.time])
    events = cohort.columns[analysis.event] > 0
    names = levels[analysis.by] if analysis.by else [ALL]
    groups = cohort.columns[analysis.by].astype(int) if analysis.by else np.zeros(cohort.rows, int)
    # Each time is rounded up to the grid. The last interval holds those who outlast it.
    shape = len(names), grid.size + 1
    places = groups * shape[1] + just_after(grid).searchsorted(times)
    left, died = (np.bincount(at, minlength=np.prod(shape)).reshape(shape) for at in (places, places[events]))

    ends = yield from _safe_ends(screen.guard, died[:, :-1], left.sum(axis=1))
    deaths = [np.diff(row.cumsum()[end], prepend=0) for row, end in zip(died, ends, strict=True)]
    at_risk = [row.sum() - np.append(0, row.cumsum()[end])[:-1] for row, end in zip(left, ends, strict=True)]
    if screen.guard.is_on:
        thin = screen.guard.thin_by_policy(np.concatenate(deaths))
        reason = 'a site with small_cells = "never" has too few events in an interval. Use a coarser grid'
        yield from screen.guard.refuse_on({reason: thin})
    counts = [left.sum(axis=1), *deaths, *at_risk]
    about = "counts of events and of those at risk, by interval"
    outcome = yield Request(lambda: np.concatenate(counts, dtype=float), b"intervals", divisor=1, about=about)
    sizes, *pooled = np.split(outcome.checked(), np.cumsum([part.size for part in counts])[:-1])
    curves = {
        name: {"n": int(sizes[at]), **_curve(grid[ends[at]], pooled[at], pooled[len(names) + at])}
        for at, name in enumerate(names)
    }
    test = (yield from _log_rank(times, events, groups, len(names))) if analysis.by else None
    outcome_levels = levels.get(analysis.event)
    event = f"{analysis.event}={outcome_levels[1]}" if outcome_levels else analysis.event
    return {"time": analysis.time, "outcome": event, "by": analysis.by, "curves": curves, "log_rank": test}


def _safe_ends(guard: Guard, died: Counts, sizes: Counts) -> Program[list[Counts]]:
    """For each group, where its intervals end. One that is not covered merges with the next.

    Sites vote on aligned blocks of 1, 2, 4 and more intervals, so that one average settles any grid.
    """
    count = died.shape[1]
    if not guard.is_on:
        return [np.arange(count)] * len(died)
    widths = [1 << power for power in range((count - 1).bit_length() + 1)]
    blocks = sorted(
        (min(start + width, count), start) for width in widths for start in range(0, count, width)
    )
    before = np.pad(died.cumsum(axis=1), ((0, 0), (1, 0)))
    own = np.column_stack([sizes, *(before[:, end] - before[:, start] for end, start in blocks)])
    tally = (yield from guard.tally(guard.votes_for(own).ravel(), b"intervals")).reshape(own.shape)
    found = []
    for holders, *votes in tally.tolist():
        # A group that has passed with a single vote has no rows at any other site.
        needed, ends = min(COVERING_VOTES, max(holders, 1)), [0]
        for (end, start), voters in zip(blocks, votes, strict=True):
            if voters >= needed and start >= ends[-1]:
                ends.append(end)
        found.append(np.array(ends[1:], int) - 1)
    return found


@np.errstate(all="ignore")
def _curve(times: Floats, deaths: Floats, at_risk: Floats) -> dict[str, Any]:
    """Greenwood's errors, with intervals on the log-log scale. It ends where nobody is left."""
    times, deaths, at_risk = (part[at_risk > 0] for part in (times, deaths, at_risk))
    survival = np.cumprod(1 - deaths / at_risk)
    spread = np.sqrt(np.cumsum(deaths / (at_risk * (at_risk - deaths))))
    powers = np.exp(np.outer(_Z * spread / np.log(survival), [-1, 1]))
    return {
        "times": times.tolist(),
        "survival": survival.tolist(),
        "standard_errors": (survival * spread).tolist(),
        "intervals": (survival[:, None] ** powers).tolist(),
        "at_risk": at_risk.astype(int).tolist(),
        "events": deaths.astype(int).tolist(),
        "median": next(iter(times[survival <= _HALF].tolist()), None),
    }


def _log_rank(
    times: Floats, events: NDArray[np.bool_], groups: Counts, count: int
) -> Program[dict[str, Any]]:
    from scipy import special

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
    statistic, freedom = wald(pooled[0], pooled[1:])
    if not freedom:
        return {"statistic": None, "df": 0, "p_value": None, "message": _NO_COMPARISON}
    return {"statistic": statistic, "df": freedom, "p_value": float(special.chdtrc(freedom, statistic))}
