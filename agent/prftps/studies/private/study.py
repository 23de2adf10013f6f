"""A study under differential privacy. Whether and how a row counts depends on that row and the job alone."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from prftps.core.averaging import Outcome, Program
from prftps.notices import warn_of_data
from prftps.studies.cohort import Cohort
from prftps.studies.formulas.terms import is_condition
from prftps.studies.in_step import all_of, together
from prftps.studies.private.analysis import CLEAR, Private, whole
from prftps.studies.private.door import Door, Releases, Unstored
from prftps.studies.private.kinds import KINDS
from prftps.studies.private.noise import Privacy, scale_for
from prftps.studies.section import Result
from prftps.studies.selection import Part, Selection, faults_of, select, within
from prftps.studies.study import Study
from prftps.tables.reader import Table
from prftps.tables.rules import Column

_FOR_ROWS = 0.01  # of the budget, to count the study's rows. The analyses have equal shares of the rest.
_SLACK = 1e-9  # so that rounding cannot take the shares' sum over 1


class PrivateStudy:
    """Making one raises ValueError for whatever differential privacy does not cover."""

    def __init__(self, study: Study, privacy: Privacy) -> None:
        self.study, self.privacy, self._analyses = study, privacy, list[Private[Any]]()
        self._share = (1 - _FOR_ROWS - _SLACK) / len(study.parts)
        self._ranges = dict(study.ranges or {})
        definitions = study.definitions
        conditions = (name for name in definitions.expressions if is_condition(definitions.written_out(name)))
        ranges = dict.fromkeys(conditions, (0.0, 1.0)) | self._ranges
        for analysis in study.analyses:
            with within(analysis):
                if (kind := analysis.asked()["kind"]) not in KINDS:
                    raise ValueError(
                        f'differential privacy does not cover kind = "{kind}": choose from {", ".join(KINDS)}'
                    )
                self._analyses.append(KINDS[kind](analysis, ranges))

    def columns_to_read(self) -> list[Column]:
        """With no limits, since a value that breaks one may yet be clamped."""
        return [replace(each, lowest=-math.inf, highest=math.inf) for each in self.study.columns_to_read()]

    def cohort(self, table: Table) -> Cohort:
        study = self.study
        return select(table, study.definitions, study.criteria, study.parts, study.shares_rows, lenient=True)

    def run(self, cohort: Cohort, releases: Releases, alone: bool) -> Program[Result]:
        assert isinstance(cohort, Selection)
        door = yield from Door.open(self.privacy, alone, releases)
        programs = [
            analysis.run(self._usable(cohort, part), door, self._share)
            for analysis, part in zip(self._analyses, self.study.parts, strict=True)
        ]
        are_clamped = np.zeros(cohort.rows, int)
        for name in cohort.columns.keys() & self._ranges.keys():
            values, (low, high) = cohort.columns[name], self._ranges[name]
            are_clamped |= (values < low) | (values > high)
        counting = door.count(are_clamped, 2, _FOR_ROWS, b"rows")
        rows, ends = yield from together(counting, all_of(programs))
        results = {}
        for analysis, end in zip(self.study.analyses, ends, strict=True):
            asked = analysis.asked()
            results[analysis.name] = {"kind": asked.pop("kind"), "asked": asked, **end}
        about = {"min_rows": 1, "privacy": self.privacy._asdict(), "ranges": self._ranges}
        clamped = whole(rows.sums[1]) if rows.sums[1] > CLEAR * rows.sd else None
        counts = {"rows": whole(rows.sums.sum()), "rows_clamped": clamped}
        return self.study.as_asked() | about | counts | {"analyses": results}

    def forecast(self, rows: int, sites: int) -> dict[str, str]:
        """Runs each analysis on made-up rows, with the noise that so many sites share."""
        scale, found = scale_for(self.privacy) * math.sqrt(sites / (sites - 1)), {}
        for each in self._analyses:
            program = each.run(each.made_up_rows(rows), Door(scale, scale, Unstored()), self._share)
            found[each.analysis.name] = each.noise_in_words(_alone(program))
        return found

    def _usable(self, selection: Selection, part: Part) -> Cohort:
        """Clamped, after the criteria have seen the true values, and without rows that cannot be used."""
        own, name = selection.of_part(part), part.analysis.name
        columns = dict(own.columns)
        for column in sorted(columns.keys() & self._ranges.keys()):
            columns[column] = np.clip(columns[column], *self._ranges[column])
            if outside := int((np.abs(columns[column] - own.columns[column]) > 0).sum()):
                warn_of_data(f"{name}: {outside:,} values of {column} were clamped to the job's range")
        usable = np.ones(own.rows, bool)
        for wrong, reason in faults_of(part.analysis, Cohort(columns, own.rows)):
            if lost := int((wrong & usable).sum()):
                warn_of_data(f"{name}: {lost:,} rows were left out, since {reason}")
            usable &= ~wrong
        return Cohort({column: values[usable] for column, values in columns.items()}, int(usable.sum()))


@np.errstate(all="ignore")
def _alone(program: Program[Result]) -> Result:
    try:
        request = next(program)
        while True:
            request = program.send(Outcome(request.compute().astype(float), np.empty(0), None, 1, 0))
    except StopIteration as stop:
        result: Result = stop.value
        return result
