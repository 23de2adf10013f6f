"""result.json, for people."""

import logging
import sys
from collections.abc import Mapping
from typing import Any

import click

from prftps.cli import NOT_CONVERGED
from prftps.errors import InputError
from prftps.notices import printable
from prftps.tasks import task_of
from prftps_studies.study import shortfalls


def show(result: Mapping[str, Any], dropped: Mapping[str, int] | None = None) -> None:
    headline = f"{result['job']}: {result['agents']} agents, {result['rounds']} rounds"
    if "converged" in result:
        steps, verdict = result["iterations"], "converged" if result["converged"] else "NOT converged"
        headline += f", {steps} iteration{'s' * (steps != 1)}, {verdict}"
    rest_of_headline, *body = task_of(result).printed(result)
    lines = [headline + rest_of_headline, *body]
    if "rows_dropped_here" in result and result.get("missing") != "by-analysis":
        counts = dropped or {result["agent"]: result["rows_dropped_here"]}
        where = ", ".join(f"{count} at {name}" for name, count in counts.items() if count)
        lines.append(f"Incomplete rows dropped: {where or 0}")
    click.echo("\n".join(map(printable, "\n".join(lines).split("\n"))))


def exit_with(result: Mapping[str, Any]) -> None:
    if found := shortfalls(result):
        logging.getLogger("prftps").error("%s", "; ".join(found))
        has_failed = any("error" in analysis for analysis in result.get("analyses", {}).values())
        sys.exit(InputError.exit_status if has_failed else NOT_CONVERGED)
