"""Text for and from people: a small file however it was saved, and a table for the terminal."""

import codecs
import logging
from collections.abc import Sequence
from pathlib import Path

from prftps.errors import InputError

START = 4096  # bytes, which show a file's format and encoding
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What is not UTF-8 is taken for Windows-1252, byte by byte. So no code page can spoil another column.
FALLBACK = "prftps-cp1252"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(FALLBACK, _as_cp1252)


def decode(data: bytes) -> str:
    return data.decode("utf-8", FALLBACK)


def marked_encoding(start: bytes) -> str | None:
    """Name the encoding, where the first bytes show that it is not one of 8 bits."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def read_text(path: Path) -> str:
    """Read a whole small file, however it was saved."""
    try:
        data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if encoding := marked_encoding(data[:START]):
        data = data.decode(encoding, "replace").encode()
    if b"\0" in data:
        raise InputError(f"{path} is not text: save it as a plain file, in UTF-8")
    text = decode(data)
    if text.encode() != data:
        logging.getLogger("prftps").warning(
            "read %s as Windows-1252: if names look wrong, save it as UTF-8", path
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def aligned(rows: Sequence[Sequence[object]]) -> str:
    """Lay out a table, with its first column to the left and the others to the right."""

    def text(cell: object) -> str:
        return f"{cell:.6g}" if isinstance(cell, float) else "-" if cell is None else str(cell)

    cells = [list(map(text, row)) for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in cells
    )
