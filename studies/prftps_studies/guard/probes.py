"""Made-up people of every kind that a study's conditions tell apart. They come from no site's data."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

import numpy as np

from prftps.core.encoding import Floats
from prftps.schema import Levels
from prftps_studies.formulas.evaluation import evaluate
from prftps_studies.formulas.terms import Expression, needs_of, parts_of
from prftps_studies.guard.rules import Flags

Conditions = tuple[tuple[Expression, bool], ...]  # in the files' columns, each with whether it must be true

_PEOPLE = 8192  # several for each cell of a large table
_REDRAWS = 12  # of those who cannot exist, before they are dropped
_MISSING_RATES = 0.01, 0.3  # so that some are complete in many columns, and some lack several
_DECADES = -2, 5  # of the values that lie near no constant, for what arithmetic on several columns gives


def sources_of(conditions: Conditions) -> frozenset[str]:
    return frozenset(need.name for expression, _ in conditions for need in needs_of(expression))


class ProbeRows:
    def __init__(self, asked: Sequence[Conditions], nobody: Sequence[Conditions], levels: Levels) -> None:
        self._rng, self._levels = np.random.default_rng(0), levels
        self._missing_rates = self._rng.choice(_MISSING_RATES, _PEOPLE)
        self._constants: dict[str, set[float]] = defaultdict(lambda: {0.0, 1.0})
        for expression in {expression for expression, _ in chain(*asked, *nobody)}:
            constants = {part for part in parts_of(expression) if isinstance(part, float)}
            for need in needs_of(expression):
                self._constants[need.name] |= constants
        self._columns = {name: self._draw(name) for name in sorted(self._constants)}
        self._truths: dict[Expression, Flags] = {}
        for conditions in [*dict.fromkeys(nobody)] * _REDRAWS:
            if (unreal := self._meet(conditions)).any():
                for name in sorted(sources_of(conditions)):
                    self._columns[name][unreal] = self._draw(name)[unreal]
                self._truths.clear()
        self._are_real = np.ones(_PEOPLE, bool)
        for conditions in nobody:
            self._are_real &= ~self._meet(conditions)

    def meeting(self, conditions: Conditions) -> Floats:
        return self._meet(conditions)[self._are_real].astype(float)

    def _meet(self, conditions: Conditions) -> Flags:
        found = np.ones(_PEOPLE, bool)
        for expression, must_hold in conditions:
            if expression not in self._truths:
                self._truths[expression] = evaluate(expression, self._columns) == 1
            found &= self._truths[expression] == must_hold
        return found

    def _draw(self, name: str) -> Floats:
        rng = self._rng
        if name in self._levels:
            values = rng.integers(len(self._levels[name]), size=_PEOPLE).astype(float)
        else:
            at = np.array(sorted(self._constants[name]))
            near = rng.choice([at[0] - 1, *at, *(at[1:] + at[:-1]) / 2, at[-1] + 1], _PEOPLE)
            values = np.where(rng.integers(2, size=_PEOPLE), near, 10 ** rng.uniform(*_DECADES, _PEOPLE))
        return np.where(rng.random(_PEOPLE) < self._missing_rates, np.nan, values)
