"""Reads the wanted columns of a file, or of a table in memory."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from prftps.core.encoding import Floats
from prftps.errors import DataError
from prftps_studies.tables.cells import Batch, Coded
from prftps_studies.tables.column_buffer import ColumnBuffer
from prftps_studies.tables.faults import FaultHandler
from prftps_studies.tables.formats import batches_of
from prftps_studies.tables.numbers import value_of
from prftps_studies.tables.request import ReadRequest
from prftps_studies.tables.rules import Column, Rules
from prftps_studies.tables.summary_rows import EDGE_ROWS, find_summaries


class Table(NamedTuple):
    columns: dict[str, Floats]  # with NaN for a missing value
    rows: int
    warnings: list[str]
    source: str = ""


def empty_table(columns: Sequence[Column]) -> Table:
    return Table({column.name: np.empty(0) for column in columns}, 0, [])


def read_table(source: Path | Any, columns: Sequence[Column], rules: Rules | None = None) -> Table:
    return collect(ReadRequest(source, columns, rules or Rules()), FaultHandler())


def collect(request: ReadRequest, handler: FaultHandler) -> Table:
    with request.within_memory():
        return _Collector(request, handler).collect(batches_of(request))


class _Collector:
    def __init__(self, request: ReadRequest, handler: FaultHandler) -> None:
        self._request, self._handler, self._rows = request, handler, 0
        self._values = [ColumnBuffer() for _ in request.readers]
        # These four are by row, for those that may be summaries.
        self._words: dict[int, str] = {}  # such as Total
        self._labels: dict[int, object] = {}  # their first cells
        self._faults: dict[int, str] = {}  # which count only if the row is kept
        self._places: dict[int, str] = {}
        # By column, the row and place that first show each decimal mark, or order of day and month.
        self._firsts: list[dict[str, tuple[int, str]]] = [{} for _ in request.readers]

    def collect(self, batches: Iterable[Batch]) -> Table:
        request = self._request
        for batch in batches:
            self._add(batch)
        self._judge_marks()
        columns = [column.values for column in self._values]
        self._values.clear()
        if totals := self._totals(columns):
            count = "1 row" if len(totals) == 1 else f"{len(totals)} rows"
            request.warn(
                f"{self._places[totals[0]]}: left out {count} of totals "
                'or other summaries. If that is wrong, set totals = "keep" in the site file\'s [data]'
            )
            for at, column in enumerate(columns):
                columns[at] = np.delete(column, totals)
        for at, reader in enumerate(request.readers):
            if reader.dates:
                places = {shown: place for shown, (_, place) in self._firsts[at].items()}
                try:
                    columns[at] = reader.dates.settle(columns[at], places, request.warnings)
                except DataError as error:
                    self._handler.in_column(reader.column.name, str(error))
            request.warnings += reader.warnings()
        self._judge_zones(columns)
        named = {reader.column.name: column for reader, column in zip(request.readers, columns, strict=True)}
        return Table(named, self._rows - len(totals), request.warnings, request.name)

    def _add(self, batch: Batch) -> None:
        request, faults, size = self._request, [], len(batch.lines)
        may_drop = {} if request.data.totals == "keep" else batch.totals
        for at, reader in enumerate(request.readers):
            values = reader.read(batch.columns[at])
            self._note_firsts(batch, at)
            if (bad := np.isinf(values)).any():
                values = np.where(bad, np.nan, values)
                for row in (row for row in may_drop if bad[row]):
                    self._faults.setdefault(self._rows + row, request.fault(batch, row, at))
                    bad[row] = False
                if (rows := np.flatnonzero(bad)).size:
                    faults.append((rows, at))
            self._values[at].extend(values)
        for rows, at in sorted(faults, key=lambda fault: fault[0][0]):
            self._handler.in_values(request, batch, at, rows, self._rows)
        for row, word in may_drop.items():
            if not any(reader.knows(word) for reader in request.readers):
                self._words[self._rows + row] = word
        ends = {*range(size)[: max(EDGE_ROWS - self._rows, 0)], *range(size)[-EDGE_ROWS:]}
        for row in ends:
            self._labels[self._rows + row] = batch.label(row)
        for row in {*ends, *may_drop}:
            self._places[self._rows + row] = batch.where(row)
        self._rows += size

    def _note_firsts(self, batch: Batch, at: int) -> None:
        reader, cells = self._request.readers[at], batch.columns[at]
        for shown, cell in reader.first_cells.items():
            if shown not in self._firsts[at]:
                # Among cells that are no texts it came from recode, and the batch is place enough.
                row = cells.first_row_of(cell) if isinstance(cells, Coded) else 0
                self._firsts[at][shown] = self._rows + row, batch.where(row, reader)

    def _judge_marks(self) -> None:
        request = self._request
        seen = [
            (row, mark, place)
            for reader, firsts in zip(request.readers, self._firsts, strict=True)
            for mark, (row, place) in firsts.items()
            if not reader.dates
        ]
        places: dict[str, str] = {}
        for _, mark, place in sorted(seen, key=lambda each: each[0]):
            places.setdefault(mark, place)
        try:
            request.warnings += request.numbers.judge(places)
        except DataError as error:
            self._handler.in_table(str(error))

    def _judge_zones(self, columns: list[Floats]) -> None:
        """Warn if times have several offsets from UTC.

        Local clocks give the right days, but not the hours that passed between two of them.
        """
        readers = zip(self._request.readers, columns, strict=True)
        zoned = [
            (each, each.dates.offsets, days) for each, days in readers if each.dates and each.dates.offsets
        ]
        offsets = {offset for _, own, _ in zoned for offset in own}
        if len(offsets) > 1 and any((days % 1 > 0).any() for _, _, days in zoned):
            names = ", ".join(reader.column.name for reader, _, _ in zoned)
            self._request.warn(
                f"the times of {names} have several offsets from UTC, as with summer time, and were read as "
                "their own clocks show them. An interval between two offsets is out by their difference: "
                "if hours matter, export all times in UTC"
            )

    def _as_label(self, cell: object) -> object:
        """Return a first cell as a label. What the job or the site has declared marks no summary."""
        if isinstance(cell, str):
            for reader in self._request.readers:
                if reader.is_missing_code(cell):
                    return None
                if reader.knows(cell):
                    return "level" if reader.column.levels and value_of(cell) is None else 0
        return cell

    def _totals(self, columns: list[Floats]) -> list[int]:
        request, choice = self._request, self._request.data.totals
        numeric = [
            column
            for reader, column in zip(request.readers, columns, strict=True)
            if not (reader.column.levels or reader.column.is_identifier or reader.column.is_date)
        ]
        labels = {
            row: self._as_label(cell)
            for row, cell in self._labels.items()
            if row < EDGE_ROWS or row >= self._rows - EDGE_ROWS
        }
        found = [] if choice == "keep" else find_summaries(numeric, self._rows, self._words, labels)
        totals = {row for rows, verdict in found if verdict == "labelled" or choice == "drop" for row in rows}
        if faulty := self._faults.keys() - totals:
            self._handler.in_table(self._faults[min(faulty)])
        remedy = 'set totals = "drop", or "keep", in the site file\'s [data]'
        for rows, verdict in (each for each in found if not totals.issuperset(each.rows)):
            place = self._places[min(rows)]
            if len(rows) > 1:
                place += f", like the {len(rows) - 1} after it,"
            if verdict == "unlabelled":
                self._handler.in_table(
                    f"{place} is the sum of the other rows, or a statistic such as their mean, so it "
                    f"looks like a summary and not a person: {remedy}"
                )
            else:
                request.warn(
                    f"{place} was kept, but by its label or values it may be a summary of the others: "
                    f"{remedy}"
                )
        return sorted(totals)
