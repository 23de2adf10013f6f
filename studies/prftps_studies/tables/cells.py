"""What a cell means, whatever format it came from."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from prftps.core.encoding import Floats
from prftps.schema import spelling
from prftps_studies.tables.dates import DAY_SECONDS, END_DAY, FIRST_DAY, Dates, Days, Moment, as_text
from prftps_studies.tables.numbers import CellError, Numbers, mark_in, value_of
from prftps_studies.tables.rules import Column, ColumnError, Rules, Value, key_of

T = TypeVar("T")

# R, pandas and C; then SQL dumps; then Excel and SPSS. Stata and SAS write a point, or one and a letter.
MISSING = (
    *("", "NA", "N/A", "NaN", "-NaN", "+NaN", "NaN(ind)", "-NaN(ind)", "<NA>", "None", "?"),
    *("NULL", "\\N", "(null)", "<null>", "[NULL]"),
    *("#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"),
)
_MISSING = re.compile("|".join([*map(re.escape, MISSING), r"\.[a-z_]?"]), re.IGNORECASE)
BAD = math.inf  # stands for a cell that cannot be read; no readable one is infinite
_EXACT, _FOLDED, _VALUE = range(3)  # the ways in which a text can match
_REMEMBERED = 1 << 16  # distinct cells of a column
_WHOLE = 1 << 53  # from here on, whole numbers share a float
_SHORTENED = re.compile(r"[0-9][.,][0-9]+[eE]\+[0-9]{2}")  # as a spreadsheet saves a long number
_AS_FLOAT = re.compile(r"(-?[0-9]+)[.,]00?")  # with three zeros, the mark could part thousands


def is_missing_text(text: str) -> bool:
    return _MISSING.fullmatch(text.strip()) is not None


def is_missing_date(text: str) -> bool:
    return is_missing_text(text) or text.strip() == "NaT"  # as pandas writes it


class Coded(NamedTuple):
    """Each cell as its place among the distinct ones, so that each of those is read once."""

    distinct: Sequence[object]
    places: NDArray[np.integer]
    seconds: Floats | None = None  # times of day, if they were cut off so that the dates repeat

    @classmethod
    def of(cls, cells: Iterable[object]) -> "Coded":
        seen: dict[object, int] = {}
        places = np.array([seen.setdefault(cell, len(seen)) for cell in cells], int)
        return cls(list(seen), places)

    def first_row_of(self, cell: object) -> int:
        return int(np.argmax(self.places == self.distinct.index(cell)))


Cells = Floats | Coded  # among floats, NaN is a missing value


def cell_at(cells: Cells, row: int) -> object:
    return cells.distinct[cells.places[row]] if isinstance(cells, Coded) else cells[row]


class Batch(NamedTuple):
    columns: list[Cells]  # the wanted ones, in order
    place: str  # to which a line's number is added, in a message
    lines: Sequence[int] | NDArray[np.intp]
    totals: Mapping[int, str]  # the rows that begin with a word such as "Total", and that word
    label: Callable[[int], object]  # a row's first cell

    def where(self, row: int, reader: "ColumnReader | None" = None) -> str:
        return f"{self.place} {self.lines[row]}" + (f", column {reader.column.name!r}" if reader else "")


class Lookup(Generic[T]):
    """Finds a text by its spelling, or else in any case or by its value, if that leaves no choice."""

    def __init__(self, entries: Iterable[tuple[Value, T]], numbers: Numbers) -> None:
        self._numbers = numbers
        keyed = [(key, found) for name, found in entries for key in _keys(str(name))]
        counts = Counter(key for key, _ in keyed)
        self._entries = {key: found for key, found in keyed if key[0] == _EXACT or counts[key] == 1}

    def get(self, cell: object) -> T | None:
        if not self._entries:
            return None
        if isinstance(cell, str):
            keys = _keys(cell)[:2] + _keys(self._numbers.ungrouped(cell.strip()))[2:]
        elif isinstance(cell, int | float):
            keys = [(_EXACT, _digits(cell)), (_VALUE, float(cell)), (_VALUE, _as_typed(cell))]
        else:
            keys = _keys(str(cell))
        return next((self._entries[key] for key in keys if key in self._entries), None)


def _digits(number: float) -> str:
    return f"{number:d}" if isinstance(number, int) else f"{number:.17g}"


def _keys(text: str) -> list[tuple[int, object]]:
    exact = spelling(text)
    value = value_of(exact)
    return [(_EXACT, exact), (_FOLDED, exact.casefold()), *([] if value is None else [(_VALUE, value)])]


def _as_typed(number: float) -> float:
    """Return the short decimal that a single-precision number stands for.

    A single-precision file holds the level 0.1 as 0.10000000149.
    """
    with np.errstate(over="ignore"):
        single = np.float32(number)
    return float(str(single)) if float(single) == number else number


class ColumnReader:
    def __init__(self, column: Column, rules: Rules, numbers: Numbers) -> None:
        self.column, self.rules, self._numbers = column, rules.of(column.name), numbers
        self._outside = 0  # values outside the site's range
        missing = [*rules.data.missing, *self.rules.missing]
        self._missing = [Lookup([(code, True)], numbers) for code in missing]
        self._missing_numbers = [value for code in missing if (value := value_of(str(code))) is not None]
        self._recode = Lookup(self.rules.recode.items(), numbers)
        self._levels = Lookup(((level, at) for at, level in enumerate(column.levels)), numbers)
        self._identifiers: dict[str, int] = {}
        self._known: dict[object, float] = {}
        table = key_of(column.name)
        self.dates = Dates(self.rules.date, table, missing, numbers) if column.is_date else None
        takes_dates = column.may_be_date and not column.levels
        self._any_dates = Dates(self.rules.date, table, missing, numbers) if takes_dates else None
        # The first cell to show each order of day and month, or else each decimal mark.
        self.first_cells: dict[str, object] = self.dates.orders if self.dates else {}
        # Whether no rule names a date, and so needs to see a cell whole.
        self.may_cut_times = bool(self.dates) and not (self.rules.recode or any(map(_may_be_date, missing)))
        if self.dates and self.rules.range:
            raise ColumnError(
                f"the job reads {column.name} as dates, and range is for numbers: remove it from the site "
                f"file's {table}, and list any placeholders in missing",
                column.name,
            )

    @property
    def reads_numbers_as_is(self) -> bool:
        """Return whether a cell that is a number stands for itself."""
        return not (self.column.levels or self.rules.recode or self.column.is_identifier or self.dates)

    def knows(self, cell: object) -> bool:
        return self._levels.get(cell) is not None or self._recode.get(cell) is not None

    def recoded(self, cell: object) -> object:
        return cell if (found := self._recode.get(cell)) is None else found

    def is_missing_code(self, cell: object) -> bool:
        return any(code.get(cell) for code in self._missing)

    def warnings(self) -> Iterator[str]:
        """Yield the column's warnings, once all of it is read."""
        name, table = self.column.name, key_of(self.column.name)
        if len({each.lstrip("0").casefold() for each in self._identifiers}) < len(self._identifiers):
            yield (
                f"{name} has IDs that differ only in case or leading zeros, and count as different groups. "
                f"If they are the same, use recode in the site file's {table}"
            )
        if self._outside and self.rules.outside == "missing":
            yield f"values outside the range in {table} count as missing: {self._outside:,}"

    def read(self, cells: Cells) -> Floats:
        """Return the cells' values, with NaN for a missing one, and BAD for one that `fault` can explain."""
        if self.dates and isinstance(cells, Days):
            return self.dates.read_stored(self._recoded(cells))
        if isinstance(cells, Coded) or not self.reads_numbers_as_is:
            distinct, places, seconds = cells if isinstance(cells, Coded) else _coded(cells)
            values: Floats = np.array([self._remembered(cell) for cell in distinct], float)[places]
            if seconds is not None:
                values = np.where(seconds > 0, (values * DAY_SECONDS + seconds) / DAY_SECONDS, values)
        else:
            values = cells
            if self._missing_numbers:
                values = np.where(np.isin(values, self._missing_numbers), np.nan, values)
        if self.column.levels:
            return values
        if self.rules.range:
            outside = np.isfinite(values) & ((values < self.rules.range[0]) | (values > self.rules.range[1]))
            self._outside += int(outside.sum())
            values = np.where(outside, BAD if self.rules.outside == "refuse" else np.nan, values)
        if (self.column.lowest, self.column.highest) != (-math.inf, math.inf):
            values = np.where((values < self.column.lowest) | (values > self.column.highest), BAD, values)
        return values

    def _recoded(self, cells: Days) -> Days:
        """Apply the site's recoding to stored dates, which it names in ISO format."""
        if not self.rules.recode:
            return cells
        distinct, places = np.unique(cells, return_inverse=True)
        texts = (as_text(day) if FIRST_DAY <= day < END_DAY else "" for day in distinct.tolist())
        for at, text in enumerate(texts):
            if text and self._recode.get(text) is not None:
                distinct[at] = self._remembered(text)
        return distinct[places].view(Days)

    def fault(self, cells: Cells, row: int) -> str:
        if self.dates and isinstance(cells, Days):
            return self.dates.out_of_range
        try:
            value = self._meaning(cell_at(cells, row))
        except CellError as error:
            return str(error)
        if self.rules.range and not self.rules.range[0] <= value <= self.rules.range[1]:
            return (
                f"the value is outside the range in the site file's {key_of(self.column.name)}: list it in "
                'missing there, widen the range, or set outside = "missing"'
            )
        return self.column.range_hint

    def _remembered(self, cell: object) -> float:
        if (value := self._known.get(cell)) is None:
            value = BAD
            with suppress(CellError):
                value = self._meaning(cell)
            if len(self._known) < _REMEMBERED:
                self._known[cell] = value
        return value

    def _meaning(self, cell: object) -> float:
        if isinstance(cell, CellError):  # the format knows that the cell has no value to give
            raise CellError(str(cell))
        if cell is None or cell != cell or self.is_missing_code(cell):
            return math.nan
        written = cell
        if (recoded := self._recode.get(cell)) is not None:
            # The site file writes numbers in its own way, which says nothing of the data's.
            by_value = None if self.column.levels else value_of(str(recoded))
            cell = recoded if by_value is None else by_value
        if self.dates:
            is_missing = isinstance(cell, str) and not cell[:1].isdigit() and is_missing_date(cell)
            return math.nan if is_missing else self.dates.read(cell, written)
        if self.column.levels:
            found: float | None = self._levels.get(cell)
        elif self.column.is_identifier:
            found = self._number_of(cell)
        elif isinstance(cell, str):
            found = self._numbers.read(cell)
            if found is not None and (mark := mark_in(cell)):
                self.first_cells.setdefault(mark, cell)
        else:
            found = float(cell) if isinstance(cell, int | float) and math.isfinite(cell) else None
        if found is not None:
            return found
        if isinstance(cell, str) and is_missing_text(cell):
            return math.nan
        if self._any_dates:
            stored = str(cell) if isinstance(cell, Moment) else cell
            if isinstance(stored, str) and is_missing_date(stored):
                return math.nan
            with suppress(CellError):
                days = np.array([self._any_dates.read(stored, None)]).view(Days)
                return float(self._any_dates.read_stored(days)[0])
        raise CellError(self._why_not(cell))

    def _number_of(self, identifier: object) -> int | None:
        name = _digits(identifier) if isinstance(identifier, float) else spelling(str(identifier))
        if abs(identifier) >= _WHOLE if isinstance(identifier, float) else _SHORTENED.fullmatch(name):
            raise CellError(
                "the ID is stored as a number too long to keep its last digits, so groups may have merged: "
                "export the column as text, from a source that still has them"
            )
        if whole := _AS_FLOAT.fullmatch(name):
            name = whole[1]
        if _MISSING.fullmatch(name):
            return None
        return self._identifiers.setdefault(name, len(self._identifiers))

    def _why_not(self, cell: object) -> str:
        table = f"the site file's {key_of(self.column.name)}"
        if self.column.levels:
            return (
                f"the value is not one of the job's levels ({', '.join(self.column.levels)}): "
                f"use recode or missing in {table}, or have it declared in the job's [task.levels]"
            )
        if not isinstance(cell, str | int | float):
            return "a date or time, or something else that is not a plain number: the job needs a number here"
        return (
            f"not a plain number: use missing or recode in {table}, or thousands in its [data]. "
            "A model needs a column of categories declared in the job's levels"
        )


def _may_be_date(code: Value) -> bool:
    return value_of(str(code)) is None and any(map(str.isdigit, str(code)))


def _coded(numbers: Floats) -> Coded:
    distinct, places = np.unique(numbers, return_inverse=True)
    return Coded(distinct.tolist(), places)
