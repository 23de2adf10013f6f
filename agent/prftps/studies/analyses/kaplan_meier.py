"""Survival curves from pooled counts on the job's grid of times, and the log-rank test within sites."""

from bisect import bisect_left
from collections.abc import Iterable
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.schema import Amount, Levels
from prftps.solvers.settings import Solver
from prftps.studies.cohort import Cohort, Fault
from prftps.studies.computation import ALL, Analysis, Setting
from prftps.studies.fitting.coordinates import exact_sums
from prftps.studies.fitting.inference import wald
from prftps.studies.formulas.parser import parse
from prftps.studies.guard.screen import Classes, Rows
from prftps.studies.guard.votes import COVERING_VOTES, Guard
from prftps.studies.section import Cells, Line, Result, Section, Steps, Stored, p_value, short
from prftps.studies.times import event_fault, just_after, survival_needs, tied
from prftps.tables.rules import Column

Counts = NDArray[np.intp]

_SHOWN_TIMES = 6
_Z = 1.959963984540054  # for 95%
_HALF = 0.5 + 1e-12  # a product that is one half may be rounded up
_NO_COMPARISON = (
    "it compares groups within each site, and no site has two groups at risk at one of its events, as when "
    "the groups are the sites themselves"
)


class KaplanMeier(Analysis, tag="kaplan-meier"):
    formula: str
    times: Annotated[list[Amount], Meta(min_length=1, max_length=5000)]

    def declare(self, levels: Levels) -> None:
        super().declare(levels)
        formula = parse(self.formula)
        groups = [variable for term in formula.terms for variable in term]
        if (
            not formula.time
            or formula.group
            or len(groups) > 1
            or any(v.name != v.expression for v in groups)
        ):
            raise ValueError("write Surv(time, event) ~ COLUMN, or ~ 1 for one curve")
        self.time, self.event, self.by = (
            formula.time,
            formula.outcome.name,
            groups[0].name if groups else None,
        )
        if self.time in levels or len(levels.get(self.event, ())) > 2:
            raise ValueError("the time must be a number, and the event 0 or 1, or one of two levels")
        if any(earlier >= later for earlier, later in pairwise(self.times)):
            raise ValueError("the times must rise")
        self.check_groups(self.by)

    def needs(self) -> Iterable[Column]:
        return [*survival_needs(self.time, self.event), *map(Column, filter(None, [self.by]))]

    def faults(self, cohort: Cohort) -> Iterable[Fault]:
        return [event_fault(cohort, self.event)]

    def in_words(self) -> list[str]:
        grid = f"at {len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}"
        return [
            f"survival curves of {self.event} over {self.time}{f', by {self.by}' if self.by else ''}, {grid}"
        ]

    def reveals(self, solver: Solver) -> list[str]:
        return ["counts of events and of those at risk in each interval, and observed less expected events"]

    def rows(self, cohort: Cohort, min_rows: int) -> Rows:
        groups = {self.by: cohort.columns[self.by]} if self.by else {}
        return Rows(cohort.rows, self.levels, groups, cells={"events": int(cohort.columns[self.event].sum())})

    def run(self, cohort: Cohort, setting: Setting, classes: Classes) -> Program[Result]:
        guard = setting.guard
        grid = np.array(self.times)
        times = tied(cohort.columns[self.time])
        events = cohort.columns[self.event] > 0
        names = self.levels[self.by] if self.by else [ALL]
        groups = cohort.columns[self.by].astype(int) if self.by else np.zeros(cohort.rows, int)
        # Each time is rounded up to the grid. The last interval holds those who outlast it.
        shape = len(names), grid.size + 1
        places = groups * shape[1] + just_after(grid).searchsorted(times)
        left, died = (
            np.bincount(at, minlength=np.prod(shape)).reshape(shape) for at in (places, places[events])
        )

        ends = yield from _safe_ends(guard, died[:, :-1], left.sum(axis=1))
        deaths = [np.diff(row.cumsum()[end], prepend=0) for row, end in zip(died, ends, strict=True)]
        at_risk = [
            row.sum() - np.append(0, row.cumsum()[end])[:-1] for row, end in zip(left, ends, strict=True)
        ]
        if guard.is_on:
            thin = guard.thin_by_policy(np.concatenate(deaths))
            reason = 'a site with small_cells = "never" has too few events in an interval. Use a coarser grid'
            yield from guard.refuse_on({reason: thin})
        counts = [left.sum(axis=1), *deaths, *at_risk]
        about = "counts of events and of those at risk, by interval"
        outcome = yield Request(
            lambda: np.concatenate(counts, dtype=float), b"intervals", divisor=1, about=about
        )
        sizes, *pooled = np.split(outcome.checked(), np.cumsum([part.size for part in counts])[:-1])
        curves = {
            name: {"n": int(sizes[at]), **_curve(grid[ends[at]], pooled[at], pooled[len(names) + at])}
            for at, name in enumerate(names)
        }
        test = (yield from _log_rank(times, events, groups, len(names))) if self.by else None
        outcome_levels = self.levels.get(self.event)
        event = f"{self.event}={outcome_levels[1]}" if outcome_levels else self.event
        return {"time": self.time, "outcome": event, "by": self.by, "curves": curves, "log_rank": test}

    @staticmethod
    def section(result: Stored, study: Stored) -> Section:
        curves, by, test = result["curves"], result["by"], result["log_rank"]
        note = f"Time to {result['outcome']}, in {result['time']}."
        table: Cells = [(by or "", "n", "events", "median")]
        tidy: Cells = [("group", "time", "at_risk", "events", "survival", "standard_error", "lower", "upper")]
        keys, lines = ("times", "at_risk", "events", "survival", "standard_errors", "intervals"), {}
        for name, curve in curves.items():
            table.append((name, curve["n"], sum(curve["events"]), short(curve["median"], 6)))
            tidy += [(name, *numbers, *ends) for *numbers, ends in zip(*map(curve.get, keys), strict=True)]
            line = Line([0, *curve["times"]], [1, *curve["survival"]], [(1, 1), *curve["intervals"]])
            lines[f"{by}={name}" if by else ""] = line
        figure = Steps(result["time"], "survival, with 95% interval", lines, _at_risk(curves))
        methods = [
            f"Kaplan-Meier estimates of the time to {result['outcome']}, with each time rounded up to the "
            f"next of {len(result['asked']['times'])} given times. So those censored within an interval "
            "count as at risk throughout it, and a median is the first such time at which survival is at "
            "most one half.",
            *["An interval with too few events for the guard was merged with the next."]
            * (study["min_rows"] > 1),
            "Errors are Greenwood's, with 95% intervals on the log-log scale.",
        ]
        files = {"": tidy}
        if test:
            methods.append("The log-rank test uses the exact times, and is stratified by site.")
            files["-log-rank"] = [tuple(test), tuple(test.values())]
            if test["df"]:
                p = p_value(test["p_value"], "= ")
                note += f" Log-rank test: {short(test['statistic'])} on {test['df']} df, p {p}."
            else:
                note += f" There is no log-rank test: {_NO_COMPARISON}."
        return Section([note], [table], [figure], files, methods)


def _at_risk(curves: Stored) -> Cells:
    """At the start of some intervals. Where the guard merged a group's intervals, it has no count."""
    starts = {
        name: dict(zip([0, *curve["times"]], curve["at_risk"], strict=False))
        for name, curve in curves.items()
    }
    times = sorted(set.intersection(*map(set, starts.values())))
    steps = (times[-1] * step / (_SHOWN_TIMES - 1) for step in range(_SHOWN_TIMES)) if times else ()
    shown = sorted({times[min(bisect_left(times, time), len(times) - 1)] for time in steps})
    return [
        ("at risk after", *(f"{time:g}" for time in shown)),
        *((name, *(counts[time] for time in shown)) for name, counts in starts.items()),
    ]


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
