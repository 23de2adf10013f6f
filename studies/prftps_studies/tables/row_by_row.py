"""A reading for differential privacy: what a row means depends on no other row, and no value stops it.

Two inputs are neighbours if they have the same site file and header, and one has one more row, anywhere.
Their other rows must stand for the same values, with the same encoding, line ending, time zones, date
formats, declared missing values and value labels. A column's stored type may differ, and so may the codes
behind its labels, unless `labels = false`.

No reader can undo an export that changes other rows because of one. Examples are a cast that drops times of
day, pandas' `to_csv` ignoring `decimal` once a column holds a text, and single precision written with nine
digits in one file and seventeen in the other.
"""

import math
from array import array
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from prftps_studies.tables.formats import kind_by_signature, reporting_faults, unreadable
from prftps_studies.tables.numbers import CellError
from prftps_studies.tables.reader import Table
from prftps_studies.tables.request import HeaderError, ReadRequest
from prftps_studies.tables.rules import Column, ColumnError, Rules
from prftps_studies.tables.strict.delimited import read_delimited
from prftps_studies.tables.strict.sheet import Sheet, as_cell
from prftps_studies.tables.strict.values import Meaning
from prftps_studies.tables.text import TextFile

_SIGNATURE_BYTES = 32  # they hold each format's signature, and in a text file nothing else is looked for
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".data")
_RAGGED_ROW = (
    "the cells do not fit the header, or a quote is not closed: a cell that holds the delimiter needs "
    "quotes. See also delimiter, row_names and skip_rows in the site file's [data]. Rows left out"
)


def read_row_by_row(source: Path | Any, columns: Sequence[Column], rules: Rules) -> Table:
    """Read the job's columns. A cell that cannot be read is missing, with one warning for each cause."""
    request = ReadRequest(source, columns, rules)
    try:
        with request.within_memory():
            if not isinstance(source, Path):
                from prftps_studies.tables.strict.arrow import read_arrow

                return _collect(read_arrow(request, "stream"), columns, request)
            with reporting_faults(source):
                return _collect(_open(source, request), columns, request)
    except HeaderError as error:
        raise ColumnError(
            f"{error}. Under differential privacy, the header is the first line: to pass a title, set "
            "header and skip_rows",
            error.name,
        ) from None


def _open(path: Path, request: ReadRequest) -> Sheet:
    if path.is_dir():
        raise unreadable(path, "folder")
    with path.open("rb") as file:
        kind = kind_by_signature(file.read(_SIGNATURE_BYTES))
    if request.data.header and path.suffix.lower() in _TEXT_SUFFIXES:
        kind = "text"  # its first bytes are somebody's row
    if kind in ("text", "gzip"):
        return read_delimited(TextFile(path, zipped=kind == "gzip"), request)
    if kind == "workbook":
        from prftps_studies.tables.strict.workbook import read_workbook

        return read_workbook(path, request)
    if kind in ("parquet", "feather"):
        from prftps_studies.tables.strict.arrow import read_arrow

        return read_arrow(request, kind)
    if kind in ("sav", "dta", "sas7bdat", "xport"):
        from prftps_studies.tables.strict.statistical import read_statistical

        return read_statistical(path, request, kind)
    raise unreadable(path, kind)


def _collect(sheet: Sheet, columns: Sequence[Column], request: ReadRequest) -> Table:
    meanings = [Meaning(column, request.rules, sheet.style) for column in columns]
    values = {column.name: array("d") for column in columns}
    counts, firsts, rows = Counter[str](), dict[str, int](), 0

    def note(line: int, fault: str) -> None:
        counts[fault] += 1
        firsts.setdefault(fault, line)

    for line, cells in sheet.rows:
        if cells is None:
            note(line, f": {_RAGGED_ROW}")
            continue
        rows += 1
        for (name, column), meaning, cell in zip(values.items(), meanings, cells, strict=True):
            try:
                column.append(meaning.value(as_cell(cell)))
            except CellError as error:
                column.append(math.nan)
                note(line, f", column {name!r}: {error}. Such values count as missing")
    faults = [f"{sheet.place} {line}{fault}: {counts[fault]:,}" for fault, line in firsts.items()]
    found = {name: np.array(column, float) for name, column in values.items()}
    return Table(found, rows, request.warnings + faults, request.name)
