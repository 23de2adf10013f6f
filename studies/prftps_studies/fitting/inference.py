"""What is reported of a fit. It takes no averages."""

from typing import Any

import numpy as np

from prftps.core.encoding import Floats
from prftps.schema import INTERCEPT
from prftps_studies.fitting.model import Model
from prftps_studies.fitting.uncertainty import Estimate
from prftps_studies.formulas.terms import term_name

_WITHHELD = (
    'The guard\'s rule "pairs" withholds the robust covariance and the joint tests, since a few people have '
    'both of two levels. The standard errors are exact. For the rest, merge levels, or waive = ["pairs"].'
)
_UPPER = 0.975  # of a 95% interval
Z_95 = 1.959963984540054  # the normal distribution's quantile there
_RANK = 1e-10  # of a correlation matrix's largest eigenvalue


def summary(model: Model, found: Estimate, rows: int) -> dict[str, Any]:
    fit = found.fit
    result = {
        "family": model.family.name,
        "converged": fit.converged,
        "message": fit.message,
        "iterations": fit.iterations,
        "rows": rows,
        "deviance": found.deviance,
        "coefficients": _by_name(model, fit.x + 0.0),
        "standard_errors": None,
        **found.more,
    }
    if model.is_robust:
        result["errors"] = "cluster" if model.cluster else "robust"
    if found.covariance is None:
        return result
    from scipy import special

    errors, freedom = np.sqrt(found.covariance.diagonal()), found.freedom
    statistics = fit.x / errors
    if freedom is None:
        tails, quantile = special.ndtr(-np.abs(statistics)), Z_95
    else:
        tails, quantile = special.stdtr(freedom, -np.abs(statistics)), special.stdtrit(freedom, _UPPER)
    columns = {
        "standard_errors": errors,
        "statistics": statistics,
        "p_values": 2 * tails,
        "intervals": fit.x[:, None] + np.outer(errors, [-quantile, quantile]),
    }
    by_name = {key: _by_name(model, values) for key, values in columns.items()}
    return result | {"test": "z" if freedom is None else "t", **by_name}


def details(model: Model, found: Estimate, result: dict[str, Any]) -> dict[str, Any]:
    """What a study reports beyond the summary."""
    levels, covariance = model.outcome.levels_in(model.levels), found.covariance
    variances = 0 if not model.group else 2 if model.family.is_least_squares else 1
    parameters = len(model.names) + variances + model.family.further(model)
    likelihood, is_maximum = found.log_likelihood, found.fit.converged and not model.is_restrained
    more: dict[str, Any] = {
        "outcome": f"{model.outcome.name}={levels[1]}" if len(levels) == 2 else model.outcome.name,
        "log_likelihood": likelihood,
        "parameters": parameters,
        "aic": 2 * (parameters - likelihood) if is_maximum and likelihood is not None else None,
        "covariance": None,
        "joint_tests": None,
        "references": _references(model),
    }
    if model.family.ratio:
        ratio = result.get("ratio", model.family.ratio)
        more |= {"ratio": ratio, "ratios": _by_name(model, np.exp(found.fit.x))}
    if found.variances_only:
        more["withheld"] = _WITHHELD
    elif covariance is not None:
        rows = _by_name(model, covariance).items()
        more["covariance"] = {name: _by_name(model, np.array(row)) for name, row in rows}
        more["joint_tests"] = _joint_tests(model, found.fit.x, covariance, found.freedom)
    if covariance is not None and model.family.ratio:
        more["ratio_intervals"] = {name: np.exp(ends).tolist() for name, ends in result["intervals"].items()}
    return more


def _references(model: Model) -> dict[str, str]:
    """Each factor's level that the others are compared with."""
    firsts = {term[0].name: term[0].levels_in(model.levels)[:1] for term in model.terms if len(term) == 1}
    return {
        name: first[0] for name, first in firsts.items() if first and f"{name}={first[0]}" not in model.names
    }


def _joint_tests(model: Model, estimates: Floats, covariance: Floats, freedom: int | None) -> dict[str, Any]:
    """Wald's, for each term that has a factor or a spline, together with the interactions that contain it.

    Alone, it would be tested only at the other variables' reference levels, and depend on their order.
    """
    from scipy import special

    tests = {}
    for term in model.terms:
        chosen = [at for at, each in enumerate(model.coefficients) if set(term) <= set(each.term)]
        if chosen and any(variable.knots or variable.levels_in(model.levels) for variable in term):
            statistic, rank = wald(estimates[chosen], covariance[np.ix_(chosen, chosen)])
            size = len(chosen)
            if rank < size:  # as with fewer clusters than coefficients
                statistic = np.nan
            if freedom:
                p_value = float(special.fdtrc(size, freedom, statistic / size))
                test = {"test": "F", "statistic": statistic / size, "df": size, "p_value": p_value}
            else:
                test = {"test": "chi2", **chi_squared(statistic, size)}
            terms = list(dict.fromkeys(term_name(model.coefficients[at].term) for at in chosen))
            tests[term_name(term)] = test | {"terms": terms}
    return tests


def chi_squared(statistic: float, freedom: int) -> dict[str, Any]:
    from scipy import special

    return {"statistic": statistic, "df": freedom, "p_value": float(special.chdtrc(freedom, statistic))}


def wald(values: Floats, covariance: Floats) -> tuple[float, int]:
    """The quadratic form over the directions that vary, and how many those are."""
    varies = covariance.diagonal() > 0
    spreads = np.sqrt(covariance.diagonal()[varies])
    variances, axes = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(spreads, spreads))
    kept = variances > _RANK * variances.max(initial=0)
    along_axes = (values[varies] / spreads) @ axes[:, kept]
    return float((np.square(along_axes) / variances[kept]).sum()), int(kept.sum())


def _by_name(model: Model, values: Floats) -> dict[str, Any]:
    named = dict(zip(model.names, values.tolist(), strict=True))
    return {name: value for name, value in named.items() if model.family.shows_intercept or name != INTERCEPT}
