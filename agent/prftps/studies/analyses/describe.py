"""The table of a cohort: counts, means, standard deviations and quartiles, overall and by group."""

import math
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

from msgspec import Meta

from prftps.core.averaging import Program
from prftps.schema import Levels, Text, check_names
from prftps.solvers.settings import Solver
from prftps.studies.cohort import Cohort
from prftps.studies.computation import ALL, Analysis, Setting
from prftps.studies.guard.cells import Rows
from prftps.studies.guard.outliers import stands_out
from prftps.studies.guard.rules import Guard
from prftps.studies.guard.screen import Cleared, classes_of
from prftps.studies.in_step import all_of
from prftps.studies.quartiles import RESOLUTION
from prftps.studies.section import Result, Section, Stored, Tabular, count, fixed, short
from prftps.studies.summaries import Summary, count_levels, cross_levels, measure
from prftps.tables.rules import Column

_HIDDEN = {"mean": None, "sd": None, "quartiles": None}


class Describe(Analysis, tag="describe"):
    columns: Annotated[list[Text], Meta(min_length=1, max_length=200)]
    by: Text | None = None

    def declare(self, levels: Levels) -> None:
        super().declare(levels)
        check_names(self.columns, "column")
        self.check_groups(self.by)

    def needs(self) -> Iterable[Column]:
        return map(Column, filter(None, [*self.columns, self.by]))

    def in_words(self) -> list[str]:
        return [f"a table of {', '.join(self.columns)}{f', by {self.by}' if self.by else ''}"]

    def reveals(self, solver: Solver) -> list[str]:
        return [
            "the table's counts, means and spreads by group, and counts of rows below values near its "
            "quartiles"
        ]

    def cannot_hide(self) -> list[str]:
        return ["a table's quartiles are single people's values, and made-up rows can move them onto anybody"]

    def rows(self, cohort: Cohort, min_rows: int) -> Rows:
        columns, levels = cohort.columns, self.levels
        rows = Rows(cohort.rows, levels, {need.name: columns[need.name] for need in self.needs()})
        for name in (name for name in self.columns if self.by not in (None, name)):
            crossed = (each for each in (self.by, name) if each and each in levels)
            factors = [(columns[each], [f"{each}={level}" for level in levels[each]]) for each in crossed]
            rows.cross(factors, {} if name in levels else {name: columns[name]}, min_rows)
        return rows

    def screen(self, cohort: Cohort, guard: Guard) -> Program[Cleared]:
        """A table hides what is thin as it goes. Only its numbers need comparing with other columns."""
        if not guard.is_on:
            return Cleared()
        numbers = {name: cohort.columns[name] for name in self.columns if name not in self.levels}
        shown = {name: values for name, values in numbers.items() if not stands_out([values], guard.min_rows)}
        by = {self.by: cohort.columns[self.by]} if self.by and numbers else {}
        return Cleared(classes=(yield from classes_of(numbers | by, self.levels)), numbers=shown)

    def run(self, cohort: Cohort, setting: Setting, cleared: Cleared) -> Program[Result]:
        guard, names, groups = setting.guard, self.levels[self.by] if self.by else [], None
        if self.by:
            groups = yield from count_levels(guard, cohort.columns[self.by], len(names))
        sizes = [setting.rows, *(groups.counts if groups else ())]

        def summarise(name: str) -> Program[list[Summary]]:
            values = cohort.columns[name]
            if name not in self.levels:
                found = yield from measure(guard, values, groups)
                return [each or {"n": n} | _HIDDEN for each, n in zip(found, sizes, strict=True)]
            column = yield from count_levels(guard, values, len(self.levels[name]))
            crossed = (yield from cross_levels(guard, column, groups)) if groups else []
            return [
                _shares(self.levels[name], counts, n)
                for counts, n in zip([column.counts, *crossed], sizes, strict=True)
            ]

        columns = yield from all_of(list(map(summarise, self.columns)))
        overall, *tables = (dict(zip(self.columns, each, strict=True)) for each in zip(*columns, strict=True))
        by_group = dict(zip(names, tables, strict=True))
        differences = {level: _differences(tables[0], table) for level, table in list(by_group.items())[1:]}
        found = {"by": self.by, "overall": overall, "groups": by_group or {ALL: overall}}
        return found | {"standardised_differences": differences}

    @staticmethod
    def section(result: Stored, study: Stored) -> Section:
        groups = [("overall", result["overall"]), *(result["groups"].items() if result["by"] else ())]
        methods = [
            "standard deviations divide by n - 1. Quartiles interpolate linearly between order statistics, "
            f"which were found to {RESOLUTION:g} standard deviations."
        ]
        if study["min_rows"] > 1:
            methods.append("The guard leaves them out for a small group.")
        if result["by"]:
            methods.append(
                "A standardised difference is from the first group, over the root of the two groups' "
                "mean variance."
            )
        table = _table(result, groups, study["min_rows"])
        hiding = (
            f"What rests on fewer than {study['min_rows']} people, or on a far-out value, is hidden, with "
            "enough else that the totals do not give it back."
        )
        notes = [hiding] if any("hidden" in row[1:] for row in table[1:]) else []
        return Section(notes, [table], [], {"": _tidy(result, groups)}, methods)


def _shares(levels: Sequence[str], counts: list[int | None], n: int | None) -> Summary:
    shares = [100 * each / n if n and each is not None else None for each in counts]
    return {
        "n": n,
        "counts": dict(zip(levels, counts, strict=True)),
        "percentages": dict(zip(levels, shares, strict=True)),
    }


def _differences(first: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    """From the first group, over the root of the two groups' mean variance."""

    def moments(column: dict[str, Any], level: str | None) -> tuple[float, float]:
        if level is None:
            return (math.nan, math.nan) if column["sd"] is None else (column["mean"], column["sd"] ** 2)
        known = column["percentages"][level] is not None
        share = column["counts"][level] / column["n"] if known else math.nan
        return share, share * (1 - share)

    def difference(name: str, level: str | None = None) -> float | None:
        mean, variance = moments(first[name], level)
        other_mean, other_variance = moments(other[name], level)
        spread = math.sqrt((variance + other_variance) / 2)
        return (other_mean - mean) / spread if spread > 0 else None

    return {
        name: {level: difference(name, level) for level in column["counts"]}
        if "counts" in column
        else difference(name)
        for name, column in first.items()
    }


def _table(analysis: Stored, groups: list[tuple[str, Stored]], min_rows: int) -> Tabular:
    def share(column: Stored, level: str) -> str:
        found = column["counts"][level]
        shown = count(found, min_rows)
        return (
            shown
            if found is None or 0 < found < min_rows
            else f"{shown} ({fixed(column['percentages'][level], 1)}%)"
        )

    def mean(column: Stored) -> str:
        return (
            "hidden"
            if column["mean"] is None and column["n"] != 0
            else f"{short(column['mean'], 4)} ({short(column['sd'])})"
        )

    def median(column: Stored) -> str:
        return (
            "{1} [{0}, {2}]".format(*(short(q, 4) for q in column["quartiles"]))
            if column["quartiles"]
            else "-"
        )

    differences, tables = analysis["standardised_differences"], [table for _, table in groups]
    header = [name if not at else f"{analysis['by']}={name}" for at, (name, _) in enumerate(groups)]
    header += ["std. diff." if len(differences) == 1 else f"std. diff. {name}" for name in differences]
    blank = [""] * len(differences)
    sizes = (count(next(iter(table.values()))["n"], min_rows) for table in tables)
    rows: Tabular = [("", *header), ("n", *sizes, *blank)]
    for name, overall in tables[0].items():
        columns, apart = [table[name] for table in tables], [each[name] for each in differences.values()]
        for level in overall.get("counts", ()):
            shares = (share(column, level) for column in columns)
            rows.append((f"{name}={level}", *shares, *(fixed(each[level], 2) for each in apart)))
        if "counts" not in overall:
            rows.append((f"{name}, mean (sd)", *map(mean, columns), *(fixed(each, 2) for each in apart)))
            rows.append(("  median [quartiles]", *map(median, columns), *blank))
    return rows


def _tidy(analysis: Stored, groups: list[tuple[str, Stored]]) -> Tabular:
    spread = "mean", "sd", "q1", "median", "q3"
    rows: Tabular = [("group", "column", "level", "n", "percent", *spread, "standardised_difference")]
    for at, (group, table) in enumerate(groups):
        differences = analysis["standardised_differences"].get(group, {}) if at else {}
        for name, column in table.items():
            if "counts" not in column:
                numbers = column["mean"], column["sd"], *(column["quartiles"] or [None] * 3)
                rows.append((group, name, None, column["n"], None, *numbers, differences.get(name)))
            for level, found in column.get("counts", {}).items():
                difference = differences.get(name, {}).get(level)
                rows.append(
                    (group, name, level, found, column["percentages"][level], *[None] * 5, difference)
                )
    return rows
