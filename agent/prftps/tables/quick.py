"""Reads a large, tidy file with Arrow, in pieces on several threads. It gives up on anything unusual."""

import os
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from prftps.core.encoding import Floats
from prftps.tables.cells import MISSING, Arrange, CellError, Column
from prftps.tables.layout import Layout

_PIECE = 1 << 22
_THREADS = min(os.cpu_count() or 1, 8)


def read_quickly(
    layout: Layout, columns: Sequence[Column], mark: str, arrange: Arrange
) -> tuple[Floats, int] | None:
    """The arranged rows end to end, and how many of the file's were not blank."""
    values, rows = array("d"), 0  # it grows in place, so the whole is never copied
    try:
        for piece, filled in _Parser(layout, columns, mark, arrange).pieces():
            rows += filled
            values.frombytes(piece.view(np.uint8).data)
    except (pa.ArrowInvalid, CellError):
        return None
    return np.frombuffer(values), rows


class _Parser:
    def __init__(self, layout: Layout, columns: Sequence[Column], mark: str, arrange: Arrange) -> None:
        self._layout, self._columns, self._arrange = layout, columns, arrange
        self._limits = np.array([(column.lowest, column.highest) for column in columns])
        keys, category = [str(at) for at in layout.positions], pa.dictionary(pa.int32(), pa.string())
        names = [str(at) for at in range(len(layout.header))]
        self._options = (
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * _PIECE),
            arrow_csv.ParseOptions(delimiter=layout.delimiter),
            arrow_csv.ConvertOptions(
                include_columns=keys,
                column_types={
                    k: category if c.levels else pa.float64() for k, c in zip(keys, columns, strict=True)
                },
                null_values=[form for token in MISSING for form in (token, token.lower(), token.upper())],
                decimal_point=mark,
            ),
        )

    def pieces(self) -> Iterator[tuple[Floats, int]]:
        pending: deque[Future[tuple[Floats, int]]] = deque()
        with ThreadPoolExecutor(_THREADS) as pool:
            for text in _whole_lines(self._layout):
                pending.append(pool.submit(self._parse, text))
                if len(pending) > 2 * _THREADS:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)

    def _parse(self, text: bytes) -> tuple[Floats, int]:
        table = arrow_csv.read_csv(pa.BufferReader(text), *self._options)
        piece, rows = np.empty((len(self._columns), table.num_rows)), table.num_rows
        for column, cells, out in zip(self._columns, table.columns, piece, strict=True) if rows else ():
            _copy(column, cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks(), out)
        least, most = np.fmin.reduce(piece, axis=1, initial=0), np.fmax.reduce(piece, axis=1, initial=0)
        if (
            np.isinf([least, most]).any()
            or (least < self._limits[:, 0]).any()
            or (most > self._limits[:, 1]).any()
        ):
            raise CellError
        # Arrow keeps rows of bare delimiters, and lets a stray quote join lines. Counting lines shows both.
        if b'"' in text or np.isnan(piece[:, np.isnan(piece[0])]).all(axis=0).any():
            lines, bare = list(filter(None, text.splitlines())), f'{self._layout.delimiter} "\t'.encode()
            if len(lines) != rows:
                raise CellError
            rows = sum(bool(line.strip(bare)) for line in lines)
        return self._arrange(piece.T).ravel(), rows


def _whole_lines(layout: Layout) -> Iterator[bytes]:
    """The rows below the header, in pieces of UTF-8."""
    with layout.path.open(encoding=layout.encoding.removesuffix("-sig"), newline="") as file:
        header = "".join(file.readline() for _ in range(layout.header_lines))
        if file.encoding == "utf-8":
            with layout.path.open("rb") as raw:
                raw.seek(len(header.encode()))
                while data := raw.read(_PIECE):
                    yield data + raw.readline()
        else:
            while text := file.read(_PIECE):
                yield (text + file.readline()).encode()


def _copy(column: Column, cells: pa.Array, out: Floats) -> None:
    """From the buffers, because Arrow's own conversion would import pandas."""
    valid, data = cells.buffers()
    if column.levels:
        codes = np.array([column.level(level) for level in cells.dictionary.to_pylist()], float)
        out[:] = codes[np.frombuffer(data, np.int32, out.size)]
    else:
        out[:] = np.frombuffer(data, np.float64, out.size)
    if cells.null_count:
        out[np.unpackbits(np.frombuffer(valid, np.uint8), count=out.size, bitorder="little") == 0] = np.nan
