"""Which counts the report must not give exactly, since with its others they would tell of a hidden one.

A table's own totals leave its hidden counts open (see suppression.py). So the rest of the report may add
nothing to them: no sum or difference of hidden counts may become known that the table alone does not give.

A count is the sum, over people, of a condition. On made-up people of every kind, each condition is a vector
of zeros and ones, and the counts obey just the linear relations that those vectors do.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from prftps.core.encoding import Floats
from prftps.schema import Levels
from prftps_studies.guard.probes import Conditions, ProbeRows, sources_of

Path = tuple[str | int, ...]  # the keys that lead to a count in a result

_ROUNDING = 1e-7  # what is left of a vector of zeros and ones that depends on others


class Printed(NamedTuple):
    path: Path
    value: int | None  # None if it is hidden
    conditions: Conditions
    analysis: str  # empty for the study's own flow
    column: str = ""  # of a table, or empty for a size
    subject: frozenset[str] = frozenset()  # the files' columns by which its table tells people apart
    is_exact: bool = True
    is_in_flow: bool = False
    is_nominal: bool = False  # the guard may have left a few of those who meet the conditions out
    may_be_left_out: bool = False  # these may be those few, of whom a nominal count then says nothing


def disclosive_counts(counts: Sequence[Printed], nobody: Sequence[Conditions], levels: Levels) -> list[Path]:
    """Return the counts to withhold. No row of the study meets any of `nobody`."""
    tables: dict[tuple[str, str, bool], list[Printed]] = {}
    for each in (each for each in counts if each.value is None):
        tables.setdefault((each.analysis, each.column, each.is_in_flow), []).append(each)
    if not tables:
        return []
    shown = [each for each in counts if each.value is not None and each.is_exact]
    empty = [*nobody, *(each.conditions for each in counts if each.value == 0 and not each.is_nominal)]
    probes = ProbeRows([each.conditions for each in counts], empty, levels)
    sources, found = {each.conditions: sources_of(each.conditions) for each in shown}, set[Path]()
    for (analysis, column, is_flow), hidden in tables.items():
        subject = frozenset[str]().union(*(each.subject for each in hidden))
        skips_nominal = all(each.may_be_left_out for each in hidden)
        # A flow with a hidden step keeps the study's total open, if no analysis gives it.
        own, others = list[Conditions]([] if is_flow else [()]), []
        for each in (
            each for each in shown if each.path not in found and not (skips_nominal and each.is_nominal)
        ):
            if not is_flow and each.analysis == analysis and each.column in ("", column):
                own.append(each.conditions)
            elif not each.column or sources[each.conditions] & subject:  # the rest only add up to sizes
                others.append(each)
        # Of counts that tell only together, the last goes.
        others.sort(key=lambda each: (each.is_in_flow, each.analysis == analysis, bool(each.column)))
        groups = own, [each.conditions for each in hidden], [each.conditions for each in others]
        discloses = _disclosing(*([probes.meeting(each) for each in group] for group in groups))
        found |= {each.path for each, does in zip(others, discloses, strict=True) if does}
    return list(dict.fromkeys(each.path for each in shown if each.path in found))


def _disclosing(
    known: Sequence[Floats], secret: Sequence[Floats], further: Sequence[Floats]
) -> Iterator[bool]:
    """Yield, for each further count, whether it would disclose something of the secret ones.

    Follows a change of the data that moves every free secret, and no count that has been let through.
    """
    basis = np.empty((len(known) + len(secret) + len(further), secret[0].size))
    change, rank = np.zeros(secret[0].size), 0

    def hold(vector: Floats, moved_by: float) -> bool:
        """Try to make the change move this vector by so much, and return whether it could."""
        nonlocal change, rank
        gap, rest = moved_by - vector @ change, vector
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal
            rest = rest - basis[:rank] @ rest @ basis[:rank]
        if (length := np.linalg.norm(rest)) < _ROUNDING:
            return bool(abs(gap) < _ROUNDING)
        basis[rank] = rest / length
        change, rank = change + gap / length * basis[rank], rank + 1
        return True

    for vector in known:
        hold(vector, 0)
    for vector, step in zip(secret, np.random.default_rng(0).uniform(1, 2, len(secret)), strict=True):
        hold(vector, step)
    return (not hold(vector, 0) for vector in further)
