"""What each format hands over."""

from collections.abc import Iterable, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from prftps.text import decode
from prftps_studies.tables.request import ReadRequest
from prftps_studies.tables.strict.values import Cell, Style
from prftps_studies.tables.summary_rows import is_bare_word

Row = tuple[int, Sequence[object] | None]  # its line, and the job's cells unless it does not fit the header
TYPED = Style(".", has_column_types=True)


class Sheet(NamedTuple):
    place: str  # to which a line's number is added, in a message
    style: Style
    rows: Iterable[Row]

    @classmethod
    def of_columns(cls, columns: Sequence[Iterable[object]], request: ReadRequest) -> "Sheet":
        return cls(f"{request.name}, row", TYPED, enumerate(zip(*columns, strict=True), 1))


def as_cell(stored: object) -> Cell:
    """Convert whatever a library gives to a text, a float, a date or None."""
    if isinstance(stored, np.generic):
        stored = (stored.astype("M8[us]") if isinstance(stored, np.datetime64) else stored).item()
    if stored is None or isinstance(stored, str | float | date):
        return stored
    if isinstance(stored, bytes):
        return decode(stored)
    try:
        return float(stored) if isinstance(stored, int) else str(stored)
    except (OverflowError, ValueError):  # a whole number beyond any float, perhaps in a list
        return "inf"


def warn_of_total(first: object, place: str, request: ReadRequest) -> None:
    if request.data.totals != "keep" and isinstance(first, str) and is_bare_word(first):
        request.warn(
            f"{place} has a row labelled like a total, and under differential privacy each row is a person: "
            'remove any totals from the file, or set totals = "keep" in the site file\'s [data]'
        )
