"""The tables of a result, rounded for people. The terminal and the report both show these."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import Any

from prftps.models.inference import RATIOS

Rows = list[Sequence[object]]

_LARGEST_EXPONENT = 700  # that a float64 can hold
_LARGEST_IN_FULL = 1e12  # beyond this, an exponent is easier to read
_SHOWN_TIMES = 6


def analyses_of(result: Mapping[str, Any]) -> Mapping[str, Mapping[str, Any]]:
    """A result that is no study is its own only analysis."""
    if "analyses" in result:
        found: Mapping[str, Mapping[str, Any]] = result["analyses"]
        return found
    return {"means" if "mean" in result else "minimum" if "x" in result else "model": result}


def ratio_name(model: Mapping[str, Any]) -> str | None:
    return RATIOS.get(model["family"])


def as_ratios(model: Mapping[str, Any]) -> dict[str, tuple[Any, ...]]:
    """Each coefficient's ratio with the ends of its interval, if the model has ratios."""

    def exp(value: float | None) -> float | None:
        return None if value is None or value > _LARGEST_EXPONENT else math.exp(value)

    intervals, estimates = model.get("intervals", {}), model["coefficients"] if ratio_name(model) else {}
    return {
        name: tuple(map(exp, (value, *intervals.get(name, [None, None]))))
        for name, value in estimates.items()
    }


def groups_of(description: Mapping[str, Any]) -> list[tuple[str, Mapping[str, Any]]]:
    return [
        ("overall", description["overall"]),
        *(description["groups"].items() if description["by"] else ()),
    ]


def caption(analysis: Mapping[str, Any]) -> list[str]:
    if "error" in analysis:
        return [f"Failed: {analysis['error']}"]
    lines = [] if analysis.get("converged", True) else [analysis["message"]]
    if "curves" in analysis:
        lines.append(f"Time to {analysis['outcome']}, in {analysis['time']}.")
        if (test := analysis["log_rank"]) and "message" in test:
            lines[-1] += f" There is no log-rank test: {test['message']}."
        elif test:
            lines[-1] += (
                f" Log-rank test: {_short(test['statistic'])} on {test['df']} df, p "
                f"{_p(test['p_value'], '= ')}."
            )
    elif "coefficients" in analysis:
        formula = (
            f": {analysis['asked']['formula']}, for {analysis['outcome']}" if "asked" in analysis else ""
        )
        keys = {"deviance": "deviance", "aic": "AIC", "group_sd": "groups' sd", "residual_sd": "residual sd"}
        if "residual_sd" in analysis:  # a restricted likelihood compares with no other model's
            keys["deviance"] = "REML criterion"
            del keys["aic"]
        facts = [
            f"{words} {analysis[key]:.6g}" for key, words in keys.items() if analysis.get(key) is not None
        ]
        errors = [f"{analysis['errors']} errors"] if "errors" in analysis else []
        lines.append(f"{analysis['family'].capitalize()} model{formula}; {', '.join(errors + facts)}.")
        if analysis.get("singular"):
            lines.append("Singular fit: the groups differ by no more than chance, so their sd is 0.")
    return lines


def tables_of(analysis: Mapping[str, Any]) -> list[Rows]:
    if "error" in analysis:
        return []
    if "mean" in analysis:
        return [
            [
                ("column", "mean", "values"),
                *((name, f"{mean:.6g}", analysis["counts"][name]) for name, mean in analysis["mean"].items()),
            ]
        ]
    if "x" in analysis:
        return [[("index", "x"), *((at, _short(value, 6)) for at, value in enumerate(analysis["x"]))]]
    if "overall" in analysis:
        return [_cohort(analysis)]
    if "curves" in analysis:
        rows = [
            (name, curve["n"], sum(curve["events"]), _short(curve["median"], 6))
            for name, curve in analysis["curves"].items()
        ]
        return [[(analysis["by"] or "", "n", "events", "median"), *rows]]
    tests = [
        (_tested(term, test), test["test"], _short(test["statistic"]), test["df"], _p(test["p_value"]))
        for term, test in (analysis.get("joint_tests") or {}).items()
    ]
    header = ("joint test of", "test", "statistic", "df", "p")
    return [_coefficients(analysis), [header, *tests]] if tests else [_coefficients(analysis)]


def _tested(term: str, test: Mapping[str, Any]) -> str:
    return f"{term}, with its interactions" if len(test.get("terms", ())) > 1 else term


def at_risk_table(analysis: Mapping[str, Any]) -> Rows:
    """At the start of some intervals. Where the guard merged a group's intervals, it has no count."""
    curves = analysis["curves"]
    starts = {
        name: dict(zip([0, *curve["times"]], curve["at_risk"], strict=False))
        for name, curve in curves.items()
    }
    times = sorted(set.intersection(*map(set, starts.values())))
    steps = (times[-1] * step / (_SHOWN_TIMES - 1) for step in range(_SHOWN_TIMES)) if times else ()
    shown = sorted({times[min(bisect_left(times, time), len(times) - 1)] for time in steps})
    return [
        ("at risk after", *(f"{time:g}" for time in shown)),
        *((name, *(counts[time] for time in shown)) for name, counts in starts.items()),
    ]


def _cohort(analysis: Mapping[str, Any]) -> Rows:
    groups, differences = groups_of(analysis), analysis["standardised_differences"]
    tables = [table for _, table in groups]
    header = [name if not at else f"{analysis['by']}={name}" for at, (name, _) in enumerate(groups)]
    header += ["std. diff." if len(differences) == 1 else f"std. diff. {name}" for name in differences]
    blank = [""] * len(differences)
    rows: Rows = [("", *header), ("n", *(f"{next(iter(table.values()))['n']:,}" for table in tables), *blank)]
    for name, overall in tables[0].items():
        columns, apart = [table[name] for table in tables], [each[name] for each in differences.values()]
        for level in overall.get("counts", ()):
            cells = (f"{c['counts'][level]:,} ({_fixed(c['percentages'][level], 1)}%)" for c in columns)
            rows.append((f"{name}={level}", *cells, *(_fixed(each[level], 2) for each in apart)))
        if "counts" not in overall:
            cells = (f"{_short(c['mean'], 4)} ({_short(c['sd'])})" for c in columns)
            rows.append((f"{name}, mean (sd)", *cells, *(_fixed(each, 2) for each in apart)))
            spans = (
                "{1} [{0}, {2}]".format(*(_short(q, 4) for q in c["quartiles"])) if c["quartiles"] else "-"
                for c in columns
            )
            rows.append(("  median [quartiles]", *spans, *blank))
    return rows


def _coefficients(model: Mapping[str, Any]) -> Rows:
    ratios = as_ratios(model)
    rows: Rows = [("", ratio_name(model) or "estimate", "95% interval", "p")]
    for name, estimate in model["coefficients"].items():
        middle, low, high = map(
            _short, ratios.get(name) or (estimate, *model.get("intervals", {}).get(name, [None, None]))
        )
        rows.append(
            (
                name,
                middle,
                f"{low} to {high}" if "intervals" in model else "-",
                _p(model.get("p_values", {}).get(name)),
            )
        )
    return rows


def _short(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < _LARGEST_IN_FULL else f"{value:.{digits}g}"


def _fixed(value: float | None, places: int) -> str:
    return "-" if value is None else f"{value:z.{places}f}"


def _p(value: float | None, sign: str = "") -> str:
    return "-" if value is None else "<0.001" if value < 0.001 else f"{sign}{value:.3f}"
