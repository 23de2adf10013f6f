"""The flow of rows through a study: read, excluded by each criterion, missing by column, and analysed."""

from collections.abc import Iterator
from typing import Any

from prftps.core.averaging import Program
from prftps.studies.guard.rules import Guard
from prftps.studies.section import Result, Section, Stored, Tabular, count
from prftps.studies.selection import Tally

_COSTLY = 0.1  # of a model's rows, lost to columns that only other analyses use


def pool_flow(guard: Guard, tally: Tally, analysed: int) -> Program[Result]:
    """A thin count is None. So are all, if a site withholds its own."""
    pooled = yield from guard.count(
        list(tally.values()), b"flow", "counts of rows that were read, excluded or incomplete"
    )
    flow: Result = {"excluded": {}, "missing": {}}
    for at, (way, what) in enumerate(tally):
        found = None if pooled is None or guard.are_few(pooled[at]) else int(pooled[at])
        (flow[way] if what else flow)[what or way] = found
    if "complete" in flow:
        complete = flow.pop("complete")
        flow["left_out"] = None if complete is None else complete - analysed
    return flow | {"analysed": analysed} | ({"is_withheld": True} if pooled is None else {})


def flow_section(study: Stored) -> Section:
    flows = {"study": study["flow"]} | {
        name: each["flow"] for name, each in study["analyses"].items() if "flow" in each
    }
    tidy: Tabular = [
        ("analysis", "step", "rows"),
        *((name, *step) for name, flow in flows.items() for step in _steps(flow)),
    ]
    table: Tabular = [
        ("", "rows"),
        *((step, _shown(rows, study["flow"], study)) for step, rows in _steps(study["flow"])),
    ]
    return Section(tables=[table], files={"": tidy})


def flow_notes(analysis: Stored, study: Stored) -> Iterator[str]:
    """How its rows differ from the study's."""
    flow = analysis.get("flow")
    if flow is None:
        return
    if flow["analysed"] != study["rows"]:
        *lost, _ = (f"{step.strip()}: {_shown(rows, flow, study)}" for step, rows in _steps(flow))
        yield (
            f"It uses {count(flow['analysed'], study['min_rows'])} of the study's {study['rows']:,} rows "
            f"({'; '.join(lost)})."
        )
    if (own := flow.get("on_its_own")) and own - flow["analysed"] >= max(_COSTLY * own, study["min_rows"]):
        yield (
            f"Warning: it has {flow['analysed']:,} rows, and would have {own:,} on its own. The rest lack a "
            'column of another analysis: set missing = "by-analysis" in [task] to keep them.'
        )


def _steps(flow: Stored) -> Iterator[tuple[str, Any]]:
    if "read" in flow:
        yield "read", flow["read"]
    yield from ((f"excluded by {text}", rows) for text, rows in flow["excluded"].items())
    if flow["incomplete"] != 0:
        yield "incomplete", flow["incomplete"]
    yield from ((f"  missing {name}", rows) for name, rows in flow["missing"].items() if rows != 0)
    if flow.get("left_out"):
        yield "left out, so as not to differ from other rows by a few", flow["left_out"]
    yield "analysed", flow["analysed"]


def _shown(rows: int | None, flow: Stored, study: Stored) -> str:
    return count(1 if rows is None and not flow.get("is_withheld") else rows, study["min_rows"])
