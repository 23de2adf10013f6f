"""Runs a study's analyses in step. One that fails does so alike at every site, and the rest go on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.tasks.inputs import Result
from prftps_studies.computation import Setting
from prftps_studies.flow import pool_flow
from prftps_studies.giving_way import in_words, with_hidden
from prftps_studies.guard.cells import count_rows
from prftps_studies.guard.rules import Guard
from prftps_studies.guard.screen import Cleared, compare
from prftps_studies.in_step import in_step, together
from prftps_studies.near_sets import separate
from prftps_studies.result_types import AnalysisResult, FailedAnalysis, FlowResult, GaveWay, TableResult
from prftps_studies.selection import Part, RowSet, Selection

_VALUES_AT_ONCE = 2**26  # over all sites, in the analyses that run together: half a gigabyte
_WORKING_COLUMNS = 8  # that an analysis holds beside its design matrix


class _Ready(NamedTuple):
    rows: int
    flow: FlowResult
    cleared: Cleared


class Analysed(NamedTuple):
    rows: int
    flow: FlowResult
    results: dict[str, AnalysisResult]
    succeeded: list[Part]


def run_parts(selection: Selection, parts: Sequence[Part], setting: Setting) -> Program[Analysed]:
    """Run the analyses. The guard sees every analysis before any of them takes a sum."""
    guard = setting.guard
    rows = yield from _count_rows(guard, selection.rows, "the study's")
    gave_way = yield from separate(selection, parts, guard)

    are_withheld = {each for each, why in gave_way.items() if why["is_withheld"]}

    def withheld(part: Part) -> set[str]:
        return {name for name, each in part.by_column.items() if each in are_withheld}

    def prepare(part: Part) -> Program[_Ready]:
        if part.rows in are_withheld:
            raise InputError(in_words(gave_way[part.rows], part.analysis.name))
        cohort, is_whole = (
            selection.of_part(part),
            not (part.rows.criteria or setting.has_missing or len(selection.masks) > 1),
        )
        own = rows if is_whole else (yield from _count_rows(guard, cohort.rows, "its"))
        counting = pool_flow(guard, selection.tallies[part.analysis.name], own)
        return _Ready(own, *(yield from together(counting, part.analysis.screen(cohort, guard))))

    def run(part: Part, ready: _Ready | InputError) -> Program[Result]:
        if isinstance(ready, InputError):
            raise ready
        found = yield from part.analysis.run(
            selection.of_part(part), replace(setting, rows=ready.rows), ready.cleared
        )
        if hidden := withheld(part):
            found = with_hidden(cast(TableResult, found), hidden)  # only a table takes columns apart
        if causes := _giving_way(part, gave_way):
            ready.flow["gave_way"] = causes
        return {"rows": ready.rows, **found, "flow": ready.flow}

    widths = [sum(len(model.names) for model in part.analysis.models()) for part in parts]
    costs = [(rows + width) * (width + _WORKING_COLUMNS) for width in widths]
    preparing = in_step(list(map(prepare, parts)), costs, _VALUES_AT_ONCE)
    flow, verdicts = yield from together(pool_flow(guard, selection.tallies[None], rows), preparing)
    passed = {
        at: _on_all_rows(selection, parts[at], each.cleared, withheld(parts[at]))
        for at, each in enumerate(verdicts)
        if isinstance(each, _Ready)
    }
    refusals = yield from compare(guard, list(passed.values()), selection.levels)
    for at, refusal in zip(passed, refusals, strict=True):
        verdicts[at] = refusal or verdicts[at]
    ends = yield from in_step(list(map(run, parts, verdicts)), costs, _VALUES_AT_ONCE)

    results: dict[str, Any] = {}
    succeeded = []
    for part, end in zip(parts, ends, strict=True):
        asked = part.analysis.asked()
        kind = asked.pop("kind")
        if isinstance(end, InputError):
            results[part.analysis.name] = FailedAnalysis(kind=kind, asked=asked, error=str(end))
        else:
            results[part.analysis.name] = {"kind": kind, "asked": asked, **end}
            succeeded.append(part)
    for analysis, *_ in succeeded:
        results[analysis.name] = analysis.conclude(results[analysis.name], results)
    return Analysed(rows, flow, results, succeeded)


def _count_rows(guard: Guard, own: int, whose: str) -> Program[int]:
    rows = yield from count_rows(guard, own)
    if rows == 0:
        raise InputError(
            f"no site has a row that meets {whose} criteria and is complete in {whose} columns: "
            "check the files"
        )
    return rows


def _giving_way(part: Part, gave_way: Mapping[RowSet, GaveWay]) -> list[GaveWay]:
    """List why an analysis's rows gave way, and each of its columns that did."""
    found = [gave_way[part.rows]] if part.rows in gave_way else []
    for name, each in part.by_column.items():
        if each in gave_way:
            found.append({"column": name, **gave_way[each]})
    return found


def _on_all_rows(selection: Selection, part: Part, cleared: Cleared, withheld: set[str]) -> Cleared:
    """Spread an analysis's columns over the study's rows, so that analyses can be compared.

    Its criteria single out rows as a column does.
    """
    mask = selection.masks[part.rows]

    def spread(name: str, values: Floats) -> Floats:
        if name in selection.columns or mask.all():
            return selection.columns.get(name, values)
        found = np.full(mask.size, np.nan)
        found[mask] = values
        return found

    classed, numbers = (
        {name: spread(name, values) for name, values in columns.items() if name not in withheld}
        for columns in (cleared.classed, cleared.numbers)
    )
    classed |= {f"where {text}": selection.evaluate(expression) for text, expression in part.rows.criteria}
    return Cleared(classed=classed, numbers=numbers)
