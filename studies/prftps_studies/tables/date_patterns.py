"""How dates are written: the site file's `date`, and the formats that need none."""

import re
from datetime import date

EPOCH = date(1970, 1, 1).toordinal()
# What a bare number may count: the days since this day.
ORIGINS = {
    "excel": date(1899, 12, 30),
    "excel-1904": date(1904, 1, 1),
    "sas": date(1960, 1, 1),
    "stata": date(1960, 1, 1),
    "r": date(1970, 1, 1),
}
_FIELD = re.compile(r"((?:19|20)?%y|%.)")
_CLOCK = re.compile(r"[T\s:,]+%[HI](?:%[MSfpz]|[\s:.Z])*\Z")  # any format may be followed by a time
_NUMBERS = {"%d": "day", "%m": "month"}
_TAIL = r"(?:[T\s:,]+(?P<clock>[0-9].*))?"


def pattern_of(date_format: str) -> re.Pattern[str]:
    """Compile a date format such as %d/%m/%Y to a regular expression.

    Not by strptime, which is slow, follows the locale, and guesses at 2020111.
    """
    parts = _FIELD.split(_CLOCK.sub("", date_format.strip()))
    fields = parts[1::2]
    if sorted(field[-1].lower().replace("b", "m") for field in fields) != ["d", "m", "y"] or (
        {"%D", "%M"} & set(fields)
    ):
        raise ValueError(
            'give date as a format with %d, with %m or %b, and with %Y or %y, such as "%d/%m/%Y", or for a '
            f"count of days as one of {', '.join(ORIGINS)}"
        )
    is_packed = "" in parts[2:-1:2] and "%m" in fields  # then only their widths part the numbers

    def regex(part: str) -> str:
        if part in _NUMBERS:
            return f"(?P<{_NUMBERS[part]}>[0-9]{{{2 if is_packed else 1},2}})"
        if part in ("%b", "%B"):
            return "(?P<month>[a-z]{3,9})"
        return "(?P<year>[0-9]{4})" if part == "%Y" else "(?P<year>[0-9]{2})"

    pieces = (regex(part) if at % 2 else re.escape(part) for at, part in enumerate(parts))
    return re.compile("".join(pieces) + _TAIL, re.IGNORECASE)


def _usual(regex: str) -> re.Pattern[str]:
    day, month, name = "(?P<day>[0-9]{1,2})", "(?P<month>[0-9]{1,2})", r"(?P<month>[a-z]{3,9})\.?"
    filled = regex.format(d=day, m=month, b=name, Y="(?P<year>[0-9]{4})")
    return re.compile(filled + _TAIL, re.IGNORECASE)


ISO = _usual("{Y}-{m}-{d}")
SURE = (_usual("{Y}[-/.]{m}[-/.]{d}"), _usual(r"{d}[-/. ]*{b}[-/, ]*{Y}"), _usual("{b}[- ]{d}[-, ]+{Y}"))
EITHER_ORDER = _usual("{d}[-/.] ?{m}[-/.] ?{Y}")
SHORT_YEAR = re.compile(r"(?i)[0-9]{1,2}[-/. ]?(?:[a-z]{3,9}[-/. ]?|[0-9]{1,2}[-/.])[0-9]{2}" + _TAIL)
