"""An expression on columns. NaN is a missing value, as R's NA is. Infinity is one that has no meaning."""

from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from prftps.core.encoding import Floats
from prftps.studies.formulas.terms import COMPARISONS, Expression, Operation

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
    "date": np.positive,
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
    if isinstance(expression, Operation):
        with np.errstate(all="ignore"):
            return _apply(expression.name, [evaluate(operand, columns) for operand in expression.operands])
    return columns[expression] if isinstance(expression, str) else np.array(expression)


def _apply(name: str, operands: list[Floats]) -> Floats:
    if name in _ARITHMETIC:
        found = _ARITHMETIC[name](*operands)
        if not (gaps := np.isnan(found)).any():
            return found
        return np.where(gaps & ~reduce(np.logical_or, map(np.isnan, operands)), np.inf, found)
    if name in _CLASSIFYING:
        return _unless_unknown(_CLASSIFYING[name](*operands), *operands[:2])
    if name in ("&", "|"):
        # One side can settle it, whatever the other is.
        settles = [np.isfinite(each) & ((each != 0) == (name == "|")) for each in operands]
        return np.where(
            settles[0] | settles[1], float(name == "|"), _unless_unknown(np.array(name == "&"), *operands)
        )
    if name == "ifelse":
        return _unless_unknown(np.where(operands[0] != 0, *operands[1:]), operands[0])
    return np.isnan(operands[0]).astype(float) if name == "is.na" else np.array(np.nan)


def _unless_unknown(found: Floats, *operands: Floats) -> Floats:
    for operand in operands:
        found = np.where(np.isfinite(operand), found, np.abs(operand))
    return found.astype(float)
