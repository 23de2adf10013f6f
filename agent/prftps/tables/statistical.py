"""The files of SPSS, Stata and SAS. Their declared missing values arrive as gaps."""

import codecs
import mmap
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyreadstat

from prftps.errors import DataError
from prftps.tables.cells import Batch, Cells, Coded, ColumnReader
from prftps.tables.dates import DAY_SECONDS, Days
from prftps.tables.order import Order
from prftps.tables.single_precision import as_typed
from prftps.tables.summary_rows import total_words
from prftps.tables.text import ENCODING_HINT
from prftps.tables.value_labels import labelled

_BATCH_VALUES = 1 << 24  # each is a Python object on the way
_RECORD = 80  # bytes, to which every part of a SAS transport file is padded
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD")
_SINCE_1960, _SINCE_1582 = 3653, 141_428  # days before 1970
_SAS_MOMENTS = r"(?:DATETIME|DATEAMPM|MDYAMPM|DTDATE|NLDATM|(?:[BE]|IS)8601D[TNZ])[0-9.]*"
_SAS_DAYS = (
    r"(?:DATE|(?:YYMMDD|MMDDYY|DDMMYY)[BCDNPS]?|(?:[BE]|IS)8601DA|(?:WEEK|WORD)DAT[EX]|NLDATE|JULIAN|MONYY)"
    r"[0-9.]*"
)
_SAS = ((_SAS_MOMENTS, DAY_SECONDS, _SINCE_1960), (_SAS_DAYS, 1, _SINCE_1960))
# The display formats that make a number a date, each with its units in a day and its origin.
_DATE_FORMATS = {
    "sav": ((r"(?:[AEJS]?DATE|DATETIME|YMDHMS)[0-9.]*", DAY_SECONDS, _SINCE_1582),),
    "dta": ((r"%-?t?d.*", 1, _SINCE_1960), (r"%-?tc.*", 1000 * DAY_SECONDS, _SINCE_1960)),
}


def read_statistical(path: Path, order: Order, kind: str) -> Iterator[Batch]:
    try:
        yield from _batches(path, order, kind)
    except OverflowError:
        raise DataError(
            f"{path}: a column of the job holds dates, and the job needs numbers: export it as a number"
        ) from None
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError):
        raise DataError(
            f"{path} is cut short or damaged, or its text is not in the encoding that it states: "
            "export it again, or set encoding in the site file's [data]"
        ) from None


def _batches(path: Path, order: Order, kind: str) -> Iterator[Batch]:
    about = _read(path, order, kind, metadataonly=True)[1]
    if kind == "xport":
        _check_transport(path, sum(about.variable_storage_width.values()))
    order.expect_rows(about.number_rows or 0)
    wanted = [about.column_names[at] for at in order.positions(about.column_names)]
    types, first = about.readstat_variable_types, about.column_names[0]
    if types[first] != "string":  # so it labels no row, and may hold a date that Python cannot
        first = wanted[0]
    # pyreadstat knows few of the formats, and makes an object of each date, so those are read as numbers.
    dates = {
        name: (per_day, origin)
        for name, reader in zip(wanted, order.readers, strict=True)
        for shown, per_day, origin in _DATE_FORMATS.get(kind, _SAS)
        if reader.dates
        and types[name] != "string"
        and re.fullmatch(shown, about.original_variable_types.get(name) or "")
    }
    chosen, step = list({first, *wanted} - set(dates)), _BATCH_VALUES // len(wanted)
    done, count = 0, step
    while count == step and done != about.number_rows:
        found: dict[str, Any] = {}
        span = {"row_offset": done, "row_limit": step}
        for names, as_numbers in ((list(dates), True), (chosen, False)):
            if names:
                more, part = _read(
                    path, order, kind, usecols=names, disable_datetime_conversion=as_numbers, **span
                )
                found |= more
        count = len(found[first])
        order.check_rows(done + count)
        columns: list[Cells] = []
        for name, reader in zip(wanted, order.readers, strict=True):
            if name in dates:
                columns.append(_days(found[name], *dates[name], reader))
                continue
            cells = Coded.of(found[name])
            if types[name] == "float" and all(isinstance(cell, float | None) for cell in cells.distinct):
                typed = as_typed(np.array(cells.distinct, np.float32), reader.column.is_identifier)
                cells = Coded(typed.tolist(), cells.places)
            columns.append(labelled(cells, part.variable_value_labels.get(name, {}), reader, order))
        lines = range(done + 1, done + count + 1)
        yield Batch(columns, f"{path}, row", lines, total_words(found[first]), found[first].__getitem__)
        done += count


def _days(cells: list[float | None], per_day: int, origin: int, reader: ColumnReader) -> Days:
    stored = np.array(cells, float)
    # Only the column's own codes: a 0 that is meant for all columns is a real birthday in 1960.
    stored[np.isin(stored, [code for code in reader.rules.missing if not isinstance(code, str)])] = np.nan
    days: Days = ((stored - origin * per_day) / per_day).view(Days)
    return days


def _read(path: Path, order: Order, kind: str, **options: object) -> Any:
    def read(encoding: str | None) -> Any:
        return getattr(pyreadstat, f"read_{kind}")(path, output_format="dict", encoding=encoding, **options)

    if order.data.encoding:  # iconv knows fewer spellings than Python
        return read(codecs.lookup(order.data.encoding).name.replace("_", "-"))
    with suppress(UnicodeError):
        return read(None)
    # As for text files. Latin-1 also takes the five bytes that Windows-1252 lacks.
    order.encoding_hint = lambda: ENCODING_HINT
    with suppress(pyreadstat.ReadstatError):
        return read("cp1252")
    return read("iso8859-1")


def _check_transport(path: Path, row_bytes: int) -> None:
    """The format does not count its rows, so ReadStat takes whatever follows the header for rows."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = next((found.start() + _RECORD for found in _ROWS.finditer(content)), len(content))
        if _MEMBER.search(content, start):
            raise DataError(
                f"{path} holds several data sets: export the one for the job to a file of its own"
            )
        left_over = (len(content) - start) % max(row_bytes, 1)
        if len(content) % _RECORD or content[len(content) - left_over :].strip(b" \0"):
            raise DataError(f"{path} is cut short or damaged: copy or export it again")
