"""The rule "outliers": no one or two rows stand so far out that the sums would show them."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps_studies.guard.cells import is_graded, off_commonest
from prftps_studies.guard.rules import MAX_LEVERAGE, ROWS_A_COLUMN, SPARE_ROWS, Guard

_FLAT = 1e-12  # of the largest eigenvalue: a combination that varies less is rounding
_BLOCK_ROWS = 1 << 14


def check_outliers(guard: Guard, views: Iterable[Iterable[Floats]]) -> Program[None]:
    """Refuse if rows stand out at any site. Each view is some columns, on the same rows."""
    if guard.holds("outliers"):
        reason = (
            "one or two rows at some site are such extreme outliers in a column, or in a combination of "
            "columns, that the pooled sums would show them"
        )
        remedy = (
            "Have the sites look for a code such as 999 with `prftps inspect`, take a skewed column's "
            "logarithm, or drop a column that nearly repeats others"
        )
        objects = any(stands_out(view, guard.min_rows) for view in views)
        yield from guard.refuse_if(objects, guard.refusal("outliers", reason, remedy))


def stands_out(columns: Iterable[Floats], min_rows: int) -> bool:
    """Return whether some combination of the columns is nearly zero in all complete rows but one or two.

    Columns of two values, or with few rows off the commonest, are left to their cells.
    """
    columns = list(columns)
    if any(np.isnan(each).any() for each in columns):
        complete = ~np.logical_or.reduce([np.isnan(each) for each in columns])
        columns = [each[complete] for each in columns]
    graded = [each for each in columns if is_graded(each) and off_commonest(each, min_rows).rows >= min_rows]
    rows = graded[0].size if graded else 0
    if rows < 2 + SPARE_ROWS:
        return False
    # In as many columns as rows, every row stands out. So a wide job is checked in blocks.
    width = (
        len(graded) if rows >= 2 * len(graded) + SPARE_ROWS else max(1, (rows - SPARE_ROWS) // ROWS_A_COLUMN)
    )
    in_pairs = min_rows > 2 and rows >= 2 * (2 * width + SPARE_ROWS)
    return any(
        _leverage(graded[at : at + width], in_pairs) > MAX_LEVERAGE for at in range(0, len(graded), width)
    )


def _leverage(columns: Sequence[Floats], in_pairs: bool) -> float:
    """Return the largest share of a combination's squares that one row has, or two."""
    rows, sizes = columns[0].size, np.array([np.abs(column).max() for column in columns])
    centres = np.array([(column / size).mean() for column, size in zip(columns, sizes, strict=True)])

    def centred(chosen: slice | NDArray[np.intp]) -> Floats:
        part: Floats = np.array([column[chosen] for column in columns]).T / sizes - centres
        return part

    blocks = [slice(start, start + _BLOCK_ROWS) for start in range(0, rows, _BLOCK_ROWS)]
    gram = np.sum([part.T @ part for part in map(centred, blocks)], axis=0)
    spreads = np.sqrt(gram.diagonal())
    variances, axes = np.linalg.eigh(gram / np.outer(spreads, spreads))
    kept = variances > _FLAT * variances[-1]
    whitening = axes[:, kept] / np.sqrt(variances[kept]) / spreads[:, None]
    leverages = (
        np.concatenate([np.square(centred(block) @ whitening).sum(axis=1) for block in blocks]) + 1 / rows
    )
    largest = float(leverages.max())
    # Two rows have no more than the sum of their leverages, so one of them has half of it.
    high = np.flatnonzero(leverages > MAX_LEVERAGE / 2)
    if not (in_pairs and high.size):
        return largest
    for block in blocks:
        between = (centred(high) @ whitening) @ (centred(block) @ whitening).T + 1 / rows
        one, other = leverages[high, None], leverages[block]
        shares = (one + other) / 2 + np.hypot((one - other) / 2, between)
        largest = max(largest, float(shares[high[:, None] != np.arange(rows)[block]].max(initial=0)))
    return largest
