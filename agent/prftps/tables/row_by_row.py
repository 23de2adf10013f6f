"""A reading for differential privacy: what a row means depends on no other row, and no value stops it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from prftps.core.encoding import Floats
from prftps.errors import DataError
from prftps.schema import fold
from prftps.tables.cells import Batch
from prftps.tables.order import Order
from prftps.tables.reader import Collector, Table, name_of, read_into
from prftps.tables.rules import Column, Rules
from prftps.tables.summary_rows import is_bare_word

_ISO = "%Y-%m-%d"


def read_row_by_row(source: Path | Any, columns: Sequence[Column], rules: Rules) -> Table:
    """Other rows may not show that a row is a total or has a name, or which way round a date is written."""
    if rules.data.header and not rules.data.delimiter:
        raise DataError(
            "under differential privacy, no row may decide how the others are cut: beside header in the "
            "site file's [data], set delimiter"
        )
    data = structs.replace(rules.data, row_names=bool(rules.data.row_names))
    dates = {
        column.name: structs.replace(own, date=own.date or _ISO)
        for column in columns
        if column.is_date and (own := rules.of(column.name))
    }
    others = {name: each for name, each in rules.columns.items() if fold(name) not in map(fold, dates)}
    order = _RowByRow(name_of(source), columns, Rules(data, others | dates))
    return read_into(_Lenient(order), source, order)


class _RowByRow(Order):
    title_rows = 1  # or a job could name a person as a column, and see whether the run goes on
    note_rows = 0  # or one more row would turn the notes above it into rows
    _has_refused = False

    def refuse_column(self, name: str, reason: str) -> None:
        super().refuse_column(
            name,
            f"{reason}. Under differential privacy, the header is the first line: to pass a title, set "
            "header and skip_rows",
        )

    def refuse_row(self, reason: str) -> None:
        if not self._has_refused:
            self._has_refused = True
            self.warn(f"{reason}. Under differential privacy, all such rows are left out")


class _Lenient(Collector):
    def __init__(self, order: Order) -> None:
        super().__init__(order)
        self._faulty: set[int] = set()

    def _refuse(self, reason: str) -> None:
        self._order.warn(f"{reason}. Under differential privacy, the run goes on")

    def _read(self, batch: Batch, at: int) -> Floats:
        values = super()._read(batch, at)
        if (bad := np.isinf(values)).any() and at not in self._faulty:
            self._faulty.add(at)
            self._refuse(f"{self._fault(batch, int(bad.argmax()), at)}. All such values count as missing")
        return np.where(bad, np.nan, values)

    def _totals(self, columns: list[Floats]) -> list[int]:
        """Only those that say so themselves, in one word: "Total knee" is a person."""
        totals = [row for row, word in self._words.items() if is_bare_word(word)]
        if kept := sorted(set(super()._totals(columns)) - set(totals)):
            self._refuse(
                f"{self._places[kept[0]]} looks like a summary, but was kept: remove it from the file"
            )
        return totals
