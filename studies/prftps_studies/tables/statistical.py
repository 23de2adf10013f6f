"""The files of SPSS, Stata and SAS. Their declared missing values arrive as None.

SAS keeps its value labels in a separate catalog, which is not read.
"""

import codecs
import math
import mmap
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyreadstat

from prftps.errors import DataError
from prftps.text import decode
from prftps_studies.tables.cells import Batch, Cells, Coded, ColumnReader
from prftps_studies.tables.date_formats import DateFormat, date_format, is_time_format
from prftps_studies.tables.dates import BEYOND_THE_CALENDAR, END_DAY, FIRST_DAY, Days, Moment, as_text
from prftps_studies.tables.request import Header, ReadRequest
from prftps_studies.tables.rules import ColumnError
from prftps_studies.tables.single_precision import as_typed
from prftps_studies.tables.summary_rows import total_words
from prftps_studies.tables.text import ENCODING_HINT
from prftps_studies.tables.value_labels import labelled

_BATCH_VALUES = 1 << 24  # each is a Python object on the way
_RECORD = 80  # bytes, to which every part of a SAS transport file is padded
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD")
_BYTE_FOR_BYTE = "iso8859-1"
_ERRORS = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError)


def read_statistical(path: Path, request: ReadRequest, kind: str) -> Iterator[Batch]:
    with reporting_damage(path):
        yield from StatisticalFile(path, request, kind).batches()


def header(path: Path, request: ReadRequest, kind: str) -> Header:
    """Return the columns' names that the file states."""
    with reporting_damage(path):
        file = StatisticalFile(path, request, kind)
        return Header(list(map(file.decoded, file.metadata().column_names)))


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except _ERRORS:
        raise DataError(
            f"{path} is cut short or damaged, or its text is not in the encoding that it states: "
            "export it again, or set encoding in the site file's [data]"
        ) from None


class StatisticalFile:
    """ReadStat gives up at one far date or stray byte, so both are converted here, cell by cell."""

    def __init__(self, path: Path, request: ReadRequest, kind: str) -> None:
        self._path, self._request, self._kind = path, request, kind
        self.read = partial(
            getattr(pyreadstat, f"read_{kind}"), path, output_format="dict", disable_datetime_conversion=True
        )
        self._stated = None
        with suppress(*_ERRORS):
            self._stated = self.read(metadataonly=True)[1].file_encoding
        self._codec = None
        with suppress(LookupError):  # ReadStat knows a few that Python does not, and then has to do the work
            self._codec = codecs.lookup(request.data.encoding or self._stated or "utf-8")
            self.read = partial(self.read, encoding=_BYTE_FOR_BYTE)

    def metadata(self) -> Any:
        """Return what the file says of itself, once it is known to be whole and within the limits."""
        about = self.read(metadataonly=True)[1]
        if self._kind == "xport":
            _check_transport(self._path, sum(about.variable_storage_width.values()))
        self._request.expect_rows(about.number_rows or 0)
        return about

    def wanted(self, about: Any) -> list[str]:
        """Return the file's own names for the wanted columns."""
        names = about.column_names
        return [names[at] for at in self._request.positions(list(map(self.decoded, names)))]

    def batches(self) -> Iterator[Batch]:
        about = self.metadata()
        wanted = self.wanted(about)
        request, names = self._request, about.column_names
        has_labels = about.readstat_variable_types[names[0]] == "string"
        first = names[0] if has_labels else wanted[0]
        step = _BATCH_VALUES // len(wanted)
        done, count = 0, step
        while count == step and done != about.number_rows:
            found, part = self.read(usecols=list({first, *wanted}), row_offset=done, row_limit=step)
            labels = list(map(self.decoded, found[first])) if has_labels else found[first]
            count = len(labels)
            request.check_rows(done + count)
            readers = zip(wanted, request.readers, strict=True)
            columns = [self._cells(found[name], name, part, reader) for name, reader in readers]
            lines = range(done + 1, done + count + 1)
            yield Batch(columns, f"{self._path}, row", lines, total_words(labels), labels.__getitem__)
            done += count

    def _cells(self, values: list[Any], name: str, about: Any, reader: ColumnReader) -> Cells:
        stored_as, shown_as = about.readstat_variable_types[name], about.original_variable_types.get(name)
        shown_as = "" if stored_as == "string" else shown_as or ""
        if (stated := date_format(self._kind, shown_as)) and (reader.dates or not stated.period):
            days = self.days(values, stated, shown_as, reader)
            return days if reader.dates else Coded.of(map(_day_as_moment, days.tolist()))
        if is_time_format(shown_as):
            return Coded.of(map(time_as_moment, values))
        distinct, places, _ = Coded.of(values)
        if stored_as == "float":
            distinct = as_typed(np.array(distinct, np.float32), reader.column.is_identifier).tolist()
        elif stored_as == "string":
            distinct = list(map(self.decoded, distinct))
        labels = about.variable_value_labels.get(name, {})
        labels = {self.decoded(code): self.decoded(label) for code, label in labels.items()}
        return labelled(Coded(distinct, places), labels, reader, self._request)

    def days(self, cells: list[Any], stated: DateFormat, shown_as: str, reader: ColumnReader) -> Days:
        name = reader.column.name
        counts = f"{self._path}, column {name!r}: its format {shown_as!r} counts {stated.period}"
        if stated.days is None:
            raise ColumnError(
                f"{counts}, and the file has no calendar for them: convert it to a daily date in Stata, and "
                "give it the format %td",
                name,
            )
        if stated.period:
            self._request.warn(f"{counts}, and each was read as its first day")
        stored = np.array(cells, float)
        # Only the column's own codes: a 0 that is meant for all columns is a real birthday in 1960.
        codes = [code for code in reader.rules.missing if not isinstance(code, str)]
        return stated.days(np.where(np.isin(stored, codes), np.nan, stored)).view(Days)

    def decoded(self, cell: Any) -> Any:
        """Decode a cell's text by the same rules as a text file."""
        if not (self._codec and isinstance(cell, str)) or cell.isascii():
            return cell
        try:
            data = cell.encode(_BYTE_FOR_BYTE)
        except UnicodeError:  # Stata's long strings come decoded
            return cell
        # A field of fixed width may end amid a letter, which is dropped if the encoding is sure.
        with suppress(UnicodeError):
            return self._codec.incrementaldecoder().decode(data, final=not self._stated)
        if self._codec.name != "utf-8":
            return data.decode(self._codec.name, "replace")
        self._request.encoding_hint = lambda: ENCODING_HINT
        return decode(data)


def _day_as_moment(day: float) -> Moment | None:
    if math.isnan(day):
        return None
    return Moment(as_text(day)) if FIRST_DAY <= day < END_DAY else BEYOND_THE_CALENDAR


def time_as_moment(seconds: float | None) -> Moment | None:
    if seconds is None or math.isnan(seconds):
        return None
    return Moment(f"{seconds // 3600:02.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60:02g}")


def _check_transport(path: Path, row_bytes: int) -> None:
    """Refuse a SAS transport file that is cut short, or holds several data sets.

    The format does not count its rows, so ReadStat takes whatever follows the header for rows.
    A cut that falls at the end of both a row and an 80-byte record cannot be detected.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = next((found.start() + _RECORD for found in _ROWS.finditer(content)), len(content))
        if _MEMBER.search(content, start):
            raise DataError(
                f"{path} holds several data sets: export the one for the job to a file of its own"
            )
        left_over = (len(content) - start) % max(row_bytes, 1)
        if len(content) % _RECORD or content[len(content) - left_over :].strip(b" \0"):
            raise DataError(f"{path} is cut short or damaged: copy or export it again")
