"""The files of SPSS, Stata and SAS."""

import math
from collections.abc import Iterable
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from prftps_studies.tables.cells import ColumnReader
from prftps_studies.tables.date_formats import date_format, is_time_format
from prftps_studies.tables.dates import BEYOND_THE_CALENDAR
from prftps_studies.tables.request import ReadRequest
from prftps_studies.tables.rules import key_of
from prftps_studies.tables.statistical import StatisticalFile, reporting_damage, time_as_moment
from prftps_studies.tables.strict.sheet import Sheet

_START = datetime(1970, 1, 1)


def read_statistical(path: Path, request: ReadRequest, kind: str) -> Sheet:
    with reporting_damage(path):
        file = StatisticalFile(path, request, kind)
        wanted = file.wanted(file.metadata())
        found, about = file.read(usecols=None if kind == "xport" else list(set(wanted)))
    if kind == "xport":  # which cannot tell blank rows at its end from padding, so none counts anywhere
        is_filled = [any(cell not in (None, "") for cell in row) for row in zip(*found.values(), strict=True)]
        found = {name: [cell for at, cell in enumerate(found[name]) if is_filled[at]] for name in wanted}

    def cells(name: str, reader: ColumnReader) -> Iterable[object]:
        is_text = about.readstat_variable_types[name] == "string"
        shown_as = "" if is_text else about.original_variable_types.get(name) or ""
        if (stated := date_format(kind, shown_as)) and (reader.column.is_date or not stated.period):
            return map(_moment, file.days(found[name], stated, shown_as, reader).tolist())
        if is_time_format(shown_as):
            return map(time_as_moment, found[name])
        # A writer that makes labels from the rows numbers them afresh, so only the label is the cell's own.
        labels: dict[Any, str] = about.variable_value_labels.get(name, {})
        if labels and reader.rules.labels is None:
            request.warn(
                f"{reader.column.name} has value labels, and a private study reads those: in the site file's "
                f"{key_of(reader.column.name)}, set labels = true, or false for codes that a codebook fixes"
            )
        if reader.rules.labels is False:
            labels = {}
        return (file.decoded(labels.get(cell, cell)) for cell in found[name])

    return Sheet.of_columns(list(map(cells, wanted, request.readers)), request)


def _moment(days: float) -> object:
    try:
        return None if math.isnan(days) else _START + timedelta(days)
    except OverflowError:
        return BEYOND_THE_CALENDAR
