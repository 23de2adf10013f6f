"""The cumulative incidence of each of several competing events, from pooled counts at the job's times."""

from collections.abc import Iterable

import numpy as np

from prftps.core.averaging import Program
from prftps.schema import Levels
from prftps.solvers.settings import Solver
from prftps.studies.analyses.kaplan_meier import Curves, error_note, few, numbers_at_risk
from prftps.studies.cohort import Cohort, not_negative
from prftps.studies.computation import Setting
from prftps.studies.guard.cells import Cells, column_cells
from prftps.studies.guard.rules import FULL_INTERVAL
from prftps.studies.guard.screen import Cleared
from prftps.studies.section import Line, Lines, Result, Section, Stored, Tabular, short
from prftps.studies.survival.incidence import incidences
from prftps.tables.rules import Column


class CumulativeIncidence(Curves, tag="cumulative-incidence"):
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
            "counts of each cause's events and of the censored between the curves' times, and in halves of "
            "any interval that many leave in"
        ]

    def event_cells(self, cohort: Cohort) -> Cells:
        _, *causes = column_cells(self.event, cohort.columns[self.event], self.levels[self.event], 1).items()
        return dict(causes)

    def run(self, cohort: Cohort, setting: Setting, cleared: Cleared) -> Program[Result]:
        (censored, *causes), grid = self.levels[self.event], np.array(self.times, float)
        found = yield from self.count(self.leaving(cohort, 1 + len(causes)), setting.guard)
        curves = {name: incidences(each, causes, grid, setting.guard) for name, each in found.items()}
        result = {"time": self.time, "outcome": self.event, "censored": censored, "by": self.by}
        return result | {"curves": curves}

    @staticmethod
    def section(result: Stored, study: Stored) -> Section:
        curves, by, outcome, least = result["curves"], result["by"], result["outcome"], study["min_rows"]
        last = result["asked"]["times"][-1]
        table: Tabular = [(by or "", outcome, "n", "events", f"incidence at {last:g}", "95% interval")]
        tidy: Tabular = [
            ("group", "cause", "time", "at_risk", "events", "incidence", "standard_error", "lower", "upper")
        ]
        lines: dict[str, dict[str, Line]] = {}
        for name, curve in curves.items():
            shown = [*curve["at_risk"], 0].index(0)  # it ends where nobody is left
            for cause, own in curve["causes"].items():
                values, band = own["incidence"], own["intervals"]
                interval = "-" if None in band[-1] else " to ".join(map(short, band[-1]))
                counts = few(curve["n"], least), few(own["total_events"], least)
                table.append((name, cause, *counts, short(values[-1]), interval))
                columns = curve["times"], curve["at_risk"], own["events"], values, own["standard_errors"]
                tidy += [(name, cause, *row, *ends) for *row, ends in zip(*columns, band, strict=True)]
                lines.setdefault(cause, {})[f"{by}={name}" if by else ""] = Line(
                    [0, *curve["times"][:shown]], [0, *values[:shown]], [(0, 0), *band[:shown]]
                )
        notes = [f"Time to each {outcome}, in {result['time']}; {result['censored']} is censored."]
        each = [curve | own for curve in curves.values() for own in curve["causes"].values()]
        notes += error_note(each, "incidence", "Aalen-Johansen's")
        section = Section(notes, [table], [], {"": tidy}, _methods(result, least))
        for cause, drawn in lines.items():
            label = f"incidence of {cause}, with 95% interval"
            section.figures.append(Lines(result["time"], label, drawn, numbers_at_risk(curves, least)))
        return section


def _methods(result: Stored, min_rows: int) -> list[str]:
    halving = (
        f"Intervals in which at least {FULL_INTERVAL * min_rows} people of a group left were halved. In the "
        "others, the censored count as at risk for half of the interval."
    )
    return [
        f"Aalen-Johansen estimates of the cumulative incidence of each {result['outcome']}, with the others "
        f"as competing risks, at {len(result['asked']['times'])} given times, which figures join by lines.",
        *([halving] if min_rows > 1 else []),
        "Errors are the infinitesimal jackknife's, with 95% intervals on the log-log scale.",
    ]
