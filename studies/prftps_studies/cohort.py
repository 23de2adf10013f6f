"""The rows of a site that a task or an analysis uses."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from prftps.core.encoding import Floats
from prftps.errors import DataError
from prftps.schema import Levels
from prftps_studies.formulas.evaluation import evaluate
from prftps_studies.formulas.terms import Expression
from prftps_studies.result_types import Way
from prftps_studies.tables.column_buffer import empty_column
from prftps_studies.tables.reader import Table
from prftps_studies.tables.rules import Column

Fault = tuple[NDArray[np.bool_], str]  # the rows that cannot be used, and why

ZERO_OR_ONE = "use recode in the site file, or have its two levels declared in the job"


@dataclass(frozen=True)
class Cohort:
    columns: dict[str, Floats]  # a categorical one holds its levels' positions
    rows: int
    dropped: int = 0

    @classmethod
    def of(
        cls, table: Table, needs: Iterable[Column], faults: Callable[["Cohort"], Iterable[Fault]]
    ) -> "Cohort":
        """Keep a table's complete rows. It empties the table, whose columns are too large to hold twice."""
        usable = np.ones(table.rows, bool)
        for need in needs:
            for way in ways_to_lack(need):
                usable &= ~lacking(way, table.columns[need.name])
        columns = {name: table.columns.pop(name) for name in list(table.columns)}
        numbers = keep_rows(columns, usable)
        cohort = Cohort(columns, numbers.size, table.rows - numbers.size)
        check_rows(table.source, numbers, faults(cohort))
        return cohort

    def summed(self, names: Iterable[str]) -> Iterator[tuple[str, Floats]]:
        """Yield each of these columns, on each set of rows that is summed over."""
        return ((name, self.columns[name]) for name in names)

    def present(self) -> Iterator[tuple[str, Floats]]:
        """Yield each column in turn, without its missing values."""
        return ((name, values[~np.isnan(values)]) for name, values in self.columns.items())

    def evaluate(self, expression: Expression) -> Floats:
        return evaluate(expression, self.columns)


def ways_to_lack(need: Column) -> tuple[Way, ...]:
    """List what makes a row unusable.

    A row with no weight, exposure or trials counts for nothing. A negative amount is a fault.
    """
    return ("missing", "zero") if need.is_amount else ("missing",)


def lacking(way: str, values: Floats) -> NDArray[np.bool_]:
    found: NDArray[np.bool_] = values == 0 if way == "zero" else np.isnan(values)
    return found


def keep_rows(columns: dict[str, Floats], chosen: NDArray[np.bool_]) -> NDArray[np.intp]:
    """Keep the chosen rows, and return their numbers. One column is copied at a time, to save memory."""
    kept = np.flatnonzero(chosen)
    if kept.size == chosen.size:
        return kept
    for name, values in columns.items():
        columns[name] = values.take(kept, out=empty_column(kept.size), mode="clip")  # which spares a copy
    return kept


def check_rows(source: str, numbers: NDArray[np.intp], faults: Iterable[Fault]) -> None:
    for wrong, reason in faults:
        if wrong.any():
            raise DataError(
                f"{source}, row {numbers[wrong.argmax()] + 1} of the data: {reason}. "
                "Use missing or recode in the site file, or have the job changed"
            )


def not_negative(name: str, what: str) -> Column:
    return Column(name, (), 0, math.inf, f"{what} cannot be negative")


def columns_to_read(names: Sequence[str], needs: Iterable[Column], levels: Levels) -> list[Column]:
    """Return one column for each name, with what all its uses allow.

    The reader checks that, since it knows the line.
    """
    columns = {
        name: Column(name, tuple(levels.get(name, ())), is_identifier=True, may_be_date=True)
        for name in names
    }
    for need in needs:
        column = columns[need.name]
        if need.lowest > column.lowest or need.highest < column.highest:
            lowest, highest = max(need.lowest, column.lowest), min(need.highest, column.highest)
            column = replace(column, lowest=lowest, highest=highest, range_hint=need.range_hint)
        columns[need.name] = replace(
            column,
            is_identifier=column.is_identifier and need.is_identifier,
            is_date=column.is_date or need.is_date,
            may_be_date=column.may_be_date and need.may_be_date,
        )
    return list(columns.values())


def lost_rows(table: Table) -> Iterator[str]:
    missing = {name: np.isnan(values) for name, values in table.columns.items()}
    counts = {name: int(is_missing.sum()) for name, is_missing in missing.items()}
    if 2 * sum(counts.values()) > table.rows:
        lost = int(np.logical_or.reduce(list(missing.values())).sum())
        if 2 * lost > table.rows:
            worst = max(counts, key=counts.__getitem__)
            yield (
                f"this site loses most of its rows, {lost:,} of {table.rows:,}: {worst} is missing in "
                f"{counts[worst]:,}"
            )
