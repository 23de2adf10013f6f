"""The methods paragraph: each choice that affects a number."""

from collections.abc import Mapping
from typing import Any

from prftps.cli.tables import analyses_of
from prftps.models.mixed import POINTS
from prftps.tasks.quartiles import RESOLUTION

_FAMILIES = {
    "gaussian": "a linear model, fitted by least squares",
    "binomial": "a logistic model, fitted by maximum likelihood",
    "poisson": "a Poisson model with a log link, fitted by maximum likelihood",
    "cox": "a Cox model, stratified by site, with Efron's method for ties",
}
_KEYS = {
    "weight": "Rows were weighted by {}, as variance weights.",
    "offset": "{} was an offset.",
    "exposure": "The logarithm of {} was an offset.",
    "trials": "The outcome counts successes out of {}.",
    "l1": "The L1 penalty was {}, on half the deviance for each person, in the columns' own units.",
    "l2": "The L2 penalty was {}, on half the deviance for each person, in the columns' own units.",
    "bounds": "These coefficients were bounded (None is no bound): {}.",
}


def methods(result: Mapping[str, Any]) -> list[str]:
    opening = (
        f"{result['agents']} sites computed these results with prftps, from masked sums. No site sent its "
        "rows, and the results are those of the pooled data."
    )
    if "analyses" in result:
        guard = f"A disclosure guard checked for cells of fewer than {result['min_rows']} rows."
        opening += (
            f" All analyses use one cohort: the {result['rows']:,} rows that are complete in "
            f"{', '.join(result['columns'])}, "
            "less any with no weight, exposure or trials. "
            f"{guard if result['min_rows'] > 1 else 'The disclosure guard was off.'}"
        )
    paragraphs = [opening]
    for name, analysis in analyses_of(result).items():
        if "error" not in analysis:
            paragraphs.append(f"{name}: {' '.join(_sentences(analysis, result))}")
    return paragraphs


def _sentences(analysis: Mapping[str, Any], result: Mapping[str, Any]) -> list[str]:
    if "mean" in analysis:
        return ["each mean is over all pooled rows that have a value in its column."]
    if "x" in analysis:
        return ["x minimises the mean of the sites' own functions."]
    if "overall" in analysis:
        return _description(analysis, result["min_rows"] > 1)
    if "curves" in analysis:
        return _curves(analysis, result["min_rows"] > 1)
    return _model(analysis, result)


def _description(analysis: Mapping[str, Any], is_guarded: bool) -> list[str]:
    found = [
        "standard deviations divide by n - 1.",
        f"Quartiles interpolate linearly between order statistics, which were found to {RESOLUTION:g} "
        "standard deviations.",
    ]
    if is_guarded:
        found.append("The guard leaves them out for a small group.")
    if analysis["by"]:
        found.append(
            "A standardised difference is from the first group, over the root of the two groups' "
            "mean variance."
        )
    return found


def _curves(analysis: Mapping[str, Any], is_guarded: bool) -> list[str]:
    found = [
        f"Kaplan-Meier estimates of the time to {analysis['outcome']}, with each time rounded up to the "
        f"next of {len(analysis['asked']['times'])} given times.",
        "So those censored within an interval count as at risk throughout it, and a median is the "
        "first such time at which survival is at most one half.",
    ]
    if is_guarded:
        found.append("An interval with too few events for the guard was merged with the next.")
    found.append("Errors are Greenwood's, with 95% intervals on the log-log scale.")
    if analysis["log_rank"]:
        found.append("The log-rank test uses the exact times, and is stratified by site.")
    return found


def _model(model: Mapping[str, Any], result: Mapping[str, Any]) -> list[str]:
    asked, family = model.get("asked", {}), model["family"]
    fitted = _FAMILIES[family].partition(", fitted")[0] if "group" in asked else _FAMILIES[family]
    found = [f"{fitted}, on {model['rows']:,} complete rows."]
    if asked:
        found.append(f"Its formula is {asked['formula']}, and the outcome is {model['outcome']}.")
    if any("=" in name for name in model["coefficients"]):
        found.append("Each category is compared with its first level.")
    found += [words.format(asked[key]) for key, words in _KEYS.items() if key in asked]
    if "ns(" in asked.get("formula", ""):
        found.append(
            "Splines are restricted cubic, in Harrell's basis, with the outermost knots as the boundary."
        )
    if "group" in asked:
        how = (
            "by REML" if family == "gaussian" else f"by adaptive Gauss-Hermite quadrature on {POINTS} points"
        )
        found.append(
            f"A normal random intercept for {asked['group']} ({model['groups']:,} groups, each within one "
            f"site) was fitted {how}."
        )
    if model["standard_errors"] is None:
        found.append("It has no standard errors, which need a converged fit with no penalty or bounds.")
    else:
        errors = {
            "robust": "sandwich estimates (HC0)",
            "cluster": (
                f"sandwich estimates over {model.get('clusters')} clusters within sites, with no "
                "small-sample correction"
            ),
        }
        found.append(f"Standard errors are {errors.get(model.get('errors', ''), 'model-based')}.")
        law = "Student's t" if model["test"] == "t" else "the normal distribution"
        found.append(
            f"Tests and 95% intervals are Wald's, two-sided and from {law}, with no correction for "
            "multiplicity."
        )
    if "residual_sd" in model:
        found.append("A REML criterion compares only models with the same fixed effects, so no AIC is given.")
    elif model.get("aic") is not None:
        counted = "coefficients and the variances" if "group" in asked else "coefficients alone"
        unlike_r = ": R's also counts the residual variance, and is 2 larger" * (family == "gaussian")
        found.append(f"The AIC counts the {counted}{unlike_r}.")
    if "solver" in result and "group" not in asked:
        found.append(f"The solver's tolerance was {result['solver']['tolerance']:g}.")
    return found
