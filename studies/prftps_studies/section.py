"""A result as plain tables, figures and sentences. The terminal, the page and the CSV files render these."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

Tabular = list[Sequence[object]]  # a table, with its header first

_ROUND = 10  # rounded counts are multiples of this
_DIGITS = range(3, 13)  # of an estimate and its interval
_FLOAT_NOISE = 6  # decimal places beyond the last digit shown
_LARGEST_IN_FULL = 1e12  # beyond this, an exponent is easier to read


class Suppressed(str):
    """A cell that stands in the place of a suppressed value."""


HIDDEN = Suppressed("hidden")


class RoundedCount(int):
    """A count that people are shown only rounded. The CSV files have it in full."""

    min_rows: int

    def __new__(cls, value: int, min_rows: int) -> "RoundedCount":
        rounded = super().__new__(cls, value)
        rounded.min_rows = min_rows
        return rounded

    def __format__(self, _: str) -> str:
        return about(int(self), self.min_rows)


class Forest(NamedTuple):
    label: str
    points: dict[str, tuple[Any, ...]]  # each estimate, with the ends of its interval
    of_ratios: bool


class Line(NamedTuple):
    x: Sequence[float]
    y: Sequence[float]
    band: Sequence[Sequence[float | None]]


class Beneath(NamedTuple):
    """Text at some places along a figure's axis, in a row for each line."""

    title: str
    x: Sequence[float]
    rows: dict[str, list[str]]


class Lines(NamedTuple):
    x_label: str
    label: str
    lines: dict[str, Line]
    beneath: Beneath | None = None
    diagonal: bool = False  # points with intervals, beside the line on which x equals y


@dataclass
class Section:
    notes: list[str] = field(default_factory=list)
    tables: list[Tabular] = field(default_factory=list)  # rounded for people
    figures: list[Forest | Lines] = field(default_factory=list)
    files: dict[str, Tabular] = field(default_factory=dict)  # tidy and with every digit, by the name's suffix
    methods: list[str] = field(default_factory=list)  # each choice that affects a number
    failed: bool = False

    def noting_failure(self, result: Mapping[str, Any]) -> "Section":
        if result["converged"]:
            return self
        return replace(self, notes=[result["message"], *self.notes], failed=True)


def short(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < _LARGEST_IN_FULL else f"{value:.{digits}g}"


def bound(value: float | None, digits: int, outwards: Callable[[float], int]) -> str:
    """Write a limit, rounded by `math.floor` or `math.ceil` so that it still holds."""
    if not value:
        return short(value)
    unit = min(10.0 ** (math.floor(math.log10(abs(value))) + 1 - digits), 1)
    return short(outwards(round(value / unit, _FLOAT_NOISE)) * unit, digits)


def with_interval(
    middle: float | None, low: float | None, high: float | None, null: float = 0
) -> tuple[str, str]:
    """Write an estimate and its interval, in the fewest digits that tell them apart, and from `null`."""

    def show(value: float | None, digits: int) -> str:
        text = short(value, digits)
        return f"{value:#.{digits}g}" if value and abs(value) < 10 ** (digits - 1) and null else text

    def are_apart(digits: int) -> bool:
        pairs = [(low, middle), (middle, high), (low, null), (high, null)]
        if low is None and high is None:
            pairs = [(middle, null)]
        return all(one == other or show(one, digits) != show(other, digits) for one, other in pairs)

    digits = next(filter(are_apart, _DIGITS), _DIGITS[0])
    interval = "-" if low is None and high is None else f"{show(low, digits)} to {show(high, digits)}"
    return show(middle, digits), interval


def count(value: int | None, min_rows: int, of: int | None = None) -> str:
    """Write a count for publication, suppressing a small cell, or all but a small cell `of` a total."""
    if value is None:
        return HIDDEN
    if isinstance(value, RoundedCount) or (isinstance(of, RoundedCount) and 0 <= of - value < min_rows):
        return about(value, min_rows)
    if 0 < value < min_rows:
        return f"<{min_rows}"
    return f">{of - min_rows:,}" if of and 0 < of - value < min_rows else f"{value:,}"


def is_in_full(value: int, min_rows: int, of: int | None = None) -> bool:
    """Tell whether `count` writes this value exactly, beside a total that it also wrote exactly."""
    return not (isinstance(value, RoundedCount) or 0 < value < min_rows or (of and 0 < of - value < min_rows))


def few(value: int | None, min_rows: int, of: int | None = None) -> str:
    """Write a count that is None only if it is a small cell."""
    return count(1 if value is None else value, min_rows, of)


def about(value: int | None, min_rows: int) -> str:
    """Round a count so far that it leaves no small cell when it is taken from another."""
    step = _ROUND * math.ceil(2 * min_rows / _ROUND)
    if value is None or value < step:
        return HIDDEN if value is None else f"<{step}"
    return f"about {(value + step // 2) // step * step:,}"


def fixed(value: float | None, places: int) -> str:
    return "-" if value is None else f"{value:z.{places}f}"


def p_value(value: float | None, sign: str = "") -> str:
    return "-" if value is None else "<0.001" if value < 0.001 else f"{sign}{value:.3f}"
