"""A reading for differential privacy: what a row means depends on no other row, and no value stops it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from prftps.core.encoding import Floats
from prftps.schema import fold
from prftps.tables.cells import Batch
from prftps.tables.order import Order
from prftps.tables.reader import Collector, Table, read_table
from prftps.tables.rules import Column, Rules

_ISO = "%Y-%m-%d"


def read_row_by_row(source: Path | Any, columns: Sequence[Column], rules: Rules) -> Table:
    """Other rows may not show that a row is a total, or which way round a date is written."""
    dates = {
        column.name: structs.replace(own, date=own.date or _ISO)
        for column in columns
        if column.is_date and (own := rules.of(column.name))
    }
    others = {name: each for name, each in rules.columns.items() if fold(name) not in map(fold, dates)}
    return read_table(source, columns, replace(rules, columns=others | dates), _Lenient)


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
        """Only those that say so themselves."""
        if kept := sorted(set(super()._totals(columns)) - self._words.keys()):
            self._refuse(
                f"{self._places[kept[0]]} looks like a summary, but was kept: remove it from the file"
            )
        return sorted(self._words)
