"""A file's text, however it was encoded or compressed."""

import codecs
import gzip
import io
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, cast

from prftps.text import FALLBACK, START, marked_encoding

PIECE = 1 << 22
_FIRST_PIECE = 1 << 13
ENCODING_HINT = ". The file is not UTF-8, and was read as Windows-1252: set encoding in [data]"


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str | None = None
    zipped: bool = False

    def open(self) -> BinaryIO:
        return cast(BinaryIO, gzip.open(self.path) if self.zipped else self.path.open("rb"))

    def pieces(self) -> Iterator[bytes]:
        """Yield pieces of whole lines, for `decode`. The first is small, since it is read again and again."""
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
            errors = FALLBACK if encoding == "utf-8" else "replace"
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
