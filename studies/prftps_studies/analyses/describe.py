"""The table of a cohort: counts, means, standard deviations and quartiles, overall and by group."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from prftps.core.averaging import Program
from prftps.schema import Levels, Text, check_names
from prftps.solvers.settings import Solver
from prftps_studies.cohort import Cohort
from prftps_studies.computation import ALL, Analysis, Count, Setting
from prftps_studies.guard.cells import Rows
from prftps_studies.guard.outliers import stands_out
from prftps_studies.guard.rounding import Counted, rounding_note
from prftps_studies.guard.rules import Guard
from prftps_studies.guard.screen import Cleared, classed_among
from prftps_studies.in_step import all_of
from prftps_studies.quartiles import RESOLUTION
from prftps_studies.result_types import StudyResult, Summaries, Summary, TableResult, has_levels
from prftps_studies.section import (
    HIDDEN,
    RoundedCount,
    Section,
    Suppressed,
    Tabular,
    about,
    count,
    fixed,
    short,
)
from prftps_studies.summaries import Categories, Counts, categorise, cross_levels, measure
from prftps_studies.tables.rules import Column

DIFFERENCE_METHOD = (
    "A standardised difference is the difference from the first group, divided by the square root of the "
    "two groups' mean variance."
)


class Describe(Analysis, tag="describe"):
    columns: Annotated[list[Text], Meta(min_length=1, max_length=200)]
    by: Text | None = None

    def declare(self, levels: Levels) -> None:
        super().declare(levels)
        check_names(self.columns, "column")
        self.check_groups(self.by)

    def needs(self) -> Iterable[Column]:
        return map(Column, filter(None, [*self.columns, self.by]))

    def columns_apart(self) -> list[str]:
        return [need.name for need in self.needs()]

    def grouped_by(self) -> str | None:
        return self.by

    def is_main_table(self) -> bool:
        return not self.where

    def in_words(self) -> list[str]:
        return [f"a table of {', '.join(self.columns)}{f', by {self.by}' if self.by else ''}"]

    def reveals(self, solver: Solver) -> list[str]:
        return [
            "the table's counts, means and spreads by group, and counts of rows below values near its "
            "quartiles"
        ]

    def cannot_hide(self) -> list[str]:
        return [
            "a table's quartiles are single people's values, and a member who adds fabricated rows can "
            "shift them to any person's value"
        ]

    def rows(self, cohort: Cohort, min_rows: int) -> Rows:
        rows, columns, levels = (
            Rows(cohort.rows, self.levels, dict(cohort.present())),
            cohort.columns,
            self.levels,
        )
        if not self.by:
            return rows
        for name in (name for name in self.columns if name != self.by):
            present = ~np.isnan(columns[name] + columns[self.by])
            factors = [
                (columns[each][present], [f"{each}={level}" for level in levels[each]])
                for each in (self.by, name)
                if each in levels
            ]
            rows.cross(factors, {} if name in levels else {name: columns[name][present]}, min_rows)
        return rows

    def screen(self, cohort: Cohort, guard: Guard) -> Program[Cleared]:
        """Clear its numbers for comparison with other columns. It suppresses small cells as it runs."""
        if not guard.is_on:
            return Cleared()
        numbers = {name: cohort.columns[name] for name in self.columns if name not in self.levels}
        shown = {name: values for name, values in numbers.items() if not stands_out([values], guard.min_rows)}
        by = {self.by: cohort.columns[self.by]} if self.by and numbers else {}
        return Cleared(classed=(yield from classed_among(guard, numbers | by, self.levels)), numbers=shown)

    def run(self, cohort: Cohort, setting: Setting, cleared: Cleared) -> Program[TableResult]:
        guard, names = setting.guard, self.levels[self.by] if self.by else []

        def categories(name: str) -> Program[Categories]:
            levels = len(self.levels.get(name, ()))
            return categorise(guard, cohort.columns[name], levels, setting.rows, setting.has_missing)

        # Rows with no group count in the whole, as in R. So they are one more group, which is not listed.
        groups = (yield from categories(self.by)) if self.by else None
        sizes = [setting.rows, *(groups.counts if groups else ())]

        def summarise(name: str) -> Program[list[Summary]]:
            levels, column = self.levels.get(name, ()), (yield from categories(name))
            counts, missing = [column.counts], column.counts[-1]
            if groups and (levels or missing != 0):
                counts += yield from cross_levels(guard, column, groups)
            else:
                counts += [[size, 0] for size in sizes[1:]]
            found = [_summary(levels, each, size) for each, size in zip(counts, sizes, strict=True)]
            if levels or missing is None:
                return found
            moments = yield from measure(guard, cohort.columns[name], groups)
            return [each | more for each, more in zip(found, moments, strict=True)]

        columns = yield from all_of(list(map(summarise, self.columns)))
        overall, *tables = (dict(zip(self.columns, each, strict=True)) for each in zip(*columns, strict=True))
        by_group = dict(zip(names, tables[:-1], strict=True))
        return {
            "by": self.by,
            "sizes": sizes[: 1 + len(names)],
            "without_group": sizes[-1] if groups else 0,
            "overall": overall,
            "groups": by_group or {ALL: overall},
            "standardised_differences": {
                level: _differences_from(tables[0], by_group[level]) for level in names[1:]
            },
        }

    def counted(self, result: TableResult, min_rows: int) -> dict[str, Counted]:
        return {
            name: {
                (group, level): count
                for group, table in headed_tables(result)
                for level, count in table[name]["counts"].items()
            }
            for name in self.columns
            if name in self.levels
        }

    def printed_counts(self, result: TableResult) -> Iterator[Count]:
        tables: dict[tuple[str, ...], dict[str, str | bool]] = {("overall",): {}}
        yield Count(("sizes", 0), {})
        if self.by:
            yield Count(("without_group",), {self.by: False})
            for at, group in enumerate(result["groups"], 1):
                tables["groups", group] = {self.by: group}
                yield Count(("sizes", at), {self.by: group})
        for (path, who), name in product(tables.items(), self.columns):
            cells: dict[tuple[str, ...], str | bool] = {("missing",): False}
            cells |= {("counts", level): level for level in self.levels.get(name, ())}
            for keys, what in cells.items():
                if who.get(name, what) == what:  # a column's other levels are empty in its own group
                    is_exact = what is False or name not in result.get("rounded", ())
                    yield Count((*path, name, *keys), who | {name: what}, name, is_exact)

    @staticmethod
    def section(result: TableResult, study: StudyResult) -> Section:
        methods = [
            "standard deviations divide by n - 1. Quartiles interpolate linearly between order statistics, "
            f"which were found to {RESOLUTION:g} standard deviations."
        ]
        if study["min_rows"] > 1:
            methods.append("The disclosure guard suppresses them for a small group.")
        if result["by"]:
            methods.append(DIFFERENCE_METHOD)
        table = printed_table(result, study["min_rows"])
        hiding = (
            f"A statistic that rests on fewer than {study['min_rows']} people, or on an outlier, is "
            'suppressed (shown as "hidden"), with complementary suppression so that it cannot be derived '
            "from the totals."
        )
        notes = [hiding] if any(isinstance(cell, Suppressed) for row in table for cell in row) else []
        if rounded := result.get("rounded"):
            notes.append(rounding_note(rounded))
        if result.get("without_group"):
            notes.append(f"Overall includes {result['without_group']:,} rows with no {result['by']}.")
        return Section(notes, [table], [], {"": tidy_table(result)}, methods)


def _summary(levels: Sequence[str], counts: Counts, size: int | None) -> Summary:
    *counts, missing = counts
    n = None if size is None or missing is None else size - missing
    if not levels:
        return {"n": n, "missing": missing, "mean": None, "sd": None, "quartiles": None}
    shares = [100 * each / n if n and each is not None else None for each in counts]
    return {
        "n": n,
        "missing": missing,
        "counts": dict(zip(levels, counts, strict=True)),
        "percentages": dict(zip(levels, shares, strict=True)),
    }


def _differences_from(first: Summaries, other: Summaries) -> dict[str, Any]:
    """Compute the differences from the first group, over the root of the two groups' mean variance."""

    def moments(column: Summary, level: str | None) -> tuple[float, float]:
        if level is None:
            mean, sd = column["mean"], column["sd"]
            return (math.nan, math.nan) if mean is None or sd is None else (mean, sd**2)
        found, n = column["counts"][level], column["n"]
        share = found / n if n and found is not None else math.nan
        return share, share * (1 - share)

    def difference(name: str, level: str | None = None) -> float | None:
        mean, variance = moments(first[name], level)
        other_mean, other_variance = moments(other[name], level)
        spread = math.sqrt((variance + other_variance) / 2)
        return (other_mean - mean) / spread if spread > 0 else None

    return {
        name: {level: difference(name, level) for level in column["counts"]}
        if has_levels(column)
        else difference(name)
        for name, column in first.items()
    }


def headed_tables(analysis: TableResult) -> list[tuple[str, Summaries]]:
    """List the overall table and each group's, with their headings."""
    by = analysis["by"]
    return [
        ("overall", analysis["overall"]),
        *((f"{by}={name}", table) for name, table in analysis["groups"].items() if by),
    ]


def printed_table(
    analysis: TableResult, min_rows: int, difference: Callable[[Any], str] = lambda value: fixed(value, 2)
) -> Tabular:
    """Lay out the table for people. `difference` writes a standardised difference."""

    def cell(found: int | None) -> str:
        """Write a count, but suppress a rounded one.

        Two rounded cells could close in on a hidden one from both sides.
        """
        return count(None if isinstance(found, RoundedCount) else found, min_rows)

    def share(column: Summary, level: str, is_exact: bool) -> str:
        found, percentage = column["counts"][level], column["percentages"][level]
        if found is None or percentage is None or 0 < found < min_rows or not is_exact:
            return cell(found)
        return f"{found:,} ({fixed(percentage, 1)}%)"

    def mean(column: Summary) -> str:
        if column["mean"] is None and column["n"] != 0:
            return HIDDEN
        return f"{short(column['mean'], 4)} ({short(column['sd'])})"

    def median(column: Summary) -> str:
        if not column["quartiles"]:
            return "-"
        first, middle, third = (short(each, 4) for each in column["quartiles"])
        return f"{middle} [{first}, {third}]"

    differences, (header, tables) = (
        analysis["standardised_differences"],
        zip(*headed_tables(analysis), strict=True),
    )
    header += tuple("std. diff." if len(differences) == 1 else f"std. diff. {name}" for name in differences)
    blank = [""] * len(differences)
    sizes = analysis["sizes"]
    rows: Tabular = [("", *header), ("n", *(count(size, min_rows) for size in sizes), *blank)]
    for name, overall in tables[0].items():
        columns, apart = [table[name] for table in tables], [each[name] for each in differences.values()]
        # A percentage or a standardised difference would give back its numerator and its denominator.
        are_exact = [
            not any(
                isinstance(n, RoundedCount) for n in (size, each["missing"], *each.get("counts", {}).values())
            )
            for size, each in zip(sizes, columns, strict=True)
        ]
        for level in overall.get("counts", ()):
            if name in analysis.get("rounded", ()):
                cells = [*(about(column["counts"][level], min_rows) for column in columns), *blank]
            else:
                cells = [
                    *(share(column, level, exact) for column, exact in zip(columns, are_exact, strict=True)),
                    *(difference(each[level] if all(are_exact) else None) for each in apart),
                ]
            rows.append((f"{name}={level}", *cells))
        if not has_levels(overall):
            rows.append((f"{name}, mean (sd)", *map(mean, columns), *map(difference, apart)))
            rows.append(("  median [quartiles]", *map(median, columns), *blank))
        if overall["missing"]:
            rows.append(("  missing", *(cell(column["missing"]) for column in columns), *blank))
    return rows


def tidy_table(analysis: TableResult) -> Tabular:
    groups = [("overall", analysis["overall"]), *(analysis["groups"].items() if analysis["by"] else ())]
    spread = "mean", "sd", "q1", "median", "q3"
    rows: Tabular = [
        ("group", "column", "level", "n", "percent", *spread, "standardised_difference", "missing")
    ]
    for at, (group, table) in enumerate(groups):
        differences = analysis["standardised_differences"].get(group, {}) if at else {}
        for name, column in table.items():
            apart, missing = differences.get(name), column["missing"]
            if not has_levels(column):
                numbers = column["mean"], column["sd"], *(column["quartiles"] or [None] * 3)
                rows.append((group, name, None, column["n"], None, *numbers, apart, missing))
            for level, found in column.get("counts", {}).items():
                numbers = found, column["percentages"][level], *[None] * len(spread)
                rows.append((group, name, level, *numbers, apart and apart[level], missing))
    return rows
