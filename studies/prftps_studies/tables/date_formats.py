"""The display formats by which SPSS, Stata and SAS state that a number is a date, and what it counts."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from prftps.core.encoding import Floats
from prftps_studies.tables.dates import DAY_SECONDS

_SINCE_1960, _SINCE_1582 = 3653, 141_428  # days before 1970
_DAY_MILLISECONDS = 1000 * DAY_SECONDS
_LAST_YEAR = 9999
# Each of these months began after a leap second (IERS Bulletin C).
_LEAP_MONTHS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 1983-07 1985-07 "
    "1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 2006-01 2009-01 2012-07 2015-07 "
    "2017-01"
)


class DateFormat(NamedTuple):
    pattern: str
    days: Callable[[Floats], Floats] | None  # since 1970; None if the file lacks the calendar
    period: str = ""  # what it counts, if not days or less. Such a count also serves as a plain number.


def _counted(stored: Floats, per_day: int, origin: int) -> Floats:
    return (stored - origin * per_day) / per_day


def _without_leap_seconds(stored: Floats) -> Floats:
    midnights = np.array(_LEAP_MONTHS.split(), "M8[D]").astype(int) + _SINCE_1960
    starts = midnights * _DAY_MILLISECONDS + 1000 * np.arange(midnights.size)
    return _counted(stored - 1000 * starts.searchsorted(stored, "right"), _DAY_MILLISECONDS, _SINCE_1960)


def _first_days(stored: Floats, per_year: int, first_year: int = 1960) -> Floats:
    """Return the first day of each period. Stata's year has 52 weeks, which begin on 1 January."""
    counts = np.floor(np.nan_to_num(stored)).clip(-_LAST_YEAR * per_year, (_LAST_YEAR + 1) * per_year)
    years, parts = np.divmod(counts.astype(int), per_year)
    months, days = (parts * 12 // per_year, 0) if 12 % per_year == 0 else (0, 7 * parts)
    firsts = ((years + first_year - 1970) * 12 + months).astype("M8[M]").astype("M8[D]").astype(int) + days
    return np.where(np.isnan(stored), np.nan, firsts)


def _named(*names: str) -> str:
    """Return a pattern for these formats' names, in any case, with any width and decimals."""
    return f"(?i:{'|'.join(names)})[0-9.]*"


_LANGUAGE = "(?:EUR|AFR|CAT|CRO|CSY|DAN|DE[SU]|ENG|ESP|FIN|FR[AS]|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)"
_SAS_DAYS = _named(
    "DATE|(?:YYMMDD|MMDDYY|DDMMYY|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(?:WEEK|WORD)DAT[EX]",
    "DAY|DOWNAME|WEEKDAY|(?:YY)?WEEK[UVW]|MONTH|MONNAME|QTRR?|YEAR|JULIAN|JULDAY|PDJUL[GI]",
    f"(?:[BE]|IS)8601DA|NLDATE[A-Z]*|{_LANGUAGE}DF(?:D[DEN]|DWN|M[NY]|W[DK]X)|NENGO|MINGUO|H(?:EB)?DATE",
)
_SAS_SECONDS = _named(
    "DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|YEAR|YYQC)",
    f"(?:[BE]|IS)8601(?:D[TNXZ]|LX)|NLDATM[A-Z]*|{_LANGUAGE}DFDT",
)
_SAS = (
    DateFormat(_SAS_DAYS, partial(_counted, per_day=1, origin=_SINCE_1960)),
    DateFormat(_SAS_SECONDS, partial(_counted, per_day=DAY_SECONDS, origin=_SINCE_1960)),
)
_FORMATS = {
    "sas7bdat": _SAS,
    "xport": _SAS,
    "sav": (
        DateFormat(
            _named("[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR"),
            partial(_counted, per_day=DAY_SECONDS, origin=_SINCE_1582),
        ),
    ),
    "dta": (
        DateFormat("%-?tc.*", partial(_counted, per_day=_DAY_MILLISECONDS, origin=_SINCE_1960)),
        DateFormat("%-?tC.*", _without_leap_seconds),
        DateFormat("%-?t?d.*", partial(_counted, per_day=1, origin=_SINCE_1960)),
        DateFormat("%-?tw.*", partial(_first_days, per_year=52), "weeks"),
        DateFormat("%-?tm.*", partial(_first_days, per_year=12), "months"),
        DateFormat("%-?tq.*", partial(_first_days, per_year=4), "quarters"),
        DateFormat("%-?th.*", partial(_first_days, per_year=2), "half-years"),
        DateFormat("%-?ty.*", partial(_first_days, per_year=1, first_year=0), "years"),
        DateFormat("%-?tb.*", None, "business days"),
        DateFormat("%-?tg.*", None, "periods of no stated length"),
    ),
}
_TIMES = _named("D?TIME|TIMEAMPM|HHMM|TOD|(?:[BE]|IS)8601TM")  # of SAS and SPSS, in seconds


def date_format(kind: str, shown_as: str) -> DateFormat | None:
    return next((each for each in _FORMATS[kind] if re.fullmatch(each.pattern, shown_as)), None)


def is_time_format(shown_as: str) -> bool:
    return re.fullmatch(_TIMES, shown_as) is not None
