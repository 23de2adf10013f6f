"""result.json, for people."""

import logging
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import click

from prftps.cli import NOT_CONVERGED
from prftps.cli.tables import caption, tables_of
from prftps.errors import InputError
from prftps.site.review import printable
from prftps.tasks.study import shortfalls

_SHOWN_OF_X = 20


def table(rows: Sequence[Sequence[object]]) -> str:
    cells = [[_format(cell) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in cells
    )


def _format(cell: object) -> str:
    return f"{cell:.6g}" if isinstance(cell, float) else "-" if cell is None else str(cell)


def show(result: Mapping[str, Any], dropped: Mapping[str, int] | None = None) -> None:
    lines = [f"{result['job']}: {result['agents']} agents, {result['rounds']} rounds"]
    if "converged" in result:
        steps, verdict = result["iterations"], "converged" if result["converged"] else "NOT converged"
        lines[0] += f", {steps} iteration{'s' * (steps != 1)}, {verdict}"
    if "mean" in result:
        rows = [(name, repr(mean), result["counts"][name]) for name, mean in result["mean"].items()]
        lines += ["", table([("column", "mean", "values"), *rows])]
    elif "x" in result:
        lines += ["", table([(f"x[{at}]", repr(x)) for at, x in enumerate(result["x"][:_SHOWN_OF_X])])]
        if len(result["x"]) > _SHOWN_OF_X:
            lines.append("(the rest is in result.json)")
    elif "analyses" in result:
        lines[0] += f", {result['rows']:,} pooled rows"
        for name, analysis in result["analyses"].items():
            lines += [
                "",
                f"== {name}",
                *caption(analysis),
                *("\n" + table(rows) for rows in tables_of(analysis)),
            ]
        lines.append("")
    else:
        deviance = "not finite" if result["deviance"] is None else f"{result['deviance']:.10g}"
        lines += [f"{result['family']} regression on {result['rows']} pooled rows, deviance {deviance}"]
        lines += ["", _coefficients(result), ""]
        if result["standard_errors"] is None:
            lines.append(
                "No standard errors: they need a converged fit with no penalty or bounds, and spare rows."
            )
        elif "errors" in result:
            kind = "cluster-robust" if "clusters" in result else "robust"
            lines.append(f"The standard errors are {kind}.")
    if "rows_dropped_here" in result:
        counts = dropped or {result["agent"]: result["rows_dropped_here"]}
        where = ", ".join(f"{count} at {name}" for name, count in counts.items() if count)
        lines.append(f"Incomplete rows dropped: {where or 0}")
    click.echo("\n".join(map(printable, "\n".join(lines).split("\n"))))


def _coefficients(result: Mapping[str, Any]) -> str:
    estimates = result["coefficients"]
    if result["standard_errors"] is None:
        return table([("", "estimate"), *estimates.items()])
    errors, statistics, p, intervals = (
        result[key] for key in ("standard_errors", "statistics", "p_values", "intervals")
    )
    rows = [
        (name, estimate, errors[name], _brief(statistics[name]), _brief(p[name]), *intervals[name])
        for name, estimate in estimates.items()
    ]
    return table([("", "estimate", "std error", result["test"], "p", "2.5%", "97.5%"), *rows])


def _brief(value: float | None) -> str | None:
    return None if value is None else f"{value:.3g}"


def exit_with(result: Mapping[str, Any]) -> None:
    if found := shortfalls(result):
        logging.getLogger("prftps").error("%s", "; ".join(found))
        has_failed = any("error" in analysis for analysis in result.get("analyses", {}).values())
        sys.exit(InputError.exit_status if has_failed else NOT_CONVERGED)
