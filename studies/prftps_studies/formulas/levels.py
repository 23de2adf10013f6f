"""What the levels that a job declares for a derived variable mean: an order, or names."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise

from prftps.schema import check_names, fold, spelling
from prftps_studies.formulas.expressions import band_names
from prftps_studies.formulas.terms import Expression, Operation, is_condition
from prftps_studies.tables.numbers import value_of

# A number in a band's name, and any sign that says on which side of it the band lies.
_END = re.compile(
    r"(?:(?P<below>[<≤]=?|under|below|up to)|(?P<above>[>≥]=?|over|above))?\s*"
    r"(?<![\w.])(?P<number>-?(?:\d+\.?\d*|inf\b))(?P<onwards>\s*\+)?"
)
_FALSE, _TRUE = {"no", "n", "false", "f", "0"}, {"yes", "y", "true", "t", "1"}


def in_declared_order(expression: Expression, labels: list[str], declared: Sequence[str]) -> Expression:
    """Apply the levels that a job declares to a derived variable.

    Declared levels put a definition's own in order, or name its bands, or its false and true.
    """
    check_names(declared, "level", spelling)
    values = (
        [labels.index(level) if level in labels else None for level in declared]
        if labels
        else list(map(value_of, declared))
    )
    known = [float(value) for value in values if value is not None]
    if len(known) == len(declared) >= max(len(labels), 2):
        return Operation("position", (expression, *known))
    if (
        isinstance(expression, Operation)
        and expression.name.startswith("cut")
        and len(declared) == len(labels)
    ):
        _check_band_names(expression, labels, declared)
    elif is_condition(expression) and len(declared) == 2:
        if fold(declared[0]) in _TRUE or fold(declared[1]) in _FALSE:
            raise ValueError(
                f"its levels would call false {declared[0]!r}, and true {declared[1]!r}: declare false first"
            )
    else:
        raise ValueError(
            f"it needs two or more levels, which must be its values: {', '.join(labels) or 'numbers'}"
        )
    return expression


def _check_band_names(cut: Operation, labels: list[str], declared: Sequence[str]) -> None:
    """Refuse levels that would name the bands from the lowest up, but may mean another order."""
    breaks = [each for each in cut.operands[1:] if isinstance(each, float)]
    ends = [-math.inf, *breaks, math.inf]
    is_labelled = labels != band_names(breaks, cut.name == "cut")
    for level, label, (lower, upper) in zip(declared, labels, pairwise(ends), strict=True):
        if fold(level) != fold(label) if is_labelled else _names_another_band(level, lower, upper, ends):
            raise ValueError(
                f"its level {level!r} would rename the band {label!r}. To order the bands, declare exactly "
                f"{', '.join(map(repr, labels))}, in any order. To name them, give cut() labels = c(...), "
                "from the lowest up"
            )


def _names_another_band(level: str, lower: float, upper: float, ends: list[float]) -> bool:
    for end in _END.finditer(level.lower()):
        own = [upper] if end["below"] else [lower] if end["above"] or end["onwards"] else [lower, upper]
        if float(end["number"]) in ends and float(end["number"]) not in own:
            return True
    return False
