"""The table of a cohort: counts, means, standard deviations and quartiles, overall and by group."""

import math
from typing import Any

import numpy as np

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.models.cohort import Cohort
from prftps.models.coordinates import exact_sums
from prftps.models.screen import Rows, Screen
from prftps.plan.study import Describe
from prftps.schema import Levels
from prftps.site.cells import crossed_cells
from prftps.tasks.quartiles import Sample, quartiles

ALL = "all"


def rows_of(cohort: Cohort, analysis: Describe, levels: Levels, min_rows: int) -> Rows:
    names = dict.fromkeys([*analysis.columns, *filter(None, [analysis.by])])
    rows = Rows(cohort.rows, levels, {name: cohort.columns[name] for name in names})

    def factor(name: str) -> tuple[Floats, list[str]]:
        return cohort.columns[name], [f"{name}={level}" for level in levels[name]]

    for name in (name for name in analysis.columns if analysis.by not in (None, name)):
        factors = [factor(each) for each in (analysis.by, name) if each and each in levels]
        cells, views = crossed_cells(
            cohort.rows, factors, {} if name in levels else {name: cohort.columns[name]}, min_rows
        )
        rows.cells |= cells
        rows.views += views
    return rows


def describe(cohort: Cohort, analysis: Describe, levels: Levels, screen: Screen) -> Program[dict[str, Any]]:
    yield from screen.check(rows_of(cohort, analysis, levels, screen.guard.min_rows))
    names = levels[analysis.by] if analysis.by else []
    members = [
        np.ones(cohort.rows, bool),
        *(cohort.columns[analysis.by or ""] == at for at in range(len(names))),
    ]
    tables: list[dict[str, Any]] = [dict.fromkeys(analysis.columns) for _ in members]
    parts = [
        (table, name, cohort.columns[name][member])
        for table, member in zip(tables, members, strict=True)
        for name in table
    ]
    yield from _count([part for part in parts if part[1] in levels], levels)
    yield from _measure([part for part in parts if part[1] not in levels], screen.guard.min_rows)
    overall, groups = tables[0], dict(zip(names, tables[1:], strict=True))
    differences = {level: _differences(tables[1], table) for level, table in list(groups.items())[1:]}
    return {
        "by": analysis.by,
        "overall": overall,
        "groups": groups or {ALL: overall},
        "standardised_differences": differences,
    }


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
