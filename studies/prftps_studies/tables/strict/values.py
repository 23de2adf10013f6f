"""What one cell means, from that cell, the site file and the job alone.

One row can make a writer store a whole column as integers, floats or text, or add a time to each date.
So a cell is known by what it stands for: 1, 1.0, "1.0" and True are one and the same.
"""

import math
import re
import struct
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from typing import Generic, NamedTuple, TypeVar

from prftps.schema import spelling
from prftps_studies.tables.cells import is_missing_date
from prftps_studies.tables.date_patterns import EITHER_ORDER, ISO, ORIGINS
from prftps_studies.tables.dates import Dates
from prftps_studies.tables.numbers import MAYBE_THOUSANDS, CellError, Numbers, mark_in, value_of
from prftps_studies.tables.rules import Column, Rules, Value, key_of

T = TypeVar("T")
Cell = str | float | date | None
_Key = tuple[str, object]

_MISSING_TEXTS = ("nan", "NaN", "NaT", "<NA>")  # what a missing value becomes when its column turns to text
_SINGLE, _LARGEST_SINGLE = struct.Struct("f"), 3.4e38
_SINGLE_DIGITS = (6, 7)  # single precision keeps any six digits, and nearly any seven
_DATA = "the site file's [data]"
_MARKS = f"set decimal and thousands in {_DATA}"


class Style(NamedTuple):
    """What a format says of its numbers, before any row is seen."""

    decimal: str | None  # its usual mark, if it has one
    has_column_types: bool = False  # so a text may be a number that its writer spelt, with a point


class _Names(Generic[T]):
    """Finds an entry by the first of a cell's keys that names exactly one."""

    def __init__(self, entries: Iterable[tuple[list[_Key], T]]) -> None:
        keyed = [(key, found) for keys, found in entries for key in set(keys)]
        counts = Counter(key for key, _ in keyed)
        self._entries = {key: found for key, found in keyed if counts[key] == 1}

    def get(self, keys: list[_Key]) -> T | None:
        return next((self._entries[key] for key in keys if key in self._entries), None)


class Meaning:
    """The function from a cell to its value, for one column. No call leaves a trace in the next."""

    def __init__(self, column: Column, rules: Rules, style: Style) -> None:
        self._column, self._own, self._style = column, rules.of(column.name), style
        self._table = f"the site file's {key_of(column.name)}"
        self._numbers = Numbers(rules.data)
        self._stated = self._numbers.sure_mark
        self._iso, self._dates = (
            Dates(each, key_of(column.name), (), self._numbers) for each in (None, self._own.date)
        )
        self._spells_numbers = style.has_column_types and rules.data.thousands == "."
        missing = [*rules.data.missing, *self._own.missing]
        self._missing = {key for code in missing for key in self._keys_of_name(code)}
        self._recode = _Names((self._keys_of_name(old), new) for old, new in self._own.recode.items())
        self._levels = _Names((self._keys_of_name(level), at) for at, level in enumerate(column.levels))
        self._has_names = bool(missing or self._own.recode or column.levels)

    def value(self, cell: Cell) -> float:
        """Return a cell's value, or NaN if missing.

        Raise CellError for a cell with no meaning, or with two.
        """
        cell = self._plain(cell)
        keys = self._keys(cell) if self._has_names else []
        if not self._missing.isdisjoint(keys):
            return math.nan
        if keys and (new := self._recode.get(keys)) is not None:
            # The site file writes numbers in its own way, which says nothing of the data's.
            number = None if self._column.levels else value_of(str(new))
            cell, keys = str(new) if number is None else number, self._keys_of_name(new)
        if self._column.levels and (level := self._levels.get(keys)) is not None:
            return level
        if isinstance(cell, str) and is_missing_date(cell):
            return math.nan
        if self._column.levels:
            raise CellError(
                f"the value is not exactly one of the job's levels ({', '.join(self._column.levels)}): "
                f"use recode or missing in {self._table}, or have it declared in the job's [task.levels]"
            )
        return self._day(cell) if self._column.is_date else self._amount(cell)

    def _plain(self, cell: Cell) -> str | float | date:
        if isinstance(cell, str):
            return "" if (text := cell.strip()) in _MISSING_TEXTS else text
        if cell is None or cell != cell:
            return ""
        if isinstance(cell, float) and (self._spells_numbers or math.isinf(cell)):
            return repr(_as_typed(cell))
        return cell

    def _number(self, cell: str | float | date) -> float | None:
        """Return the number that a cell stands for, or None."""
        if not isinstance(cell, str):
            return None if isinstance(cell, date) else _as_typed(cell)
        text = cell.replace("\N{MINUS SIGN}", "-")
        bare = self._numbers.ungrouped(text)
        if (number := value_of(bare)) is None or math.isinf(number):
            return None
        if self._spells_numbers and bare != text and value_of(text) is not None:
            raise CellError(f"a point here could mark decimals or thousands: remove thousands from {_DATA}")
        if (mark := mark_in(bare)) and not (mark == "." and self._style.has_column_types):
            # One missing value turns a column's 1 into 1.0, which must read alike whatever the site's mark.
            if self._stated not in (None, mark) and number % 1:
                raise CellError(
                    f"a {mark!r} here is neither the decimal mark nor between thousands: {_MARKS}"
                )
            if mark != (self._stated or self._style.decimal) and MAYBE_THOUSANDS.fullmatch(bare):
                raise CellError(f"a {mark!r} here could mark decimals or thousands: {_MARKS}")
        return _as_typed(number)

    def _amount(self, cell: str | float | date) -> float:
        if (number := self._number(cell)) is None:
            if self._column.may_be_date:  # and then the order of day and month does not matter
                with suppress(CellError):
                    return self._unless_missing(self._dates.read(cell, None))
            raise CellError(
                f"not a plain number: use missing or recode in {self._table}, or thousands in its [data]"
            )
        if self._own.range and not self._own.range[0] <= number <= self._own.range[1]:
            raise CellError(f"the value is outside the range in {self._table}")
        return number

    def _day(self, cell: str | float | date) -> float:
        if isinstance(cell, str) and not self._own.date and EITHER_ORDER.fullmatch(cell):
            raise CellError(
                "a private study does not guess whether the day or the month comes first: use ISO dates, "
                f'or set date = "%d/%m/%Y" or "%m/%d/%Y" in {self._table}'
            )
        # As a number, 01022020 would lose its first digit.
        is_padded = isinstance(cell, str) and re.fullmatch("0[0-9]+", cell) and self._own.date not in ORIGINS
        number = None if is_padded else self._number(cell)
        return self._unless_missing(self._dates.read(cell if number is None else number, None))

    def _unless_missing(self, day: float) -> float:
        return math.nan if ("day", day) in self._missing else day

    def _keys(self, cell: str | float | date) -> list[_Key]:
        """Return the keys by which a cell can match a name.

        A number or an ISO date has no spelling, since another row may have chosen that.
        """
        with suppress(CellError):
            if (number := self._number(cell)) is not None:
                return [("number", number)]
            if isinstance(cell, date) or ISO.fullmatch(str(cell)):
                return [("day", self._iso.read(cell, None))]
        text = spelling(str(cell))
        return [("spelt", text), ("folded", text.casefold())]

    def _keys_of_name(self, name: Value) -> list[_Key]:
        """Return the keys of a level, a missing-value code, or either side of a recoding."""
        text = spelling(str(name))
        keys = self._keys(text if isinstance(name, str) else float(name))
        if keys[0][0] == "spelt" and (number := value_of(text)) is not None:
            keys.append(("number", _as_typed(number)))
        elif keys[0][0] == "spelt" and (self._own.date or not EITHER_ORDER.fullmatch(text)):
            with suppress(CellError):
                keys.append(("day", self._dates.read(text, None)))
        return keys


def _as_typed(number: float) -> float:
    """Return the short decimal that a single-precision value stands for, even once its column is widened."""
    if abs(number) < _LARGEST_SINGLE and number % 1 and _single(number) == number:
        for digits in _SINGLE_DIGITS:
            if _single(short := float(f"{number:.{digits}g}")) == number:
                return short
    return number + 0.0  # which has no negative zero, as a column of integers has none


def _single(number: float) -> float:
    return float(_SINGLE.unpack(_SINGLE.pack(number))[0])
