"""Keeps any two sets of rows equal or far apart, since their sums would show the few in whom they differ.

Models come before tables. Two near sets of one rank both lose the rows in which they differ. A table's set
that is near a model's takes the model's rows, and is withheld if it lacks some of them.

The alternative to suppressing that column is to drop further values from it. Their choice would be arbitrary,
and the table would give a mean and a count of missing values that are not the data's.
"""

from collections.abc import Collection, Iterable, Sequence
from itertools import compress

import numpy as np

from prftps.core.averaging import Program, any_sites
from prftps.core.encoding import Floats
from prftps_studies.cohort import lacking, ways_to_lack
from prftps_studies.guard.pairs import overlaps
from prftps_studies.guard.rules import SMALL_CELLS, Flags, Guard
from prftps_studies.in_step import together
from prftps_studies.result_types import GaveWay, Way
from prftps_studies.selection import Part, RowSet, Selection

Pair = tuple[RowSet, RowSet]
Cause = tuple[Way, str]  # as in a tally, or "analyses" and the name of one that was near


def separate(selection: Selection, parts: Sequence[Part], guard: Guard) -> Program[dict[RowSet, GaveWay]]:
    """Narrow the selection's sets. Return those that gave way, and why, alike at every site."""
    at_first, sets = dict(selection.masks), _Sets(selection, parts)
    gave_way = (yield from sets.settle(guard)) if guard.is_on and len(at_first) > 1 else []
    left_out = np.zeros(selection.rows, bool)
    for each in filter(sets.is_shown, at_first):
        left_out |= at_first[each] & ~selection.masks[each]
    selection.tallies[None]["left_out_anywhere", ""] = int(left_out.sum())
    return (yield from sets.explain(gave_way)) if gave_way else {}


class _Sets:
    def __init__(self, selection: Selection, parts: Sequence[Part]) -> None:
        self._selection = selection
        self._grouped = {rows: both for part in parts for rows, both in _grouped(part).items()}
        self._sets = [*selection.masks, *self._grouped]
        # A table hides by itself what its groups would give back beside its other sums.
        compared, place = (
            np.ones((len(self._sets),) * 2, bool),
            {each: at for at, each in enumerate(self._sets)},
        )
        for part in parts:
            own = [place[each] for each in (part.rows, *part.by_column.values(), *_grouped(part))]
            compared[np.ix_(own, [place[each] for each in _grouped(part)])] = False
        self._pairs = np.nonzero(np.triu(compared & compared.T, 1))
        self._analyses = [(part.analysis.name, part.rows) for part in parts]
        self._of_models = {part.rows for part in parts if not part.analysis.columns_apart()}
        self._criteria = {text: expression for part in parts for text, expression in part.rows.criteria}
        self._withheld: set[RowSet] = set()
        self._causes: dict[RowSet, set[Cause]] = {}  # of each that gave way, as far as this site's rows show

    def is_shown(self, rows: RowSet) -> bool:
        return self._withheld.isdisjoint(self._behind(rows))

    def settle(self, guard: Guard) -> Program[list[RowSet]]:
        """Narrow sets until no two are near, and return those that gave way at any site."""
        tried: set[Pair] = set()
        while True:
            # A site that withholds its few settles them by itself, and so has none to enter.
            tried_alone: set[Pair] = set()
            while guard.withholds(counts := self._rows_apart(guard.min_rows)):
                self._give_way(self._near(guard.are_small(counts)), tried_alone)
            flags = [each in marked for marked in (self._withheld, self._causes) for each in self._sets]
            pooled, raised = yield from together(
                guard.count(counts, b"rows apart", SMALL_CELLS), any_sites(flags, b"gave way")
            )
            assert pooled is not None
            self._withhold(compress(self._sets, raised))
            if not (near := self._near(guard.are_small(pooled))):
                return list(compress(self._sets, raised[len(self._sets) :]))
            self._give_way(near, tried)

    def explain(self, gave_way: Sequence[RowSet]) -> Program[dict[RowSet, GaveWay]]:
        """Find why each set gave way.

        It pools flags alone, so that nobody learns at which site the few are.
        """
        causes = sorted({cause for each in self._sets for cause in _demands(each)})
        causes += [("analyses", name) for name, _ in self._analyses]
        asked = [(each, cause) for each in gave_way for cause in causes]
        flags = [cause in self._causes.get(each, ()) for each, cause in asked]
        found: dict[RowSet, GaveWay] = {each: {"is_withheld": not self.is_shown(each)} for each in gave_way}
        for each, (way, what) in compress(asked, (yield from any_sites(flags, b"causes"))):
            found[each].setdefault(way, []).append(what)
        return found

    def _behind(self, rows: RowSet) -> list[RowSet]:
        """List a set, and the sets that it lies in."""
        return [rows, *self._grouped.get(rows, ()), *([rows.within] if rows.within else [])]

    def _payer(self, rows: RowSet) -> RowSet:
        """Return the set that loses rows for this one. A column gives way for its grouped rows."""
        return self._grouped[rows][0] if rows in self._grouped else rows

    def _mask(self, rows: RowSet) -> Flags:
        masks = self._selection.masks
        if rows not in self._grouped:
            return masks[rows]
        column, by = self._grouped[rows]
        return masks[column] & masks[by]

    def _rows_apart(self, most: int) -> Floats:
        _, apart = overlaps(list(map(self._mask, self._sets)))
        shown = list(map(self.is_shown, self._sets))
        counts: Floats = np.minimum(apart * np.outer(shown, shown), most)[self._pairs]
        return counts

    def _near(self, few: Flags) -> list[Pair]:
        """List the pairs of sets that are a few rows apart, both ways round."""
        first, second = ([self._sets[at] for at in places[few]] for places in self._pairs)
        pairs = zip(first + second, second + first, strict=True)
        return [pair for pair in pairs if all(map(self.is_shown, pair))]

    def _give_way(self, near: Sequence[Pair], tried: set[Pair]) -> None:
        """Take one step, for the highest rank that needs one, since the next may then be far enough."""
        models = self._of_models
        to_models = [(one, other) for one, other in near if other in models]
        if between_models := [(one, other) for one, other in to_models if one in models]:
            self._narrow(between_models)
        elif to_models:
            outermost = min(len(self._behind(one)) for one, _ in to_models)  # tables, columns, grouped rows
            first = [(one, other) for one, other in to_models if len(self._behind(one)) == outermost]
            # One model at a time: with its rows, a set is as far from the other models as that model is.
            untried = {one: other for one, other in reversed(first) if (one, other) not in tried}
            lacking_rows = [(one, other) for one, other in first if one not in untried]
            for one, other in lacking_rows:
                self._blame(one, other, self._mask(other) & ~self._mask(one), one)
            tried.update(untried.items())
            self._narrow(untried.items())
            self._withhold(one for one, _ in lacking_rows)
        else:
            self._narrow(near)

    def _narrow(self, pairs: Collection[Pair]) -> None:
        """Take from the first of each pair the rows that the second lacks."""
        before = {each: self._mask(each) for each in self._sets}
        for one, other in pairs:
            self._selection.narrow(self._payer(one), before[other] | ~before[one])
        for one, other in pairs:
            # A row that the whole table lost is no loss of one column's.
            among = self._mask(one.within) if one.within else True
            self._blame(one, other, before[one] & ~before[other] & among, other)

    def _withhold(self, sets: Iterable[RowSet]) -> None:
        for each in map(self._payer, sets):
            self._withheld.add(each)
            self._selection.narrow(each, np.zeros_like(self._mask(each)))

    def _blame(self, loser: RowSet, near: RowSet, rows: Flags, without: RowSet) -> None:
        """Record why `without`, which is one of the two, lacks these rows."""
        if not rows.any():
            return
        chain = self._behind(without)
        suspects = {cause for each in chain for cause in (*_demands(each), *self._causes.get(each, ()))}
        causes = self._causes.setdefault(self._payer(loser), set())
        causes |= {cause for cause in suspects if cause[0] != "analyses" and self._failing(cause)[rows].any()}
        causes |= {("analyses", name) for name, own in self._analyses if own == (near.within or near)}

    def _failing(self, cause: Cause) -> Flags:
        way, what = cause
        if way == "excluded":
            unmet: Flags = self._selection.evaluate(self._criteria[what]) != 1
            return unmet
        return lacking(way, self._selection.columns[what])


def _grouped(part: Part) -> dict[RowSet, Pair]:
    """Find the rows that have both a column and a group, which the groups sum to, with those two sets."""
    if not (by := part.by_column.get(part.analysis.grouped_by() or "")):
        return {}
    columns = (each for each in part.by_column.values() if each != by)
    return {RowSet((), each.complete | by.complete, part.rows): (each, by) for each in columns}


def _demands(rows: RowSet) -> list[Cause]:
    unusable: list[Cause] = [(way, need.name) for need in rows.complete for way in ways_to_lack(need)]
    return [*unusable, *(("excluded", text) for text, _ in rows.criteria)]
