"""A fitted model for people."""

import math
from collections.abc import Iterator, Mapping
from itertools import starmap
from typing import Any

from prftps.schema import INTERCEPT
from prftps_studies.fitting.description import Description
from prftps_studies.fitting.random_intercept import POINTS
from prftps_studies.fitting.result import (
    CoefficientRow,
    JointTest,
    StoredModel,
)
from prftps_studies.section import Forest, Section, Tabular, p_value, short, with_interval

_LARGEST_EXPONENT = 700  # that a float64 can hold
_RATIO_COLUMNS = "ratio", "ratio_lower", "ratio_upper"
_KEYS = {
    "weight": "Rows were weighted by {}, as variance weights.",
    "offset": "{} was an offset.",
    "exposure": "The logarithm of {} was an offset.",
    "trials": "The outcome counts successes out of {}.",
    "l1": "The L1 penalty was {}, on half the deviance for each person, in the columns' own units.",
    "l2": "The L2 penalty was {}, on half the deviance for each person, in the columns' own units.",
    "bounds": "These coefficients were bounded (None is no bound): {}.",
}


def model_section(stored: StoredModel, family: Description, study: Mapping[str, Any]) -> Section:
    """Return a model's section of the report."""
    ratio = stored.result.get("ratio", family.ratio)
    shown: dict[str, tuple[float | None, ...]] = {}
    table: Tabular = [("", ratio or "estimate", "95% interval", "p")]
    tidy: Tabular = [[*CoefficientRow._fields, *(_RATIO_COLUMNS if ratio else ())]]
    for row in stored.coefficients:
        point = row.estimate, row.lower, row.upper
        middle, low, high = shown[row.term] = tuple(map(ratio_of, point)) if ratio else point
        if row.term in stored.references:
            table.append((stored.references[row.term], "reference", "", ""))
        table.append(
            (row.term, *with_interval(middle, low, high, null=1 if ratio else 0), p_value(row.p_value))
        )
        tidy.append([*row, middle, low, high] if ratio else [*row])
    section = Section(list(_notes(stored)), [table], [], {"": tidy}, list(_methods(stored, family, study)))
    if stored.result.get("intervals"):
        shown.pop(INTERCEPT, None)
        section.figures.append(Forest(ratio or "coefficient", shown, bool(ratio)))
    if tests := stored.joint_tests.items():
        rows = [(term, test["test"], test["statistic"], test["df"], test["p_value"]) for term, test in tests]
        section.files["-tests"] = [("term", "test", "statistic", "df", "p_value"), *rows]
        section.tables.append([("joint test of", "test", "statistic", "df", "p"), *starmap(_test, tests)])
    family.add_to(section, stored)
    return section


def ratio_of(value: float | None) -> float | None:
    return None if value is None or value > _LARGEST_EXPONENT else math.exp(value)


def _test(term: str, test: JointTest) -> tuple[object, ...]:
    tested = f"{term}, with its interactions" if len(test["terms"]) > 1 else term
    return tested, test["test"], short(test["statistic"]), test["df"], p_value(test["p_value"])


def _headline(stored: StoredModel) -> str:
    model = stored.result
    text = f"{model['family'].capitalize()} model"
    if strata := ["site", *stored.strata] if model["family"] == "cox" else stored.strata:
        text += f", stratified by {' and '.join(strata)}"
    if stored.formula:
        text += f": {stored.formula}, for {model['outcome']}"
    # A restricted likelihood compares with no other model's, so it has no AIC beside it.
    values = {
        "REML criterion" if stored.is_reml else "deviance": model["deviance"],
        "AIC": None if stored.is_reml else model.get("aic"),
        "groups' sd": model.get("group_sd"),
        "residual sd": model.get("residual_sd"),
    }
    facts = [f"{errors} errors"] if (errors := model.get("errors")) else []
    facts += [f"{words} {value:.6g}" for words, value in values.items() if value is not None]
    return f"{text}; {', '.join(facts)}." if facts else f"{text}."


def _notes(stored: StoredModel) -> Iterator[str]:
    model = stored.result
    yield _headline(stored)
    if withheld := model.get("withheld"):
        yield withheld
    if model.get("singular"):
        yield "Singular fit: the groups differ by no more than chance, so their sd is 0."


def _methods(stored: StoredModel, family: Description, study: Mapping[str, Any]) -> Iterator[str]:
    model, asked, group = stored.result, stored.asked, stored.group
    yield f"{family.title} model{'' if group else f', {family.fitted}'}, on {model['rows']:,} complete rows."
    if stored.formula:
        yield f"Its formula is {stored.formula}, and the outcome is {model['outcome']}."
    if stored.has_factors:
        yield "Each category is compared with its first level."
    yield from (words.format(asked[key]) for key, words in _KEYS.items() if key in asked)
    if stored.has_splines:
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
    if stored.is_reml:
        yield "A REML criterion compares only models with the same fixed effects, so no AIC is given."
    elif model.get("aic") is not None:
        unlike_r = (
            ": R's also counts the residual variance, and is 2 larger" if family.is_least_squares else ""
        )
        counted = "the coefficients and the variances" if group else family.aic_parameters
        yield f"The AIC counts {counted}{unlike_r}."
    if "solver" in study and not group:
        yield f"The solver's tolerance was {study['solver']['tolerance']:g}."
