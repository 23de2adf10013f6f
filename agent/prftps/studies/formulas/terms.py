"""A model's terms, and the coefficients that they expand to. Nothing here sees any data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, product
from math import prod
from typing import NamedTuple

from prftps.schema import INTERCEPT, MAX_COLUMNS, Levels, check_names, spelling


class Operation(NamedTuple):
    name: str  # log, sqrt, or an arithmetic sign
    operands: tuple["Expression", ...]


Expression = str | float | Operation  # a column, a constant, or what is computed from those


def parts_of(expression: Expression) -> Iterator[Expression]:
    yield expression
    for operand in expression.operands if isinstance(expression, Operation) else ():
        yield from parts_of(operand)


@dataclass(frozen=True)
class Variable:
    name: str = field(compare=False)
    expression: Expression
    knots: tuple[float, ...] = ()  # of a natural spline

    @cached_property
    def _hash(self) -> int:
        return hash((self.expression, self.knots))

    def __hash__(self) -> int:
        """Kept, since multiplying terms out asks for it at every step."""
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
    """A factor leaves out its first level wherever an earlier term stands for that, as in patsy."""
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
    """A coding gives each factor's first level that counts. Two that differ by one factor make one."""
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
