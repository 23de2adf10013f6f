"""Every count of people that a study's report prints, as the conditions that those people meet."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from itertools import starmap
from operator import getitem
from typing import Any

from prftps_studies.computation import Count
from prftps_studies.formulas.derived import Criterion, Derived
from prftps_studies.formulas.terms import Expression, Operation
from prftps_studies.guard.audit import Path, Printed, disclosive_counts
from prftps_studies.guard.probes import Conditions, sources_of
from prftps_studies.result_types import ExactStudyResult, StudyResult
from prftps_studies.section import RoundedCount
from prftps_studies.selection import Part


def counts_to_round(
    found: ExactStudyResult,
    parts: Sequence[Part],
    ran: Sequence[Part],
    derived: Derived,
    criteria: Sequence[Criterion],
    shared: bool,
) -> list[Path]:
    """Find the counts in a study's result that would give back a suppressed one."""
    counts = [each for part in ran for each in _of_part(found, part, derived)]
    nobody = [_meeting(derived, [each], False) for each in criteria]
    if shared:
        nobody += [
            _meeting(derived, part.rows.criteria) + _being(derived, {need.name: False})
            for part in parts
            for need in part.analysis.needs()
        ]
    else:
        assert found["flow"]
        for name in found["flow"]["missing"]:
            gaps = _in_flow(found, "", _being(derived, {name: False}), "missing", name)
            counts.append(gaps._replace(may_be_left_out=True))
    return disclosive_counts(counts, nobody, derived.levels)


def _of_part(found: ExactStudyResult, part: Part, derived: Derived) -> Iterator[Printed]:
    name, criteria = part.analysis.name, part.rows.criteria
    result, subset = found["analyses"][name], _meeting(derived, criteria)
    complete = _being(derived, dict.fromkeys(sorted(need.name for need in part.rows.complete), True))
    rows = subset + complete
    counts = [
        Printed(
            ("analyses", name, *path),
            _at(result, path),
            rows + _being(derived, who),
            name,
            column,
            sources_of(_being(derived, {column: True} if column else who)),
            is_exact,
        )
        for path, who, column, is_exact in [Count(("rows",), {}), *part.analysis.printed_counts(result)]
    ]
    counts.append(_in_flow(found, name, rows, "analysed"))
    if result["flow"].get("left_out", 0) == 0:
        yield from counts
    else:
        # Each count is of fewer people than its heading says, unless the few lie elsewhere. Both may tell.
        is_left_out = Operation("is.na", (f"kept in {name}",))
        left_out = _in_flow(found, name, (*rows, (is_left_out, True)), "left_out")
        yield left_out._replace(value=None, column="left_out", may_be_left_out=True)
        yield from (each._replace(is_nominal=True) for each in counts)
        yield from (each._replace(conditions=(*each.conditions, (is_left_out, False))) for each in counts)
    yield from (
        each._replace(may_be_left_out=not criteria) for each in _losses(found, part, derived, complete)
    )


def _losses(found: ExactStudyResult, part: Part, derived: Derived, complete: Conditions) -> Iterator[Printed]:
    name, criteria = part.analysis.name, part.rows.criteria
    subset = _meeting(derived, criteria)
    for at, criterion in enumerate(criteria):
        excluded = subset[:at] + _meeting(derived, [criterion], False)
        yield _in_flow(found, name, excluded, "excluded", criterion.text)
    for column in found["analyses"][name]["flow"]["missing"]:
        yield _in_flow(found, name, subset + _being(derived, {column: False}), "missing", column)
    if complete:
        lacks_any = reduce(lambda *both: Operation("|", both), (is_na for is_na, _ in complete))
        yield _in_flow(found, name, (*subset, (lacks_any, True)), "incomplete")


def _in_flow(found: ExactStudyResult, analysis: str, conditions: Conditions, *step: str) -> Printed:
    path = ("analyses", analysis, "flow", *step) if analysis else ("flow", *step)
    return Printed(path, _at(found, path), conditions, analysis, "", sources_of(conditions), is_in_flow=True)


def _being(derived: Derived, who: Mapping[str, str | bool]) -> Conditions:
    def condition(name: str, what: str | bool) -> tuple[Expression, bool]:
        if isinstance(what, bool):
            return derived.written_out(Operation("is.na", (name,))), not what
        return derived.written_out(Operation("among", (name, float(derived.levels[name].index(what))))), True

    return tuple(starmap(condition, who.items()))


def _meeting(derived: Derived, criteria: Sequence[Criterion], does: bool = True) -> Conditions:
    return tuple((derived.written_out(each.expression), does) for each in criteria)


def as_published(result: StudyResult) -> StudyResult:
    """Return a copy in which the counts that may not be given exactly are marked."""
    if result["is_private"] is True or not result["rough"]:
        return result
    marked = copy.deepcopy(result)
    for *path, last in result["rough"]:
        holder = _at(marked, path)
        holder[last] = RoundedCount(holder[last], result["min_rows"])
        if path[0] == "analyses" and path[2:3] == ["flow"]:
            # Its rounded rows and its rounded losses could close in on a count from both sides.
            _at(marked, path[:3])["is_withheld"] = True
    return marked


def _at(result: Any, path: Sequence[Any]) -> Any:
    return reduce(getitem, path, result)
