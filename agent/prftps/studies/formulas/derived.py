"""A study's derived variables, and the criteria that say who is in it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from prftps.schema import Levels, check_names, spelling
from prftps.studies.formulas.evaluation import evaluate
from prftps.studies.formulas.expressions import Expressions
from prftps.studies.formulas.terms import Expression, Operation, is_condition, needs_of, numbers_in, parts_of
from prftps.tables.numbers import value_of
from prftps.tables.rules import Column

_MAX_PARTS = 600  # of a definition that is written out: a sum of 200 items fits, and so does Python's stack


class Criterion(NamedTuple):
    text: str
    expression: Expression


class Derived:
    """Each is defined from the files' columns, and from those before it."""

    def __init__(self, definitions: Mapping[str, str], levels: Levels) -> None:
        self.levels = dict(levels)  # of the files' columns, and of these
        self.expressions: dict[str, Expression] = {}
        self._written_out: dict[str, Expression] = {}
        for name, text in definitions.items():
            try:
                expression, labels = self._parse(text)
                undefined = definitions.keys() - self.expressions.keys()
                if later := [need.name for need in needs_of(expression) if need.name in undefined]:
                    raise ValueError(
                        f"it uses {later[0]!r} before that is defined: move it up, or choose a new name"
                    )
                self.expressions[name] = self._in_declared_order(name, expression, labels)
                self._written_out[name] = self.written_out(self.expressions[name])
                if sum(1 for _ in parts_of(self._written_out[name])) > _MAX_PARTS:
                    raise ValueError(f"written out, it has more than the limit of {_MAX_PARTS} parts")
            except ValueError as error:
                raise ValueError(f"the derived variable {name!r}: {error}") from None

    def criteria(self, texts: Iterable[str]) -> tuple[Criterion, ...]:
        found = tuple(Criterion(text, self._parse(text)[0]) for text in dict.fromkeys(texts))
        for text, expression in found:
            if not is_condition(self.written_out(expression)):
                raise ValueError(f"where needs conditions, such as age >= 18, and {text!r} is none")
        return found

    def written_out(self, expression: Expression) -> Expression:
        """In the files' columns alone."""
        if isinstance(expression, Operation):
            return Operation(expression.name, tuple(map(self.written_out, expression.operands)))
        return self._written_out.get(expression, expression) if isinstance(expression, str) else expression

    def behind(self, needs: Iterable[Column]) -> Iterator[Column]:
        """Each need, after those of its definition."""
        for need in needs:
            if need.name in self.expressions:
                yield from self.behind(dict.fromkeys(needs_of(self.expressions[need.name])))
            yield need

    def levels_within(self, criteria: Sequence[Criterion]) -> Levels:
        """Without those that a criterion rules out, since a model cannot fit a level with no rows."""
        levels = dict(self.levels)
        for name, declared in self.levels.items():
            kept = np.ones(len(declared), bool)
            for _, expression in criteria:
                if {need.name for need in needs_of(expression)} == {name}:
                    kept &= evaluate(expression, {name: np.arange(kept.size, dtype=float)}) != 0
            if kept.sum() > 1:
                levels[name] = [level for level, is_kept in zip(declared, kept, strict=True) if is_kept]
        return levels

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

    def _in_declared_order(self, name: str, expression: Expression, labels: list[str]) -> Expression:
        """Declared levels put a definition's own in order, or name its bands, or its false and true."""
        declared = self.levels.setdefault(name, labels) if labels else self.levels.get(name)
        if declared is None:
            return expression
        check_names(declared, "level", spelling)
        values = (
            [labels.index(level) if level in labels else None for level in declared]
            if labels
            else list(map(value_of, declared))
        )
        known = [float(value) for value in values if value is not None]
        is_band = isinstance(expression, Operation) and expression.name.startswith("cut")
        if len(known) == len(declared) >= max(len(labels), 2):
            return Operation("position", (expression, *known))
        if (is_band and len(declared) == len(labels)) or (is_condition(expression) and len(declared) == 2):
            return expression
        raise ValueError(
            f"it needs two or more levels, which must be its values: {', '.join(labels) or 'numbers'}"
        )
