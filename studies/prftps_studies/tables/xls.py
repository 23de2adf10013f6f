"""What an .xls file says of a sheet and calamine does not: its formulas, hidden rows and date system.

The names and offsets are those of Microsoft's [MS-CFB], for the container, and [MS-XLS].
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from prftps_studies.tables.xlsx import Markup

_ENTRY_BYTES = 128
_BOOK = "Workbook\0".encode("utf-16-le")
_SHORTEST_STREAM = 4096  # a shorter one lies elsewhere, and is not followed there
_FORMULA, _EOF, _DATE_1904, _BOUND_SHEET, _ROW = 0x0006, 0x000A, 0x0022, 0x0085, 0x0208
_IS_HIDDEN, _COMPUTE_ON_LOAD = 0x20, 0x02
_EMPTY_TEXT = b"\x03\0\0\0\0\0\xff\xff"


def xls_markup(content: bytes) -> dict[str, Markup]:
    """Return each sheet's markup. Files from before Excel 97 give none, and calamine reports any damage."""
    found = {}
    with suppress(struct.error, IndexError, ValueError):
        book = _book(content)
        is_1904 = any(kind == _DATE_1904 and any(data) for kind, data in _records(book, 0))
        for kind, data in _records(book, 0):
            if kind == _BOUND_SHEET:
                start, is_wide = struct.unpack_from("<I3xB", data)
                found[data[8:].decode("utf-16-le" if is_wide else "latin-1")] = _markup(book, start, is_1904)
    return found


def _book(content: bytes) -> bytes:
    """Return the workbook's stream. The file is made of sectors, and a table gives each one's successor."""
    power, directory, more, more_count = struct.unpack_from("<H16xI16x2I", content, 30)

    def sector(number: int) -> bytes:
        return content[(number + 1) << power : (number + 2) << power]

    def numbers(data: bytes) -> list[int]:
        return [number for (number,) in struct.iter_unpack("<I", data)]

    def chain(number: int) -> Iterator[bytes]:
        while number in successors:
            yield sector(number)
            number = successors.pop(number)  # so that a damaged file cannot loop

    sectors = len(content) >> power
    table = numbers(content[76:512])
    for _ in range(more_count):
        *listed, more = numbers(sector(more))
        table += listed
        if len(table) > sectors:
            break
    links = (link for each in table for link in numbers(sector(each)))
    successors = dict(enumerate(islice(links, sectors)))
    entries = b"".join(chain(directory))
    for at in range(0, len(entries), _ENTRY_BYTES):
        start, size = struct.unpack_from("<2I", entries, at + 116)
        if entries.startswith(_BOOK, at) and size >= _SHORTEST_STREAM:
            return b"".join(chain(start))
    raise ValueError


def _records(book: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    while True:
        kind, size = struct.unpack_from("<2H", book, at)
        if kind == _EOF:
            return
        yield kind, book[at + 4 : at + 4 + size]
        at += 4 + size


def _markup(book: bytes, start: int, is_1904: bool) -> Markup:
    """Find a sheet's hidden rows and uncomputed formulas.

    xlwt stores an empty text for each formula, and other libraries a 0 that is to be computed.
    """
    hidden, has_results = set(), False
    blank: dict[int, list[int]] = {}
    for kind, data in _records(book, start):
        if kind == _ROW and data[12] & _IS_HIDDEN:
            hidden.add(int.from_bytes(data[:2], "little") + 1)
        elif kind == _FORMULA:
            row, column, result, flags = struct.unpack_from("<2H2x8sH", data)
            if result == _EMPTY_TEXT or (not any(result) and flags & _COMPUTE_ON_LOAD):
                blank.setdefault(row + 1, []).append(column)
            else:
                has_results = True
    # Both can be true results, so they are believed where any formula has another.
    return Markup(None, {} if has_results else blank, hidden, is_1904)
