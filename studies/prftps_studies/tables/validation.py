"""A reading that goes on past each fault, so that a site can mend them all at once."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from prftps.errors import DataError
from prftps_studies.tables.cells import Batch, Coded, cell_at
from prftps_studies.tables.faults import FaultHandler
from prftps_studies.tables.reader import Table, collect, empty_table
from prftps_studies.tables.request import HeaderError, ReadRequest
from prftps_studies.tables.rules import Column, ColumnError, Rules

T = TypeVar("T")


@dataclass(frozen=True)
class ValidationProblem:
    column: str | None
    reason: str  # with the first place, and no cell's value
    values: Counter[str] = field(default_factory=Counter)  # private, each with its rows


class _ProblemCollector(FaultHandler):
    """Lists each fault, and lets the reading go on."""

    def __init__(self, misfits: list[ValidationProblem]) -> None:
        self._misfits, self._by_cause = misfits, dict[tuple[int, str], ValidationProblem]()

    def in_table(self, reason: str) -> None:
        self._misfits.append(ValidationProblem(None, reason))

    def in_column(self, name: str, reason: str) -> None:
        self._misfits.append(ValidationProblem(name, reason))

    def in_values(
        self, request: ReadRequest, batch: Batch, at: int, rows: NDArray[np.intp], rows_above: int
    ) -> None:
        reader, cells = request.readers[at], batch.columns[at]
        keys = (cells.places if isinstance(cells, Coded) else np.asarray(cells))[rows]
        _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
        for row, count in sorted(zip(rows[firsts].tolist(), counts.tolist(), strict=True)):
            if (cause := (at, reader.fault(cells, row))) not in self._by_cause:
                reason = request.fault_with_hints(batch, row, at, rows_above)
                self._by_cause[cause] = ValidationProblem(reader.column.name, reason)
                self._misfits.append(self._by_cause[cause])
            self._by_cause[cause].values[spelt(cell_at(cells, row))] += count


def read_thoroughly(
    read: Callable[[ReadRequest, FaultHandler], T],
    path: Path,
    columns: Sequence[Column],
    rules: Rules,
    misfits: list[ValidationProblem],
) -> T | None:
    """Starts again without any column that cannot be read at all. None if no column is left."""
    while columns:
        known = len(misfits)
        try:
            request = ReadRequest(path, columns, rules)
            return read(request, _ProblemCollector(misfits))
        except HeaderError as error:
            errors = (each for each in request.locate(error.header) if isinstance(each, HeaderError))
            misfits += (ValidationProblem(each.name, str(each)) for each in errors)
        except ColumnError as error:
            misfits[known:] = [ValidationProblem(error.name, str(error))]
        refused = {misfit.column for misfit in misfits[known:]}
        columns = [column for column in columns if column.name not in refused]
    return None


def read_all(path: Path, columns: Sequence[Column], rules: Rules) -> tuple[Table, list[ValidationProblem]]:
    """A bad value reads as missing, and a column that cannot be read is left out."""
    misfits: list[ValidationProblem] = []
    try:
        return read_thoroughly(collect, path, columns, rules, misfits) or empty_table([]), misfits
    except DataError as error:  # nothing beyond it can be trusted
        return empty_table([]), [*misfits, ValidationProblem(None, str(error))]


def spelt(cell: object) -> str:
    """A format may hold the code 2 as 2.0."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
