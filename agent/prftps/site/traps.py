"""Values that read well, but probably do not mean what the job takes them for. Only the site is told."""

from collections.abc import Iterator

import numpy as np

from prftps.core.encoding import Floats
from prftps.studies.computation import Task
from prftps.tables.reader import Table
from prftps.tables.rules import key_of
from prftps.tasks.mean import Mean

_NINES = [float(start * digits + end) for digits in range(8) for start, end in ("99", "98", "97", "88", "77")]
_CODES = {0.0, -1.0, *_NINES, *(-code for code in _NINES)}
_FAR = 3  # spans of the values' middle half: no ordinary tail leaves such a gap after its last value
_FEWEST = 5  # values, to judge by
_SAMPLE = 10_000


def traps(table: Table, task: Task) -> list[str]:
    numeric = [
        column.name for column in task.columns_to_read() if not (column.levels or column.is_identifier)
    ]
    found = [trap for name in numeric for trap in _in_column(name, table.columns[name])]
    found += () if isinstance(task, Mean) else _lost_rows(table)
    return list(dict.fromkeys([*found, *task.traps(table)]))


def _in_column(name: str, values: Floats) -> Iterator[str]:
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


def _far_codes(values: Floats) -> list[float]:
    if values.size >= _FEWEST and values.min() == values.max() and abs(values[0]) > 9:
        return [float(values[0])]
    # Small numbers are ordinary values as often as codes, so they are only judged at the very ends.
    ends = {float(end) for end in (values.min(), values.max())} & _CODES
    suspect = np.isin(values, [code for code in _CODES if abs(code) > 90 or code < -1 or code in ends])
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


def _lost_rows(table: Table) -> Iterator[str]:
    gaps = {name: np.isnan(values) for name, values in table.columns.items()}
    counts = {name: int(gap.sum()) for name, gap in gaps.items()}
    if 2 * sum(counts.values()) > table.rows:
        lost = int(np.logical_or.reduce(list(gaps.values())).sum())
        if 2 * lost > table.rows:
            worst = max(counts, key=counts.__getitem__)
            yield (
                f"this site loses most of its rows, {lost:,} of {table.rows:,}: {worst} is missing in "
                f"{counts[worst]:,}"
            )
