"""Knows a file by its first bytes, since names mislead, and loads only the library for that format."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from prftps.errors import DataError
from prftps.text import START, marked_encoding
from prftps_studies.tables import delimited
from prftps_studies.tables.cells import Batch
from prftps_studies.tables.request import Header, ReadRequest
from prftps_studies.tables.text import TextFile

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\x00-\x1f]",
    "feather": rb"ARROW1\x00",
    "sav": rb"\$FL[23]",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}",
    "markup": rb"(?i)(\xef\xbb\xbf)?\s*(<(!doctype|\?xml|html|head|meta|body|table|div)[\s>]|MIME-Vers)",
    "portable": rb"(?s).{40}.{0,10}SPSS PORT FILE",
    "other": rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|SQLite format|%PDF-|RD[XA][23]\n|X\n\x00",
}
_UNREAD = {"markup": "HTML or XML", "portable": "an SPSS portable file", "folder": "a folder"}
_READABLE = "CSV (plain or gzip), Excel (.xlsx), Parquet, Feather, SPSS (.sav), Stata or SAS"


def batches_of(request: ReadRequest) -> Iterator[Batch]:
    if not isinstance(path := request.source, Path):
        from prftps_studies.tables.arrow import read_arrow

        yield from read_arrow(request, "stream")
        return
    with reporting_faults(path):
        yield from _batches(path, request)


def header_of(path: Path, request: ReadRequest) -> Header:
    """Find a file's header when no job names its columns. The request's names, if any, are only hints."""
    with reporting_faults(path):
        kind, file = _identify(path, request)
        if kind == "text":
            return delimited.header(file, request)
        if kind == "workbook":
            from prftps_studies.tables import workbook

            return workbook.header(path, request)
        if kind in ("parquet", "feather"):
            from prftps_studies.tables import arrow

            return arrow.header(path, kind)
        from prftps_studies.tables import statistical

        return statistical.header(path, request, kind)


@contextmanager
def reporting_faults(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, OverflowError, RuntimeError):
        raise DataError(f"{path} is cut short or damaged: copy or export it again") from None
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror or 'it is cut short or damaged'}") from None


def kind_by_signature(start: bytes) -> str:
    return next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, start)), "text")


def unreadable(path: Path, kind: str) -> DataError:
    what = f"{_UNREAD[kind]}, and so " if kind in _UNREAD else ""
    return DataError(f"{path} is {what}not in a format that prftps reads: give it as one file of {_READABLE}")


def _kind(file: TextFile) -> str:
    if file.path.is_dir():
        return "folder"
    with file.open() as stream:
        start = stream.read(START)
    found = kind_by_signature(start)
    is_binary = (
        found == "text" and not marked_encoding(start) and re.search(rb"\x00[^\x00]*[\x01-\x08]", start)
    )
    return "other" if is_binary else found


def _identify(path: Path, request: ReadRequest) -> tuple[str, TextFile]:
    """Return the file's format and how to open it as text, or refuse a format that cannot be read."""
    file = TextFile(path, request.data.encoding)
    if (kind := _kind(file)) == "gzip":
        file = TextFile(path, request.data.encoding, zipped=True)
        kind = "text" if _kind(file) == "text" else "other"
    if kind == "other" or kind in _UNREAD:
        raise unreadable(path, kind)
    return kind, file


def _batches(path: Path, request: ReadRequest) -> Iterator[Batch]:
    kind, file = _identify(path, request)
    if kind == "text":
        yield from delimited.read_delimited(file, request)
    elif kind == "workbook":
        from prftps_studies.tables.workbook import read_workbook

        yield from read_workbook(path, request)
    elif kind in ("parquet", "feather"):
        from prftps_studies.tables.arrow import read_arrow

        yield from read_arrow(request, kind)
    else:
        from prftps_studies.tables.statistical import read_statistical

        yield from read_statistical(path, request, kind)
