"""Values that read well, but probably do not mean what the job takes them for. Only the site is told."""

from collections.abc import Iterator

import numpy as np

from prftps.core.encoding import Floats
from prftps_studies.computation import TableTask
from prftps_studies.tables.dates import as_text
from prftps_studies.tables.reader import Table
from prftps_studies.tables.rules import key_of

_NINES = [float(start * digits + end) for digits in range(8) for start, end in ("99", "98", "97", "88", "77")]
_CODES = {0.0, -1.0, *_NINES, *(-code for code in _NINES)}
_LARGE_CODES = [code for code in _CODES if code > 90 or code < -1]  # the others are as often ordinary values
_DIGIT = 9  # a column of one single digit may be a real constant
_FAR = 3  # spans of the values' middle half: no ordinary tail leaves such a gap after its last value
_FEWEST = 5  # values, to judge by
_SAMPLE = 10_000  # values, which give a spread well enough
# In days since 1970. No one's date is on or before 1900-01-01, or from 2099 on, but placeholders are.
_EARLIEST, _LATEST = -25_566, 47_117
_ZERO_DATES = (-24_107, -3653, 0)  # what a 0 shows as: 1 January of 1904, 1960 and 1970


def quality_warnings(table: Table, task: TableTask) -> list[str]:
    found: list[str] = []
    for column in task.columns_to_read():
        if not (column.levels or column.is_identifier):
            found += (_in_dates if column.is_date else _in_numbers)(column.name, table.columns[column.name])
    # A missing value loses no row if its column is only tested for being missing.
    tested = {column.name for column in task.columns_to_read() if column.may_be_date}
    needed = {name: values for name, values in table.columns.items() if name not in tested}
    return list(dict.fromkeys([*found, *task.quality_warnings(table._replace(columns=needed))]))


def _in_numbers(name: str, values: Floats) -> Iterator[str]:
    ends = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if ends == (1, 2) and not ((values > 1) & (values < 2)).any():
        yield (
            f"{name} has only the values 1 and 2, and is used as a number. If other sites write 0 and 1, use "
            f"recode in the site file's {key_of(name)}. A job that declares its levels is safe from this"
        )
    elif _CODES.intersection(ends) and (codes := _far_codes(values[~np.isnan(values)])):
        shown = ", ".join(f"{code:.0f}" for code in codes)
        yield (
            f"{name} has the code {shown}, far from its other values. If that marks a missing value, "
            f"set missing = [{shown}] in the site file's {key_of(name)}"
        )


def _in_dates(name: str, values: Floats) -> Iterator[str]:
    days = values[~np.isnan(values)]
    is_odd, is_zero = (days < _EARLIEST) | (days >= _LATEST), np.isin(days, _ZERO_DATES)
    if (rest := days[~(is_odd | is_zero)]).size >= _FEWEST:
        is_odd |= is_zero & (days < rest.min() - np.ptp(rest))  # among birthdays, these are ordinary
    if (odd := days[is_odd]).size:
        shown = ", ".join(f'"{as_text(day)}"' for day in sorted({odd.min(), odd.max()}))
        yield (
            f"{name} has the date {shown}, which looks like a placeholder. If that marks a missing value, "
            f"set missing = [{shown}] in the site file's {key_of(name)}"
        )


def _far_codes(values: Floats) -> list[float]:
    if values.size >= _FEWEST and values.min() == values.max() and abs(values[0]) > _DIGIT:
        return [float(values[0])]
    ends = {float(values.min()), float(values.max())} & _CODES
    suspect = np.isin(values, [*_LARGE_CODES, *ends])
    rest = values[~suspect]
    if rest.size < _FEWEST:
        return []
    low, high = float(rest.min()), float(rest.max())
    spread = float(np.ptp(np.quantile(rest[:: 1 + rest.size // _SAMPLE], [0.25, 0.75]))) or high - low or 1.0

    def is_far(code: float) -> bool:
        if code == 0:  # as for a cholesterol that was not measured
            return low > spread and np.unique(rest[:_SAMPLE]).size > 2 * _FEWEST
        return max(low - code, code - high) > _FAR * spread or code < -1 < 0 <= low

    return [code for code in np.unique(values[suspect]).tolist() if is_far(code)]
