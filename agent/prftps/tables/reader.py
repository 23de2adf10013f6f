"""Reads the wanted columns. The csv module decides what a file means; Arrow speeds up large, tidy ones."""

import csv
from array import array
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.tables.cells import MISSING, CellError, Column, NumberReader
from prftps.tables.layout import Layout, encodings, find_layout, records

LARGE_BYTES = 2 << 20
_SAMPLE_ROWS = 200


class Table(NamedTuple):
    columns: dict[str, Floats]  # NaN where a value is missing
    rows: int  # not counting blank ones

    def drop_incomplete(self) -> int:
        """Returns how many rows are left. One column at a time, to keep the peak low."""
        complete = np.ones(len(next(iter(self.columns.values()))), bool)
        for values in self.columns.values():
            complete &= ~np.isnan(values)
        if not complete.all():
            for name, values in self.columns.items():
                self.columns[name] = values[complete]
        return int(complete.sum())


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
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    numbers = NumberReader(layout.usual_mark)
    _read_carefully(layout, columns, numbers, _SAMPLE_ROWS)
    if numbers.ambiguous:
        return None
    keys, category = [str(at) for at in layout.positions], pa.dictionary(pa.int32(), pa.string())
    read = arrow_csv.ReadOptions(
        skip_rows=layout.header_lines,
        column_names=[str(at) for at in range(len(layout.header))],
        encoding=layout.encoding.removesuffix("-sig"),
        block_size=4 << 20,
        use_threads=False,
    )
    convert = arrow_csv.ConvertOptions(
        include_columns=keys,
        column_types={k: category if c.levels else pa.float64() for k, c in zip(keys, columns, strict=True)},
        null_values=[form for token in MISSING for form in (token, token.lower(), token.upper())],
        decimal_point=numbers.mark or layout.usual_mark,
    )
    parse = arrow_csv.ParseOptions(delimiter=layout.delimiter)
    values = [array("d") for _ in columns]
    try:
        # A stream, because Arrow would guess a compression from a path's suffix.
        with pa.OSFile(str(layout.path)) as file:
            for batch in arrow_csv.open_csv(file, read, parse, convert):
                for column, cells, found in zip(columns, batch.columns, values, strict=True):
                    if column.levels:
                        codes = np.array(
                            [column.level(level) for level in cells.dictionary.to_pylist()], float
                        )
                        found.frombytes(codes[cells.indices.to_numpy()].tobytes())
                    else:
                        found.frombytes(cells.to_numpy(zero_copy_only=False).tobytes())
    except (pa.ArrowInvalid, CellError, UnicodeError):
        return None
    table = {column.name: np.frombuffer(found) for column, found in zip(columns, values, strict=True)}
    for column in columns:
        found_values = table[column.name]
        if (np.isinf(found_values) | (found_values < column.lowest) | (found_values > column.highest)).any():
            return None
    return _count_rows(layout, table)


def _count_rows(layout: Layout, table: dict[str, Floats]) -> Table | None:
    """Arrow keeps rows of bare delimiters, and lets a stray quote join lines. Counting lines shows both."""
    filled = bare = 0
    with layout.path.open(encoding=layout.encoding, errors="replace") as file:
        for line in islice(file, layout.header_lines, None):
            if line.lstrip(f'{layout.delimiter} "\t\n'):
                filled += 1
            elif line != "\n":
                bare += 1
    return Table(table, filled) if filled + bare == len(next(iter(table.values()))) else None
