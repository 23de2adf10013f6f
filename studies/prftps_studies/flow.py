"""The flow of rows through a study: read, excluded by each criterion, missing by column, and analysed."""

from collections.abc import Iterable, Iterator
from typing import Any, cast

from prftps.core.averaging import Program
from prftps_studies.giving_way import notes_on
from prftps_studies.guard.rules import Guard
from prftps_studies.result_types import FlowResult, StudyResult
from prftps_studies.section import HIDDEN, Section, Tabular, about, count, few
from prftps_studies.selection import Tally

_COSTLY = 0.1  # of a model's rows, lost to columns that only other analyses use


def pool_flow(guard: Guard, tally: Tally, analysed: int) -> Program[FlowResult]:
    """Pool the counts of the flow. A small cell is None. So are all, if a site withholds its own."""
    pooled = yield from guard.count(
        list(tally.values()), b"flow", "counts of rows that were read, excluded or incomplete"
    )
    flow: dict[str, Any] = {"excluded": {}, "missing": {}}
    for at, (way, what) in enumerate(tally):
        found = None if pooled is None or guard.are_small(pooled[at]) else int(pooled[at])
        if what:
            flow.setdefault(way, {})[what] = found
        else:
            flow[way] = found
    if "complete" in flow:
        complete = flow.pop("complete")
        flow["left_out"] = None if complete is None else complete - analysed
    flow["analysed"] = analysed
    if pooled is None:
        flow["is_withheld"] = True
    return cast(FlowResult, flow)  # whose keys are the tally's


class Flow:
    """The flow of rows for the report, which must not give a small cell back by subtraction.

    A total with a small cell is given as the sum of its other parts, which says nothing of that one. Since
    the analyses' losses and the missing values overlap, one small cell among them has all rounded.
    """

    def __init__(self, study: StudyResult, own: FlowResult) -> None:
        self._own, self._min_rows = own, study["min_rows"]
        self._analyses = {
            name: each["flow"] for name, each in study["analyses"].items() if each["error"] is None
        }
        self._is_rounded = own["left_out_anywhere"] != 0 or any(
            flow["gave_way"] or self._has_small_cell(flow) for flow in (own, *self._analyses.values())
        )
        self._rows = rows = study["rows"]
        if all(flow["analysed"] < rows for flow in self._analyses.values()):
            known = (flow["analysed"] + self._known_losses(flow) for flow in self._analyses.values())
            self._rows = min(known, default=rows)

    @property
    def rows(self) -> str:
        return self._total(self._rows, self._own["analysed"])

    def section(self) -> Section:
        own = self._own
        read = self._total(self._rows + self._known_losses(own), own["read"])
        table: Tabular = [("", "rows"), ("read", read)]
        table += [(step, self._shown(rows, own, may_round=False)) for step, rows in _losses(own).items()]
        missing_rows, analysed = (
            [(step, self._shown(rows, own)) for step, rows in _missing_counts(own).items()],
            ("analysed", self.rows),
        )
        # Missing values stand under the rows that have them: in a shared cohort, the incomplete.
        table += [analysed, *missing_rows] if own["incomplete"] == 0 else [*missing_rows, analysed]
        tidy: Tabular = [("analysis", "step", "rows"), ("study", "read", own["read"])]
        for name, flow in ("study", own), *self._analyses.items():
            tidy += [(name, step.strip(), rows) for step, rows in _steps(flow)]
            tidy.append((name, "analysed", flow["analysed"]))
        why = f"Some counts are rounded or open-ended, so that none under {self._min_rows} can be worked out."
        return Section([why] if self._is_rounded else [], [table], files={"": tidy})

    def notes(self, name: str) -> Iterator[str]:
        """Say how an analysis's rows differ from the study's."""
        flow = self._analyses[name]
        used = count(flow["analysed"], self._min_rows)
        if flow["analysed"] != self._own["analysed"]:
            lost = (f"{step.strip()}: {self._shown(rows, flow)}" for step, rows in _steps(flow))
            yield f"It uses {used} rows, of {self.rows} in the study ({'; '.join(lost)})."
        yield from notes_on(flow["gave_way"], name)
        if (own := flow["on_its_own"]) and own - flow["analysed"] >= max(_COSTLY * own, self._min_rows):
            yield (
                f"Warning: it has {used} rows, and would have {self._shown(own, flow)} on its own. The rest "
                'lack a column of another analysis: set missing = "by-analysis" in [task] to keep them.'
            )

    def _is_small_cell(self, rows: int | None) -> bool:
        return rows is None or 0 < rows < self._min_rows

    def _has_small_cell(self, flow: FlowResult) -> bool:
        """Tell whether a flow has a small cell, or a column's missing leave one of the incomplete."""
        if any(self._is_small_cell(rows) for _, rows in _steps(flow)):
            return True
        # No count is None by now.
        missing, incomplete = flow["missing"], flow["incomplete"] or 0
        both = ((rows or 0) + (missing[name] or 0) for name, rows in flow["zero"].items())
        return any(
            self._is_small_cell(incomplete - (rows or 0)) for rows in (*_missing_counts(flow).values(), *both)
        )

    def _known_losses(self, flow: FlowResult) -> int:
        return sum(rows for rows in _losses(flow).values() if rows and not self._is_small_cell(rows))

    def _total(self, known: int, true: int | None) -> str:
        shown = count(known, self._min_rows)
        return shown if known == true else f"at least {shown}"

    def _shown(self, rows: int | None, flow: FlowResult, may_round: bool = True) -> str:
        if flow["is_withheld"]:
            return HIDDEN
        return (
            about(rows or 0, self._min_rows) if self._is_rounded and may_round else few(rows, self._min_rows)
        )


def _losses(flow: FlowResult) -> dict[str, int | None]:
    """Count the rows lost at each step.

    With the analysed, these add up to the rows that the flow starts from.
    """
    losses = {f"excluded unless {text}": rows for text, rows in flow["excluded"].items()}
    has_zeros = any(rows != 0 for rows in flow["zero"].values())
    unusable = "incomplete or zero" if has_zeros else "incomplete"
    further = {unusable: flow["incomplete"], "left out by the guard": flow["left_out"]}
    return losses | {step: rows for step, rows in further.items() if rows != 0}


def _missing_counts(flow: FlowResult) -> dict[str, int | None]:
    ways = {"missing": flow["missing"], "zero": flow["zero"]}
    found = {f"  {way} {name}": rows for way, columns in ways.items() for name, rows in columns.items()}
    return {step: rows for step, rows in found.items() if rows != 0}


def _steps(flow: FlowResult) -> Iterable[tuple[str, int | None]]:
    return (_losses(flow) | _missing_counts(flow)).items()
