"""Which of a site's rows are in a study, and in each of its analyses."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from prftps.core.encoding import Floats
from prftps.schema import Levels
from prftps_studies.cohort import Cohort, Fault, check_rows, keep_rows, lacking, ways_to_lack
from prftps_studies.computation import Analysis
from prftps_studies.formulas.derived import Criterion, Derived
from prftps_studies.formulas.evaluation import evaluate
from prftps_studies.formulas.terms import needs_of
from prftps_studies.guard.rules import Flags
from prftps_studies.tables.reader import Table
from prftps_studies.tables.rules import Column

_MAX_ROW_SETS = 1000  # each two are compared


class RowSet(NamedTuple):
    """The rows that meet some criteria, and have a value in some columns."""

    criteria: tuple[Criterion, ...]
    complete: frozenset[Column]
    within: "RowSet | None" = None  # for one column of a table, the table's


class Part(NamedTuple):
    """One analysis, and the rows that it runs on."""

    analysis: Analysis
    levels: Levels  # that its criteria leave
    rows: RowSet
    by_column: dict[str, RowSet]


Tally = dict[tuple[str, str], int]  # of this site's rows, by the way in which they were lost, and what to


@dataclass(frozen=True)
class Selection(Cohort):
    """The rows that meet the study's criteria, and unless each analysis has its own, are complete."""

    levels: Levels = field(default_factory=dict)
    masks: dict[RowSet, Flags] = field(default_factory=dict)
    tallies: dict[str | None, Tally] = field(default_factory=dict)  # by analysis; None is the study's own
    _copies: dict[tuple[RowSet, str], Floats] = field(default_factory=dict)

    def of_part(self, part: Part) -> Cohort:
        """Return an analysis's rows. Analyses on the same rows share their columns."""
        mask, columns = self.masks[part.rows], {}
        for name in dict.fromkeys(need.name for need in part.analysis.needs()):
            key = part.by_column.get(name, part.rows), name
            if key not in self._copies:
                values, own = self.columns[name], self.masks[key[0]]
                if not own.all():
                    values = np.where(own, values, np.nan)[mask]
                self._copies[key] = renumbered(values, self.levels.get(name, []), part.levels.get(name, []))
            columns[name] = self._copies[key]
        return Cohort(columns, int(mask.sum()))

    def summed(self, names: Iterable[str]) -> Iterator[tuple[str, Floats]]:
        masks = {mask.tobytes(): mask for mask in self.masks.values()}.values()
        return ((name, self.columns[name][mask]) for name in names for mask in masks)

    def narrow(self, rows: RowSet, kept: Flags) -> None:
        """Keep only these rows in a set. A table's columns lose what the table does."""
        for each in self.masks:
            if rows in (each, each.within):
                self.masks[each] = self.masks[each] & kept
        self._copies.clear()


def renumbered(values: Floats, levels: Sequence[str], left: Sequence[str]) -> Floats:
    """Turn positions among a column's levels into positions among those that the criteria leave."""
    if not 0 < len(left) < len(levels):
        return values
    places = [levels.index(level) for level in left]
    return np.where(np.isnan(values), np.nan, np.searchsorted(places, values))


def parts_of_study(
    analyses: Sequence[Analysis], derived: Derived, criteria: Sequence[Criterion], shared: bool
) -> list[Part]:
    """Declare each analysis, and work out from the job alone which rows it asks for."""
    own, levels = {}, {}
    for analysis in analyses:
        with within(analysis):
            own[analysis.name] = derived.criteria(analysis.where or ())
            left = derived.levels_within([*criteria, *own[analysis.name]])
            kept = {name: derived.levels[name] for name in analysis.keeps_levels_of() if name in left}
            levels[analysis.name] = {**left, **kept}
            analysis.bands = frozenset(derived.bands)
            analysis.declare(levels[analysis.name])
    for analysis in analyses:
        with within(analysis):
            analysis.relate(analyses)
    apart = {each.name: [] if shared else each.columns_apart() for each in analyses}
    complete = {
        each.name: {
            Column(need.name, is_amount=need.is_amount)
            for need in each.needs()
            if not shared and need.name not in apart[each.name]
        }
        for each in analyses
    }
    for _ in analyses:  # as often as a chain of them can be long
        for each in (each for each in analyses if each.rows_of):
            complete[each.name] = complete[each.rows_of] = complete[each.name] | complete[each.rows_of]
    parts = []
    for analysis in analyses:
        rows = RowSet(own[analysis.name], frozenset(complete[analysis.name]))
        by_column = {name: RowSet((), frozenset([Column(name)]), rows) for name in apart[analysis.name]}
        parts.append(Part(analysis, levels[analysis.name], rows, by_column))
    if len({each for part in parts for each in (part.rows, *part.by_column.values())}) > _MAX_ROW_SETS:
        raise ValueError(f"a study may have {_MAX_ROW_SETS} sets of rows: use fewer tables, or fewer columns")
    return parts


@contextmanager
def within(analysis: Analysis) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"the analysis {analysis.name!r}: {error}") from None


def select(
    table: Table, derived: Derived, criteria: Sequence[Criterion], parts: Sequence[Part], shared: bool
) -> Selection:
    """Choose the rows of the study and of each analysis.

    It empties the table. With `shared`, a row that one analysis cannot use is in none.
    """
    columns = {name: table.columns.pop(name) for name in list(table.columns)}
    for need in derived.behind(needs_of_study(criteria, parts)):
        if need.name not in columns:
            columns[need.name] = evaluate(derived.expressions[need.name], columns)

    def meeting(these: Sequence[Criterion], among: Flags, tally: Tally) -> Flags:
        for text, expression in these:
            met = evaluate(expression, columns)
            faults = [(among & np.isinf(met), f"{text} has no value")]
            check_rows(table.source, np.arange(table.rows), faults)
            tally["excluded", text] = int((among & (met != 1)).sum())
            among = among & (met == 1)
        return among

    def count_unusable(needs: Iterable[Column], among: Flags, tally: Tally) -> Flags:
        lost = np.zeros_like(among)
        for way, name in dict.fromkeys((way, need.name) for need in needs for way in ways_to_lack(need)):
            found = among & lacking(way, columns[name])
            tally[way, name] = int(found.sum())
            lost |= found
        return lost

    whole: Tally = {("read", ""): table.rows}
    tallies: dict[str | None, Tally] = {None: whole}
    eligible = meeting(criteria, np.ones(table.rows, bool), whole)
    count_unusable((need for part in parts for need in part.analysis.needs()), eligible, whole)
    incomplete = np.zeros(table.rows, bool)
    if shared:
        for part in parts:
            own = meeting(part.rows.criteria, eligible, {})
            incomplete |= (lost := count_unusable(part.analysis.needs(), own, {}))
            tallies[part.analysis.name] = {("on_its_own", ""): int((own & ~lost).sum())}
    whole["incomplete", ""] = int(incomplete.sum())

    kept, masks = eligible & ~incomplete, {}
    for part in parts:
        tally = tallies.setdefault(part.analysis.name, {})
        own = meeting(part.rows.criteria, kept, tally)
        lost = count_unusable(sorted(part.rows.complete, key=lambda need: need.name), own, tally)
        tally["incomplete", ""], tally["complete", ""] = int(lost.sum()), int((own & ~lost).sum())
        masks[part.rows] = (own & ~lost)[kept]
        masks |= {
            each: (own & ~lost & ~np.isnan(columns[name]))[kept] for name, each in part.by_column.items()
        }
    numbers = keep_rows(columns, kept)
    selection = Selection(columns, numbers.size, int(incomplete.sum()), derived.levels, masks, tallies)
    for part in parts:
        cohort = selection.of_part(part)
        check_rows(table.source, numbers[masks[part.rows]], faults_of(part.analysis, cohort))
    return selection


def needs_of_study(criteria: Sequence[Criterion], parts: Sequence[Part]) -> list[Column]:
    conditions = [*criteria, *(criterion for part in parts for criterion in part.rows.criteria)]
    asked = [need for part in parts for need in part.analysis.needs()]
    return [*asked, *(need for _, expression in conditions for need in needs_of(expression))]


def faults_of(analysis: Analysis, cohort: Cohort) -> Iterator[Fault]:
    """Find the rows that an analysis cannot take.

    The reader checks a column's limits only where every row counts, and knows no derived variable.
    """
    for need in dict.fromkeys(analysis.needs()):
        values = cohort.columns[need.name]
        yield np.isinf(values), f"{need.name} has no finite value, or none of its levels"
        if need.range_hint:
            yield (values < need.lowest) | (values > need.highest), f"in {need.name}, {need.range_hint}"
    yield from analysis.faults(cohort)
