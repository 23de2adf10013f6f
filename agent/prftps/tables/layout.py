"""Finds a file's encoding, delimiter and header."""

import codecs
import csv
import difflib
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from prftps.errors import InputError
from prftps.plan import fold

if TYPE_CHECKING:
    from _csv import Reader

_DELIMITERS = ";,\t|"
_TITLE_ROWS = 50
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "compressed",
}


@dataclass(frozen=True)
class Layout:
    path: Path
    encoding: str
    delimiter: str
    header_lines: int  # with any title
    header: list[str]
    positions: list[int]  # of the wanted columns

    @property
    def usual_mark(self) -> str:
        return "," if self.delimiter == ";" and len(self.header) > 1 else "."


def encodings(path: Path) -> list[str]:
    """The encodings to try, in order."""
    with path.open("rb") as file:
        start = file.read(4096)
    for signature, kind in _NOT_TEXT.items():
        if start.startswith(signature):
            raise InputError(f"{path} is {kind}, not text: save it as a plain file")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return [encoding]
    if start.count(0) > len(start) / 4:
        return ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    return ["utf-8-sig", "cp1252"]


def read_text(path: Path) -> str:
    """A whole small file, however it was saved."""
    try:
        for encoding in encodings(path):
            with suppress(UnicodeError):
                text = path.read_text(encoding)
                if encoding == "cp1252":
                    logging.getLogger("prftps").warning(
                        "read %s as Windows-1252: if names look wrong, save it as UTF-8", path
                    )
                return text
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    raise InputError(f"{path} is not text in a known encoding: save it as UTF-8")


@contextmanager
def records(path: Path, encoding: str, delimiter: str) -> Iterator["Reader"]:
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 24))
    with path.open(encoding=encoding, newline="") as file:
        yield csv.reader(file, delimiter=delimiter, skipinitialspace=True)


def find_layout(path: Path, encoding: str, names: Sequence[str]) -> Layout:
    """The header is the first row that holds all the names."""
    wanted = [fold(name) for name in names]
    candidates = []
    for delimiter in _DELIMITERS:
        with records(path, encoding, delimiter) as reader, suppress(csv.Error):
            for row in islice(reader, _TITLE_ROWS):
                header = [fold(cell.replace("\ufeff", "")) for cell in row]
                found = len(set(wanted) & set(header))
                candidates.append((found, len(header), -reader.line_num, delimiter, header))
                if found == len(wanted):
                    break
    if not candidates:
        raise InputError(f"{path} is empty: it needs at least a header row")
    _, _, lines, delimiter, header = max(candidates, key=lambda candidate: candidate[:3])
    positions = {name: at for at, name in enumerate(header)}
    for name, folded in zip(names, wanted, strict=True):
        if folded not in positions:
            close = difflib.get_close_matches(folded, set(header) - set(wanted), 1, 0.7)
            hint = f"did you mean {close[0]!r}?" if close else "check the header against the job"
            raise InputError(f"{path} has no column {name!r}: {hint}")
        if header.count(folded) > 1:
            raise InputError(f"{path}, line {-lines}: the column {name!r} appears twice: rename one")
    return Layout(path, encoding, delimiter, -lines, header, [positions[name] for name in wanted])
