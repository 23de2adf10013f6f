"""Puts an analysis's rows to the guard, before its first sum."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from prftps.core.averaging import Problem, Program, Request
from prftps.core.encoding import Floats
from prftps.schema import Levels
from prftps.studies.guard.cells import STANDS_OUT, column_cells, crossed_cells, is_graded, stands_out
from prftps.studies.guard.votes import HEAVY, HEAVY_IN_A_CLASS, UNEVEN, Flags, Guard, Load, listed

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


@dataclass(frozen=True)
class Classes:
    """The sets of rows that the features single out: their levels, and each side of a two-valued one."""

    names: list[str] = field(default_factory=list)
    features: list[str] = field(default_factory=list)
    members: list[Flags] = field(default_factory=list)

    @classmethod
    def of(cls, features: Mapping[str, Floats], levels: Levels) -> "Classes":
        classes = cls()
        for name, values in features.items():
            members = {f"{name}={level}": values == at for at, level in enumerate(levels.get(name, ()))}
            if not members:
                # A site that has only one of the values takes it for 0 or 1.
                high = values > (values.min() if values.size and np.ptp(values) else 0)
                members = {f"{name} low": ~high, f"{name} high": high}
            classes.names.extend(members)
            classes.features.extend([name] * len(members))
            classes.members.extend(members.values())
        return classes

    def loads(self, log_weights: Floats, slack: int = 0) -> Iterator[Load]:
        """Heavy rows elsewhere are no cover for the heaviest row of a class."""
        yield Load(log_weights, HEAVY + slack)
        yield from (Load(log_weights[member], HEAVY_IN_A_CLASS + slack) for member in self.members)

    def pairs(self) -> tuple[list[tuple[int, int]], Floats, Floats]:
        """Each two classes of different features, with the rows that are in both, and in just one."""
        if len(set(self.features)) < 2:
            return [], np.empty(0), np.empty(0)
        members, features = np.array(self.members, float), np.array(self.features)
        first, second = np.nonzero(np.triu(features[:, None] != features))
        both = members @ members.T
        apart = both[first, first] + both[second, second] - 2 * both[first, second]
        return list(zip(first.tolist(), second.tolist(), strict=True)), both[first, second], apart


class Screen:
    """It remembers the columns of the analyses that it let through, since their sums can be subtracted."""

    def __init__(self, guard: Guard) -> None:
        self.guard = guard
        self._numbers: dict[str, Floats] = {}
        self._classed: dict[str, Floats] = {}

    def check(self, rows_for: Callable[[int], Rows]) -> Program[Classes]:
        if not self.guard.is_on:
            return Classes()
        guard, rows = self.guard, rows_for(self.guard.min_rows)
        columns = rows.others | rows.features
        cells, numeric = rows.all_cells(guard.min_rows), [name for name in columns if name not in rows.levels]
        votes = [*guard.votes_for(list(cells.values())), *(is_graded(columns[name]) for name in numeric)]
        tally = yield from guard.tally(votes, b"cells")
        graded = {name for name, votes in zip(numeric, tally[len(cells) :], strict=True) if votes}
        classed = self._classed | {name: values for name, values in columns.items() if name not in graded}
        classes = Classes.of(
            {name: v for name, v in rows.features.items() if name not in graded}, rows.levels
        )

        objections = guard.cell_objection(cells, tally[: len(cells)])
        objections |= yield from self._differences(Classes.of(classed, rows.levels))
        if rows.log_weights:
            loads = (load for log_weights in rows.log_weights for load in classes.loads(log_weights))
            objections[UNEVEN] = yield from guard.is_outweighed(loads)
        numbers = self._numbers | rows.derived | {name: columns[name] for name in numeric}
        views: Sequence[Mapping[str, Floats]] = [numbers, *({"": view} for view in rows.views)]
        objections[STANDS_OUT] = any(stands_out(view, guard.min_rows) for view in views)
        yield from guard.refuse_on(objections)
        if rows.log_weights or rows.reweighted:
            yield from self._check_pairs(classes)
        self._numbers, self._classed = numbers, classed
        return classes

    def _differences(self, classes: Classes) -> Program[dict[str, bool]]:
        """The sums over two classes differ by the rows that are in just one of them."""
        pairs, _, apart = classes.pairs()
        if not pairs:
            return {}
        tally = yield from self.guard.tally(self.guard.votes_for(apart), b"differences")
        names = [
            f"where {classes.names[first]} and {classes.names[second]} differ" for first, second in pairs
        ]
        return self.guard.cell_objection(dict(zip(names, map(int, apart), strict=True)), tally)

    def _check_pairs(self, classes: Classes) -> Program[None]:
        """A Hessian's entry for two classes is the weight of the rows in both. For one row, that is its risk.

        Real models have pairs that only one site holds many rows of, so this goes by pooled counts.
        """
        guard, (pairs, both, _) = self.guard, classes.pairs()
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
        if (thin := np.flatnonzero((outcome.checked() > 0) & (outcome.mean < guard.min_rows))).size:
            names = [" with ".join(classes.names[end] for end in pairs[at]) for at in thin]
            raise guard.refusal(f"too few pooled rows have both of: {listed(names)}. {_PAIR_REMEDY}")
