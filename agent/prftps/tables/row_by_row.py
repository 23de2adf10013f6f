"""A reading for differential privacy: what a row means depends on no other row, and no value stops it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from prftps.errors import DataError
from prftps.schema import fold
from prftps.tables.cells import Batch
from prftps.tables.order import Order
from prftps.tables.reader import Table, collect
from prftps.tables.rules import Column, Rules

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
    return collect(_RowByRow(source, columns, Rules(data, others | dates)))


class _RowByRow(Order):
    is_row_by_row = True
    title_rows = 1  # or a job could name a person as a column, and see whether the run goes on
    note_rows = 0  # or one more row would turn the notes above it into rows

    def __init__(self, source: Path | Any, columns: Sequence[Column], rules: Rules) -> None:
        super().__init__(source, columns, rules)
        self._has_bad_rows, self._bad_columns = False, set[int]()

    def refuse(self, reason: str) -> None:
        self.warn(f"{reason}. Under differential privacy, the run goes on")

    def refuse_column(self, name: str, reason: str) -> None:
        super().refuse_column(
            name,
            f"{reason}. Under differential privacy, the header is the first line: to pass a title, set "
            "header and skip_rows",
        )

    def refuse_row(self, reason: str) -> None:
        if not self._has_bad_rows:
            self._has_bad_rows = True
            self.warn(f"{reason}. Under differential privacy, all such rows are left out")

    def refuse_values(self, batch: Batch, at: int, rows: NDArray[np.intp], rows_above: int) -> None:
        if at not in self._bad_columns:
            self._bad_columns.add(at)
            self.refuse(f"{self.fault(batch, int(rows[0]), at)}. All such values count as missing")
