"""The sets of a site's rows that some pooled sum could single out."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from prftps.core.encoding import Floats

STANDS_OUT = (
    "one row at some site stands so far out of a column, or of a combination of columns, that the pooled "
    "sums would show it. Have the sites look for a code such as 999 or a wrong unit, and drop any column "
    "that repeats others in all rows but one"
)

_SAMPLE = 1000  # rows; they nearly always settle a count, and spare sorting the rest
_MAX_LEVERAGE = 1 - 2.0**-8  # the row then lies 16 times further out than all the others together
_SPARE_ROWS = 12  # beyond two for each column; with fewer, a leverage near one can be chance
_FLAT = 1e-12  # of the largest eigenvalue: a combination that varies less is rounding
_BLOCK_ROWS = 1 << 14


def off_commonest(values: Floats, min_rows: int) -> int:
    """The rows that differ from the commonest value, counted at least up to `min_rows`.

    A site with fewer rows than that cannot know which value is common, so all of its rows count.
    """
    if values.size < min_rows:
        return values.size
    for part in (values[:_SAMPLE], values):
        count = part.size - int(np.unique(part, return_counts=True)[1].max())
        if count >= min_rows:
            break
    return count


def column_cells(name: str, values: Floats, levels: Sequence[str], min_rows: int) -> dict[str, int]:
    if not levels:
        return {f"{name} off its commonest value": off_commonest(values, min_rows)}
    counts = np.bincount(values.astype(int), minlength=len(levels)).tolist()
    return {f"{name}={level}": count for level, count in zip(levels, counts, strict=True)}


def crossed_cells(
    rows: int, factors: Sequence[tuple[Floats, Sequence[str]]], numbers: Mapping[str, Floats], min_rows: int
) -> tuple[dict[str, int], list[Floats]]:
    """A cell for each combination of the factors' levels. Also each number's values within each of those."""
    places = np.zeros(rows, int)
    for positions, levels in factors:
        places = places * len(levels) + positions.astype(int)
    names = [" with ".join(each) or "all usable rows" for each in product(*(levels for _, levels in factors))]
    counts = np.bincount(places, minlength=len(names))
    cells, views = dict(zip(names, counts.tolist(), strict=True)), []
    for number, values in numbers.items():
        parts = np.split(values[places.argsort(kind="stable")], counts.cumsum()[:-1])
        for name, part in zip(names, parts, strict=True):
            cells[f"{number} off its commonest value, in {name}"] = off_commonest(part, min_rows)
        views += parts
    return cells, views


def is_graded(values: Floats) -> bool:
    """Whether there are more than two values."""
    return bool(values.size and ((values != values.min()) & (values != values.max())).any())


def stands_out(columns: Mapping[str, Floats], min_rows: int) -> bool:
    """Whether some combination of the columns is nearly zero in all rows but one.

    Columns of two values, or with few rows off the commonest, are left to their cells, which votes can cover.
    """
    graded = [c for c in columns.values() if is_graded(c) and off_commonest(c, min_rows) >= min_rows]
    if not graded or (rows := graded[0].size) < 2 * len(graded) + _SPARE_ROWS:
        return False
    sizes = np.array([np.abs(column).max() for column in graded])
    centres = np.array([(column / size).mean() for column, size in zip(graded, sizes, strict=True)])

    def block(start: int) -> Floats:
        part: Floats = (
            np.array([column[start : start + _BLOCK_ROWS] for column in graded]).T / sizes - centres
        )
        return part

    starts = range(0, rows, _BLOCK_ROWS)
    gram = np.sum([(part := block(start)).T @ part for start in starts], axis=0)
    spreads = np.sqrt(gram.diagonal())
    variances, axes = np.linalg.eigh(gram / np.outer(spreads, spreads))
    kept = variances > _FLAT * variances[-1]
    whitening = axes[:, kept] / np.sqrt(variances[kept]) / spreads[:, None]
    leverage = max(np.square(block(start) @ whitening).sum(axis=1).max() for start in starts) + 1 / rows
    return bool(leverage > _MAX_LEVERAGE)
