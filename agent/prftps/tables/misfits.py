"""A reading that goes on past each fault, so that a site can mend them all at once."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from prftps.core.encoding import Floats
from prftps.errors import DataError
from prftps.tables.cells import Batch, Coded
from prftps.tables.formats import read_file
from prftps.tables.order import Order
from prftps.tables.reader import Collector, Table, empty_table, within_memory
from prftps.tables.rules import Column, ColumnError, Rules


@dataclass(frozen=True)
class Misfit:
    column: str | None
    reason: str  # with the first place, and no cell's value
    values: Counter[str] = field(default_factory=Counter)  # private, each with its rows


class ThoroughOrder(Order):
    def __init__(self, path: Path, columns: Sequence[Column], rules: Rules) -> None:
        super().__init__(str(path), columns, rules)
        self.refused: dict[str, str] = {}

    def refuse_column(self, name: str, reason: str) -> None:
        self.refused[name] = reason

    def positions(self, header: Sequence[object], place: str | None = None) -> list[int]:
        found = super().positions(header, place)
        if self.refused:
            error = ColumnError(next(iter(self.refused.values())))
            error.reasons = self.refused
            raise error
        return found


def readable(
    path: Path, columns: Sequence[Column], rules: Rules, misfits: list[Misfit]
) -> tuple[ThoroughOrder, Iterable[Batch]]:
    """The batches of those columns that can be read at all. The others are added to `misfits`."""
    while columns:
        try:
            order = ThoroughOrder(path, columns, rules)
            batches = read_file(path, order)
            return order, _resumed(next(batches, None), batches)
        except ColumnError as error:
            misfits += [Misfit(name, reason) for name, reason in error.reasons.items()]
            columns = [column for column in columns if column.name not in error.reasons]
    return ThoroughOrder(path, [], rules), []


def _resumed(first: Batch | None, rest: Iterator[Batch]) -> Iterator[Batch]:
    if first:
        yield first
        yield from rest


def read_all(path: Path, columns: Sequence[Column], rules: Rules) -> tuple[Table, list[Misfit]]:
    """A bad value reads as missing, and a column that cannot be read is left out."""
    misfits: list[Misfit] = []
    try:
        with within_memory(Order(str(path), [], rules)):
            order, batches = readable(path, columns, rules, misfits)
            table = _Lister(order, misfits).collect(batches)
    except DataError as error:  # nothing beyond it can be trusted
        return empty_table([]), [*misfits, Misfit(None, str(error))]
    return table, misfits + [Misfit(name, reason) for name, reason in order.refused.items()]


class _Lister(Collector):
    def __init__(self, order: Order, misfits: list[Misfit]) -> None:
        super().__init__(order)
        self._misfits, self._by_cause = misfits, dict[tuple[int, str], Misfit]()

    def _refuse(self, reason: str) -> None:
        self._misfits.append(Misfit(None, reason))

    def _read(self, batch: Batch, at: int) -> Floats:
        values, reader, cells = super()._read(batch, at), self._order.readers[at], batch.columns[at]
        bad = np.isinf(values)
        if self._order.data.totals != "keep":
            bad[list(batch.totals)] = False  # they are judged once it is known whether they are totals
        rows = np.flatnonzero(bad)
        keys = (cells.places if isinstance(cells, Coded) else np.asarray(cells))[rows]
        _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
        for row, count in sorted(zip(rows[firsts].tolist(), counts.tolist(), strict=True)):
            if (cause := (at, reader.fault(cells, row))) not in self._by_cause:
                self._by_cause[cause] = Misfit(reader.column.name, self._fault(batch, row, at, hints=True))
                self._misfits.append(self._by_cause[cause])
            cell = cells.distinct[cells.places[row]] if isinstance(cells, Coded) else cells[row]
            self._by_cause[cause].values[spelt(cell)] += count
        return np.where(bad, np.nan, values)


def spelt(cell: object) -> str:
    """A format may hold the code 2 as 2.0."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
