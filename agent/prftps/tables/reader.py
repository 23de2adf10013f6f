"""Reads the wanted columns of a file, or of a table in memory."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from prftps.core.encoding import Floats
from prftps.errors import DataError
from prftps.tables.cells import Batch, Coded
from prftps.tables.column_buffer import ColumnBuffer
from prftps.tables.formats import read_file
from prftps.tables.numbers import CellError, value_of
from prftps.tables.order import Order
from prftps.tables.rules import Column, Rules, key_of
from prftps.tables.summary_rows import EDGE_ROWS, find_summaries


class Table(NamedTuple):
    columns: dict[str, Floats]  # with NaN for a missing value
    rows: int
    warnings: list[str]
    source: str = ""


def empty_table(columns: Sequence[Column]) -> Table:
    return Table({column.name: np.empty(0) for column in columns}, 0, [])


def read_table(source: Path | Any, columns: Sequence[Column], rules: Rules | None = None) -> Table:
    order = Order(name_of(source), columns, rules or Rules())
    return read_into(Collector(order), source, order)


def name_of(source: Path | Any) -> str:
    return str(source) if isinstance(source, Path) else "the table"


def read_into(collector: "Collector", source: Path | Any, order: Order) -> Table:
    with within_memory(order):
        if isinstance(source, Path):
            return collector.collect(read_file(source, order))
        from prftps.tables import arrow

        with arrow.explained(order):
            return collector.collect(arrow.read_stream(source, order))


@contextmanager
def within_memory(order: Order) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise DataError(
            f"{order.source}: the job's columns do not fit in memory, at 8 bytes a value: "
            "give the agent more memory, or fewer rows"
        ) from None


class Collector:
    def __init__(self, order: Order) -> None:
        self._order, self._rows = order, 0
        self._values = [ColumnBuffer() for _ in order.readers]
        self._words: dict[int, str] = {}  # such as Total
        self._labels: dict[int, object] = {}  # the first cells of the rows at both ends
        self._faults: dict[int, str] = {}  # in rows that may turn out to be totals
        self._places: dict[int, str] = {}
        self._marks: dict[str, tuple[int, int, str]] = {}  # the row, column and place where each is first
        self._noted: set[tuple[int, str]] = set()
        self._date_orders: list[dict[str, str]] = [{} for _ in order.readers]  # where each is first

    def collect(self, batches: Iterable[Batch]) -> Table:
        order = self._order
        for batch in batches:
            self._add(batch)
        first_seen = sorted(self._marks.items(), key=lambda entry: entry[1])
        try:
            order.warnings += order.numbers.judge([(mark, at[2]) for mark, at in first_seen])
        except DataError as error:
            self._refuse(str(error))
        columns = [column.values for column in self._values]
        self._values.clear()
        if totals := self._totals(columns):
            order.warnings.append(
                f"{self._places[totals[0]]}: left out {len(totals)} row{'s' * (len(totals) > 1)} of totals "
                'or other summaries. If that is wrong, set totals = "keep" in the site file\'s [data]'
            )
            for at, column in enumerate(columns):
                columns[at] = np.delete(column, totals)
        for at, reader in enumerate(order.readers):
            if reader.dates:
                try:
                    columns[at] = reader.dates.settle(columns[at], self._date_orders[at], order.warnings)
                except DataError as error:
                    order.refuse_column(reader.column.name, str(error))
            if reader.has_lookalike_identifiers():
                order.warn(
                    f"{reader.column.name} has IDs that differ only in case or leading zeros, and count as "
                    "different groups. If they are the same, use recode in the site file's "
                    f"{key_of(reader.column.name)}"
                )
            if reader.put_aside and reader.rules.outside == "missing":
                order.warnings.append(
                    f"values outside the range in {key_of(reader.column.name)} count as missing: "
                    f"{reader.put_aside:,}"
                )
        named = {reader.column.name: column for reader, column in zip(order.readers, columns, strict=True)}
        return Table(named, self._rows - len(totals), order.warnings, order.source)

    def _refuse(self, reason: str) -> None:
        raise DataError(reason) from None

    def _read(self, batch: Batch, at: int) -> Floats:
        return self._order.readers[at].read(batch.columns[at])

    def _add(self, batch: Batch) -> None:
        order, faults, size = self._order, [], 0
        may_drop = {} if order.data.totals == "keep" else batch.totals
        for at in range(len(order.readers)):
            values = self._read(batch, at)
            self._note_marks(batch, at)
            for row in np.flatnonzero(np.isinf(values)).tolist():
                if row not in may_drop:
                    faults.append((row, at))
                    break
                self._faults.setdefault(self._rows + row, self._fault(batch, row, at))
            self._values[at].extend(values)
            size = values.size
        if faults:
            raise DataError(self._fault(batch, *min(faults), hints=True))
        for row, word in may_drop.items():
            if not any(reader.knows(word) for reader in order.readers):
                self._words[self._rows + row] = word
        ends = {*range(size)[: max(EDGE_ROWS - self._rows, 0)], *range(size)[-EDGE_ROWS:]}
        for row in ends:
            self._labels[self._rows + row] = batch.label(row)
        for row in {*ends, *may_drop}:
            self._places[self._rows + row] = batch.where(row)
        self._rows += size

    def _fault(self, batch: Batch, row: int, at: int, hints: bool = False) -> str:
        reader, cells = self._order.readers[at], batch.columns[at]
        message = f"{batch.where(row)}, column {reader.column.name!r}: {reader.fault(cells, row)}"
        is_explained = isinstance(cells, Coded) and isinstance(cells.distinct[cells.places[row]], CellError)
        if hints and not is_explained and not self._rows + row:
            message += ". If this row holds labels or units, set skip_rows in [data]"
        return message + (self._order.encoding_hint() if hints else "")

    def _note_marks(self, batch: Batch, at: int) -> None:
        reader, cells = self._order.readers[at], batch.columns[at]
        for mark, cell in reader.marked.items():
            if isinstance(cells, Coded) and (at, mark) not in self._noted:
                self._noted.add((at, mark))
                row = int(np.argmax(cells.places == cells.distinct.index(cell)))
                found = self._rows + row, at, f"{batch.where(row)}, column {reader.column.name!r}"
                self._marks[mark] = min(self._marks.get(mark, found), found)
        for shown, written in reader.dates.orders.items() if reader.dates else ():
            if shown not in self._date_orders[at]:
                row = 0  # unless it is a text, it came from recode, and the batch is place enough
                if isinstance(cells, Coded):
                    row = int(np.argmax(cells.places == cells.distinct.index(written)))
                self._date_orders[at][shown] = f"{batch.where(row)}, column {reader.column.name!r}"

    def _as_label(self, cell: object) -> object:
        """What the job or the site has declared marks no summary."""
        if isinstance(cell, str):
            for reader in self._order.readers:
                if reader.is_missing_code(cell):
                    return None
                if reader.knows(cell):
                    return "level" if reader.column.levels and value_of(cell) is None else 0
        return cell

    def _totals(self, columns: list[Floats]) -> list[int]:
        readers, choice = self._order.readers, self._order.data.totals
        numeric = [
            column
            for reader, column in zip(readers, columns, strict=True)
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
            self._refuse(self._faults[min(faulty)])
        remedy = 'set totals = "drop", or "keep", in the site file\'s [data]'
        for rows, verdict in (each for each in found if not totals.issuperset(each.rows)):
            place = self._places[min(rows)] + (
                f", like the {len(rows) - 1} after it," if len(rows) > 1 else ""
            )
            if verdict == "unlabelled":
                self._refuse(
                    f"{place} is the sum of the other rows, or a statistic such as their mean, so it "
                    f"looks like a summary and not a person: {remedy}"
                )
                continue
            self._order.warn(
                f"{place} was kept, but by its label or values it may be a summary of the others: {remedy}"
            )
        return sorted(totals)
