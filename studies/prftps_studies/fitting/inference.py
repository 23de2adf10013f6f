"""What is reported of a fit. It takes no averages."""

from typing import Any, cast

import numpy as np

from prftps.core.encoding import Floats
from prftps.schema import INTERCEPT
from prftps_studies.fitting.model import Model
from prftps_studies.fitting.result import ChiSquaredTest, JointTest, ModelResult
from prftps_studies.fitting.uncertainty import Estimate
from prftps_studies.formulas.terms import term_name

_WITHHELD = (
    'The guard\'s rule "pairs" suppresses the robust covariance and the joint tests, since the people who '
    "have both of two levels form a small cell. The standard errors are exact. For the rest, merge levels, "
    'or waive = ["pairs"].'
)
_UPPER = 0.975  # of a 95% interval
Z_95 = 1.959963984540054  # the normal distribution's quantile there
_RANK = 1e-10  # of a correlation matrix's largest eigenvalue


def summary(model: Model, found: Estimate, rows: int) -> ModelResult:
    """Return the coefficients, with their standard errors, tests and intervals if they have any."""
    fit, remedy = found.fit, model.family.if_not_converged
    result: ModelResult = {
        "family": model.family.name,
        "converged": fit.converged,
        "message": f"{fit.message}. {remedy}" if remedy and not fit.converged else fit.message,
        "iterations": fit.iterations,
        "rows": rows,
        "deviance": found.deviance,
        "coefficients": _by_name(model, fit.x + 0.0),
        "standard_errors": None,
    }
    result.update(cast(ModelResult, found.extras))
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
    result["standard_errors"] = _by_name(model, errors)
    result["test"] = "z" if freedom is None else "t"
    result["statistics"] = _by_name(model, statistics)
    result["p_values"] = _by_name(model, 2 * tails)
    result["intervals"] = _by_name(model, fit.x[:, None] + np.outer(errors, [-quantile, quantile]))
    return result


def add_details(result: ModelResult, model: Model, found: Estimate) -> None:
    """Add to a summary what only a study reports."""
    levels, covariance = model.outcome.levels_in(model.levels), found.covariance
    variances = 0 if not model.group else 2 if model.family.is_least_squares else 1
    parameters = len(model.names) + variances + model.family.auxiliary_count(model)
    likelihood, is_maximum = found.log_likelihood, found.fit.converged and not model.is_penalised_or_bounded
    result["outcome"] = f"{model.outcome.name}={levels[1]}" if len(levels) == 2 else model.outcome.name
    result["log_likelihood"] = likelihood
    result["parameters"] = parameters
    result["aic"] = 2 * (parameters - likelihood) if is_maximum and likelihood is not None else None
    result["covariance"] = None
    result["joint_tests"] = None
    result["references"] = _references(model)
    if model.family.ratio:
        result.setdefault("ratio", model.family.ratio)
        result["ratios"] = _by_name(model, np.exp(found.fit.x))
    if found.variances_only:
        result["withheld"] = _WITHHELD
    elif covariance is not None:
        rows = _by_name(model, covariance).items()
        result["covariance"] = {name: _by_name(model, np.array(row)) for name, row in rows}
        result["joint_tests"] = _joint_tests(model, found.fit.x, covariance, found.freedom)
    if covariance is not None and model.family.ratio:
        result["ratio_intervals"] = {
            name: np.exp(ends).tolist() for name, ends in result["intervals"].items()
        }


def _references(model: Model) -> dict[str, str]:
    """Return each factor's reference level."""
    firsts = {term[0].name: term[0].levels_in(model.levels)[:1] for term in model.terms if len(term) == 1}
    return {
        name: first[0] for name, first in firsts.items() if first and f"{name}={first[0]}" not in model.names
    }


def _joint_tests(
    model: Model, estimates: Floats, covariance: Floats, freedom: int | None
) -> dict[str, JointTest]:
    """Run Wald's test of each term with a factor or a spline, with the interactions that contain it.

    Alone, it would be tested only at the other variables' reference levels, and depend on their order.
    """
    from scipy import special

    tests: dict[str, JointTest] = {}
    for term in model.terms:
        chosen = [at for at, each in enumerate(model.coefficients) if set(term) <= set(each.term)]
        if chosen and any(variable.knots or variable.levels_in(model.levels) for variable in term):
            statistic, rank = wald(estimates[chosen], covariance[np.ix_(chosen, chosen)])
            size = len(chosen)
            if rank < size:  # as with fewer clusters than coefficients
                statistic = np.nan
            name = term_name(term)
            terms = list(dict.fromkeys(term_name(model.coefficients[at].term) for at in chosen))
            if freedom:
                ratio = statistic / size
                p_value = float(special.fdtrc(size, freedom, ratio))
                tests[name] = JointTest(test="F", statistic=ratio, df=size, p_value=p_value, terms=terms)
            else:
                tests[name] = {"test": "chi2", **chi_squared_test(statistic, size), "terms": terms}
    return tests


def chi_squared_test(statistic: float, freedom: int) -> ChiSquaredTest:
    """Refer a statistic to the chi-squared distribution."""
    from scipy import special

    return {"statistic": statistic, "df": freedom, "p_value": float(special.chdtrc(freedom, statistic))}


def wald(values: Floats, covariance: Floats) -> tuple[float, int]:
    """Return the quadratic form over the directions that vary, and how many those are."""
    varies = covariance.diagonal() > 0
    spreads = np.sqrt(covariance.diagonal()[varies])
    variances, axes = np.linalg.eigh(covariance[np.ix_(varies, varies)] / np.outer(spreads, spreads))
    kept = variances > _RANK * variances.max(initial=0)
    along_axes = (values[varies] / spreads) @ axes[:, kept]
    return float((np.square(along_axes) / variances[kept]).sum()), int(kept.sum())


def _by_name(model: Model, values: Floats) -> dict[str, Any]:
    named = dict(zip(model.names, values.tolist(), strict=True))
    return {name: value for name, value in named.items() if model.family.shows_intercept or name != INTERCEPT}
