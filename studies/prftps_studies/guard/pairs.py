"""The rule "pairs": two sets of rows that columns single out neither share, nor differ by, a few people."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.schema import Levels
from prftps_studies.guard.cells import Cell, small_cells
from prftps_studies.guard.rules import NEVER, SMALL_CELLS, Flags, Guard, listed
from prftps_studies.in_step import together

_BLOCK_ROWS = 1 << 14  # few enough to count exactly in single precision
_REMEDY = "Leave one of the two columns out, or merge levels"


class Class(NamedTuple):
    """A set of rows that a column singles out: a level, or one side of a two-valued column."""

    name: str
    column: str
    values: Floats
    low: float
    high: float

    @property
    def members(self) -> Flags:
        """Return the class's rows. They are not kept, so fifty analyses hold no more than their columns."""
        return (self.values > self.low) & (self.values <= self.high)


class Classes(list[Class]):
    @classmethod
    def of(cls, columns: Mapping[str, Floats], levels: Levels) -> "Classes":
        classes = cls()
        for name, values in columns.items():
            if name in levels:
                classes += [
                    Class(f"{name}={level}", name, values, at - 1, at)
                    for at, level in enumerate(levels[name])
                ]
            else:
                # A site that has only one of the values takes it for 0 or 1.
                low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
                cut = low if low < high else 0
                classes += [
                    Class(f"{name} low", name, values, -np.inf, cut),
                    Class(f"{name} high", name, values, cut, np.inf),
                ]
        return classes

    def pairs(self) -> tuple[list[tuple[Class, Class]], Floats, Floats]:
        """Return each two classes of different columns, with the counts of rows in both, and in just one."""
        columns = np.array([each.column for each in self])
        if len(set(columns)) < 2:
            return [], np.empty(0), np.empty(0)
        first, second = np.nonzero(np.triu(columns[:, None] != columns))
        both, apart = overlaps([each.members for each in self])
        pairs = [(self[one], self[other]) for one, other in zip(first, second, strict=True)]
        return pairs, both[first, second], apart[first, second]


def overlaps(sets: Sequence[Flags]) -> tuple[Floats, Floats]:
    """Count, for each two sets, the rows that are in both, and those in just one."""
    both = np.zeros((len(sets),) * 2)
    for start in range(0, sets[0].size, _BLOCK_ROWS):
        block = np.array([each[start : start + _BLOCK_ROWS] for each in sets], np.float32)
        both += block @ block.T
    return both, np.add.outer(both.diagonal(), both.diagonal()) - 2 * both


def check_pairs(guard: Guard, classes: Classes, features: Classes, weighted: bool) -> Program[bool]:
    """Apply the rule, and return whether two features' classes share a small cell.

    Only an unweighted fit may have one. A Hessian's entry for two classes is the weight of the rows in
    both, and for one row that is its risk.
    """
    if not guard.holds("pairs"):
        return False
    (pairs, _, apart), (feature_pairs, both, _) = classes.pairs(), features.pairs()
    if not pairs:
        return False
    names = (f"where {first.name} and {second.name} differ" for first, second in pairs)
    differences = {name: Cell(int(count), _REMEDY) for name, count in zip(names, apart, strict=True)}
    # Real models have pairs that one site holds most rows of, so only the pooled count matters for those.
    counting = guard.count(np.minimum(both, guard.min_rows), b"pairs", SMALL_CELLS)
    near_duplicates, pooled = yield from together(small_cells(guard, differences, b"differences"), counting)
    if near_duplicates is None or pooled is None:
        reason = f"{NEVER} has under {guard.min_rows} rows in some pair of levels"
        raise guard.refusal("pairs", reason, _REMEDY, waive=())
    if near_duplicates:
        raise guard.refusal("pairs", f"too few rows are {listed(near_duplicates)}", _REMEDY)
    small = [
        f"{first.name} with {second.name}"
        for first, second in compress(feature_pairs, guard.are_small(pooled))
    ]
    if small and weighted:
        raise guard.refusal(
            "pairs", f"a weighted sum would reveal the small cell of people who have {listed(small)}", _REMEDY
        )
    return bool(small)
