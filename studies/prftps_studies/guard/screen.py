"""Puts an analysis to the rules before its first sum, and then a study's analyses beside each other."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from prftps.core.averaging import Program, Request, any_sites
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.schema import Levels
from prftps.tasks.protection import Rule
from prftps_studies.guard.cells import Rows, check_cells, is_graded, off_commonest
from prftps_studies.guard.outliers import check_outliers, stands_out
from prftps_studies.guard.pairs import Classes, check_pairs
from prftps_studies.guard.rules import SMALL_CELLS, Guard, RefusalError
from prftps_studies.guard.weights import UNEVEN, check_weights, loads_of
from prftps_studies.in_step import together

_BETWEEN: tuple[Rule, ...] = ("pairs", "outliers")
_COUNTING: tuple[Rule, ...] = ("cells", "pairs")


@dataclass(frozen=True)
class Cleared:
    """What the guard keeps of an analysis that it has let through."""

    features: Classes = field(default_factory=Classes)
    classed: dict[str, Floats] = field(default_factory=dict)  # its columns that have levels, or two values
    numbers: dict[str, Floats] = field(default_factory=dict)
    has_small_pair: bool = False


def screen(guard: Guard, rows_for: Callable[[int], Rows]) -> Program[Cleared]:
    """Apply the guard's rules to an analysis, before its first sum.

    Counts are of rows. If they were of weights, a job could pass one person off as many.
    """
    if not guard.is_on:
        return Cleared()
    rows = rows_for(guard.min_rows)
    try:
        return (yield from _screen(guard, rows))
    except RefusalError as refusal:
        if rows.frequency and refusal.rule in _COUNTING:
            advice = (
                f"The guard counts rows, and not the people in {rows.frequency}, since a job can name any "
                f"column for that. If {rows.frequency} does count people, give each of them a row in the "
                "sites' files, and leave it out of the job"
            )
            refusal.args = (f"{refusal}. {advice}",)
        raise


def _screen(guard: Guard, rows: Rows) -> Program[Cleared]:
    """Apply the rules in order.

    Single columns come before any crossing, so that a rare level is never counted by another column.
    """
    columns = rows.others | rows.features
    numbers = rows.derived | {name: values for name, values in columns.items() if name not in rows.levels}
    yield from check_outliers(guard, [numbers.values(), *([view] for view in rows.views)])
    weighted = rows.reweighted or bool(rows.log_weights)
    # A rare level makes small cells among the pairs too.
    waive: list[Rule] = ["cells", "pairs"] if weighted and len(rows.features) > 1 else ["cells"]
    _, classed = yield from together(
        check_cells(guard, rows.single_cells(guard.min_rows), waive),
        classed_among(guard, columns, rows.levels),
    )
    classes = Classes.of(classed, rows.levels)
    features = Classes(each for each in classes if each.column in rows.features)
    (_, has_small_pair), _ = yield from together(
        together(
            check_cells(guard, rows.capped_by_events(rows.cells, guard.min_rows)),
            check_pairs(guard, classes, features, weighted),
        ),
        _check_given_weights(guard, rows, features),
    )
    return Cleared(features, classed, numbers, has_small_pair)


def _check_given_weights(guard: Guard, rows: Rows, features: Classes) -> Program[None]:
    """Check the weights that the job gives. This crosses no columns, so it need not wait for the pairs."""
    if rows.log_weights:
        nothing = Request(lambda: np.zeros(1), divisor=1, about="whether any site objected")
        loads = [load for log_weights in rows.log_weights for load in loads_of(log_weights, features)]
        remedy = (
            "Look for an outlier in a weight, exposure, number of trials or offset (an offset is a logarithm)"
        )
        yield from check_weights(guard, nothing, lambda: loads, (UNEVEN, remedy))


def classed_among(guard: Guard, columns: Mapping[str, Floats], levels: Levels) -> Program[dict[str, Floats]]:
    """Return the columns that have levels, or no more than two values at every site."""

    def says_graded(values: Floats) -> bool:
        # Where only a few rows stand off a common value, the flag would say whether those few are alike.
        off = off_commonest(values, guard.min_rows).rows
        return is_graded(values) and not off < guard.min_rows <= values.size - off

    numeric = [name for name in columns if name not in levels]
    flags = [says_graded(columns[name][~np.isnan(columns[name])]) for name in numeric]
    graded = set(compress(numeric, (yield from any_sites(flags, b"graded")))) if numeric else set()
    return {name: values for name, values in columns.items() if name not in graded}


def compare(guard: Guard, cleared: Sequence[Cleared], levels: Levels) -> Program[list[InputError | None]]:
    """Refuse each analysis whose sums, less those of earlier ones, would show a few rows.

    Their columns must be on the same rows, with NaN for a missing value.
    A site compares with the earlier ones that it does not object to itself, which include all that go on.
    """
    if not (guard.is_on and cleared):
        return [None] * len(cleared)
    classed = {name: values for one in cleared for name, values in one.classed.items()}
    near_duplicates = yield from _near_duplicates(guard, Classes.of(classed, levels))
    names: set[str] = set()
    numbers: dict[str, Floats] = {}
    flags: list[bool] = []
    for one in cleared:
        with_names, with_numbers = names | one.classed.keys(), numbers | one.numbers
        is_new = guard.holds("outliers") and len(with_numbers) > len(numbers)
        objections = (
            any(pair <= with_names for pair in near_duplicates),
            is_new and stands_out(with_numbers.values(), guard.min_rows),
        )
        flags += objections
        if not any(objections):
            names, numbers = with_names, with_numbers
    raised = np.reshape((yield from any_sites(flags, b"alike")), (-1, len(_BETWEEN)))
    reason = "in all but a few rows, one of its columns repeats others of this analysis or of an earlier one"
    remedy = "Use just one of them throughout the study"
    return [guard.refusal(_BETWEEN[row.argmax()], reason, remedy) if row.any() else None for row in raised]


def _near_duplicates(guard: Guard, classes: Classes) -> Program[list[set[str]]]:
    """Return the pairs of columns with classes that this site finds to differ by too few rows."""
    pairs, _, apart = classes.pairs()
    if not (pairs and guard.holds("pairs")):
        return []
    withheld = guard.are_small(apart) & (not guard.trusts_others)
    own = np.where(withheld, 0, np.minimum(apart, guard.min_rows))
    pooled = yield from guard.count(own, b"differences", SMALL_CELLS)
    assert pooled is not None
    small = withheld | guard.are_small(pooled) | guard.are_small(pooled - own)
    return [{first.column, second.column} for first, second in compress(pairs, small)]
