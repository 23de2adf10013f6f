"""A file's text, however it was encoded or compressed."""

import codecs
import gzip
import io
import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, cast

from prftps.errors import InputError

PIECE = 1 << 22
_FIRST_PIECE = 1 << 13
START = 4096  # bytes, which show a file's format and encoding
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What is not UTF-8 is taken for Windows-1252, byte by byte. So no code page can spoil another column.
_FALLBACK = "prftps-cp1252"
ENCODING_HINT = ". The file is not UTF-8, and was read as Windows-1252: set encoding in [data]"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_FALLBACK, _as_cp1252)


def decode(data: bytes) -> str:
    return data.decode("utf-8", _FALLBACK)


def marked_encoding(start: bytes) -> str | None:
    """The encoding, where the first bytes show that it is not one of 8 bits."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str | None = None
    zipped: bool = False

    def open(self) -> BinaryIO:
        return cast(BinaryIO, gzip.open(self.path) if self.zipped else self.path.open("rb"))

    def pieces(self) -> Iterator[bytes]:
        """Whole lines, for `decode`. The first piece is small, since it is read again and again."""
        with self.open() as file:
            start = file.read(START)
            has_mark = start.startswith(codecs.BOM_UTF8)
            file.seek(len(codecs.BOM_UTF8) if has_mark else 0)
            encoding, size = None if has_mark else marked_encoding(start) or self.encoding, _FIRST_PIECE
            if encoding is None and b"\r" in start[:-1] and b"\n" not in start:
                encoding = "utf-8"  # only a text reader ends a line at a bare carriage return
            if encoding is None:
                while data := file.read(size):
                    yield data + file.readline()
                    size = PIECE
                return
            errors = _FALLBACK if encoding == "utf-8" else "replace"
            with io.TextIOWrapper(file, encoding, errors, newline="") as text:
                while part := text.read(size):
                    yield (part + text.readline()).encode()
                    size = PIECE

    def is_guessed(self) -> bool:
        with suppress(UnicodeError):
            for piece in self.pieces():
                piece.decode()
            return False
        return True


def read_text(path: Path) -> str:
    """A whole small file, however it was saved."""
    try:
        data = b"".join(TextFile(path).pieces())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if b"\0" in data:
        raise InputError(f"{path} is not text: save it as a plain file, in UTF-8")
    text = decode(data)
    if text.encode() != data:
        logging.getLogger("prftps").warning(
            "read %s as Windows-1252: if names look wrong, save it as UTF-8", path
        )
    return text.replace("\r\n", "\n").replace("\r", "\n")
