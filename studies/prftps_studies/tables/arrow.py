"""Parquet, Feather and tables in memory. It goes by Arrow's buffers, since its conversions load pandas."""

import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import date, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import compute, types

from prftps.errors import DataError
from prftps.text import decode
from prftps_studies.tables.cells import Batch, Cells, Coded, ColumnReader
from prftps_studies.tables.dates import BEYOND_THE_CALENDAR, DAY_SECONDS, Dates, Days, time_of_day
from prftps_studies.tables.request import Header, ReadRequest
from prftps_studies.tables.rules import ColumnError
from prftps_studies.tables.single_precision import as_typed
from prftps_studies.tables.summary_rows import TOTAL_WORDS, total_words
from prftps_studies.tables.zones import offsets_at, zone_named

_BATCH_ROWS = 1 << 16
_CLOCK = r"[0-9]+[-/.][0-9]+[-/.][0-9]+ (?:[01]?[0-9]|2[0-3]):[0-5][0-9](?::[0-5][0-9])?"
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def read_arrow(request: ReadRequest, kind: str) -> Iterator[Batch]:
    read = {"parquet": _read_parquet, "feather": _read_feather, "stream": _read_stream}[kind]
    with reporting_damage(request.name):
        yield from read(request.source, request)


def header(path: Path, kind: str) -> Header:
    """Return the columns' names in a Parquet or Feather file."""
    from pyarrow import parquet

    with reporting_damage(str(path)):
        if kind == "parquet":
            with parquet.ParquetFile(path) as file:
                return Header(file.schema_arrow.names)
        with pa.ipc.open_file(path) as file:
            return Header(file.schema.names)


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:  # whose own words could quote a cell
        raise DataError(
            f"{name} is damaged, or is not a table ({type(error).__name__}): export it again"
        ) from None


def _read_parquet(path: Path, request: ReadRequest) -> Iterator[Batch]:
    from pyarrow import parquet

    with parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
        request.expect_rows(file.metadata.num_rows)
        wanted, label = _chosen(file.schema_arrow, request)
        if not _is_text(file.schema_arrow.field(0).type):
            label = wanted[0]
        parts = file.iter_batches(_BATCH_ROWS, columns=list(dict.fromkeys([label, *wanted])))
        yield from _batches(parts, wanted, label, request)


def _read_feather(path: Path, request: ReadRequest) -> Iterator[Batch]:
    with pa.ipc.open_file(path) as file:
        parts = map(file.get_batch, range(file.num_record_batches))
        yield from _batches(parts, *_chosen(file.schema, request), request)


def _read_stream(table: Any, request: ReadRequest) -> Iterator[Batch]:
    if hasattr(table, "iloc"):
        yield from _read_pandas(table, request)
        return
    with pa.RecordBatchReader.from_stream(table) as reader:
        yield from _batches(reader, *_chosen(reader.schema, request), request)


def _read_pandas(frame: Any, request: ReadRequest) -> Iterator[Batch]:
    """Read a data frame column by column, since Arrow refuses a whole frame for one column of mixed types."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()

    def cells(at: int, reader: ColumnReader) -> Cells:
        series = frame.iloc[:, at]
        if getattr(series.dtype, "categories", series).dtype.name.startswith("interval"):  # from pandas.cut
            places, bands = series.factorize()
            return Coded([*map(str, bands), None], np.where(places < 0, len(bands), places))
        with suppress(pa.ArrowException, TypeError, OverflowError, UnicodeError):
            array = pa.chunked_array([pa.array(series)]).combine_chunks()
            # Among objects, Arrow makes a date of a number, and drops a time that follows a date.
            if not (reader.dates and series.dtype == object and types.is_temporal(array.type)):
                return cells_of(array, reader=reader)
        objects = series.astype(object).where(series.notna(), None)
        if dates := reader.dates:  # one instant in two zones would count as one cell
            objects = (dates.local(cell) if isinstance(cell, datetime) else cell for cell in objects)
        return Coded.of(map(_hashable, objects))

    columns = list(map(cells, request.positions(list(frame.columns)), request.readers))
    first = frame.iloc[:, 0]
    is_missing = first.isna().to_numpy()
    totals = total_words(first.tolist()) if first.dtype.kind == "O" else {}
    yield Batch(
        columns,
        f"{request.name}, row",
        range(1, len(frame) + 1),
        totals,
        lambda row: None if is_missing[row] else first.iloc[row],
    )


def _hashable(cell: object) -> object:
    plain = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(plain, int) and abs(plain) > sys.float_info.max:
        return math.inf
    return plain if isinstance(plain, str | int | float | date | None) else (str(plain),)


def _chosen(schema: pa.Schema, request: ReadRequest) -> tuple[list[str], str]:
    wanted = [schema.field(at) for at in request.positions(schema.names)]
    for field, reader in zip(wanted, request.readers, strict=True):
        if _is_nested(field.type):
            raise ColumnError(
                f"{request.name}: the column {field.name!r} holds lists, records or intervals, not single "
                "values: save it as text or numbers",
                reader.column.name,
            )
    return [field.name for field in wanted], schema.names[0]


def _is_nested(kind: pa.DataType) -> bool:
    kind = kind.value_type if types.is_dictionary(kind) else kind
    return bool(types.is_nested(getattr(kind, "storage_type", kind)))


def _batches(
    parts: Iterable[pa.RecordBatch], wanted: list[str], label: str, request: ReadRequest
) -> Iterator[Batch]:
    done = 0
    for part in parts:
        request.check_rows(done + part.num_rows)
        readers = zip(wanted, request.readers, strict=True)
        columns = [cells_of(part.column(name), reader=reader) for name, reader in readers]
        labels, lines = part.column(part.schema.names.index(label)), range(done + 1, done + part.num_rows + 1)
        yield Batch(columns, f"{request.name}, row", lines, total_rows(labels), partial(label_of, labels))
        done += part.num_rows


def cells_of(
    array: pa.Array, rows: NDArray[np.intp] | None = None, reader: ColumnReader | None = None
) -> Cells:
    kind, chosen = array.type, slice(None) if rows is None else rows
    if _is_nested(kind):
        raise pa.ArrowNotImplementedError
    if types.is_float64(kind):
        return _buffer(array, np.float64, np.nan)[chosen]
    if reader and reader.dates and _is_date(kind):
        return _days(array, reader.dates, reader.column.name)[chosen].view(Days)
    if types.is_dictionary(kind) and (types.is_floating(kind.value_type) or _is_date(kind.value_type)):
        return cells_of(array.dictionary_decode(), rows, reader)
    if types.is_float32(kind):
        singles = _buffer(array, np.float32, np.nan)[chosen]
        return as_typed(singles, bool(reader and reader.column.is_identifier))
    if types.is_decimal(kind):
        array = array.cast(pa.string())  # the direct cast is not correctly rounded
    is_exact = types.is_integer(kind) or types.is_decimal(kind)
    is_name = reader and (reader.column.is_identifier or (reader.column.levels and types.is_integer(kind)))
    # As floats, long IDs would merge.
    if (is_exact and not is_name) or types.is_floating(kind) or types.is_boolean(kind) or types.is_null(kind):
        return _buffer(array.cast(pa.float64(), safe=False), np.float64, np.nan)[chosen]
    if not types.is_dictionary(kind):
        array = (array.cast(pa.large_string()) if types.is_string_view(kind) else array).dictionary_encode()
    places = _buffer(array.indices.cast(pa.int64()), np.int64, len(array.dictionary))[chosen]
    if reader and reader.may_cut_times and (cut := _cut_times(array.dictionary, places)):
        return cut
    return Coded([*_plain_cells(array.dictionary), None], places)


def _plain_cells(array: pa.Array) -> list[object]:
    """Return the cells as Python's values, even text that is not UTF-8 or a database's infinite date."""
    try:
        return [decode(cell) if isinstance(cell, bytes) else cell for cell in array.to_pylist()]
    except UnicodeError:
        return _plain_cells(array.cast(pa.large_binary()))
    except OverflowError:
        if len(array) == 1:
            return [BEYOND_THE_CALENDAR]
        return [*_plain_cells(array[: len(array) // 2]), *_plain_cells(array[len(array) // 2 :])]


def _cut_times(texts: pa.Array, places: NDArray[np.int64]) -> Coded | None:
    """Split dates from their times, or return None unless all are in the simplest format.

    Dates with times are all distinct, and slow to read one by one.
    """
    if not _is_text(texts.type) or texts.null_count:
        return None
    texts = texts.cast(pa.large_binary())
    has_time = compute.match_substring(texts, " ")
    if not compute.any(has_time).as_py():
        return None
    if not compute.all(compute.match_substring_regex(texts, rf"^(?:{_CLOCK}|[^ ]*)$")).as_py():
        return None
    parts = compute.split_pattern(texts, " ")
    days, clocks = (compute.list_slice(parts, at, at + 1).flatten().dictionary_encode() for at in (0, 1))
    known = np.array([time_of_day(clock.decode())[0] for clock in clocks.dictionary.to_pylist()])
    seconds = np.zeros(len(texts) + 1)
    timed = np.flatnonzero(_buffer(has_time.cast(pa.int8()), np.int8, 0))
    seconds[timed] = known[_buffer(clocks.indices, np.int32, 0)] / _PER_SECOND["us"]
    day_places = np.append(_buffer(days.indices, np.int32, 0), len(days.dictionary))
    return Coded([*map(decode, days.dictionary.to_pylist()), None], day_places[places], seconds[places])


def _is_date(kind: pa.DataType) -> bool:
    return bool(types.is_date(kind) or types.is_timestamp(kind))


def _days(array: pa.Array, dates: Dates, name: str) -> NDArray[np.float64]:
    """Return days since 1970 by the column's own clock, though Arrow stores a time with a zone in UTC."""
    if types.is_date32(array.type):
        return _buffer(array, np.int32, np.nan).astype(float)
    per_second = _PER_SECOND[getattr(array.type, "unit", "ms")]
    ticks: NDArray[np.float64] = _buffer(array, np.int64, np.nan).astype(float)
    if stated := getattr(array.type, "tz", None):
        if (zone := zone_named(stated)) is None:
            raise ColumnError(
                f"the column {name!r} has the time zone {stated!r}, which this machine does not know: "
                "install the package tzdata, or save the column as local times with no zone",
                name,
            )
        is_known = ~np.isnan(ticks)
        offsets = offsets_at(_buffer(array, np.int64, 0)[is_known] // per_second, zone)
        dates.offsets.update(np.unique(offsets).tolist())
        ticks[is_known] += offsets * per_second
    return ticks / float(DAY_SECONDS * per_second)


def label_of(array: pa.Array, row: int) -> object:
    """Return a row's label. Only text can label a row, so any other value stands as a number."""
    if not _is_text(array.type):
        return 0 if array[row].is_valid else None
    cell = array.slice(row, 1)
    return _plain_cells(cell.dictionary_decode() if types.is_dictionary(array.type) else cell)[0]


def total_rows(array: pa.Array) -> dict[int, str]:
    if not _is_text(array.type):
        return {}
    texts = array.dictionary_decode() if types.is_dictionary(array.type) else array
    texts = texts.cast(pa.large_binary())
    rows = compute.indices_nonzero(compute.match_substring_regex(texts, TOTAL_WORDS)).to_pylist()
    return {row: decode(texts[row].as_py()) for row in rows}


def _is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if types.is_dictionary(kind) else kind
    return any(
        test(kind) for test in (types.is_string, types.is_large_string, types.is_string_view, types.is_binary)
    )


def _buffer(array: pa.Array, kind: type, missing: float) -> NDArray[Any]:
    if not len(array):
        return np.empty(0, kind)
    valid, data = array.buffers()
    span = slice(array.offset, array.offset + len(array))
    values: NDArray[Any] = np.frombuffer(data, kind, span.stop)[span]
    if array.null_count:
        return np.where(
            np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[span], values, missing
        )
    return values
