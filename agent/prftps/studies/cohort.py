"""The rows of a site that a task uses. A study's analyses share them, or their differences would show."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from prftps.core.encoding import Floats
from prftps.errors import DataError
from prftps.schema import Levels
from prftps.studies.formulas.terms import Expression, Operation
from prftps.tables.reader import Table
from prftps.tables.rules import Column

Fault = tuple[NDArray[np.bool_], str]  # the rows that cannot be used, and why

ZERO_OR_ONE = "use recode in the site file, or have its two levels declared in the job"
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_FUNCTIONS = _ARITHMETIC | {"log": np.log, "sqrt": np.sqrt}


@dataclass(frozen=True)
class Cohort:
    columns: dict[str, Floats]  # a categorical one holds its levels' positions
    rows: int
    dropped: int = 0

    @classmethod
    def of(
        cls, table: Table, needs: Iterable[Column], faults: Callable[["Cohort"], Iterable[Fault]]
    ) -> "Cohort":
        """The complete rows. It empties the table, whose columns are too large to hold twice."""
        usable = np.ones(table.rows, bool)
        for need in needs:
            values = table.columns[need.name]
            usable &= values > 0 if need.is_amount else ~np.isnan(values)
        columns, kept = (
            {name: table.columns.pop(name) for name in list(table.columns)},
            np.flatnonzero(usable),
        )
        if kept.size < table.rows:
            for name, values in columns.items():
                values[: kept.size] = values.take(kept, mode="clip")  # the mode that spares a check
                columns[name] = values[: kept.size]
        cohort = cls(columns, kept.size, table.rows - kept.size)
        for wrong, reason in faults(cohort):
            if wrong.any():
                raise DataError(
                    f"{table.source}, row {kept[wrong.argmax()] + 1} of the data: {reason}. "
                    "Use missing or recode in the site file, or have the job changed"
                )
        return cohort

    def present(self) -> Iterator[tuple[str, Floats]]:
        """Each column in turn, without its gaps."""
        return ((name, values[~np.isnan(values)]) for name, values in self.columns.items())

    @np.errstate(all="ignore")
    def evaluate(self, expression: Expression) -> Floats:
        if isinstance(expression, Operation):
            found: Floats = _FUNCTIONS[expression.name](*map(self.evaluate, expression.operands))
            return found
        return self.columns[expression] if isinstance(expression, str) else np.array(expression)


def not_negative(name: str, what: str) -> Column:
    return Column(name, (), 0, math.inf, f"{what} cannot be negative")


def columns_to_read(names: Sequence[str], needs: Iterable[Column], levels: Levels) -> list[Column]:
    """One for each name, with what all its uses allow. The reader checks that, since it knows the line."""
    columns = {name: Column(name, tuple(levels.get(name, ())), is_identifier=True) for name in names}
    for need in needs:
        column = columns[need.name]
        if need.lowest > column.lowest or need.highest < column.highest:
            lowest, highest = max(need.lowest, column.lowest), min(need.highest, column.highest)
            column = replace(column, lowest=lowest, highest=highest, range_hint=need.range_hint)
        columns[need.name] = replace(column, is_identifier=column.is_identifier and need.is_identifier)
    return list(columns.values())
