"""A model's terms, and the coefficients that they expand to. Nothing here sees any data."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, combinations, pairwise, product
from math import prod
from typing import Any, NamedTuple

from prftps.schema import INTERCEPT, MAX_COLUMNS, Levels, check_names, spelling
from prftps_studies.tables.rules import Column

COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_CONDITIONS = *COMPARISONS, "among", "is.na", "!", "&", "|"


class Operation(NamedTuple):
    name: str  # a function or a sign, as `evaluation.py` has them
    operands: tuple["Expression", ...]


Expression = str | float | Operation  # a column, a constant, or what is computed from those


def parts_of(expression: Expression, always: bool = False) -> Iterator[Expression]:
    """Yield an expression's parts. With `always`, yield only those that every row's value depends on."""
    pending = [expression]
    while pending:
        yield (part := pending.pop())
        if isinstance(part, Operation) and not (always and part.name in ("ifelse", "&", "|")):
            pending += part.operands[::-1]


def columns_in(expression: Expression) -> list[str]:
    return list(dict.fromkeys(part for part in parts_of(expression) if isinstance(part, str)))


def needs_of(expression: Expression) -> Iterator[Column]:
    for before, part in pairwise(chain([None], parts_of(expression))):
        match part:
            case str(name):
                yield Column(name, may_be_date=isinstance(before, Operation) and before.name == "is.na")
            case Operation("date", (str(name),)):
                yield Column(name, is_date=True)


def numbers_in(expression: Expression) -> Iterator[str]:
    """Yield the columns that an expression takes for numbers, which therefore cannot have levels."""
    for part in parts_of(expression):
        if isinstance(part, Operation) and part.name not in ("among", "is.na"):
            yield from (operand for operand in part.operands if isinstance(operand, str))


def is_condition(expression: Expression) -> bool:
    return isinstance(expression, Operation) and expression.name in _CONDITIONS


@dataclass(frozen=True)
class Variable:
    name: str = field(compare=False)
    expression: Expression
    knots: tuple[float, ...] = ()  # of a natural spline

    @cached_property
    def _hash(self) -> int:
        return hash((self.expression, self.knots))

    def __hash__(self) -> int:
        """Return the cached hash, since multiplying terms out asks for it at every step."""
        return self._hash

    @classmethod
    def of(cls, column: str) -> "Variable":
        return cls(column, column)

    @property
    def columns(self) -> list[str]:
        return [part for part in parts_of(self.expression) if isinstance(part, str)]

    def levels_in(self, levels: Levels) -> Sequence[str]:
        return levels.get(self.expression, ()) if isinstance(self.expression, str) else ()


Term = tuple[Variable, ...]  # their product; with none, the intercept


class Coefficient(NamedTuple):
    name: str
    term: Term
    picks: tuple[int | None, ...]  # for each variable: its level, or its spline's column; or None for itself


def term_name(term: Term) -> str:
    return ":".join(variable.name for variable in term)


def coefficients_of(terms: Sequence[Term], levels: Levels) -> list[Coefficient]:
    """Expand terms to their coefficients.

    A factor leaves out its first level wherever an earlier term stands for that, as in patsy.
    """
    found: list[Coefficient] = []
    spanned: set[tuple[frozenset[Variable], frozenset[Variable]]] = set()
    for term in terms:
        factors = [variable for variable in term if variable.levels_in(levels)]
        numbers = frozenset(term) - set(factors)
        subsets = [chosen for size in range(len(factors) + 1) for chosen in combinations(factors, size)]
        new = [chosen for chosen in subsets if (numbers, frozenset(chosen)) not in spanned]
        spanned |= {(numbers, frozenset(chosen)) for chosen in new}
        for coding in _merged([dict.fromkeys(chosen, 1) for chosen in new]):
            choices = [_choices(variable, levels, coding) for variable in term]
            if len(found) + prod(map(len, choices)) > MAX_COLUMNS:
                raise ValueError(f"the coefficients are more than the limit of {MAX_COLUMNS:,}")
            for backwards in product(*choices[::-1]):
                name = ":".join(part for part, _ in backwards[::-1] if part) or INTERCEPT
                found.append(Coefficient(name, term, tuple(pick for _, pick in backwards[::-1])))
    check_names([coefficient.name for coefficient in found], "coefficient", spelling)
    return found


def _merged(codings: list[dict[Variable, int]]) -> list[dict[Variable, int]]:
    """Merge codings that differ by one factor. A coding gives each factor's first level that counts."""
    for short, long in combinations(codings, 2):
        if len(long) == len(short) + 1 and short.items() <= long.items():
            long[(long.keys() - short.keys()).pop()] = 0
            return _merged([coding for coding in codings if coding is not short])
    return codings


def _choices(variable: Variable, levels: Levels, coding: dict[Variable, int]) -> list[tuple[str, int | None]]:
    if names := variable.levels_in(levels):
        if variable not in coding:
            return [("", None)]
        return [(f"{variable.name}={names[at]}", at) for at in range(coding[variable], len(names))]
    if variable.knots:
        return [(f"{variable.name}{at + 1}", at) for at in range(len(variable.knots) - 1)]
    return [(variable.name, None)]
