"""The rule "cells": no sum of values rests on a few people, even for a member who takes its own rows away.

A row counts once, whatever its weight or trials. Otherwise a job that named age as its weight would pass one
person off as fifty.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress, product
from typing import NamedTuple, TypeVar

import numpy as np

from prftps.core.averaging import Program, any_sites
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.schema import Levels
from prftps.tasks.protection import Rule
from prftps_studies.guard.rules import NEVER, SMALL_CELLS, Guard, listed

Key = TypeVar("Key")

ALL_ROWS = "all usable rows"
MORE_ROWS = "Include more rows or more sites"
_MERGE = "Merge that level with another (recode in the site files), or leave the column out"
_LEAVE_OUT = "Leave that column or term out, since nearly everybody has the same value in it"
_SIMPLIFY = "Merge levels, move the knots inwards, or leave that interaction out"
_SAMPLE = 1000  # rows; they nearly always settle a count, and spare sorting the rest


class Cell(NamedTuple):
    """A set of this site's rows that some sum could single out."""

    rows: int
    remedy: str = MORE_ROWS
    may_be_more: bool = False  # a site with few rows cannot know which value is the common one


Cells = dict[str, Cell]


def small_cells(
    guard: Guard, cells: Mapping[Key, Cell], topic: bytes = b"cells"
) -> Program[list[Key] | None]:
    """Return the cells that no sum may run over, or None if a site withholds its counts."""
    least = guard.min_rows
    own = np.minimum([cell.rows for cell in cells.values()], least)  # more says nothing that is needed
    pooled = yield from guard.count(own, topic, SMALL_CELLS)
    if pooled is None:
        return None
    doubtful = pooled < 2 * least  # otherwise, enough is left without any one member
    if not doubtful.any():
        return []
    unsure = np.array([cell.may_be_more for cell in cells.values()])
    objects = guard.are_small(pooled) | guard.are_small(pooled - own) | unsure
    flags = yield from any_sites(objects[doubtful].tolist(), topic + b" left")
    return list(compress(compress(cells, doubtful), flags))


def check_cells(guard: Guard, cells: Cells, waive: Sequence[Rule] | None = None) -> Program[None]:
    if not (cells and guard.holds("cells")):
        return
    small = yield from small_cells(guard, cells)
    if small is None:
        raise _withheld(guard)
    if small:
        names = listed(small)
        reason = (
            f"too few rows (under {guard.min_rows}), in all or once one site's own are subtracted, are in: "
            f"{names}"
        )
        raise guard.refusal("cells", reason, cells[small[0]].remedy, waive)


def count_rows(guard: Guard, own: int) -> Program[int]:
    """Count the pooled usable rows, and refuse if they are too few.

    All usable rows are a cell too. One average nearly always both counts and clears it.
    """
    pooled = yield from guard.count([own, min(own, guard.min_rows)], b"rows", "the count of rows")
    if pooled is None:
        raise _withheld(guard)
    rows, capped = pooled
    if capped < 2 * guard.min_rows:
        yield from check_cells(guard, {ALL_ROWS: Cell(own, "Widen the criteria, or include more sites")})
    return int(rows)


def _withheld(guard: Guard) -> InputError:
    reason = f"{NEVER} has too few rows (under {guard.min_rows}) in a cell"
    remedy = "`prftps inspect` shows it which: merge that level, or leave that column out"
    return guard.refusal("cells", reason, remedy, waive=())


@dataclass
class Rows:
    """What an analysis's sums run over."""

    count: int
    levels: Levels
    features: dict[str, Floats] = field(default_factory=dict)
    others: dict[str, Floats] = field(default_factory=dict)  # the outcome, and any weight or offset
    derived: dict[str, Floats] = field(default_factory=dict)  # more columns, which have no cells of their own
    cells: Cells = field(default_factory=dict)  # beyond those of single columns
    views: list[Floats] = field(default_factory=list)  # parts of columns that are summed on their own
    log_weights: list[Floats] = field(default_factory=list)  # for each sum that is weighted from the start
    reweighted: bool = False  # whether a row's weight depends on the iterate
    frequency: str | None = None  # a column that may say how many people each row stands for
    event: str | None = None  # among the others. The censored are no cell.

    def cross(
        self, factors: Sequence[tuple[Floats, Sequence[str]]], numbers: Mapping[str, Floats], min_rows: int
    ) -> None:
        """Add a cell for each combination of the factors' levels, and each number's values within those."""
        places = np.zeros(factors[0][0].size if factors else self.count, int)
        for positions, levels in factors:
            places = places * len(levels) + positions.astype(int)
        names = [" with ".join(each) or ALL_ROWS for each in product(*(levels for _, levels in factors))]
        counts = np.bincount(places, minlength=len(names))
        self.cells |= {
            name: Cell(count, _SIMPLIFY) for name, count in zip(names, counts.tolist(), strict=True)
        }
        for number, values in numbers.items():
            parts = np.split(values[places.argsort(kind="stable")], counts.cumsum()[:-1])
            for name, part in zip(names, parts, strict=True):
                self.cells[f"{number} off its commonest value, in {name}"] = off_commonest(part, min_rows)
            self.views += parts

    def single_cells(self, min_rows: int) -> Cells:
        cells = {ALL_ROWS: Cell(self.count)}
        for name, values in (self.others | self.features).items():
            if name == self.event:
                cells[f"the events of {name}"] = Cell(int(values.sum()))
            else:
                cells |= column_cells(name, values, self.levels.get(name, ()), min_rows)
        return self.capped_by_events(cells, min_rows)

    def all_cells(self, min_rows: int) -> Cells:
        return self.single_cells(min_rows) | self.capped_by_events(self.cells, min_rows)

    def capped_by_events(self, cells: Cells, min_rows: int) -> Cells:
        """Cap each cell's rows at the site's number of events, if that is under the threshold.

        Only the risk sets at events are summed, so a site with few events counts for no more than those.
        """
        if self.event is None or (events := int(self.others[self.event].sum())) >= min_rows:
            return cells
        return {name: cell._replace(rows=min(cell.rows, events)) for name, cell in cells.items()}


def column_cells(name: str, values: Floats, levels: Sequence[str], min_rows: int) -> Cells:
    if not levels:
        return {f"{name} off its commonest value": off_commonest(values, min_rows)}
    counts = np.bincount(values.astype(int), minlength=len(levels)).tolist()
    return {f"{name}={level}": Cell(count, _MERGE) for level, count in zip(levels, counts, strict=True)}


def off_commonest(values: Floats, min_rows: int) -> Cell:
    """Count the rows that differ from the commonest value, at least up to `min_rows`."""
    for part in (values[:_SAMPLE], values):
        count = part.size - int(np.unique(part, return_counts=True)[1].max(initial=0))
        if count >= min_rows:
            break
    return Cell(count, _LEAVE_OUT, may_be_more=0 < values.size < min_rows)


def is_graded(values: Floats) -> bool:
    """Return whether there are more than two values."""
    return bool(values.size and ((values != values.min()) & (values != values.max())).any())
