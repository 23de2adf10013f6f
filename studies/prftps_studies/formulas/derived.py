"""A study's derived variables, and the criteria that say who is in it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prftps.schema import Levels
from prftps_studies.formulas.dates import Types
from prftps_studies.formulas.evaluation import evaluate
from prftps_studies.formulas.expressions import Expressions
from prftps_studies.formulas.levels import in_declared_order
from prftps_studies.formulas.terms import (
    Expression,
    Operation,
    columns_in,
    is_condition,
    needs_of,
    numbers_in,
)
from prftps_studies.tables.rules import Column

_MAX_DEFINITIONS = 1000  # each is a column in memory
_MAX_CRITERIA = 100  # in one list: each is a line in the flow of rows
# Of expressions that are written out in the files' columns, as the review judges them:
_MAX_PARTS = 600  # of one: a sum of 200 items fits
_MAX_DEPTH = 300  # of one: any sum within that limit fits, and so does Python's stack
_MAX_PARTS_IN_ALL = 30_000  # of a study, so that it is reviewed within seconds
_SHOWN = 60  # characters of an expression that is too large


class _Size(NamedTuple):
    parts: int = 1
    depth: int = 1


class Criterion(NamedTuple):
    text: str
    expression: Expression


class Derived:
    """A study's derived variables. Each is defined from the files' columns, and from those before it."""

    def __init__(self, definitions: Mapping[str, str], levels: Levels) -> None:
        if len(definitions) > _MAX_DEFINITIONS:
            raise ValueError(f"the derived variables are more than the limit of {_MAX_DEFINITIONS:,}")
        self.levels = dict(levels)  # of the files' columns, and of these
        self.expressions: dict[str, Expression] = {}
        self.bands: set[str] = set()  # those that cut() makes
        self.types = Types()
        self._written_out: dict[str, Expression] = {}
        self._sizes: dict[str, _Size] = {}
        self._parts_in_all = 0
        self._allowed: dict[str, tuple[str, NDArray[np.bool_]]] = {}  # by criterion: a column, and its levels
        for name, text in definitions.items():
            try:
                expression, labels = self._parse(text)
                for used in columns_in(expression):
                    if used in definitions and used not in self.expressions:
                        raise ValueError(
                            f"it uses {used!r} before that is defined: move it up, or choose a new name"
                        )
                if isinstance(expression, Operation) and expression.name in ("cut", "cut before"):
                    self.bands.add(name)
                if labels:
                    self.levels.setdefault(name, labels)
                if name in self.levels:
                    expression = in_declared_order(expression, labels, self.levels[name])
                self._sizes[name] = self._within_limits("it", expression)
                self.types.add(text, expression, name)
                self.expressions[name], self._written_out[name] = expression, self.written_out(expression)
            except ValueError as error:
                raise ValueError(f"the derived variable {name!r}: {error}") from None

    def criteria(self, texts: Iterable[str]) -> tuple[Criterion, ...]:
        distinct = dict.fromkeys(texts)
        if len(distinct) > _MAX_CRITERIA:
            raise ValueError(f"where has more than the limit of {_MAX_CRITERIA} criteria: join some with &")
        return tuple(map(self._criterion, distinct))

    def _criterion(self, text: str) -> Criterion:
        expression = self._parse(text)[0]
        self.admit(text, expression)
        if not is_condition(self.written_out(expression)):
            raise ValueError(f"where needs conditions, such as age >= 18, and {text!r} is none")
        name, *others = columns_in(expression)
        if name in self.levels and not others:
            positions = np.arange(len(self.levels[name]), dtype=float)
            self._allowed[text] = name, evaluate(expression, {name: positions}) != 0
        return Criterion(text, expression)

    def admit(self, text: str, expression: Expression, is_number: bool = False) -> None:
        """Hold a criterion or a formula's term to the study's limits, and to its types."""
        if isinstance(expression, Operation):
            self._within_limits(repr(text if len(text) <= _SHOWN else f"{text[:_SHOWN]}..."), expression)
        self.types.add(text, expression, is_number=is_number)

    def written_out(self, expression: Expression) -> Expression:
        """Rewrite an expression in the files' columns alone."""
        if isinstance(expression, Operation):
            return Operation(expression.name, tuple(map(self.written_out, expression.operands)))
        return self._written_out.get(expression, expression) if isinstance(expression, str) else expression

    def behind(self, needs: Iterable[Column]) -> Iterator[Column]:
        """Yield each needed column after those that define it, as a date if the study shows it to be one."""
        pending, opened = list(needs)[::-1], set()
        while pending:
            need = pending.pop()
            if need.name in self.expressions and need.name not in opened:
                opened.add(need.name)
                pending += [need, *reversed(dict.fromkeys(needs_of(self.expressions[need.name])))]
            else:
                yield replace(need, is_date=True) if self.types.is_date(need.name) else need

    def levels_within(self, criteria: Sequence[Criterion]) -> Levels:
        """Return the levels that no criterion rules out, since a model cannot fit a level with no rows."""
        levels = dict(self.levels)
        kept: dict[str, NDArray[np.bool_]] = {}
        for name, allowed in (self._allowed[text] for text, _ in criteria if text in self._allowed):
            kept[name] = kept.get(name, allowed) & allowed
        for name, allowed in kept.items():
            if allowed.sum() > 1:
                levels[name] = list(compress(levels[name], allowed))
        return levels

    def _within_limits(self, what: str, expression: Expression) -> _Size:
        size = self._size(expression)
        self._parts_in_all += size.parts
        if size.parts > _MAX_PARTS:
            excess = f"{what} has more than the limit of {_MAX_PARTS} parts"
        elif size.depth > _MAX_DEPTH:
            excess = f"{what} is deeper than the limit of {_MAX_DEPTH} operations"
        elif self._parts_in_all > _MAX_PARTS_IN_ALL:
            excess = f"the study's expressions have more than the limit of {_MAX_PARTS_IN_ALL:,} parts in all"
        else:
            return size
        raise ValueError(f"written out, {excess}: have the sites put some of it in their files, as a column")

    def _size(self, expression: Expression) -> _Size:
        """Return an expression's size as if written out, which can be too large to do."""
        if not isinstance(expression, Operation):
            return self._sizes.get(expression, _Size()) if isinstance(expression, str) else _Size()
        sizes = list(map(self._size, expression.operands))
        return _Size(
            1 + sum(each.parts for each in sizes), 1 + max((each.depth for each in sizes), default=0)
        )

    def _parse(self, text: str) -> tuple[Expression, list[str]]:
        expression, labels = Expressions(text, self.levels).definition()
        if not any(needs_of(expression)):
            raise ValueError(f"{text!r} uses no column")
        for name in [expression] if isinstance(expression, str) else numbers_in(expression):
            if name in self.levels:
                raise ValueError(
                    f"{name!r} has levels, and so cannot be used as a number: compare it with one"
                )
        return expression, labels
