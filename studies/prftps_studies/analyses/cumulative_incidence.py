"""The cumulative incidence of each of several competing events, from pooled counts at the job's times."""

from collections.abc import Iterable

from prftps.core.averaging import Program
from prftps.schema import Levels
from prftps.solvers.settings import Solver
from prftps_studies.analyses.kaplan_meier import Curves
from prftps_studies.cohort import Cohort, not_negative
from prftps_studies.computation import Setting
from prftps_studies.formulas.parser import parse
from prftps_studies.guard.cells import Cells, column_cells
from prftps_studies.guard.screen import Cleared
from prftps_studies.result_types import IncidenceResult, StudyResult
from prftps_studies.section import Forest, Line, Lines, Section, Tabular, few, short
from prftps_studies.survival import reporting
from prftps_studies.survival.incidence import incidences
from prftps_studies.tables.rules import Column


class CumulativeIncidence(Curves, tag="cumulative-incidence"):
    def keeps_levels_of(self) -> list[str]:
        """Keep the event's levels. Without the censored's level, a cause would take its place."""
        return [parse(self.formula).outcome.name]

    def declare(self, levels: Levels) -> None:
        super().declare(levels)
        if self.time in levels or len(levels.get(self.event, ())) < 2 or self.event == self.by:
            raise ValueError(
                "the time must be a number, and the event a column of its own with levels in [task.levels]: "
                "first the one for the censored, and then each cause"
            )

    def needs(self) -> Iterable[Column]:
        return [not_negative(self.time, "a time"), *map(Column, filter(None, [self.event, self.by]))]

    def in_words(self) -> list[str]:
        censored, *causes = self.levels[self.event]
        what = f"{self.event} ({', '.join(causes)}; {censored} is censored)"
        return [f"the cumulative incidence of {what} {self.over_what()}"]

    def reveals(self, solver: Solver) -> list[str]:
        return [
            "counts of each cause's events and of the censored between the curves' times, and in each half "
            "of any interval in which many people have an event or are censored"
        ]

    def event_cells(self, cohort: Cohort) -> Cells:
        _, *causes = column_cells(self.event, cohort.columns[self.event], self.levels[self.event], 1).items()
        return dict(causes)

    def run(self, cohort: Cohort, setting: Setting, cleared: Cleared) -> Program[IncidenceResult]:
        (censored, *causes), guard = self.levels[self.event], setting.guard
        exits = self.exits(cohort, 1 + len(causes))
        curves = yield from self.estimate(
            exits, guard, lambda each, grid: incidences(each, causes, grid, guard)
        )
        return {
            "time": self.time,
            "by": self.by,
            "curves": curves,
            "outcome": self.event,
            "censored": censored,
        }

    @staticmethod
    def total_events(result: IncidenceResult) -> reporting.ByCause:
        curves = result["curves"].items()
        return {name: [own["total_events"] for own in curve["causes"].values()] for name, curve in curves}

    def path_of_cause(self, cause: str) -> tuple[str, ...]:
        return "causes", cause

    @staticmethod
    def section(result: IncidenceResult, study: StudyResult) -> Section:
        curves, by, outcome, least = result["curves"], result["by"], result["outcome"], study["min_rows"]
        last = result["asked"]["times"][-1]
        table: Tabular = [(by or "", outcome, "n", "events", f"incidence at {last:g}", "95% interval")]
        tidy: Tabular = [
            ("group", "cause", "time", "at_risk", "events", "incidence", "standard_error", "lower", "upper")
        ]
        lines: dict[str, dict[str, Line]] = {}
        totals = CumulativeIncidence.total_events(result)
        events, rounding = reporting.shown_events(result, totals, least)
        withheld: list[str] = []
        for name, curve in curves.items():
            risks = [own["incidence"][-1] for own in curve["causes"].values()]
            for (cause, own), total in zip(curve["causes"].items(), events[name], strict=True):
                values, band = own["incidence"], own["intervals"]
                interval = "-" if None in band[-1] else " to ".join(map(short, band[-1]))
                at_last = "-" if curve["n"] == 0 else short(values[-1])
                if reporting.reveals_small_cell(curve["n"], totals[name], risks, least):
                    at_last, interval, withheld = "hidden", "-", [reporting.WITHHELD]
                else:
                    drawn = reporting.line(curve, 0, values, band)
                    lines.setdefault(cause, {})[reporting.label(result, name)] = drawn
                table.append((name, cause, few(curve["n"], least), total, at_last, interval))
                columns = curve["times"], curve["at_risk"], own["events"], values, own["standard_errors"]
                tidy += [
                    (name, cause, *row, *ends)
                    for row, ends in zip(zip(*columns, strict=True), band, strict=True)
                ]
        notes = [f"Time to each {outcome}, in {result['time']}; {result['censored']} is censored.", *rounding]
        notes += withheld
        error = max(
            reporting.largest_error(curve, own["incidence"], own["incidence_between"])
            for curve in curves.values()
            for own in curve["causes"].values()
        )
        notes += reporting.error_note(next(iter(curves.values())), error, "incidence", "Aalen-Johansen's")
        figures: list[Forest | Lines] = [
            Lines(
                result["time"],
                f"incidence of {cause}, with 95% interval",
                drawn,
                reporting.beneath(result, drawn, least),
            )
            for cause, drawn in lines.items()
        ]
        methods = [
            f"Aalen-Johansen estimates of the cumulative incidence of each {outcome}, with the others as "
            f"competing risks, at {len(result['asked']['times'])} given times, which figures join by lines.",
            *reporting.halving_method(least),
            "Errors are the infinitesimal jackknife's, with 95% intervals on the log-log scale.",
        ]
        return Section(notes, [table], figures, {"": tidy}, methods)
