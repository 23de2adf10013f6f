"""CSV and its kin. The csv module decides what a file means; Arrow speeds up the tidy part of a large one."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, pairwise
from typing import TYPE_CHECKING, NamedTuple

from prftps.errors import DataError
from prftps.text import decode
from prftps_studies.tables.cells import Batch
from prftps_studies.tables.numbers import value_of
from prftps_studies.tables.request import TITLE_ROWS, Header, ReadRequest
from prftps_studies.tables.rows import Row, RowLayout, batches, first_filled, is_blank, likely_header
from prftps_studies.tables.text import ENCODING_HINT, PIECE, TextFile

if TYPE_CHECKING:
    from _csv import Reader

LARGE_BYTES = 2 << 20  # from here on, Arrow saves more time than its import takes
_DELIMITERS = ";,\t|"
_SAMPLE_ROWS = 200
_MAX_CELL = 1 << 24  # letters; the csv module's own limit would refuse a long note
_LIKE_AN_ID = re.compile(
    r"(?i)^$|^id|id$|\b(no|nr|key)\b|name|num|code|index|row|case|record|subject|patient"
)


class _Start(NamedTuple):
    delimiter: str
    header: list[str]
    lines: int  # down to the header's last


def header(file: TextFile, request: ReadRequest) -> Header:
    """Return the site's own header, or else the row that looks most like one."""
    _prepare(file, request)
    start = _find_header(file, request) if request.data.header else _guess_header(file, request)
    return Header(start.header, f"{request.name}, line {start.lines}")


def read_delimited(file: TextFile, request: ReadRequest) -> Iterator[Batch]:
    is_large = _prepare(file, request) > LARGE_BYTES
    delimiter, header, header_lines = _find_header(file, request)
    positions = request.positions(header, f"{request.name}, line {header_lines}")
    if len(header) > 1:
        request.numbers.usual_mark = "," if delimiter == ";" else "."
        request.numbers.point_is_decimal = delimiter == ","  # such a file has no points between thousands

    reader = _reader(_after(file.pieces(), header_lines), delimiter)
    sample: list[list[str]] = []
    done = header_lines
    with suppress(csv.Error):  # the reading proper will say where
        for _ in islice((row for row in reader if not is_blank(row)), request.data.skip_rows):
            pass
        done = header_lines + reader.line_num
        sample += (row for row in islice(reader, _SAMPLE_ROWS) if not is_blank(row))
    start = decode(next(_after(file.pieces(), done), b""))
    shift = int(_has_row_names(header, sample, delimiter, start.startswith('"'), request))
    label_at = shift or min(map(first_filled, [header, *sample[:1]]))
    layout = RowLayout(
        f"{request.name}, line", [""] * shift + header, [at + shift for at in positions], label_at
    )

    pieces = _after(file.pieces(), done)
    if is_large and delimiter != " " and delimiter.isascii():
        from prftps_studies.tables.delimited_by_arrow import read_quickly

        pieces, done = yield from read_quickly(pieces, done, delimiter, layout, request)
    yield from batches(_rows(pieces, done, delimiter, layout), layout, request)


def _prepare(file: TextFile, request: ReadRequest) -> int:
    """Set up the reading of a text file, and return its unpacked size if that is within the limit."""
    csv.field_size_limit(max(csv.field_size_limit(), _MAX_CELL))
    request.encoding_hint = lambda: ENCODING_HINT if file.is_guessed() else ""
    packed, size = file.path.stat().st_size, 0
    if not file.zipped:
        return packed
    with file.open() as stream:
        while data := stream.read(PIECE):
            size += len(data)
            request.check_unpacked(size, packed)
    return size


def _reader(pieces: Iterable[bytes], delimiter: str) -> "Reader":
    lines = chain.from_iterable(io.StringIO(decode(piece), newline="") for piece in pieces)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _after(pieces: Iterable[bytes], lines: int) -> Iterator[bytes]:
    for piece in pieces:
        if lines:
            split = piece.splitlines(keepends=True)
            piece, lines = b"".join(split[lines:]), max(0, lines - len(split))
        if piece:
            yield piece


def _find_header(file: TextFile, request: ReadRequest) -> _Start:
    """Return the first row that holds all the names, or else the one that comes nearest."""
    given, candidates = request.data.header, []
    # A title splits into words too, so spaces are the last resort.
    for delimiters in (request.data.delimiter,) if request.data.delimiter else (_DELIMITERS, " "):
        for delimiter in delimiters:
            reader = _reader(file.pieces(), delimiter)
            with suppress(csv.Error):
                for row in islice((row for row in reader if not is_blank(row)), TITLE_ROWS):
                    fits = len(row) >= len(given) if given else request.is_header(row)
                    score = (fits, 0 if given else request.matches(row), len(row), -reader.line_num)
                    candidates.append((score, _Start(delimiter, row, reader.line_num)))
                    if fits:
                        break
        if any(score[0] or score[1] for score, _ in candidates):
            break
    if not candidates:
        raise request.empty()
    best = max(candidates, key=lambda candidate: candidate[0])[1]
    return _Start(best.delimiter, given, 0) if given else best


def _guess_header(file: TextFile, request: ReadRequest) -> _Start:
    """Find the header with no job to name it. The delimiter is the one that cuts most rows alike."""
    candidates = []
    for delimiter in request.data.delimiter or _DELIMITERS + " ":
        reader, rows = _reader(file.pieces(), delimiter), list[Row]()
        with suppress(csv.Error):
            rows += ((reader.line_num, row) for row in islice(reader, _SAMPLE_ROWS) if not is_blank(row))
        line, header = likely_header(rows, request)
        # Rows may have a cell more than the header, for their names.
        extra = Counter(len(row) - len(header) for at, row in rows if at > line)
        alike = max(extra[0], extra[1]) if len(header) > 1 else 0
        is_table = 2 * alike > extra.total()
        score = request.matches(header), is_table, delimiter != " ", alike, len(header)
        candidates.append((score, _Start(delimiter, list(map(str, header)), line)))
    best = max(candidates, key=lambda candidate: candidate[0])[1]
    if not best.header:
        raise request.empty()
    return best


def _rows(pieces: Iterable[bytes], done: int, delimiter: str, layout: RowLayout) -> Iterator[Row]:
    reader, line = _reader(pieces, delimiter), done + 1
    try:
        for row in reader:
            if done + reader.line_num > line and any(_holds_a_row(cell, delimiter, layout) for cell in row):
                raise DataError(
                    f"{layout.place} {line}: a quote that opens here is not closed, and takes in the next "
                    "rows: close or remove it"
                )
            yield line, row
            line = done + reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"{layout.place} {line}: {error}") from None


def _holds_a_row(cell: str, delimiter: str, layout: RowLayout) -> bool:
    return any(line.count(delimiter) >= len(layout.header) - 1 > 0 for line in cell.splitlines()[1:])


def _has_row_names(
    header: list[str], sample: list[list[str]], delimiter: str, is_quoted: bool, request: ReadRequest
) -> bool:
    """Return whether each row begins with a name that has no heading.

    R writes each row's name with no heading above it. A delimiter that ends each row looks alike.
    """
    if request.data.row_names is not None:
        return request.data.row_names
    if not sample or any(len(row) != len(header) + 1 for row in sample):
        return False
    first, second, last = ([row[at] for row in sample] for at in (0, 1, -1))
    if not _are_names(first):
        return False
    is_r = is_quoted and all(cell.isdigit() for cell in first)
    is_own = bool(_LIKE_AN_ID.search(header[0].strip()))
    if not is_blank(last):
        # With commas, it could be a decimal comma in each row.
        return not request.data.header and (
            is_quoted or (delimiter != "," and (not is_own or _are_names(second)))
        )
    if is_own and not (_are_names(second, in_order=False) and len(sample) > 1) and not is_r:
        return False
    raise DataError(
        f"{request.name}: each row has one cell more than the header, and its last is blank. If the first "
        "are row names, as R writes them, set row_names = true in the site file's [data], and otherwise "
        "false"
    )


def _are_names(cells: Sequence[str], in_order: bool = True) -> bool:
    if len(set(cells)) < len(cells) or not all(map(str.strip, cells)):
        return False
    if all(cell.isdecimal() for cell in cells):
        return not in_order or all(int(above) < int(below) for above, below in pairwise(cells))
    return all(value_of(cell) is None for cell in cells)
