"""A fitted model for people."""

import math
from collections.abc import Iterator
from typing import Any

from prftps.schema import INTERCEPT
from prftps_studies.fitting.family import Family
from prftps_studies.fitting.random_intercept import POINTS
from prftps_studies.section import Forest, Section, Stored, Tabular, p_value, short, with_interval

_LARGEST_EXPONENT = 700  # that a float64 can hold
_NO_INTERVAL = None, None
_KEYS = {
    "weight": "Rows were weighted by {}, as variance weights.",
    "offset": "{} was an offset.",
    "exposure": "The logarithm of {} was an offset.",
    "trials": "The outcome counts successes out of {}.",
    "l1": "The L1 penalty was {}, on half the deviance for each person, in the columns' own units.",
    "l2": "The L2 penalty was {}, on half the deviance for each person, in the columns' own units.",
    "bounds": "These coefficients were bounded (None is no bound): {}.",
}


def model_section(model: Stored, family: Family, study: Stored) -> Section:
    intervals, p_values = model.get("intervals", {}), model.get("p_values", {})
    points = {
        name: (value, *intervals.get(name, _NO_INTERVAL)) for name, value in model["coefficients"].items()
    }
    shown = {name: tuple(map(ratio_of, point)) for name, point in points.items()} if family.ratio else points
    table: Tabular = [("", family.ratio or "estimate", "95% interval", "p")]
    tidy: Tabular = [["term", "estimate", "standard_error", "statistic", "p_value", "lower", "upper"]]
    references = dict(model.get("references", {}))
    for name, (middle, low, high) in shown.items():
        if factor := next((each for each in references if name.startswith(f"{each}=")), None):
            table.append((f"{factor}={references.pop(factor)}", "reference", "", ""))
        estimate = with_interval(middle, low, high, null=1 if family.ratio else 0)
        table.append((name, *estimate, p_value(p_values.get(name))))
        test = [(model.get(key) or {}).get(name) for key in ("standard_errors", "statistics", "p_values")]
        tidy.append([name, points[name][0], *test, *points[name][1:]])
    if family.ratio:
        ratios = ("ratio", "ratio_lower", "ratio_upper"), *shown.values()
        tidy = [[*row, *ratio] for row, ratio in zip(tidy, ratios, strict=True)]
    section = Section(list(_notes(model)), [table], [], {"": tidy}, list(_methods(model, family, study)))
    if intervals:
        shown.pop(INTERCEPT, None)
        section.figures.append(Forest(family.ratio or "coefficient", shown, bool(family.ratio)))
    if tests := model.get("joint_tests"):
        keys = "test", "statistic", "df", "p_value"
        section.files["-tests"] = [("term", *keys), *((term, *map(tests[term].get, keys)) for term in tests)]
        section.tables.append([("joint test of", "test", "statistic", "df", "p"), *map(_test, tests.items())])
    family.add_to(section, model)
    return section


def ratio_of(value: float | None) -> float | None:
    return None if value is None or value > _LARGEST_EXPONENT else math.exp(value)


def _test(named: tuple[str, Stored]) -> tuple[Any, ...]:
    term, test = named
    tested = f"{term}, with its interactions" if len(test.get("terms", ())) > 1 else term
    return tested, test["test"], short(test["statistic"]), test["df"], p_value(test["p_value"])


def _notes(model: Stored) -> Iterator[str]:
    formula = f": {model['asked']['formula']}, for {model['outcome']}" if "asked" in model else ""
    # A restricted likelihood compares with no other model's, so it has no AIC beside it.
    is_reml = "residual_sd" in model
    keys = {"deviance": "REML criterion"} if is_reml else {"deviance": "deviance", "aic": "AIC"}
    keys |= {"group_sd": "groups' sd", "residual_sd": "residual sd"}
    facts = [f"{model['errors']} errors"] if "errors" in model else []
    facts += [f"{words} {model[key]:.6g}" for key, words in keys.items() if model.get(key) is not None]
    strata = ["site"] * (model["family"] == "cox") + model.get("asked", {}).get("strata", [])
    stratified = f", stratified by {' and '.join(strata)}" * bool(strata)
    yield f"{model['family'].capitalize()} model{stratified}{formula}{'; ' * bool(facts)}{', '.join(facts)}."
    if "withheld" in model:
        yield model["withheld"]
    if model.get("singular"):
        yield "Singular fit: the groups differ by no more than chance, so their sd is 0."


def _methods(model: Stored, family: Family, study: Stored) -> Iterator[str]:
    asked = model.get("asked", {})
    group = asked.get("group")
    yield f"{family.title} model{'' if group else f', {family.fitted}'}, on {model['rows']:,} complete rows."
    if asked:
        yield f"Its formula is {asked['formula']}, and the outcome is {model['outcome']}."
    if any("=" in name for name in model["coefficients"]):
        yield "Each category is compared with its first level."
    yield from (words.format(asked[key]) for key, words in _KEYS.items() if key in asked)
    if "ns(" in asked.get("formula", ""):
        yield "Splines are restricted cubic, in Harrell's basis, with the outermost knots as the boundary."
    if group:
        how = "REML" if family.is_least_squares else f"adaptive Gauss-Hermite quadrature on {POINTS} points"
        groups = f"{model['groups']:,} groups, each within one site"
        yield f"A normal random intercept for {group} ({groups}) was fitted by {how}."
    if model["standard_errors"] is None:
        yield "It has no standard errors, which need a converged fit with no penalty or bounds."
    else:
        clusters = f"over {model.get('clusters')} clusters within sites, with no small-sample correction"
        errors = {"robust": "sandwich estimates (HC0)", "cluster": f"sandwich estimates {clusters}"}
        yield f"Standard errors are {errors.get(model.get('errors', ''), 'model-based')}."
        law = "Student's t" if model["test"] == "t" else "the normal distribution"
        wald = f"Tests and 95% intervals are Wald's, two-sided and from {law}"
        yield f"{wald}, with no correction for multiplicity."
    if "residual_sd" in model:
        yield "A REML criterion compares only models with the same fixed effects, so no AIC is given."
    elif model.get("aic") is not None:
        unlike_r = ": R's also counts the residual variance, and is 2 larger" * family.is_least_squares
        yield f"The AIC counts {'the coefficients and the variances' if group else family.counted}{unlike_r}."
    if "solver" in study and not group:
        yield f"The solver's tolerance was {study['solver']['tolerance']:g}."
