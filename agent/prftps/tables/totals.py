"""Finds rows of totals, which would otherwise be fitted as people."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from prftps.core.encoding import Floats

# Also for Arrow, so in the syntax that Python and RE2 share.
_WORDS = (
    r"(?:grand |sub-?)?totals?|sum|summe|gesamt(?:ergebnis|summe)?|insgesamt|totale|totaal|totalt|suma|somme"
    r"|soma|razem|overall|mean|average|median"
)
TOTAL_WORDS = rf"(?i)^\s*(?:{_WORDS}|.{{1,40}} totals?|totals? .{{1,40}})[\s:.]*$"
is_total_word = re.compile(TOTAL_WORDS).match
_is_bare_word = re.compile(rf"(?i)\s*(?:{_WORDS})[\s:.]*").fullmatch

_FOOTER_ROWS = 4  # such as a total, a mean and a median
_ALONE = 5  # with fewer values to add up, one column's match can be chance
_ROUNDED = 1e-4  # a spreadsheet adds the digits that it does not show


def total_words(cells: Iterable[object]) -> dict[int, str]:
    """The rows of a first column that hold such a word."""
    return {row: cell for row, cell in enumerate(cells) if isinstance(cell, str) and is_total_word(cell)}


def labelled_totals(labels: Mapping[int, str], columns: Sequence[Floats], rows: int) -> list[int]:
    """Which of the labelled rows are totals. "Total" may also be a kind of knee replacement."""
    marked = sorted(labels)
    is_footer = marked == list(range(rows - len(marked), rows)) and len(set(labels.values())) == len(marked)
    if (is_footer and len(marked) <= _FOOTER_ROWS) or marked == [0]:
        # With more words it can be a name, unless it adds up.
        others = slice(1, None) if marked == [0] else slice(marked[0])
        adds_up = any(_added(column[others], column[marked[0]]) >= 2 for column in columns)
        return [row for row in marked if adds_up or _is_bare_word(labels[row])]
    # Subtotals, at the first of which the rows above must add up.
    for above, row in pairwise([-1, *marked[:_FOOTER_ROWS]]):
        counts = [_added(column[above + 1 : row], column[row]) for column in columns]
        if counts and min(counts) >= 2:
            return marked
    return []


def unlabelled_total(columns: Sequence[Floats], rows: int) -> int | None:
    """The first or last row, if it is the sum of the others."""
    for row, others in ((rows - 1, slice(0, -1)), (0, slice(1, None))) if rows > 3 else ():
        counts = [_added(column[others], column[row]) for column in columns]
        if max(counts, default=0) >= _ALONE or (len(counts) > 1 and min(counts) >= 2):
            return row
    return None


@np.errstate(all="ignore")
def _added(parts: Floats, total: float) -> int:
    """How many values add up to the total, or 0 if they do not."""
    # The first few values nearly always settle it, and spare a pass over the rest.
    for sample in (parts[:100], parts):
        if not abs(total) > np.fmax.reduce(np.abs(sample), initial=0):
            return 0
    parts = parts[np.isfinite(parts) & (parts != 0)]
    slack = 0 if (parts == np.rint(parts)).all() else _ROUNDED * abs(total)
    return parts.size if abs(parts.sum() - total) <= slack else 0
