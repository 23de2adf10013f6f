"""Which counts of a table to hide: the thin ones, and enough others that the totals do not give them back."""

import numpy as np

from prftps.core.encoding import Floats
from prftps_studies.guard.rules import Flags, Guard


def hidden_in_line(guard: Guard, counts: Floats) -> Flags:
    """Of counts whose total is shown. Zeros go too, or every hidden count would be known to be at least 1."""
    if not guard.are_few(counts).any():
        return np.zeros(counts.size, bool)
    hidden: Flags = counts < guard.min_rows
    if guard.are_few(counts[hidden].sum()):
        hidden[np.where(hidden, np.inf, counts).argmin()] = True
    return hidden


def hidden_in_table(guard: Guard, counts: Floats) -> Flags:
    """Of a table whose margins are shown, and are not thin.

    What is hidden is a block of at least two rows and two columns, in which none sums to a few. Given the
    block's margins, each of its counts can then take at least `min_rows` + 1 values.
    """
    if counts.T.tolist() < counts.tolist():  # or a table and its transpose could each show the other's
        return hidden_in_table(guard, counts.T).T
    thin = guard.are_few(counts)
    rows, columns = thin.sum(axis=1) > 0, thin.sum(axis=0) > 0
    while _widen(guard, counts, rows, columns) | _widen(guard, counts.T, columns, rows):
        pass
    block = counts * np.outer(rows, columns)
    return np.outer(block.any(axis=1), block.any(axis=0))


def _widen(guard: Guard, counts: Floats, rows: Flags, columns: Flags) -> bool:
    """Adds the row that costs least, if the block needs one. Returns whether it did."""
    thin_columns = columns & guard.are_few(counts[rows].sum(axis=0))
    if thin_columns.any():
        gains = counts[:, thin_columns.argmax()]
    elif np.count_nonzero(counts[rows][:, columns].sum(axis=1)) == 1:
        gains = counts[:, columns].sum(axis=1)
    else:
        return False
    cheapest = np.where(rows | (gains == 0), np.inf, gains)
    rows[cheapest.argmin()] |= np.isfinite(cheapest.min())
    return bool(np.isfinite(cheapest.min()))
