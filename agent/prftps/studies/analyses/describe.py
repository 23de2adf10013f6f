"""The table of a cohort: counts, means, standard deviations and quartiles, overall and by group."""

import math
from collections.abc import Iterable
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.schema import Levels, Text, check_names
from prftps.solvers.settings import Solver
from prftps.studies.cohort import Cohort
from prftps.studies.computation import ALL, Analysis, Setting
from prftps.studies.fitting.coordinates import exact_sums
from prftps.studies.guard.screen import Classes, Rows
from prftps.studies.quartiles import RESOLUTION, Sample, quartiles
from prftps.studies.section import Cells, Result, Section, Stored, fixed, short
from prftps.tables.rules import Column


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

    def rows(self, cohort: Cohort, min_rows: int) -> Rows:
        columns, levels = cohort.columns, self.levels
        rows = Rows(cohort.rows, levels, {need.name: columns[need.name] for need in self.needs()})
        for name in (name for name in self.columns if self.by not in (None, name)):
            crossed = (each for each in (self.by, name) if each and each in levels)
            factors = [(columns[each], [f"{each}={level}" for level in levels[each]]) for each in crossed]
            rows.cross(factors, {} if name in levels else {name: columns[name]}, min_rows)
        return rows

    def run(self, cohort: Cohort, setting: Setting, classes: Classes) -> Program[Result]:
        levels, names = self.levels, self.levels[self.by] if self.by else []
        members = [
            np.ones(cohort.rows, bool),
            *(cohort.columns[self.by or ""] == at for at in range(len(names))),
        ]
        tables: list[dict[str, Any]] = [dict.fromkeys(self.columns) for _ in members]
        parts = [
            (table, name, cohort.columns[name][member])
            for table, member in zip(tables, members, strict=True)
            for name in table
        ]
        yield from _count([part for part in parts if part[1] in levels], levels)
        yield from _measure([part for part in parts if part[1] not in levels], setting.guard.min_rows)
        overall, groups = tables[0], dict(zip(names, tables[1:], strict=True))
        differences = {level: _differences(tables[1], table) for level, table in list(groups.items())[1:]}
        found = {"by": self.by, "overall": overall, "groups": groups or {ALL: overall}}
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
        return Section(tables=[_table(result, groups)], files={"": _tidy(result, groups)}, methods=methods)


Part = tuple[dict[str, Any], str, Floats]  # a group's table, a column, and this site's values in both


def _count(parts: list[Part], levels: Levels) -> Program[None]:
    if not parts:
        return
    own = [np.bincount(values.astype(int), minlength=len(levels[name])) for _, name, values in parts]
    request = Request(
        lambda: np.concatenate(own, dtype=float), b"levels", divisor=1, about="counts of levels, by group"
    )
    pooled = iter((yield request).checked().astype(int).tolist())
    for table, name, _ in parts:
        counts = {level: next(pooled) for level in levels[name]}
        total = sum(counts.values())
        shares = {level: 100 * count / total if total else None for level, count in counts.items()}
        table[name] = {"n": total, "counts": counts, "percentages": shares}


def _measure(parts: list[Part], min_rows: int) -> Program[None]:
    if not parts:
        return
    about = "each column's count, mean and spread, by group"
    own = np.array([(values.size, values.sum()) for *_, values in parts]).T
    counts, sums = (yield from exact_sums(Request(own.ravel, b"sums", about=about))).reshape(2, -1)
    centres = sums / np.maximum(counts, 1)
    gaps = [values - centre for (*_, values), centre in zip(parts, centres, strict=True)]
    own = np.array([(gap.sum(), gap @ gap) for gap in gaps]).T
    left, squares = (yield from exact_sums(Request(own.ravel, b"squares", about=about))).reshape(2, -1)
    means = centres + left / np.maximum(counts, 1)
    squares = np.maximum(squares - left * left / np.maximum(counts, 1), 0)
    samples = [
        Sample(np.sort(part[2]), int(n), *rest)
        for part, n, *rest in zip(parts, counts, means.tolist(), squares.tolist(), strict=True)
    ]
    found = yield from quartiles(samples, min_rows)
    for (table, name, _), (_, n, mean, square), three in zip(parts, samples, found, strict=True):
        sd = math.sqrt(square / (n - 1)) if n > 1 else None
        table[name] = {"n": n, "mean": mean if n else None, "sd": sd, "quartiles": three}


def _differences(first: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    """From the first group, over the root of the two groups' mean variance."""

    def moments(column: dict[str, Any], level: str | None) -> tuple[float, float]:
        if level is None:
            return (math.nan, math.nan) if column["sd"] is None else (column["mean"], column["sd"] ** 2)
        share = column["counts"][level] / column["n"] if column["n"] else math.nan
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


def _table(analysis: Stored, groups: list[tuple[str, Stored]]) -> Cells:
    differences = analysis["standardised_differences"]
    tables = [table for _, table in groups]
    header = [name if not at else f"{analysis['by']}={name}" for at, (name, _) in enumerate(groups)]
    header += ["std. diff." if len(differences) == 1 else f"std. diff. {name}" for name in differences]
    blank = [""] * len(differences)
    rows: Cells = [
        ("", *header),
        ("n", *(f"{next(iter(table.values()))['n']:,}" for table in tables), *blank),
    ]
    for name, overall in tables[0].items():
        columns, apart = [table[name] for table in tables], [each[name] for each in differences.values()]
        for level in overall.get("counts", ()):
            cells = (f"{c['counts'][level]:,} ({fixed(c['percentages'][level], 1)}%)" for c in columns)
            rows.append((f"{name}={level}", *cells, *(fixed(each[level], 2) for each in apart)))
        if "counts" not in overall:
            cells = (f"{short(c['mean'], 4)} ({short(c['sd'])})" for c in columns)
            rows.append((f"{name}, mean (sd)", *cells, *(fixed(each, 2) for each in apart)))
            spans = (
                "{1} [{0}, {2}]".format(*(short(q, 4) for q in c["quartiles"])) if c["quartiles"] else "-"
                for c in columns
            )
            rows.append(("  median [quartiles]", *spans, *blank))
    return rows


def _tidy(analysis: Stored, groups: list[tuple[str, Stored]]) -> Cells:
    spread = "mean", "sd", "q1", "median", "q3"
    rows: Cells = [("group", "column", "level", "n", "percent", *spread, "standardised_difference")]
    for at, (group, table) in enumerate(groups):
        differences = analysis["standardised_differences"].get(group, {}) if at else {}
        for name, column in table.items():
            if "counts" not in column:
                numbers = column["mean"], column["sd"], *(column["quartiles"] or [None] * 3)
                rows.append((group, name, None, column["n"], None, *numbers, differences.get(name)))
            for level, count in column.get("counts", {}).items():
                difference = differences.get(name, {}).get(level)
                rows.append(
                    (group, name, level, count, column["percentages"][level], *[None] * 5, difference)
                )
    return rows
