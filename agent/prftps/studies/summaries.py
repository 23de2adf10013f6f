"""One column of a table, overall and by group. What the guard hides is None."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program, Request, any_sites
from prftps.core.encoding import Floats
from prftps.studies.fitting.coordinates import exact_sums
from prftps.studies.guard.cells import Cell, off_commonest, thin_cells
from prftps.studies.guard.hiding import hidden_in_line, hidden_in_table
from prftps.studies.guard.outliers import stands_out
from prftps.studies.guard.rules import Flags, Guard
from prftps.studies.in_step import together
from prftps.studies.quartiles import Sample, quartiles

Summary = dict[str, Any]


class Categories(NamedTuple):
    """A categorical column, with its hidden levels merged into a last one, which is never shown."""

    of_row: NDArray[np.intp]
    shown: list[int]
    counts: list[int | None]  # pooled, for each level as declared

    @property
    def size(self) -> int:
        return len(self.shown) + 1


def count_levels(guard: Guard, positions: Floats, levels: int) -> Program[Categories]:
    """A thin level is merged before any crossing, which would show more of its people."""
    of_row = positions.astype(int)
    pooled = yield from guard.count(np.bincount(of_row, minlength=levels), b"levels", "counts of levels")
    shown = [] if pooled is None else np.flatnonzero(~hidden_in_line(guard, pooled)).tolist()
    merged = np.full(levels, len(shown))
    merged[shown] = range(len(shown))
    counts = [int(pooled[at]) if pooled is not None and at in shown else None for at in range(levels)]
    return Categories(merged[of_row], shown, counts)


def with_gaps(column: Categories, present: Flags, missing: int) -> Categories:
    """With one more level, for the rows that lack a value, so that their count is hidden like any other."""
    of_row = np.full(present.size, len(column.shown))
    of_row[present] = column.of_row + (column.of_row == len(column.shown))
    return Categories(of_row, [*column.shown, len(column.counts)], [*column.counts, missing])


def cross_levels(guard: Guard, column: Categories, groups: Categories) -> Program[list[list[int | None]]]:
    """For each group, each level's count."""
    found: list[list[int | None]] = [
        [0 if 0 in (size, count) else None for count in column.counts] for size in groups.counts
    ]
    if not (column.shown and groups.shown):
        return found
    own = np.bincount(groups.of_row * column.size + column.of_row, minlength=groups.size * column.size)
    pooled = yield from guard.count(own.reshape(groups.size, -1), b"crossed", "counts of levels, by group")
    if pooled is not None:
        hidden = hidden_in_table(guard, pooled)
        for group, level in np.ndindex(len(found), len(column.counts)):
            place = _place(groups, group), _place(column, level)
            is_merged = group not in groups.shown or level not in column.shown
            if not hidden[place] and not (is_merged and pooled[place]):
                found[group][level] = int(pooled[place])
    return found


def _place(levels: Categories, at: int) -> int:
    return levels.shown.index(at) if at in levels.shown else len(levels.shown)


def measure(guard: Guard, values: Floats, groups: Categories | None) -> Program[list[Summary | None]]:
    """Overall, and then for each group."""
    parts = [values, *(values[groups.of_row == at] for at in range(groups.size))] if groups else [values]
    allowed = yield from _allowed(guard, parts)
    taken = [at for at in allowed if not (groups and at == groups.size)]
    found = dict(zip(taken, (yield from _moments(guard, [parts[at] for at in taken])), strict=True))
    by_group = [found.get(1 + _place(groups, at)) for at in range(len(groups.counts))] if groups else []
    return [found.get(0), *by_group]


def _allowed(guard: Guard, parts: list[Floats]) -> Program[list[int]]:
    """Which of the whole and its groups may be summed. The whole, less the groups, gives the others' sum."""
    if not guard.is_on:
        return list(range(len(parts)))
    cells = {f"{at} rows": Cell(part.size, "") for at, part in enumerate(parts)}
    cells |= {f"{at} varied": off_commonest(part, guard.min_rows) for at, part in enumerate(parts)}
    far = [guard.holds("outliers") and stands_out([part], guard.min_rows) for part in parts]
    varied = [cells[f"{at} varied"].rows >= guard.min_rows for at in range(len(parts))]
    thin, flags = yield from together(thin_cells(guard, cells), any_sites([*far, *varied], b"far or varied"))
    if thin is None:
        return (yield from _allowed(guard, parts[:1])) if len(parts) > 1 else []
    barred = {int(name.split()[0]) for name in thin} | {at for at in range(len(parts)) if flags[at]}
    if 0 in barred:
        return []
    if barred:
        covers = [at for at in range(1, len(parts)) if at not in barred and flags[len(parts) + at]]
        barred |= {covers[-1]} if covers else set(range(1, len(parts)))
    return [at for at in range(len(parts)) if at not in barred]


def _moments(guard: Guard, parts: list[Floats]) -> Program[list[Summary]]:
    if not parts:
        return []
    about = "each column's count, mean and spread, by group"
    own = np.array([(values.size, values.sum()) for values in parts]).T
    counts, sums = (yield from exact_sums(Request(own.ravel, b"sums", about=about))).reshape(2, -1)
    centres = sums / np.maximum(counts, 1)
    gaps = [values - centre for values, centre in zip(parts, centres, strict=True)]
    own = np.array([(gap.sum(), gap @ gap) for gap in gaps]).T
    left, squares = (yield from exact_sums(Request(own.ravel, b"squares", about=about))).reshape(2, -1)
    means = centres + left / np.maximum(counts, 1)
    squares = np.maximum(squares - left * left / np.maximum(counts, 1), 0)
    samples = [
        Sample(np.sort(part), int(n), *rest)
        for part, n, *rest in zip(parts, counts, means.tolist(), squares.tolist(), strict=True)
    ]
    return [
        {
            "n": n,
            "mean": mean if n else None,
            "sd": math.sqrt(square / (n - 1)) if n > 1 else None,
            "quartiles": three,
        }
        for (_, n, mean, square), three in zip(samples, (yield from quartiles(samples, guard)), strict=True)
    ]
