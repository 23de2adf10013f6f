"""Dates, as days since 1970-01-01. A column has one format, which the site states or its cells show."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np

from prftps.core.encoding import Floats
from prftps.errors import DataError
from prftps_studies.tables.date_patterns import (
    EITHER_ORDER,
    EPOCH,
    ISO,
    ORIGINS,
    SHORT_YEAR,
    SURE,
    pattern_of,
)
from prftps_studies.tables.numbers import CellError, Numbers, value_of

DAY_SECONDS = 86_400
FIRST_DAY, END_DAY = date.min.toordinal() - EPOCH, date.max.toordinal() + 1 - EPOCH
_MICRO = 10**6
_START = datetime.fromordinal(EPOCH)
_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTHS = {key: at for at, name in enumerate(_MONTH_NAMES, 1) for key in (name, name[:3])} | {"sept": 9}
_LAST_MONTH = 12
_PIVOT = 69  # as in POSIX and R, a two-digit year from here on is of the 1900s
_FIRST_SERIAL = 61  # Excel counts a 29 February 1900, which never was
_CLOCK = re.compile(
    r"([0-9]{2}|[0-9](?=:))(?::?([0-9]{2})(?::?([0-9]{2})(?:[.,]([0-9]+))?)?)?"
    r" ?(?:([ap])m)? ?(Z|UTC|GMT|([+-])([01][0-9])(?::?([0-5][0-9]))?)?",
    re.IGNORECASE,
)
_DAY_FIRST, _MONTH_FIRST, _EITHER = "day", "month", "either"
_ORDERS = '"%d/%m/%Y" or "%m/%d/%Y"'


class Days(np.ndarray[Any, np.dtype[np.float64]]):
    """Cells that their format holds as dates, and so are no bare numbers."""


def as_text(days: float) -> str:
    """Write a date in ISO format, to the second."""
    seconds = min(round(days * DAY_SECONDS), END_DAY * DAY_SECONDS - 1)
    return (_START + timedelta(seconds=seconds)).isoformat(" ").removesuffix(" 00:00:00")


@dataclass(frozen=True)
class Moment:
    """A stored date or time where the job wants none. It may be a level or an ID, but is no number."""

    text: str

    def __str__(self) -> str:
        return self.text


BEYOND_THE_CALENDAR = Moment("a date beyond the calendar")


class Dates:
    def __init__(
        self, date_format: str | None, table: str, missing: Iterable[object], numbers: Numbers
    ) -> None:
        self._format, self._numbers = date_format or "", numbers
        self._key = f"date in the site file's {table}"
        self._patterns: tuple[re.Pattern[str], ...] = SURE
        if date_format and date_format not in ORIGINS:
            # Beside a format with the year and then the day, a cell that looks like ISO may not be.
            self._patterns = (pattern_of(date_format), *(() if re.match("%Y.?%d", date_format) else (ISO,)))
        century = re.search("(19|20)%y", self._format)
        self._century = int(century[1]) * 100 if century else None
        self.orders: dict[str, object] = {}  # the first cell to show each order of day and month
        self.offsets: set[float] = set()  # from UTC, in seconds, of the times that have a zone
        self._has_sure = self._has_guessed_century = False
        self._missing = [day for code in missing if (day := self._code(code)) is not None]

    def _code(self, code: object) -> float | None:
        """Return the day that a missing-value code names, if any, so that it matches in any format."""
        if isinstance(code, str) and value_of(code) is None:
            with suppress(CellError):
                days, order = self._text(code.strip())
                return None if order == _EITHER else days
        return None

    def read(self, cell: object, written: object) -> float:
        """Return a cell's days since 1970. An ambiguous date is read day first, which `settle` puts right."""
        order: str | None = None
        if isinstance(cell, datetime):
            days = (self.local(cell) - _START) / timedelta(days=1)
        elif isinstance(cell, date):
            days = cell.toordinal() - EPOCH
        elif isinstance(cell, str):
            days, order = self._text(cell.strip())
        elif isinstance(cell, int | float):
            days = self._number(cell)
        else:
            raise CellError(
                "a time, a duration or something else that is not a date: the job needs a date here"
            )
        if not FIRST_DAY <= days < END_DAY:
            raise CellError(self.out_of_range)
        if order:
            self.orders.setdefault(order, written)
        elif order is None and days not in self._missing:
            self._has_sure = True
        return days

    def local(self, moment: datetime) -> datetime:
        """Return a time as its own clock shows it, so that it stays on its own day."""
        if (offset := moment.utcoffset()) is not None:
            self.offsets.add(offset.total_seconds())
        return moment.replace(tzinfo=None)

    @property
    def out_of_range(self) -> str:
        return f"no date of the years 1 to 9999: check {self._key}, or list the value in missing there"

    def read_stored(self, cells: Days) -> Floats:
        days = self._without_missing(np.asarray(cells))
        self._has_sure = self._has_sure or not np.isnan(days).all()
        return np.where((days < FIRST_DAY) | (days >= END_DAY), np.inf, days)

    def settle(self, days: Floats, places: Mapping[str, str], warnings: list[str]) -> Floats:
        """Fix the order of day and month for the whole column, given the place of each cell in `orders`."""
        if _DAY_FIRST in places and _MONTH_FIRST in places:
            first, second = (order for order in places if order != _EITHER)
            raise DataError(
                f"{places[second]}: the {second} comes first here, but the {first} at {places[first]}, and "
                f"a column has one order. Export it with ISO dates, since no {self._key} can fix that"
            )
        if places and self._has_sure:
            # A spreadsheet of another country converts the dates that it can, swapped, and leaves the rest.
            raise DataError(
                f"{next(iter(places.values()))}: the column has dates in several formats, as when a "
                f"spreadsheet has swapped day and month in some. If all are right, set {self._key} to the "
                f"format of this one, such as {_ORDERS}"
            )
        if list(places) == [_EITHER]:
            raise DataError(
                f"{places[_EITHER]}: no date of the column shows whether the day or the month comes first: "
                f"set {self._key}, such as {_ORDERS}"
            )
        if self._has_guessed_century:
            warnings.append(
                f"two-digit years were read as {1900 + _PIVOT} to {1999 + _PIVOT}. If all are of one "
                f"century, write 19%y or 20%y for %y in {self._key}"
            )
        return self._without_missing(_swapped(days) if _MONTH_FIRST in places else days)

    def _without_missing(self, days: Floats) -> Floats:
        return np.where(np.isin(days, self._missing), np.nan, days) if self._missing else days

    def _number(self, number: float) -> float:
        if origin := ORIGINS.get(self._format):
            if self._format == "excel" and number < _FIRST_SERIAL:
                raise CellError(f"too small for a date of Excel: list it in missing, beside {self._key}")
            return number + (origin.toordinal() - EPOCH)
        if self._format and number % 1 == 0 and (found := self._patterns[0].fullmatch(f"{number:.0f}")):
            return self._days(*found.group("year", "month", "day", "clock"))
        raise CellError(
            f'a bare number, and the job needs a date: set {self._key}, to "%Y%m%d" or the like, or for a '
            f"count of days to one of {', '.join(ORIGINS)}. If it marks a missing value, list it in missing"
        )

    def _text(self, text: str) -> tuple[float, str | None]:
        """Parse a date, and return its days and the order of day and month that it shows.

        The order is empty if both give the same date, and None if the format leaves no doubt.
        """
        for pattern in self._patterns:
            if found := pattern.fullmatch(text):
                return self._days(*found.group("year", "month", "day", "clock")), None
        if not self._format and (found := EITHER_ORDER.fullmatch(text)):
            year, month, day, clock = found.group("year", "month", "day", "clock")
            if int(month) > _LAST_MONTH:
                return self._days(year, day, month, clock), _MONTH_FIRST
            order = _DAY_FIRST if int(day) > _LAST_MONTH else _EITHER if int(day) != int(month) else ""
            return self._days(year, month, day, clock), order
        if self._format in ORIGINS and (number := self._numbers.read(text)) is not None:
            return self._number(number), None
        if self._format:
            raise CellError(
                f"not in the date format that {self._key} gives: correct that, or use missing or recode there"
            )
        if (number := value_of(text)) is not None:
            return self._number(number), None
        if SHORT_YEAR.fullmatch(text):
            raise CellError(f'the year has two digits: set {self._key}, such as "%d/%m/%y" or "%m/%d/19%y"')
        raise CellError(f'not a date: set {self._key}, such as "%d/%m/%Y", or use missing or recode there')

    def _days(self, year: str, month: str, day: str, clock: str | None) -> float:
        number = int(year)
        if len(year) == 2:
            self._has_guessed_century = self._century is None
            number += self._century or (1900 if number >= _PIVOT else 2000)
        try:
            whole = date(number, _MONTHS.get(month.lower()) or int(month), int(day)).toordinal() - EPOCH
            if not clock:
                return whole
            microseconds, offset = time_of_day(clock)
            if offset is not None:
                self.offsets.add(offset)
            return (whole * DAY_SECONDS * _MICRO + microseconds) / (DAY_SECONDS * _MICRO)
        except ValueError:
            raise CellError(
                f"no such day or time, or a month that is not in English: check {self._key}, or use missing "
                "or recode there"
            ) from None


@lru_cache(DAY_SECONDS)
def time_of_day(clock: str) -> tuple[int, int | None]:
    """Return the microseconds since local midnight, and the offset from UTC in seconds if it has a zone."""
    if not (found := _CLOCK.fullmatch(clock)):
        raise ValueError
    hour, minute, second, fraction, half, zone, sign, zone_hours, zone_minutes = found.groups("")
    hours, minutes, seconds = int(hour), int(minute or 0), int(second or 0)
    if hours > (12 if half else 23) or max(minutes, seconds) > 59:
        raise ValueError
    if half:
        hours = hours % 12 + 12 * (half in "pP")
    offset = int(sign + "60") * (60 * int(zone_hours or 0) + int(zone_minutes or 0)) if zone else None
    return ((hours * 60 + minutes) * 60 + seconds) * _MICRO + int(fraction[:6].ljust(6, "0")), offset


def _swapped(days: Floats) -> Floats:
    """Exchange day and month, wherever that gives a date."""
    known = np.flatnonzero(np.isfinite(days))
    whole = np.floor(days[known]).astype(int)
    distinct = np.arange(whole.min(initial=0), whole.max(initial=0) + 1).astype("M8[D]")
    months, years = distinct.astype("M8[M]"), distinct.astype("M8[Y]")
    day, month = (distinct - months).astype(int), (months - years).astype(int)
    other = (years.astype("M8[M]") + day).astype("M8[D]") + month
    shifts = np.where(day < _LAST_MONTH, (other - distinct).astype(int), 0)
    swapped = days.copy()
    swapped[known] += shifts[whole - whole.min(initial=0)]
    return swapped
