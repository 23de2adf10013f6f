"""Reads the wanted columns. The csv module decides what a file means; Arrow speeds up large, tidy ones."""

import csv
from array import array
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.tables.cells import CellError, Column, NumberReader
from prftps.tables.layout import Layout, encodings, find_layout, records

LARGE_BYTES = 2 << 20
_SAMPLE_ROWS = 200


class Table(NamedTuple):
    columns: dict[str, Floats]  # NaN where a value is missing
    rows: int  # not counting blank ones

    def complete_rows(self) -> NDArray[np.intp]:
        incomplete = np.zeros(len(next(iter(self.columns.values()))), bool)
        for values in self.columns.values():
            incomplete |= np.isnan(values)
        return np.flatnonzero(~incomplete)


def read_table(path: Path, columns: Sequence[Column]) -> Table:
    try:
        for encoding in encodings(path):
            with suppress(UnicodeError):
                layout = find_layout(path, encoding, [column.name for column in columns])
                quick = _read_quickly(layout, columns) if path.stat().st_size > LARGE_BYTES else None
                return quick or _read_carefully(layout, columns, NumberReader(layout.usual_mark))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    raise InputError(f"{path} is not text in a known encoding: save it as UTF-8")


def _read_carefully(
    layout: Layout, columns: Sequence[Column], numbers: NumberReader, limit: int | None = None
) -> Table:
    values = [array("d") for _ in columns]
    width = len(layout.header)
    named = max(at for at, name in enumerate(layout.header) if name) + 1
    doubtful = ""
    with records(layout.path, layout.encoding, layout.delimiter) as reader:
        while reader.line_num < layout.header_lines:
            next(reader)
        reader_line = layout.header_lines
        try:
            for row in islice(reader, limit):
                place, first_line, reader_line = (
                    f"{layout.path}, line {reader_line + 1}",
                    reader_line,
                    reader.line_num,
                )
                if not "".join(row).strip(" \t\xa0\x1a"):
                    continue
                if reader_line > first_line + 1 and any(_holds_a_row(cell, layout) for cell in row):
                    raise InputError(
                        f"{place}: a quote that opens here swallows the next rows: close or remove it"
                    )
                if len(row) < named or "".join(row[width:]).strip():
                    raise InputError(
                        f"{place}: {len(row)} cells, but the header has {width}: remove notes and totals, "
                        "and quote any cell that holds the delimiter"
                    )
                for column, at, found in zip(columns, layout.positions, values, strict=True):
                    found.append(column.level(row[at]) if column.levels else numbers.read(row[at], column))
                    if numbers.mark and not doubtful:
                        doubtful = f"{place}, column {column.name!r}"
        except CellError as error:
            raise InputError(f"{place}, column {column.name!r}: {error}") from None
        except csv.Error as error:
            raise InputError(f"{layout.path}, line {reader_line + 1}: {error}") from None
    if numbers.ambiguous and limit is None:
        raise InputError(
            f"{doubtful}: the {numbers.mark!r} could mark decimals or thousands: save the file with commas "
            "between cells, decimal points, and no thousands separators"
        )
    return Table({c.name: np.array(found) for c, found in zip(columns, values, strict=True)}, len(values[0]))


def _holds_a_row(cell: str, layout: Layout) -> bool:
    return any(line.count(layout.delimiter) >= len(layout.header) - 1 > 0 for line in cell.splitlines()[1:])


def _read_quickly(layout: Layout, columns: Sequence[Column]) -> Table | None:
    """None if anything is unusual: the careful reader then reads it, or says where the fault is."""
    from prftps.tables.quick import read_quickly

    numbers = NumberReader(layout.usual_mark)
    _read_carefully(layout, columns, numbers, _SAMPLE_ROWS)
    found = None if numbers.ambiguous else read_quickly(layout, columns, numbers.mark or layout.usual_mark)
    return Table(*found) if found else None
