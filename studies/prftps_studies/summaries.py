"""One column of a table, overall and by group. What the guard hides is None."""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program, Request, any_sites
from prftps.core.encoding import Floats
from prftps_studies.fitting.coordinates import exact_sums
from prftps_studies.guard.cells import Cell, off_commonest, small_cells
from prftps_studies.guard.outliers import stands_out
from prftps_studies.guard.rules import Guard
from prftps_studies.guard.suppression import suppressed_in_line, suppressed_in_table
from prftps_studies.in_step import together
from prftps_studies.quartiles import Sample, quartiles
from prftps_studies.result_types import Summary

Counts = list[int | None]  # pooled: of each level as declared, and then of the rows that lack a value

_WHOLE = -1  # beside the groups' places


class Categories(NamedTuple):
    """A column's rows by level. Hidden levels are merged before any crossing, which would show more."""

    of_row: NDArray[np.intp]  # one of the `places`
    counts: Counts

    @property
    def places(self) -> list[int]:
        """Give each count its place. The suppressed ones share the last."""
        shown = [at for at, count in enumerate(self.counts) if count is not None]
        return [shown.index(at) if at in shown else len(shown) for at in range(len(self.counts))]

    @property
    def size(self) -> int:
        return max(self.places) + 1


def categorise(
    guard: Guard, values: Floats, levels: int, rows: int, has_missing: bool
) -> Program[Categories]:
    """Pool a column's counts by level.

    A column of numbers counts as one level. `rows` are the pooled ones.
    """
    are_missing = np.isnan(values)
    positions = np.where(are_missing, max(levels, 1), values if levels else 0).astype(int)
    present, missing = (yield from _count(guard, are_missing.astype(int), 2)) if has_missing else (rows, 0)
    if missing is None:
        counts: Counts = [None] * max(levels, 1)
    else:
        counts = (yield from _count(guard, positions[~are_missing], levels)) if levels else [present]
    unmerged = Categories(positions, [*counts, missing])
    return unmerged._replace(of_row=np.array(unmerged.places)[positions])


def _count(guard: Guard, positions: NDArray[np.intp], levels: int) -> Program[Counts]:
    pooled = yield from guard.count(np.bincount(positions, minlength=levels), b"levels", "counts of levels")
    if pooled is None:
        return [None] * levels
    return [
        None if hide else int(each)
        for each, hide in zip(pooled, suppressed_in_line(guard, pooled), strict=True)
    ]


def cross_levels(guard: Guard, column: Categories, groups: Categories) -> Program[list[Counts]]:
    """Pool a column's counts by level, for each group."""
    found: list[Counts] = [
        [0 if 0 in (size, count) else None for count in column.counts] for size in groups.counts
    ]
    if not (any(column.counts) and any(groups.counts)):
        return found
    own = np.bincount(groups.of_row * column.size + column.of_row, minlength=groups.size * column.size)
    pooled = yield from guard.count(own.reshape(groups.size, -1), b"crossed", "counts of levels, by group")
    if pooled is None:
        return found
    cells = np.ix_(groups.places, column.places)
    for (group, level), count in np.ndenumerate(
        np.where(suppressed_in_table(guard, pooled), np.nan, pooled)[cells]
    ):
        is_merged = None in (groups.counts[group], column.counts[level])
        if count == 0 or (count > 0 and not is_merged):
            found[group][level] = int(count)
    return found


def measure(guard: Guard, values: Floats, groups: Categories | None) -> Program[list[Summary]]:
    """Pool a column's mean, spread and quartiles, overall and then for each group.

    What may not be summed is empty.
    """
    present = ~np.isnan(values)
    parts = {_WHOLE: values[present]}
    if groups:
        places = {place for place, count in zip(groups.places, groups.counts, strict=True) if count != 0}
        parts |= {place: values[present & (groups.of_row == place)] for place in sorted(places)}
    allowed = yield from _allowed(guard, parts)
    if groups and None in groups.counts:  # the merged groups are judged as a remainder, and never summed
        allowed = [place for place in allowed if place != groups.size - 1]
    found = dict(zip(allowed, (yield from _moments(guard, [parts[at] for at in allowed])), strict=True))
    return [found.get(place, {}) for place in (_WHOLE, *(groups.places if groups else ()))]


def _allowed(guard: Guard, parts: dict[int, Floats]) -> Program[list[int]]:
    """Find which of the whole and its groups may be summed.

    The whole, less the groups, gives the others' sum.
    """
    if not guard.is_on:
        return list(parts)
    cells = {(at, "rows"): Cell(part.size) for at, part in parts.items()}
    cells |= {(at, "varied"): off_commonest(part, guard.min_rows) for at, part in parts.items()}
    far = [guard.holds("outliers") and stands_out([part], guard.min_rows) for part in parts.values()]
    varied = [cells[at, "varied"].rows >= guard.min_rows for at in parts]
    small, flags = yield from together(
        small_cells(guard, cells), any_sites([*far, *varied], b"far or varied")
    )
    if small is None:
        return (yield from _allowed(guard, {_WHOLE: parts[_WHOLE]})) if len(parts) > 1 else []
    barred = {at for at, _ in small} | set(compress(parts, flags))
    if _WHOLE in barred:
        return []
    if barred:  # one more group goes with them, as complementary suppression
        complements = [at for at in compress(parts, flags[len(parts) :]) if at not in barred | {_WHOLE}]
        barred |= {complements[-1]} if complements else parts.keys() - {_WHOLE}
    return [at for at in parts if at not in barred]


def _moments(guard: Guard, parts: list[Floats]) -> Program[list[Summary]]:
    if not parts:
        return []
    about = "each column's count, mean and spread, by group"
    own = np.array([(values.size, values.sum()) for values in parts]).T
    counts, sums = (yield from exact_sums(Request(own.ravel, b"sums", about=about))).reshape(2, -1)
    centres = sums / np.maximum(counts, 1)
    centred = [values - centre for values, centre in zip(parts, centres, strict=True)]
    own = np.array([(each.sum(), each @ each) for each in centred]).T
    left, squares = (yield from exact_sums(Request(own.ravel, b"squares", about=about))).reshape(2, -1)
    means = centres + left / np.maximum(counts, 1)
    squares = np.maximum(squares - left * left / np.maximum(counts, 1), 0)
    samples = [
        Sample(np.sort(part), int(n), *rest)
        for part, n, *rest in zip(parts, counts, means.tolist(), squares.tolist(), strict=True)
    ]
    return [
        {
            "mean": mean if n else None,
            "sd": math.sqrt(square / (n - 1)) if n > 1 else None,
            "quartiles": three,
        }
        for (_, n, mean, square), three in zip(samples, (yield from quartiles(samples, guard)), strict=True)
    ]
