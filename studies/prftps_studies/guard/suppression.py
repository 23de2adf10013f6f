"""Cell suppression: of small counts, and of enough others that the totals do not give them back."""

import numpy as np

from prftps.core.encoding import Floats
from prftps_studies.guard.rules import Flags, Guard


def suppressed_in_line(guard: Guard, counts: Floats) -> Flags:
    """Choose which counts to suppress in a line whose total is shown.

    Zeros go too, or every suppressed count would be known to be at least 1.
    """
    if not guard.are_small(counts).any():
        return np.zeros(counts.size, bool)
    suppressed: Flags = counts < guard.min_rows
    if guard.are_small(counts[suppressed].sum()):
        suppressed[np.where(suppressed, np.inf, counts).argmin()] = True
    return suppressed


def suppressed_in_table(guard: Guard, counts: Floats) -> Flags:
    """Choose which counts to suppress in a table whose margins are shown, and are not small.

    They form a block of at least two rows and two columns, none of which has a small sum. Given the
    block's margins, each of its counts can then take at least `min_rows` + 1 values.
    """
    if counts.T.tolist() < counts.tolist():  # or a table and its transpose could each show the other's
        return suppressed_in_table(guard, counts.T).T
    small = guard.are_small(counts)
    rows, columns = small.sum(axis=1) > 0, small.sum(axis=0) > 0
    while _widen(guard, counts, rows, columns) | _widen(guard, counts.T, columns, rows):
        pass
    block = counts * np.outer(rows, columns)
    return np.outer(block.any(axis=1), block.any(axis=0))


def _widen(guard: Guard, counts: Floats, rows: Flags, columns: Flags) -> bool:
    """Add the row that costs least, if the block needs one, and return whether it did."""
    small_columns = columns & guard.are_small(counts[rows].sum(axis=0))
    if small_columns.any():
        gains = counts[:, small_columns.argmax()]
    elif np.count_nonzero(counts[rows][:, columns].sum(axis=1)) == 1:
        gains = counts[:, columns].sum(axis=1)
    else:
        return False
    cheapest = np.where(rows | (gains == 0), np.inf, gains)
    rows[cheapest.argmin()] |= np.isfinite(cheapest.min())
    return bool(np.isfinite(cheapest.min()))
