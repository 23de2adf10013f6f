"""Survival curves from pooled counts at the job's times, with their medians and the log-rank test."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Annotated

import numpy as np
from msgspec import UNSET, Meta, UnsetType
from numpy.typing import NDArray

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.schema import Amount, Levels
from prftps.solvers.settings import Solver
from prftps.studies.cohort import Cohort, Fault
from prftps.studies.computation import ALL, Analysis, Setting
from prftps.studies.formulas.parser import parse
from prftps.studies.guard.cells import MORE_ROWS, Cell, Cells, Rows
from prftps.studies.guard.grid import open_times
from prftps.studies.guard.rules import FULL_INTERVAL, MAX_OPEN_TIMES, Flags, Guard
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
from prftps.studies.survival.intervals import Intervals, count_intervals
from prftps.studies.survival.log_rank import NO_COMPARISON, common_log_rank, log_rank
from prftps.studies.survival.times import Baseline, event_fault, survival_needs, tied
from prftps.tables.rules import Column

_SHOWN_TIMES = 6  # that have their numbers at risk beneath the figure
_ENOUGH_AT_RISK = 10  # with fewer, a curve is not read closely anyway
_WORTH_SAYING = 0.0005  # a smaller error does not show in three digits


class Curves(Analysis):
    """What is estimated for each group from its counts by interval."""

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
        if any(earlier >= later for earlier, later in pairwise(self.times)):
            raise ValueError("the times must rise")
        self.check_groups(self.by)

    def relate(self, analyses: Sequence[Analysis]) -> None:
        self.grids = {
            tuple(each.times) for each in analyses if isinstance(each, Curves) and each.time == self.time
        }
        self.all_times = sorted({time for grid in self.grids for time in grid})

    def over_what(self) -> str:
        grid = f"at {len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}"
        return f"over {self.time}{f', by {self.by}' if self.by else ''}, {grid}"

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
        return Rows(cohort.rows, self.levels, groups, cells=self.event_cells(cohort))

    def event_cells(self, cohort: Cohort) -> Cells:
        raise NotImplementedError

    def groups(self, cohort: Cohort) -> NDArray[np.intp]:
        return cohort.columns[self.by].astype(int) if self.by else np.zeros(cohort.rows, int)

    def leaving(self, cohort: Cohort, ways: int) -> dict[str, list[Floats]]:
        """This site's times, by group and by way of leaving. The censored come first."""
        times, how, groups = tied(cohort.columns[self.time]), cohort.columns[self.event], self.groups(cohort)
        return {
            name: [times[(groups == at) & (how == way)] for way in range(ways)]
            for at, name in enumerate(self.levels[self.by] if self.by else [ALL])
        }

    def cuts(self, guard: Guard) -> tuple[Floats, Floats]:
        """Where counts are always taken, and where an interval is halved first."""
        # Every curve over this time is split in the same places, so that no two can be subtracted.
        shared = np.array(self.all_times if guard.holds("grid") else self.times, float)
        return open_times(guard, self.times, self.all_times), shared

    def count(self, leaving: dict[str, list[Floats]], guard: Guard) -> Program[dict[str, Intervals]]:
        first, shared = self.cuts(guard)

        def matters(so_far: Intervals) -> Flags:
            return Curve(so_far).worth_splitting(guard, shared)

        programs = [count_intervals(guard, own, first, matters, shared) for own in leaving.values()]
        return dict(zip(leaving, (yield from all_of(programs)), strict=True))


class KaplanMeier(Curves, tag="kaplan-meier"):
    baseline: Baseline | UnsetType = UNSET

    def declare(self, levels: Levels) -> None:
        super().declare(levels)
        if self.time in levels or len(levels.get(self.event, ())) > 2:
            raise ValueError(
                "the time must be a number, and the event 0 or 1, or one of two levels. For competing "
                'events, use kind = "cumulative-incidence"'
            )
        if self.baseline == "common" and not self.by:
            raise ValueError("the baseline is that of the log-rank test, which needs groups to compare")

    def needs(self) -> Iterable[Column]:
        return [*survival_needs(self.time, self.event), *map(Column, filter(None, [self.by]))]

    def faults(self, cohort: Cohort) -> Iterable[Fault]:
        return [event_fault(cohort, self.event)]

    def in_words(self) -> list[str]:
        across = ", with a log-rank test across sites" * (self.baseline == "common")
        return [f"survival curves of {self.event} {self.over_what()}{across}"]

    def reveals(self, solver: Solver) -> list[str]:
        for_test = (
            "each group's counts in halves of any interval that many of all groups together leave in"
            if self.baseline == "common"
            else "observed less expected events"
        )
        return [
            "counts of events and of the censored between the curves' times, and in halves of any interval "
            f"that many leave in; {for_test}"
        ]

    def cannot_hide(self) -> list[str]:
        across = (
            "a log-rank test across sites shows the groups of the handful who leave in each short interval, "
            "which narrows down the times of a small group's people"
        )
        return super().cannot_hide() + [across] * (self.baseline == "common")

    def event_cells(self, cohort: Cohort) -> Cells:
        return {f"the events of {self.event}": Cell(int(cohort.columns[self.event].sum()), MORE_ROWS)}

    def run(self, cohort: Cohort, setting: Setting, cleared: Cleared) -> Program[Result]:
        guard, grid, leaving = setting.guard, np.array(self.times, float), self.leaving(cohort, 2)
        test = None
        # First, since its one exact sum can share the average with which the study's models begin.
        if self.by and self.baseline != "common":
            times, events = tied(cohort.columns[self.time]), cohort.columns[self.event] > 0
            test = yield from log_rank(times, events, self.groups(cohort), len(leaving))
        found = yield from self.count(leaving, guard)
        curves = {name: Curve(intervals).at(grid, guard) for name, intervals in found.items()}
        if self.baseline == "common":
            test = yield from common_log_rank(guard, leaving.values(), *self.cuts(guard))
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
            table.append((name, few(curve["n"], least), few(total, least), *_median(curve)))
            tidy += [(name, *numbers, *ends) for *numbers, ends in zip(*map(curve.get, keys), strict=True)]
            shown = [*curve["at_risk"], 0].index(0)  # it ends where nobody is left
            times, survival, band = (curve[key][:shown] for key in ("times", "survival", "intervals"))
            lines[f"{by}={name}" if by else ""] = Line([0, *times], [1, *survival], [(1, 1), *band])
        figure = Lines(result["time"], "survival, with 95% interval", lines, numbers_at_risk(curves, least))
        notes = [f"Time to {result['outcome']}, in {result['time']}."]
        section = Section(notes, [table], [figure], {"": tidy}, _methods(result, least))
        if test:
            section.methods.append(_log_rank_method(result, least))
            section.files["-log-rank"] = [tuple(test), tuple(test.values())]
            if test["df"]:
                p = p_value(test["p_value"], "= ")
                notes[0] += f" Log-rank test: {short(test['statistic'])} on {test['df']} df, p {p}."
            else:
                notes[0] += f" There is no log-rank test: {test.get('message', NO_COMPARISON)}."
        if not all("survival_between" in curve for curve in curves.values()):
            notes.append(
                "An earlier release rounded each time up to the grid, which bends these curves: run "
                "the study again."
            )
        else:
            notes += error_note(curves.values(), "survival", "Kaplan-Meier's")
        return section


def few(value: int | None, min_rows: int) -> str:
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


def error_note(curves: Iterable[Stored], key: str, whose: str) -> list[str]:
    error = max(_largest_error(curve, key) for curve in curves)
    note = f"Wherever {_ENOUGH_AT_RISK} are at risk, {key} is within {error:.2g} of {whose} own."
    return [note] if error >= _WORTH_SAYING else []


def _largest_error(curve: Stored, key: str) -> float:
    """The number at risk is unknown at an interpolated time, so the last known one stands for it."""
    largest, at_risk = 0.0, curve["n"] or 0
    for value, ends, known in zip(curve[key], curve[f"{key}_between"], curve["at_risk"], strict=True):
        at_risk = at_risk if known is None else known
        if at_risk >= _ENOUGH_AT_RISK:
            largest = max(largest, value - ends[0], ends[1] - value)
    return largest


def numbers_at_risk(curves: Stored, min_rows: int) -> Beneath:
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


def _log_rank_method(result: Stored, min_rows: int) -> str:
    if result["asked"].get("baseline") != "common":
        return "The log-rank test uses the exact times, and is stratified by site."
    if min_rows == 1:
        return "The log-rank test uses the exact order of the times, and is not stratified."
    return (
        "The log-rank test is not stratified. It is approximate: within an interval that only a handful "
        "left in, or under 0.5% of those at risk, half of the others count as gone before each event."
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
