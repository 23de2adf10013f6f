"""Which of a site's rows count in a private study. They are marked, and none is taken out.

The others wait while a site computes. Were rows taken out, a job whose criteria leave one person or nobody
could tell which from that wait. So every array keeps the table's length, and no branch looks at a value.

That is not constant time, and epsilon does not cover what remains: the number of rows, reading the file, the
sampler, the warning in the log after the last average, and the processor's slowness on subnormal numbers,
which a job could provoke with one person's values.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from prftps.core.encoding import Floats
from prftps.schema import Levels
from prftps_studies.cohort import Cohort, lacking, ways_to_lack
from prftps_studies.formulas.derived import Criterion
from prftps_studies.formulas.evaluation import evaluate
from prftps_studies.guard.rules import Flags
from prftps_studies.private.analysis import Private, Ranges
from prftps_studies.selection import Part, faults_of, needs_of_study, renumbered
from prftps_studies.study import Study
from prftps_studies.tables.reader import Table
from prftps_studies.tables.rules import Column


class Usable(NamedTuple):
    """What one analysis works on."""

    cohort: Cohort  # clamped, with a made-up row in the place of each that does not count
    counts: Flags
    changes: dict[str, int]  # how many values or rows something happened to, by the words for that


@dataclass(frozen=True, kw_only=True)
class Marked(Cohort):
    """All of a table's rows."""

    levels: Levels
    in_study: Flags
    in_analysis: dict[str, Flags]

    def are_clamped(self, ranges: Ranges) -> Flags:
        found = np.zeros(self.rows, bool)
        for name in self.columns.keys() & ranges.keys():
            found |= _beyond(self.columns[name], *ranges[name])
        return found

    def usable(self, part: Part, analysis: Private[Any], ranges: Ranges) -> Usable:
        """Prepare one analysis's rows.

        Values are clamped only here, after the criteria have seen the true ones.
        """
        counts, columns, changes = self.in_analysis[part.analysis.name], {}, {}
        for name in dict.fromkeys(need.name for need in part.analysis.needs()):
            values = renumbered(self.columns[name], self.levels.get(name, []), part.levels.get(name, []))
            if name in ranges:
                are_clamped = counts & _beyond(values, *ranges[name])
                changes[f"values of {name} were clamped to the job's range"] = int(are_clamped.sum())
                values = np.clip(values, *ranges[name])
            columns[name] = values
        made_up = {name: analysis.made_up(name, np.array([0.5])) for name in columns}

        def filled(own: Flags) -> Cohort:
            return Cohort({name: np.where(own, columns[name], made_up[name]) for name in columns}, self.rows)

        for wrong, reason in faults_of(part.analysis, filled(counts)):
            words = f"rows were left out, since {reason}"
            changes[words] = changes.get(words, 0) + int((counts & wrong).sum())
            counts = counts & ~wrong
        return Usable(filled(counts), counts, changes)


def mark(table: Table, study: Study) -> Marked:
    """Mark the rows of the study and of each analysis.

    It empties the table. No row is a fault: a value with no meaning is missing.
    """
    columns = {name: table.columns.pop(name) for name in list(table.columns)}
    for need in study.definitions.behind(needs_of_study(study.criteria, study.parts)):
        if need.name not in columns:
            values = evaluate(study.definitions.expressions[need.name], columns)
            columns[need.name] = np.where(np.isinf(values), np.nan, values)
    in_study = _meeting(study.criteria, columns, table.rows)
    meet = [_meeting(part.rows.criteria, columns, table.rows) for part in study.parts]
    if study.shares_rows:
        for part, own in zip(study.parts, meet, strict=True):
            in_study &= ~own | _complete(part.analysis.needs(), columns, table.rows)
    in_analysis = {
        part.analysis.name: in_study & own & _complete(part.rows.complete, columns, table.rows)
        for part, own in zip(study.parts, meet, strict=True)
    }
    levels = study.definitions.levels
    return Marked(columns, table.rows, levels=levels, in_study=in_study, in_analysis=in_analysis)


def _meeting(criteria: Iterable[Criterion], columns: Mapping[str, Floats], rows: int) -> Flags:
    found = np.ones(rows, bool)
    for _, expression in criteria:
        found &= evaluate(expression, columns) == 1
    return found


def _complete(needs: Iterable[Column], columns: Mapping[str, Floats], rows: int) -> Flags:
    found = np.ones(rows, bool)
    for need in needs:
        for way in ways_to_lack(need):
            found &= ~lacking(way, columns[need.name])
    return found


def _beyond(values: Floats, low: float, high: float) -> Flags:
    return (values < low) | (values > high)
