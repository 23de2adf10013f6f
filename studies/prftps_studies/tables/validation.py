"""A reading that goes on past each fault, so that a site can fix them all at once."""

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

    def __init__(self, problems: list[ValidationProblem]) -> None:
        self._problems, self._by_cause = problems, dict[tuple[int, str], ValidationProblem]()

    def in_table(self, reason: str) -> None:
        self._problems.append(ValidationProblem(None, reason))

    def in_column(self, name: str, reason: str) -> None:
        self._problems.append(ValidationProblem(name, reason))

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
                self._problems.append(self._by_cause[cause])
            self._by_cause[cause].values[cell_text(cell_at(cells, row))] += count


def read_thoroughly(
    read: Callable[[ReadRequest, FaultHandler], T],
    path: Path,
    columns: Sequence[Column],
    rules: Rules,
    problems: list[ValidationProblem],
) -> T | None:
    """Call `read`, and again without any column that cannot be read at all. Return None if none is left."""
    while columns:
        known = len(problems)
        try:
            request = ReadRequest(path, columns, rules)
            return read(request, _ProblemCollector(problems))
        except HeaderError as error:
            errors = (each for each in request.locate(error.header) if isinstance(each, HeaderError))
            problems += (ValidationProblem(each.name, str(each)) for each in errors)
        except ColumnError as error:
            problems[known:] = [ValidationProblem(error.name, str(error))]
        refused = {problem.column for problem in problems[known:]}
        columns = [column for column in columns if column.name not in refused]
    return None


def read_all(path: Path, columns: Sequence[Column], rules: Rules) -> tuple[Table, list[ValidationProblem]]:
    """Read a table and list all its faults. A bad value is missing, and an unreadable column is left out."""
    problems: list[ValidationProblem] = []
    try:
        return read_thoroughly(collect, path, columns, rules, problems) or empty_table([]), problems
    except DataError as error:  # nothing beyond it can be trusted
        return empty_table([]), [*problems, ValidationProblem(None, str(error))]


def cell_text(cell: object) -> str:
    """Return a cell as text, with the code 2 as "2" even if its format holds it as 2.0."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
