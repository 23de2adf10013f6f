"""Cuts a large text file into batches with Arrow, on several threads, for as long as it is tidy."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import chain, islice, product
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from prftps.text import decode
from prftps_studies.tables.arrow import cells_of, label_of, total_rows
from prftps_studies.tables.cells import MISSING, Batch, Cells
from prftps_studies.tables.request import NOTE_ROWS, ReadRequest
from prftps_studies.tables.rows import BLANKS, RowLayout

_THREADS = min(os.cpu_count() or 1, 8)
_TAIL_LINES = 2 * NOTE_ROWS  # are left to the careful reader, which knows notes; blank lines count too
_BLOCK = 1 << 20  # fits the processor's cache, and still holds the longest ordinary line
_TEXT = pa.dictionary(pa.int32(), pa.binary())
_ISO = pa.timestamp("us")


class _Parsed(NamedTuple):
    columns: list[Cells]
    totals: dict[int, str]
    filled: NDArray[np.intp]  # the lines that are not blank
    lines: int
    label: Callable[[int], object]


def read_quickly(
    pieces: Iterator[bytes], done: int, delimiter: str, layout: RowLayout, request: ReadRequest
) -> Generator[Batch, None, tuple[Iterator[bytes], int]]:
    """Yield batches while the text is tidy. Return the pieces left, and the number of lines above them."""
    parser, tail = _ArrowParser(delimiter, layout, request), [b""]
    body = _all_but_the_tail(pieces, tail)
    pending: deque[tuple[bytes, Future[_Parsed | None]]] = deque()
    pool = ThreadPoolExecutor(_THREADS)
    try:
        ahead = 1  # the first piece mostly settles the decimal mark for the others
        while True:
            for piece in islice(body, ahead - len(pending)):
                pending.append((piece, pool.submit(parser.parse, piece, request.numbers.sure_mark)))
            if not pending or (parsed := pending[0][1].result()) is None:
                return chain([piece for piece, _ in pending], body, tail), done
            yield Batch(parsed.columns, layout.place, done + 1 + parsed.filled, parsed.totals, parsed.label)
            pending.popleft()
            done, ahead = done + parsed.lines, 2 * _THREADS
    finally:
        # After a refusal the garbage collector ends this, perhaps under a lock that joining a thread needs.
        pool.shutdown(wait=False, cancel_futures=True)


def _all_but_the_tail(pieces: Iterator[bytes], tail: list[bytes]) -> Iterator[bytes]:
    held = deque(islice(pieces, 2))
    for piece in pieces:
        yield held.popleft()
        held.append(piece)
    while len(held) > 1 and held[-1].count(b"\n") > _TAIL_LINES:
        yield held.popleft()
    last = b"".join(held)
    cut = len(last.rsplit(b"\n", _TAIL_LINES)[0]) + 1 if last.count(b"\n") > _TAIL_LINES else 0
    tail[0] = last[cut:]
    if cut:
        yield last[:cut]


class _ArrowParser:
    def __init__(self, delimiter: str, layout: RowLayout, request: ReadRequest) -> None:
        self._delimiter, self._label = delimiter.encode(), str(layout.label_at)
        self._keys = [str(at) for at in layout.positions]
        as_text = {
            key
            for key, reader in zip(self._keys, request.readers, strict=True)
            if not reader.reads_numbers_as_is
        }
        self._plain = set(self._keys) - as_text
        self._dates = {key: each for key, each in zip(self._keys, request.readers, strict=True) if each.dates}
        self._iso = {key for key, each in self._dates.items() if not (each.rules.date or each.rules.recode)}
        names = [str(at) for at in range(len(layout.header))]
        self._options = (
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
        )

    def parse(self, text: bytes, mark: str | None) -> _Parsed | None:
        """Parse a piece of text, or return None if the csv module might cut it otherwise."""
        # Until the decimal mark is sure, only whole numbers can go unseen. Arrow takes 0x10 for one.
        numbers = [pa.float64()] if mark else [] if b"0x" in text or b"0X" in text else [pa.int64()]
        for kind, iso in product((*numbers, _TEXT), (self._iso, set()) if self._iso else (self._iso,)):
            with suppress(pa.ArrowInvalid):
                table = self._table(text, kind, mark or ".", iso)
                columns = self._columns(table)
                if all(map(_is_ordinary, columns, (table[key].null_count for key in self._keys))):
                    self._iso = iso  # dates that are not ISO's in one piece will not be in the next
                    return self._parsed(text, table, columns)
        return None

    def _columns(self, table: pa.Table, rows: NDArray[np.intp] | None = None) -> list[Cells]:
        return [cells_of(_whole(table[key]), rows, self._dates.get(key)) for key in self._keys]

    def _table(self, text: bytes, kind: pa.DataType, mark: str, iso: set[str]) -> pa.Table:
        kinds = {self._label: pa.binary()} | {
            key: kind if key in self._plain else _ISO if key in iso else _TEXT for key in self._keys
        }
        convert = arrow_csv.ConvertOptions(
            include_columns=list(kinds), column_types=kinds, null_values=MISSING, decimal_point=mark
        )
        return arrow_csv.read_csv(pa.BufferReader(text), *self._options, convert)

    def _parsed(self, text: bytes, table: pa.Table, columns: list[Cells]) -> _Parsed | None:
        lines, filled = table.num_rows, np.arange(table.num_rows)
        labels = _whole(table[self._label])
        totals = total_rows(labels)
        if b'"' in text or _may_be_blank(columns):
            split = text.splitlines()
            if len(split) != lines or split[-1].count(b'"') % 2 or self._has_padded_quote(text):
                return None
            bare = self._delimiter.decode() + '"' + BLANKS
            filled = np.flatnonzero([line[:1].isalnum() or bool(decode(line).strip(bare)) for line in split])
            if filled.size < lines:
                columns = self._columns(table, filled)
                totals = {int(filled.searchsorted(row)): word for row, word in totals.items()}
        return _Parsed(columns, totals, filled, lines, lambda row: label_of(labels, int(filled[row])))

    def _has_padded_quote(self, text: bytes) -> bool:
        """Return whether a space may precede a quote: the csv module skips it, and Arrow does not."""
        return (
            any(start in b"\n" + text for start in (self._delimiter + b" ", b"\n ", b"\r ")) and b' "' in text
        )


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _is_ordinary(cells: Cells, nulls: int) -> bool:
    """Return whether all numbers are finite. Arrow has its own words for NaN and infinity."""
    return not isinstance(cells, np.ndarray) or np.count_nonzero(np.isfinite(cells)) + nulls == cells.size


def _may_be_blank(columns: list[Cells]) -> bool:
    for cells in columns:
        if isinstance(cells, np.ndarray):
            if not np.isnan(cells).any():
                return False
        elif all(str(cell).strip(BLANKS) for cell in cells.distinct):
            return False
    return True
