"""Puts an analysis's rows to the guard, before its first sum."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import numpy as np

from prftps.core.averaging import Problem, Program, Request, any_sites
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.schema import Levels
from prftps.studies.guard.cells import STANDS_OUT, column_cells, crossed_cells, is_graded, stands_out
from prftps.studies.guard.votes import HEAVY, HEAVY_IN_A_CLASS, UNEVEN, Flags, Guard, Load, listed

_TOO_ALIKE = (
    "one of its columns repeats those of an earlier analysis in all but a few rows. Use the same column "
    "in both"
)
_PAIR_REMEDY = (
    "A weighted sum over so few rows would show them. Merge levels, or leave one of the columns out"
)


@dataclass
class Rows:
    """What an analysis's sums run over."""

    count: int
    levels: Levels
    features: dict[str, Floats] = field(default_factory=dict)
    others: dict[str, Floats] = field(default_factory=dict)  # the outcome, and any weight or offset
    derived: dict[str, Floats] = field(default_factory=dict)  # more columns, which have no cells of their own
    cells: dict[str, int] = field(default_factory=dict)  # beyond those of single columns
    views: list[Floats] = field(default_factory=list)  # parts of columns that are summed on their own
    log_weights: list[Floats] = field(default_factory=list)  # for each sum that is weighted from the start
    reweighted: bool = False  # whether a row's weight depends on the trial point
    events: int | None = None  # if only the risk sets at events are summed

    def cross(
        self, factors: Sequence[tuple[Floats, Sequence[str]]], numbers: Mapping[str, Floats], min_rows: int
    ) -> None:
        cells, views = crossed_cells(self.count, factors, numbers, min_rows)
        self.cells |= cells
        self.views += views

    def all_cells(self, min_rows: int) -> dict[str, int]:
        cells = {"all usable rows": self.count}
        for name, values in (self.others | self.features).items():
            cells |= column_cells(name, values, self.levels.get(name, ()), min_rows)
        # A site with few events is no cover for others, however many rows it has.
        most = self.events if self.events is not None and self.events < min_rows else self.count
        return {name: min(count, most) for name, count in (cells | self.cells).items()}


class Class(NamedTuple):
    """A set of rows that a column singles out: a level, or one side of a two-valued column."""

    name: str
    column: str
    values: Floats
    low: float
    high: float

    @property
    def members(self) -> Flags:
        """Worked out at each use, so that fifty analyses hold no more than their columns."""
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
                cut = values.min() if values.size and np.ptp(values) else 0
                classes += [
                    Class(f"{name} low", name, values, -np.inf, cut),
                    Class(f"{name} high", name, values, cut, np.inf),
                ]
        return classes

    def loads(self, log_weights: Floats, slack: int = 0) -> Iterator[Load]:
        """Heavy rows elsewhere are no cover for the heaviest row of a class."""
        yield Load(log_weights, HEAVY + slack)
        yield from (Load(log_weights[each.members], HEAVY_IN_A_CLASS + slack) for each in self)

    def pairs(self) -> tuple[list[tuple[Class, Class]], Floats, Floats]:
        """Each two classes of different columns, with the rows that are in both, and in just one."""
        columns = np.array([each.column for each in self])
        if len(set(columns)) < 2:
            return [], np.empty(0), np.empty(0)
        members = np.array([each.members for each in self], float)
        first, second = np.nonzero(np.triu(columns[:, None] != columns))
        both = members @ members.T
        apart = both[first, first] + both[second, second] - 2 * both[first, second]
        return [(self[a], self[b]) for a, b in zip(first, second, strict=True)], both[first, second], apart


class Cleared(NamedTuple):
    """What the guard keeps of an analysis that it has let through."""

    features: Classes
    classes: Classes  # of its other columns too
    numbers: dict[str, Floats]


def screen(guard: Guard, rows_for: Callable[[int], Rows]) -> Program[Cleared]:
    if not guard.is_on:
        return Cleared(Classes(), Classes(), {})
    rows = rows_for(guard.min_rows)
    columns = rows.others | rows.features
    cells, numeric = rows.all_cells(guard.min_rows), [name for name in columns if name not in rows.levels]
    votes = [*guard.votes_for(list(cells.values())), *(is_graded(columns[name]) for name in numeric)]
    tally = yield from guard.tally(votes, b"cells")
    graded = {name for name, votes in zip(numeric, tally[len(cells) :], strict=True) if votes}
    classes = Classes.of(
        {name: values for name, values in columns.items() if name not in graded}, rows.levels
    )
    features = Classes(each for each in classes if each.column in rows.features)

    objections = guard.cell_objection(cells, tally[: len(cells)])
    pairs, _, apart = classes.pairs()
    if pairs:
        tally = yield from guard.tally(guard.votes_for(apart), b"differences")
        names = [f"where {first.name} and {second.name} differ" for first, second in pairs]
        objections |= guard.cell_objection(dict(zip(names, map(int, apart), strict=True)), tally)
    if rows.log_weights:
        loads = (load for log_weights in rows.log_weights for load in features.loads(log_weights))
        objections[UNEVEN] = yield from guard.is_outweighed(loads)
    numbers = rows.derived | {name: columns[name] for name in numeric}
    views: Sequence[Mapping[str, Floats]] = [numbers, *({"": view} for view in rows.views)]
    objections[STANDS_OUT] = any(stands_out(view, guard.min_rows) for view in views)
    yield from guard.refuse_on(objections)
    if rows.log_weights or rows.reweighted:
        yield from _check_pairs(guard, features)
    return Cleared(features, classes, numbers)


def compare(guard: Guard, cleared: Sequence[Cleared]) -> Program[list[InputError | None]]:
    """Refuses each analysis whose sums, less those of earlier ones, would show a few rows.

    A site compares with the earlier ones that it does not object to itself, which include all that go on.
    """
    if not guard.is_on or len(cleared) < 2:
        return [None] * len(cleared)
    pairs, _, apart = Classes({each.name: each for one in cleared for each in one.classes}.values()).pairs()
    thin = guard.thin(apart, (yield from guard.tally(guard.votes_for(apart), b"differences")))
    twins = [{first.name, second.name} for first, second in compress(pairs, thin)]
    names: set[str] = set()
    numbers: dict[str, Floats] = {}
    flags = []
    for one in cleared:
        with_names, with_numbers = names | {each.name for each in one.classes}, numbers | one.numbers
        has_new_numbers = len(with_numbers) > len(numbers)
        flags.append(
            any(twin <= with_names for twin in twins)
            or (has_new_numbers and stands_out(with_numbers, guard.min_rows))
        )
        if not flags[-1]:
            names, numbers = with_names, with_numbers
    return [
        guard.refusal(_TOO_ALIKE) if raised else None for raised in (yield from any_sites(flags, b"alike"))
    ]


def _check_pairs(guard: Guard, classes: Classes) -> Program[None]:
    """A Hessian's entry for two classes is the weight of the rows in both. For one row, that is its risk.

    Real models have pairs that only one site holds many rows of, so this goes by pooled counts.
    """
    pairs, both, _ = classes.pairs()
    if not pairs:
        return
    own = np.minimum(both, guard.min_rows)
    objects = guard.thin_by_policy(own)
    about = "counts of pairs of levels"
    outcome = yield Request(lambda: own * (np.nan if objects else 1), b"pairs", divisor=1, about=about)
    if outcome.problem is Problem.UNUSABLE:
        raise guard.refusal(
            f'a site with small_cells = "never" has under {guard.min_rows} rows in some pair of levels. '
            f"{_PAIR_REMEDY}"
        )
    if (thin := (outcome.checked() > 0) & (outcome.mean < guard.min_rows)).any():
        names = [f"{first.name} with {second.name}" for first, second in compress(pairs, thin)]
        raise guard.refusal(f"too few pooled rows have both of: {listed(names)}. {_PAIR_REMEDY}")
