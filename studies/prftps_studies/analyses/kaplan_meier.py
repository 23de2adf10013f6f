"""Survival curves from pooled counts at the job's times, with their medians and the log-rank test."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, TypeVar

import numpy as np
from msgspec import UNSET, Meta, UnsetType
from numpy.typing import NDArray

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.schema import Amount, Levels
from prftps.solvers.settings import Solver
from prftps_studies.cohort import Cohort, Fault
from prftps_studies.computation import ALL, Analysis, Count, Setting
from prftps_studies.formulas.parser import parse
from prftps_studies.guard.cells import Cell, Cells, Rows
from prftps_studies.guard.grid import open_times
from prftps_studies.guard.rounding import Counted
from prftps_studies.guard.rules import MAX_OPEN_TIMES, Flags, Guard
from prftps_studies.guard.screen import Cleared
from prftps_studies.in_step import all_of
from prftps_studies.result_types import (
    AtRisk,
    CurvesResult,
    LogRankTest,
    Median,
    StudyResult,
    SurvivalCurve,
    SurvivalResult,
)
from prftps_studies.section import Lines, Section, Tabular, bound, few, p_value, short
from prftps_studies.survival import reporting
from prftps_studies.survival.curve import Curve
from prftps_studies.survival.intervals import Intervals, count_intervals
from prftps_studies.survival.log_rank import NO_COMPARISON, common_log_rank, log_rank
from prftps_studies.survival.times import Baseline, event_fault, survival_needs, tied
from prftps_studies.tables.rules import Column

C = TypeVar("C", bound=AtRisk)

BY_TIME = "times", "at_risk", "events", "survival", "standard_errors", "intervals"
SURVIVAL_AXIS = "survival, with 95% interval"


class Curves(Analysis):
    """What is estimated for each group from its counts by interval."""

    formula: str
    times: Annotated[list[Amount], Meta(min_length=1, max_length=5000)]

    def declare(self, levels: Levels) -> None:
        super().declare(levels)
        formula = parse(self.formula)
        groups = [variable for term in formula.terms for variable in term]
        are_columns = all(each.name == each.expression for each in groups)
        has_more = formula.group or formula.entry or formula.strata or len(groups) > 1
        if has_more or not (formula.time and are_columns):
            raise ValueError("write Surv(time, event) ~ COLUMN, or ~ 1 for one curve")
        self.time, self.event = formula.time, formula.outcome.name
        self.by = groups[0].name if groups else None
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

    def manual_review_reasons(self) -> list[str]:
        if len(self.grids) > 1:
            return [
                f"{self.time} has {len(self.grids)} different grids, which together reveal times more "
                "finely than one does"
            ]
        if len(self.times) > MAX_OPEN_TIMES:
            return [
                f"{self.time} has a grid of {len(self.times)} times. Beyond {MAX_OPEN_TIMES}, a curve "
                'either is interpolated by the rule "grid", or reveals single people\'s times'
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

    def exits(self, cohort: Cohort, ways: int) -> dict[str, list[Floats]]:
        """Split this site's times by group and by outcome. The censored come first."""
        times, how, groups = tied(cohort.columns[self.time]), cohort.columns[self.event], self.groups(cohort)
        return {
            name: [times[(groups == at) & (how == way)] for way in range(ways)]
            for at, name in enumerate(self.levels[self.by] if self.by else [ALL])
        }

    def cuts(self, guard: Guard) -> tuple[Floats, Floats]:
        """Return the times at which counts are always taken, and where an interval is halved first."""
        # Every curve over this time is split in the same places, so that no two can be subtracted.
        shared = np.array(self.all_times if guard.holds("grid") else self.times, float)
        return open_times(guard, self.times, self.all_times), shared

    def estimate(
        self, exits: dict[str, list[Floats]], guard: Guard, read: Callable[[Intervals, Floats], C]
    ) -> Program[dict[str, C]]:
        """Estimate each group's curve. `read` gives a group's curve from its intervals, at some times."""
        (first, shared), grid = self.cuts(guard), np.array(self.times, float)

        def matters(so_far: Intervals) -> Flags:
            return Curve(so_far).worth_splitting(guard, shared)

        found = yield from all_of(
            [count_intervals(guard, own, first, matters, shared) for own in exits.values()]
        )
        counted = np.intersect1d(first, grid).tolist()
        curves = {name: read(each, grid) for name, each in zip(exits, found, strict=True)}
        if len(counted) < grid.size:
            for curve in curves.values():
                curve["counted_at"] = counted
        return curves

    @staticmethod
    def total_events(result: Any) -> reporting.ByCause:
        raise NotImplementedError

    def path_of_cause(self, cause: str) -> tuple[str, ...]:
        """Return the keys that lead from a group's curve to a cause's events."""
        return ()

    def counted(self, result: CurvesResult[Any], min_rows: int) -> dict[str, Counted]:
        return {self.event: reporting.outcome_counts(result, self.total_events(result), min_rows)}

    def printed_counts(self, result: CurvesResult[Any]) -> Iterable[Count]:
        """List each group's size and events.

        Events count as exact even if they are rounded, since an estimate can give them back.
        """
        for name in result["curves"]:
            group: dict[str, str | bool] = {self.by: name} if self.by else {}
            yield Count(("curves", name, "n"), group)
            if self.event == self.by:
                continue
            for cause in self.levels.get(self.event, ())[1:]:
                path = "curves", name, *self.path_of_cause(cause)
                yield Count((*path, "total_events"), group | {self.event: cause}, self.event)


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
        across = ", with a log-rank test across sites" if self.baseline == "common" else ""
        return [f"survival curves of {self.event} {self.over_what()}{across}"]

    def reveals(self, solver: Solver) -> list[str]:
        for_test = (
            "each group's counts in each half of any interval in which many people, over all groups, have "
            "an event or are censored"
            if self.baseline == "common"
            else "observed less expected events"
        )
        return [
            "counts of events and of the censored between the curves' times, and in each half of any "
            f"interval in which many people have an event or are censored; {for_test}"
        ]

    def cannot_hide(self) -> list[str]:
        across = (
            "a log-rank test across sites shows the groups of the small number of people who have an event "
            "or are censored in each short interval, which narrows down the times of a small group's people"
        )
        return [*super().cannot_hide(), across] if self.baseline == "common" else super().cannot_hide()

    def event_cells(self, cohort: Cohort) -> Cells:
        return {f"the events of {self.event}": Cell(int(cohort.columns[self.event].sum()))}

    def run(
        self, cohort: Cohort, setting: Setting, cleared: Cleared
    ) -> Program[SurvivalResult[SurvivalCurve]]:
        guard, exits, test = setting.guard, self.exits(cohort, 2), None
        # First, since its one exact sum can share the average with which the study's models begin.
        if self.by and self.baseline != "common":
            times, events = tied(cohort.columns[self.time]), cohort.columns[self.event] > 0
            test = yield from log_rank(times, events, self.groups(cohort), len(exits))
        curves = yield from self.estimate(exits, guard, lambda each, grid: Curve(each).at(grid, guard))
        if self.baseline == "common":
            test = yield from common_log_rank(guard, exits.values(), *self.cuts(guard))
        outcome_levels = self.levels.get(self.event)
        event = f"{self.event}={outcome_levels[1]}" if outcome_levels else self.event
        return {"time": self.time, "by": self.by, "curves": curves, "outcome": event, "log_rank": test}

    @staticmethod
    def total_events(result: SurvivalResult[SurvivalCurve]) -> reporting.ByCause:
        return {name: [curve["total_events"]] for name, curve in result["curves"].items()}

    @staticmethod
    def section(result: SurvivalResult[SurvivalCurve], study: StudyResult) -> Section:
        curves, by, test, least = result["curves"], result["by"], result["log_rank"], study["min_rows"]
        table: Tabular = [(by or "", "n", "events", "median", "95% interval")]
        lines = {}
        totals, has_rounded_times = KaplanMeier.total_events(result), result.get("has_rounded_times", False)
        events, rounding = reporting.shown_events(result, totals, least)
        for name, curve in curves.items():
            median = (
                (short(curve["median"], 6), "-") if has_rounded_times or curve["n"] == 0 else _median(curve)
            )
            table.append((name, few(curve["n"], least), *events[name], *median))
            survival = known_survival(curve)
            if not reporting.reveals_small_cell(
                curve["n"], totals[name], [1 - last for last in survival[-1:]], least
            ):
                lines[reporting.label(result, name)] = reporting.line(curve, 1, survival, curve["intervals"])
        at_risk = reporting.beneath(result, lines, least)
        figure = Lines(result["time"], SURVIVAL_AXIS, lines, at_risk)
        notes = [f"Time to {result['outcome']}, in {result['time']}.", *rounding]
        if len(lines) < len(curves):
            notes.append(reporting.WITHHELD)
        section = Section(notes, [table], [figure], {"": tidy_curves(curves)}, _methods(result, least))
        if test:
            section.methods.append(_log_rank_method(result, least))
            section.files["-log-rank"] = [tuple(test), tuple(test.values())]
            how = "" if result["asked"].get("baseline") == "common" else ", stratified by site"
            notes[0] += f" {log_rank_in_words(test, how)}"
        if has_rounded_times:
            notes.append(
                "An earlier release rounded each time up to the grid, which bends these curves: run "
                "the study again."
            )
        else:
            each = list(curves.values())
            error = max(
                reporting.largest_error(one, known_survival(one), one["survival_between"]) for one in each
            )
            notes += reporting.error_note(each[0], error, "survival", "Kaplan-Meier's")
        return section


def known_survival(curve: SurvivalCurve) -> list[float]:
    """Return a curve's survival up to where noise hides it. An exact one hides none."""
    return [each for each in curve["survival"] if each is not None]


def _median(curve: Median) -> tuple[str, str]:
    """Write a curve's median, and its 95% interval."""
    median, (low, high) = curve["median"], curve["median_between"] or (None, None)
    if median is None:
        shown = curve["median_status"] + ("" if low is None else f" (after {bound(low, 4, math.floor)})")
    elif high is None:
        shown = f"{short(median, 4)} (after {bound(low, 4, math.floor)})"
    elif low == high:
        shown = short(median, 4)
    else:
        shown = f"{short(median, 4)} (in {bound(low, 4, math.floor)} to {bound(high, 4, math.ceil)})"
    return shown, median_interval(curve)


def median_interval(curve: Median) -> str:
    """Write the median's 95% interval, rounded outwards."""
    first, last = curve["median_interval"]
    if first is None:
        return "-"
    return f"{bound(first, 4, math.floor)} {'or more' if last is None else f'to {bound(last, 4, math.ceil)}'}"


def tidy_curves(curves: Mapping[str, SurvivalCurve]) -> Tabular:
    """Return a tidy table, with a row for each group and time."""
    rows: Tabular = [("group", "time", "at_risk", "events", "survival", "standard_error", "lower", "upper")]
    for name, curve in curves.items():
        columns = (
            curve["times"],
            curve["at_risk"],
            curve["events"],
            curve["survival"],
            curve["standard_errors"],
        )
        rows += [
            (name, *row, *ends)
            for row, ends in zip(zip(*columns, strict=True), curve["intervals"], strict=True)
        ]
    return rows


def log_rank_in_words(test: LogRankTest, how: str = "") -> str:
    if not test["df"]:
        return f"There is no log-rank test: {test.get('message', NO_COMPARISON)}."
    p = p_value(test["p_value"], "= ")
    return f"Log-rank test{how}: {short(test['statistic'])} on {test['df']} df, p {p}."


def _log_rank_method(result: SurvivalResult[SurvivalCurve], min_rows: int) -> str:
    if result["asked"].get("baseline") != "common":
        return "The log-rank test uses the exact times, and is stratified by site."
    if min_rows == 1:
        return "The log-rank test uses the exact order of the times, and is not stratified."
    return (
        "The log-rank test is not stratified. It is approximate: within an interval in which only a small "
        "number of people, or under 0.5% of those at risk, had an event or were censored, half of those "
        "others count as no longer at risk at each event."
    )


def _methods(result: SurvivalResult[SurvivalCurve], min_rows: int) -> list[str]:
    return [
        f"Kaplan-Meier estimates of the time to {result['outcome']}, at {len(result['asked']['times'])} "
        "given times, which the figure joins by lines.",
        *reporting.halving_method(min_rows),
        "Errors are Greenwood's, with 95% intervals on the log-log scale. A median's 95% interval is the "
        "range of times at which those intervals include 0.5. A median that is not known exactly is given "
        "with the times between which it lies.",
    ]
