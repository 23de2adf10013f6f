"""An expression on columns. NaN is a missing value, as R's NA is. Infinity is one that has no meaning."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from prftps.core.encoding import Floats
from prftps_studies.formulas.terms import COMPARISONS, Expression, Operation

_ARITHMETIC: dict[str, Callable[..., Floats]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "log": np.log,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "date": np.positive,  # what must be a date
    "day": np.positive,  # the date so many days after 1970-01-01
}
_CLASSIFYING: dict[str, Callable[..., Floats]] = COMPARISONS | {
    "!": lambda values: values == 0,
    "among": lambda values, *listed: np.isin(values, listed),
    "cut": lambda values, *breaks: np.searchsorted(breaks, values, "left"),
    "cut before": lambda values, *breaks: np.searchsorted(breaks, values, "right"),
    "position": lambda values, *listed: np.select(
        [values == each for each in listed], range(len(listed)), np.inf
    ),
}


def evaluate(expression: Expression, columns: Mapping[str, Floats]) -> Floats:
    if not isinstance(expression, Operation):
        return columns[expression] if isinstance(expression, str) else np.array(expression)
    with np.errstate(all="ignore"):
        if expression.name not in _ARITHMETIC:
            return _decide(expression.name, [evaluate(operand, columns) for operand in expression.operands])
        found, is_missing = _calculate(expression, columns)
        return np.where(np.isnan(found) & ~is_missing, np.inf, found)


def _calculate(expression: Expression, columns: Mapping[str, Floats]) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the values of arithmetic, and where an input is missing.

    What has no meaning is NaN in here, since 1 / infinity would be 0.
    """
    if isinstance(expression, Operation) and expression.name in _ARITHMETIC:
        operands, missing = zip(
            *(_calculate(operand, columns) for operand in expression.operands), strict=True
        )
        return _ARITHMETIC[expression.name](*operands), missing[0] | missing[-1]
    values = evaluate(expression, columns)
    return np.where(np.isinf(values), np.nan, values), np.isnan(values)


def _decide(name: str, operands: list[Floats]) -> Floats:
    if name in _CLASSIFYING:
        return _unless_unknown(_CLASSIFYING[name](*operands), *operands[:2])
    if name in ("&", "|"):
        # One side can settle it, whatever the other is.
        settling = name == "|"
        left, right = (np.isfinite(each) & ((each != 0) == settling) for each in operands)
        return np.where(left | right, float(settling), _unless_unknown(np.array(not settling), *operands))
    if name == "ifelse":
        return _unless_unknown(np.where(operands[0] != 0, *operands[1:]), operands[0])
    if name == "is.na":
        return np.where(np.isinf(operands[0]), np.inf, np.isnan(operands[0]))
    return np.array(np.nan)  # NA


def _unless_unknown(found: Floats, *operands: Floats) -> Floats:
    for operand in operands:
        found = np.where(np.isfinite(operand), found, np.abs(operand))
    return found.astype(float)
