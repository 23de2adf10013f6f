"""CSV and its kin. Only the site file and the header say how the rows are decoded and cut."""

import codecs
import re
from collections.abc import Iterator
from itertools import islice

from prftps.errors import DataError
from prftps.text import decode, marked_encoding
from prftps_studies.tables.request import MAX_UNPACKED_BYTES, ReadRequest
from prftps_studies.tables.rows import is_blank
from prftps_studies.tables.strict.sheet import Row, Sheet, warn_of_total
from prftps_studies.tables.strict.values import Style
from prftps_studies.tables.text import PIECE, TextFile

_DELIMITERS = ";,\t| "
# Spreadsheets of every country write tabs, so those say nothing of the decimal mark.
_USUAL_MARKS = {";": ",", "\t": None}
_MARK_BYTES = 4  # the longest byte order mark
_QUOTED = r'(?:[^"]++|"")*+'


def read_delimited(file: TextFile, request: ReadRequest) -> Sheet:
    data = request.data
    if data.header and not data.delimiter:
        raise DataError(
            "under differential privacy, no row may affect how the other rows are split into cells: beside "
            "header in the site file's [data], set delimiter"
        )
    has_top = bool(data.skip_rows or not data.header)  # a first line that is nobody's row
    text = _text(file, request, has_top)
    end = "\r" if has_top and re.match(r"[^\r\n]*+\r++(?!\n)", text) else "\n"

    def fit(delimiter: str) -> tuple[int, bool, int]:
        first = next(_records(text, delimiter, end), (0, None))[1] or []
        return request.matches(first), delimiter != " ", len(first)

    delimiter = data.delimiter or max(_DELIMITERS, key=fit)
    records = _records(text, delimiter, end)
    if not (header := data.header or next(records, (0, None))[1]):
        raise request.empty()
    shift = int(bool(data.row_names))
    positions, width = [at + shift for at in request.positions(header)], shift + len(header)
    named = shift + max(at for at, name in enumerate(header) if name.strip()) + 1

    def rows() -> Iterator[Row]:
        for line, cells in islice(records, data.skip_rows, None):
            if cells is None or len(cells) < named or not is_blank(cells[width:]):
                yield line, None
            else:
                warn_of_total(cells[0], request.name, request)
                yield line, [cells[at] for at in positions]

    mark = _USUAL_MARKS.get(delimiter, ".") if len(header) > 1 else "."
    return Sheet(f"{request.name}, line", Style(mark), rows())


def _text(file: TextFile, request: ReadRequest, has_top: bool) -> str:
    content = bytearray()
    with file.open() as stream:
        while piece := stream.read(PIECE):
            content += piece
            if file.zipped:
                request.check_unpacked(len(content), MAX_UNPACKED_BYTES)
    encoding = request.data.encoding
    if has_top:
        start = bytes(content[:_MARK_BYTES])
        is_marked = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or 0 in start[:2]
        encoding = None if start.startswith(codecs.BOM_UTF8) else encoding
        encoding = marked_encoding(start) if is_marked else encoding
    return content.decode(encoding, "replace") if encoding else decode(bytes(content))


def _records(text: str, delimiter: str, end: str) -> Iterator[tuple[int, list[str] | None]]:
    """Yield each record that is not blank, by RFC 4180. A line that breaks its rules is lost by itself.

    The csv module would let a stray quote swallow the lines below, and stops at a long cell.
    """
    gap, padding = re.escape(delimiter), "" if delimiter == " " else " *+"
    field = rf' *+(?:"{_QUOTED}"{padding}|(?!")[^{gap}{end}]*+)'
    record = re.compile(rf"\ufeff*+(?:({field}(?:{gap}{field})*+)\r*?|[^{end}]*+)(?:{end}|\Z)")
    cell = re.compile(rf'{gap} *+(?:"({_QUOTED})"{padding}|([^{gap}]*+))')
    line = 1
    for found in record.finditer(text):
        if found[1] is None:
            yield line, None
        else:
            parts = cell.findall(delimiter + found[1])
            cells = [bare or quoted.replace('""', '"') for quoted, bare in parts]
            if not is_blank([each.strip("\r") for each in cells]):
                yield line, [*cells[:-1], cells[-1].rstrip("\r")]
        line += found[0].count(end)
