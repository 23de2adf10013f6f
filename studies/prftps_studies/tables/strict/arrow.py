"""Parquet, Feather and tables in memory. No type of column stops the reading."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import repeat
from typing import Any

import pyarrow as pa
from pyarrow import types

from prftps.errors import DataError
from prftps_studies.tables.arrow import reporting_damage
from prftps_studies.tables.dates import BEYOND_THE_CALENDAR
from prftps_studies.tables.request import ReadRequest
from prftps_studies.tables.strict.sheet import Sheet
from prftps_studies.tables.zones import zone_named

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_START = datetime(1970, 1, 1, tzinfo=UTC)
_TEXTS = (types.is_string, types.is_large_string, types.is_string_view)


def read_arrow(request: ReadRequest, kind: str) -> Sheet:
    source = request.source
    if hasattr(source, "iloc"):
        return _read_pandas(source, request)
    if hasattr(source, "to_series"):
        return _read_polars(source, request)
    with reporting_damage(request.name):
        if kind == "parquet":
            from pyarrow import parquet

            with parquet.ParquetFile(source) as file:
                request.expect_rows(file.metadata.num_rows)
                names = file.schema_arrow.names
                wanted = [names[at] for at in request.positions(names)]
                columns = list(map(file.read(list(dict.fromkeys(wanted))).column, wanted))
        else:
            with (pa.ipc.open_file if kind == "feather" else pa.RecordBatchReader.from_stream)(
                source
            ) as file:
                positions = request.positions(file.schema.names)
                columns = list(map(file.read_all().column, positions))
    return Sheet.of_columns(list(map(_cells, columns)), request)


def _read_polars(frame: Any, request: ReadRequest) -> Sheet:
    """Read a frame column by column, since one value can give a column a type that Arrow lacks."""

    def cells(series: Any) -> Iterator[object]:
        if series.dtype.is_temporal():  # polars itself stops at a date beyond the calendar
            return _cells(pa.chunked_array([series.to_arrow()]))
        return repeat("a list or a record", len(series)) if series.dtype.is_nested() else iter(series)

    return Sheet.of_columns([cells(frame.to_series(at)) for at in request.positions(frame.columns)], request)


def _read_pandas(frame: Any, request: ReadRequest) -> Sheet:
    """Read a frame without Arrow, which would find one type for a column of objects."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    columns = (frame.iloc[:, at] for at in request.positions(list(frame.columns)))
    return Sheet.of_columns([map(_without_nanoseconds, each.astype(object)) for each in columns], request)


def _without_nanoseconds(cell: Any) -> object:
    if not (isinstance(cell, datetime) and hasattr(cell, "to_pydatetime")):
        return cell
    try:
        return cell.to_pydatetime(warn=False) if cell == cell else None
    except (OverflowError, ValueError):
        return BEYOND_THE_CALENDAR


def _cells(column: pa.ChunkedArray) -> Iterator[object]:
    for array in column.chunks:
        if types.is_dictionary(array.type):
            known = list(_cells(pa.chunked_array([array.dictionary])))
            yield from (None if at is None else known[at] for at in array.indices.to_pylist())
        elif types.is_timestamp(array.type):
            yield from _moments(array)
        else:
            is_text = any(test(array.type) for test in _TEXTS)  # which may not be UTF-8
            yield from map(_scalar, array.cast(pa.large_binary()) if is_text else array)


def _scalar(cell: pa.Scalar) -> object:
    try:
        return cell.as_py()
    except (OverflowError, ValueError, pa.ArrowException):  # such as a database's infinite date
        return "a value that Python cannot hold"


def _moments(array: pa.Array) -> Iterator[object]:
    """Yield times by the column's own clock, though Arrow stores a time with a zone in UTC."""
    if (zone := zone_named(array.type.tz or "UTC")) is None:
        raise DataError(
            f"a column has the time zone {array.type.tz!r}, which this machine does not know: "
            "install the package tzdata, or save the column as local times with no zone"
        )
    per_second = _PER_SECOND[array.type.unit]

    def moment(ticks: int) -> object:
        try:
            return (_START + timedelta(microseconds=ticks * _PER_SECOND["us"] // per_second)).astimezone(zone)
        except (OverflowError, ValueError):
            return BEYOND_THE_CALENDAR

    return (None if ticks is None else moment(ticks) for ticks in array.cast(pa.int64()).to_pylist())
