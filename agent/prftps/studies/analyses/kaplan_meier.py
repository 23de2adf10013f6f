"""Survival curves from pooled counts at the job's times, with their medians and the log-rank test."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Annotated

import numpy as np
from msgspec import Meta

from prftps.core.averaging import Program
from prftps.schema import Amount, Levels
from prftps.solvers.settings import Solver
from prftps.studies.cohort import Cohort, Fault
from prftps.studies.computation import ALL, Analysis, Setting
from prftps.studies.formulas.parser import parse
from prftps.studies.guard.cells import MORE_ROWS, Cell, Rows
from prftps.studies.guard.grid import open_times
from prftps.studies.guard.rules import FULL_INTERVAL, MAX_OPEN_TIMES
from prftps.studies.guard.screen import Cleared
from prftps.studies.in_step import all_of
from prftps.studies.section import (
    Beneath,
    Line,
    Lines,
    Result,
    Section,
    Stored,
    Tabular,
    count,
    p_value,
    short,
)
from prftps.studies.survival.curve import Curve
from prftps.studies.survival.intervals import count_intervals
from prftps.studies.survival.log_rank import NO_COMPARISON, log_rank
from prftps.studies.survival.times import event_fault, survival_needs, tied
from prftps.tables.rules import Column

_SHOWN_TIMES = 6  # that have their numbers at risk beneath the figure
_ENOUGH_AT_RISK = 10  # with fewer, a curve is not read closely anyway
_WORTH_SAYING = 0.0005  # a smaller error does not show in three digits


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
            or formula.entry
            or formula.strata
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

    def relate(self, analyses: Sequence[Analysis]) -> None:
        self.grids = {
            tuple(each.times) for each in analyses if isinstance(each, KaplanMeier) and each.time == self.time
        }
        self.all_times = sorted({time for grid in self.grids for time in grid})

    def in_words(self) -> list[str]:
        grid = f"at {len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}"
        return [
            f"survival curves of {self.event} over {self.time}{f', by {self.by}' if self.by else ''}, {grid}"
        ]

    def reveals(self, solver: Solver) -> list[str]:
        return [
            "counts of events and of the censored between the curves' times, and in halves of any interval "
            "that many leave in; observed less expected events"
        ]

    def oddities(self) -> list[str]:
        if len(self.grids) > 1:
            return [
                f"{self.time} has {len(self.grids)} different grids, which together tell more times apart"
            ]
        if len(self.times) > MAX_OPEN_TIMES:
            return [
                f"{self.time} has a grid of {len(self.times)} times, which is finer than {MAX_OPEN_TIMES}"
            ]
        return []

    def cannot_hide(self) -> list[str]:
        return ["a curve's steps show between which two of its times a single person had the event"]

    def rows(self, cohort: Cohort, min_rows: int) -> Rows:
        groups = {self.by: cohort.columns[self.by]} if self.by else {}
        events = Cell(int(cohort.columns[self.event].sum()), MORE_ROWS)
        return Rows(cohort.rows, self.levels, groups, cells={f"the events of {self.event}": events})

    def run(self, cohort: Cohort, setting: Setting, cleared: Cleared) -> Program[Result]:
        guard, grid = setting.guard, np.array(self.times, float)
        times, events = tied(cohort.columns[self.time]), cohort.columns[self.event] > 0
        names = self.levels[self.by] if self.by else [ALL]
        groups = cohort.columns[self.by].astype(int) if self.by else np.zeros(cohort.rows, int)
        # Every curve over this time is split in the same places, so that no two can be subtracted.
        shared = np.array(self.all_times, float) if guard.holds("grid") else grid

        def curve(at: int) -> Program[Result]:
            own = [times[(groups == at) & ~events], times[(groups == at) & events]]
            first = open_times(guard, self.times, self.all_times)
            found = yield from count_intervals(
                guard, own, first, lambda so_far: Curve(so_far).worth_splitting(guard, shared), shared
            )
            return Curve(found).at(grid, guard)

        curves = dict(zip(names, (yield from all_of(list(map(curve, range(len(names)))))), strict=True))
        test = (yield from log_rank(times, events, groups, len(names))) if self.by else None
        outcome_levels = self.levels.get(self.event)
        event = f"{self.event}={outcome_levels[1]}" if outcome_levels else self.event
        return {"time": self.time, "outcome": event, "by": self.by, "curves": curves, "log_rank": test}

    @staticmethod
    def section(result: Stored, study: Stored) -> Section:
        curves, by, test, least = result["curves"], result["by"], result["log_rank"], study["min_rows"]
        table: Tabular = [(by or "", "n", "events", "median", "95% interval")]
        tidy: Tabular = [
            ("group", "time", "at_risk", "events", "survival", "standard_error", "lower", "upper")
        ]
        keys, lines = ("times", "at_risk", "events", "survival", "standard_errors", "intervals"), {}
        for name, curve in curves.items():
            total = curve["total_events"] if "total_events" in curve else sum(curve["events"])
            table.append((name, _few(curve["n"], least), _few(total, least), *_median(curve)))
            tidy += [(name, *numbers, *ends) for *numbers, ends in zip(*map(curve.get, keys), strict=True)]
            shown = [*curve["at_risk"], 0].index(0)  # it ends where nobody is left
            times, survival, band = (curve[key][:shown] for key in ("times", "survival", "intervals"))
            lines[f"{by}={name}" if by else ""] = Line([0, *times], [1, *survival], [(1, 1), *band])
        figure = Lines(result["time"], "survival, with 95% interval", lines, _at_risk(curves, least))
        notes = [f"Time to {result['outcome']}, in {result['time']}."]
        section = Section(notes, [table], [figure], {"": tidy}, _methods(result, least))
        if test:
            section.methods.append("The log-rank test uses the exact times, and is stratified by site.")
            section.files["-log-rank"] = [tuple(test), tuple(test.values())]
            if test["df"]:
                p = p_value(test["p_value"], "= ")
                notes[0] += f" Log-rank test: {short(test['statistic'])} on {test['df']} df, p {p}."
            else:
                notes[0] += f" There is no log-rank test: {NO_COMPARISON}."
        if not all("survival_between" in curve for curve in curves.values()):
            notes.append(
                "An earlier release rounded each time up to the grid, which bends these curves: run "
                "the study again."
            )
        elif (error := max(map(_largest_error, curves.values()))) >= _WORTH_SAYING:
            notes.append(
                f"Wherever {_ENOUGH_AT_RISK} are at risk, survival is within {error:.2g} of "
                "Kaplan-Meier's own."
            )
        return section


def _few(value: int | None, min_rows: int) -> str:
    return count(value if value is not None else 1, min_rows)


def _median(curve: Stored) -> tuple[str, str]:
    if "median_status" not in curve:
        return short(curve["median"], 6), "-"
    low, high = curve["median_between"] or (None, None)
    if curve["median"] is None:
        median = curve["median_status"] + ("" if low is None else f" (after {short(low, 4)})")
    else:
        median = short(curve["median"], 4) + (
            "" if low == high else f" (in {short(low, 4)} to {short(high, 4)})"
        )
    first, last = curve["median_interval"]
    return (
        median,
        "-"
        if first is None
        else f"{short(first, 4)} {'or more' if last is None else f'to {short(last, 4)}'}",
    )


def _largest_error(curve: Stored) -> float:
    """The number at risk is unknown at an interpolated time, so the last known one stands for it."""
    largest, at_risk = 0.0, curve["n"] or 0
    for survival, ends, known in zip(
        curve["survival"], curve["survival_between"], curve["at_risk"], strict=True
    ):
        at_risk = at_risk if known is None else known
        if at_risk >= _ENOUGH_AT_RISK:
            largest = max(largest, survival - ends[0], ends[1] - survival)
    return largest


def _at_risk(curves: Stored, min_rows: int) -> Beneath:
    """Just after some of the times."""
    after = {
        name: dict(zip([0, *curve["times"]], curve["at_risk"], strict=False))
        for name, curve in curves.items()
    }
    times = sorted(
        time
        for time in set.intersection(*map(set, after.values()))
        if any(each[time] for each in after.values())
    )
    shown = times[:: -(-len(times) // _SHOWN_TIMES) or 1]
    return Beneath(
        "number at risk",
        shown,
        {
            name: [count(each[time], min_rows) if each[time] is not None else "few" for time in shown]
            for name, each in after.items()
        },
    )


def _methods(result: Stored, min_rows: int) -> list[str]:
    halving = (
        f"Intervals in which at least {FULL_INTERVAL * min_rows} people of a group left were halved. In the "
        "others, the censored count as at risk for half of the interval, and a median is given with the "
        "interval that it lies in."
    )
    return [
        f"Kaplan-Meier estimates of the time to {result['outcome']}, at "
        f"{len(result['asked']['times'])} given "
        "times, which the figure joins by lines.",
        *([halving] if min_rows > 1 else []),
        "Errors are Greenwood's, with 95% intervals on the log-log scale. A median's interval is where those "
        "hold one half.",
    ]
