"""How likely a person's row is to look like a statistic of the other rows, such as their mean."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from prftps.core.encoding import Floats

_ROUNDED = 1e-4  # a spreadsheet adds the digits that it does not show
_MOST_DECIMALS = 9  # further digits depend on the order of adding
_NEIGHBOURS = 3  # on each side, from which a density is estimated
_CODE_UNITS = 5000  # a value that is four digits shorter than the others was not measured
_AS_ITS_NEIGHBOUR = 0.5  # the chance of the next row's value: tables are sorted, and people have several rows
_SAMPLE = 1000
_COMMON = 0.05  # in a long table, a row whose every value has this share is not worth sorting columns for
_ALONE = 5  # with fewer values to add up, one column's match can be chance
_SUM_OF_FEW, _SUM_OF_MANY = 2e-4, 1e-9  # chances: a sum of few is sure in two columns, and of many in one
FEWEST_VALUES = 2  # to have statistics
_MOST_STEPS = 50_000  # of a lattice, such as days given in years: more than a life has
_CLEAR_STEP = 100  # units of the last decimal. Values fit a finer lattice by chance.
_FINE = 1e-4  # coarser decimals are themselves most of a lattice
_LOW, _HIGH = 3, 7  # the places of the minimum and maximum among the statistics
_QUARTERS = (0, 0.25, 0.5, 0.75, 1)


@np.errstate(all="ignore")
def adds_up(parts: Floats, total: float) -> bool:
    parts = parts[np.isfinite(parts) & (parts != 0)]
    if parts.size < FEWEST_VALUES or not np.abs(parts).max() < abs(total) < math.inf:
        return False
    return bool(abs(parts.sum() - total) <= (_ROUNDED * abs(total) if _unit(parts) < 1 else 0))


class Body:
    """The rows of people: a core, and whichever rows at the ends are not in question."""

    def __init__(self, columns: Sequence[Floats], core: slice) -> None:
        self._columns, self._core = [_ColumnModel(values, core) for values in columns], core

    @np.errstate(all="ignore")
    def chance(self, row: int, others: Sequence[int] = ()) -> float | None:
        """Return the chance that a person matches statistics this well, or None if some cell matches none."""
        columns = [column for column in self._columns if math.isfinite(column.values[row])]
        # The rarest value first: it nearly always settles it, and spares sorting the other columns.
        columns.sort(key=lambda column: column.share_of(row))
        if not columns or (columns[0].sample.size >= _SAMPLE and columns[0].share_of(row) > _COMMON):
            return None
        found = []
        for column in columns:
            found.append(column.chances(row, others))
            if np.isinf(found[-1]).all():
                return None
        chances, choices = np.array(found), len(found[0])
        one_statistic = np.prod(chances, axis=0, where=np.isfinite(chances))[np.isfinite(chances).all(axis=0)]
        mixed = np.prod(choices * chances.min(axis=1))
        chance = float(min(choices * one_statistic.min(initial=np.inf), mixed))
        # Columns go together, so a row that others repeat is ordinary however well it matches.
        return max(chance, self.share_of_twins(row, others))

    def share_of_twins(self, row: int, others: Sequence[int]) -> float:
        """Return the share of rows with the same numbers, less the one that a minimum or median has."""
        known = [each.values for each in self._columns if math.isfinite(each.values[row])]
        if not known:
            return 0
        same = np.flatnonzero(known[0] == known[0][row])
        for values in known[1:]:  # on ever fewer rows
            same = same[values[same] == values[row]]
        are_people = (self._core.start <= same) & (same < self._core.stop) | np.isin(same, others)
        return (int(are_people.sum()) - 1) / known[0].size

    def repeats(self, row: int, among: list[int]) -> bool:
        """Return whether one of those rows has the same numbers."""
        known = [each.values for each in self._columns if math.isfinite(each.values[row])]
        return bool(np.logical_and.reduce([each[among] == each[row] for each in known]).any())

    def has_only_known_values(self, row: int) -> bool:
        """Return whether each of its numbers is also that of some other row."""
        return all(np.count_nonzero(each.values == each.values[row]) != 1 for each in self._columns)

    def is_empty(self, row: int) -> bool:
        return not any(math.isfinite(column.values[row]) for column in self._columns)


class _ColumnModel:
    """The core is sorted and summed once, since each choice of rows at the ends gives other statistics."""

    def __init__(self, values: Floats, core: slice) -> None:
        self.values, self._inner = values, values[core]
        self.sample = self._inner[:: max(1, self._inner.size // _SAMPLE)].copy()
        self._known: dict[tuple[int, ...], tuple[Floats, float]] = {}  # the rows of a block share these

    def share_of(self, row: int) -> float:
        return int(np.count_nonzero(self.sample == self.values[row])) / max(self.sample.size, 1)

    @cached_property
    def _sorted(self) -> Floats:
        values = np.sort(self._inner)
        return values[: values.searchsorted(np.inf)]

    @cached_property
    def _moments(self) -> tuple[float, float, int]:
        """Return the sum, the squares about the mean, and the count of values other than 0."""
        core = self._sorted
        squares = float(core.var() * core.size) if core.size else 0.0
        return float(core.sum()), squares, int(np.count_nonzero(core))

    @cached_property
    def _usual_unit(self) -> float:
        return _unit(self.sample)

    def chances(self, row: int, others: Sequence[int]) -> Floats:
        """Return, for each statistic, the chance that a person has this value, or infinity if it differs."""
        value, core, ends = float(self.values[row]), self._sorted, self.values[list(others)]
        ends = ends[np.isfinite(ends)]
        if (count := core.size + ends.size) < FEWEST_VALUES:
            return np.full(1, np.inf)
        if (key := tuple(others)) not in self._known:
            self._known[key] = self._statistics(ends), min(self._usual_unit, _unit(ends))
        statistics, usual = self._known[key]

        at = int(core.searchsorted(value))
        near = np.concatenate([core[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS], ends])
        unit = _unit(np.array([value]))
        slack = np.full(statistics.size, max(unit / 2 * (1 + _ROUNDED), abs(value) * 10.0**-_MOST_DECIMALS))
        slack[0] = max(slack[0], _ROUNDED * abs(value)) if usual < 1 else 0
        differences = np.abs(statistics - value)
        matches = differences <= slack
        if not matches.any():
            return np.full(statistics.size, np.inf)

        distances = np.sort(np.abs(near - value))[:_NEIGHBOURS]
        ties = core.searchsorted(value, "right") - at + np.count_nonzero(ends == value)
        # A rounded statistic is as easy to hit as its rounding is coarse, and so is a code such as -99.
        is_exact = (differences <= usual / 2) & (unit < _CODE_UNITS * usual)
        widths = np.where(is_exact, usual, max(unit, usual))
        if usual <= _FINE:
            widths = np.maximum(widths, _lattice_width(value, near, usual))
        chances: Floats = distances.size * widths / (2 * distances[-1] + widths) / count
        if unit < usual:  # more decimals than any person has
            chances *= unit / usual / count
        elif ties:  # people heap on values, more than a density says
            chances = np.maximum(
                chances, max(ties - 1, 1 / count if unit < _CODE_UNITS * usual else 1) / count
            )
        if np.count_nonzero(self.values[max(row - 1, 0) : row + 2] == value) > 1:
            chances[:] = _AS_ITS_NEIGHBOUR
        chances[~matches] = np.inf
        parts, low, high = self._moments[2] + np.count_nonzero(ends), statistics[_LOW], statistics[_HIGH]
        if matches[0] and parts >= FEWEST_VALUES and abs(value) > max(-low, high):
            chances[0] = min(chances[0], _SUM_OF_MANY if parts >= _ALONE else _SUM_OF_FEW)
        return chances

    def _statistics(self, ends: Floats) -> Floats:
        core, count = self._sorted, self._sorted.size + ends.size
        total, squares, _ = self._moments
        core_mean, total = total / max(core.size, 1), total + ends.sum()
        mean = total / count
        squares += core.size * np.square(core_mean - mean) + np.square(ends - mean).sum()
        low, lower, median, upper, high = (self._quantile(share * (count - 1), ends) for share in _QUARTERS)
        sd = np.sqrt(squares / (count - 1))
        spreads = [sd, np.sqrt(squares / count), sd * sd, sd / math.sqrt(count), high - low, upper - lower]
        # Rows numbered from 0 end with the count of the others.
        counted = math.nan if (low, high) == (0, count - 1) else count
        return np.array([total, mean, counted, low, lower, median, upper, high, *spreads])

    def _quantile(self, rank: float, ends: Floats) -> float:
        start = max(int(rank) - ends.size, 0)
        near = np.sort(np.concatenate([self._sorted[start : int(rank) + 2], ends]))
        return float(np.interp(rank - start, np.arange(near.size), near))


def _lattice_width(value: float, near: Floats, unit: float) -> float:
    """Return the step of a lattice that the values lie on, as whole days given in years do, or 0."""
    values = np.abs([value, *near])
    top = float(values.max())
    steps = top / np.arange(1, min(_MOST_STEPS, top / (_CLEAR_STEP * unit)))
    for each in values:
        if not (steps := steps[np.abs(each - np.rint(each / steps) * steps) <= unit]).size:
            return 0
    # A mean needs a finer lattice than the people, who would seldom all keep to the coarser one.
    coarser = int(np.gcd.reduce(np.rint(values[1:] / steps[0]).astype(int)))
    return float(steps[0] * max(coarser, 1.0) ** -float(near.size))


def _unit(values: Floats) -> float:
    """Return the unit of the last decimal to which the values are all written."""
    known = values[np.isfinite(values)]
    exact = (places for places in range(_MOST_DECIMALS) if (known.round(places) == known).all())
    return 10.0 ** -next(exact, _MOST_DECIMALS)
