"""The JSON of a fitted model and of its checks, and the one function that reads it back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict, cast

from prftps.tasks.protection import Rule
from prftps.tasks.solved import Solved

RISK_RATIO = "risk ratio"  # a value of the key `ratio` in stored results, so it cannot be reworded

ByName = dict[str, float]  # a value for each coefficient


class ChiSquaredTest(TypedDict):
    statistic: float | None
    df: int
    p_value: float | None


class JointTest(ChiSquaredTest):
    test: Literal["F", "chi2"]
    terms: list[str]


class FailedCheck(TypedDict):
    error: str


class IntervalEstimate(TypedDict):
    estimate: float
    standard_error: float
    interval: list[float]


class AucResult(IntervalEstimate):
    binning_error: float
    bins: int


class RiskGroup(TypedDict):
    rows: int
    observed: int | None  # None if it is suppressed
    expected: float


class CalibrationResult(TypedDict):
    groups: list[RiskGroup]


class HeterogeneityResult(IntervalEstimate):
    coefficient: str
    sites: int
    sites_left_out: int
    refused_by: list[Rule]
    q: float
    df: int
    p_value: float | None
    i_squared: float
    tau_squared: float
    ratio: str | None


class LikelihoodRatioResult(ChiSquaredTest):
    against: str


class ProportionalHazardsResult(TypedDict):
    time_scale: float
    terms: dict[str, ChiSquaredTest]
    overall: ChiSquaredTest
    ignores_robust_errors: bool


class ModelExtras(TypedDict, total=False):
    """The keys that only some families and options give."""

    clusters: int
    link: str | None
    ratio: str
    # A random intercept:
    group_sd: float
    residual_sd: float
    singular: bool
    groups: int
    # The negative binomial model:
    theta: float | None
    theta_error: float | None
    # The ordinal model:
    thresholds: dict[str, float]
    threshold_errors: dict[str, float] | None
    # Models of the hazard:
    bins: dict[str, list[float]]
    not_estimated: list[str]


class ModelResult(Solved, ModelExtras):
    """What every fitted model reports."""

    family: str
    rows: int
    deviance: float | None
    coefficients: ByName
    standard_errors: ByName | None
    errors: NotRequired[Literal["robust", "cluster"]]
    # With standard errors:
    test: NotRequired[Literal["z", "t"]]
    statistics: NotRequired[ByName]
    p_values: NotRequired[ByName]
    intervals: NotRequired[dict[str, list[float]]]
    # In a study:
    outcome: NotRequired[str]
    log_likelihood: NotRequired[float | None]
    parameters: NotRequired[int]
    aic: NotRequired[float | None]
    covariance: NotRequired[dict[str, ByName] | None]
    joint_tests: NotRequired[dict[str, JointTest] | None]
    references: NotRequired[dict[str, str]]
    ratios: NotRequired[ByName]
    withheld: NotRequired[str]
    ratio_intervals: NotRequired[dict[str, list[float]]]


class RegressionTaskResult(ModelResult):
    """The result of a job that is one regression."""

    rows_dropped_here: int


class CheckedModelResult(ModelResult, total=False):
    """The result of a study's regression or Cox model, with the checks that it asked for."""

    auc: AucResult | FailedCheck
    calibration: CalibrationResult | FailedCheck
    proportional_hazards: ProportionalHazardsResult | FailedCheck
    concordance: IntervalEstimate | FailedCheck
    heterogeneity: HeterogeneityResult | FailedCheck
    likelihood_ratio: LikelihoodRatioResult | FailedCheck


class PrivateModelResult(ModelResult):
    """The result of a differentially private model."""

    noise: ByName | None  # the standard deviation that the noise gives each coefficient
    residual_limit: float | None
    pull: ByName | None  # the bias correction, if one was made


class CoefficientRow(NamedTuple):
    term: str
    estimate: float
    standard_error: float | None
    statistic: float | None
    p_value: float | None
    lower: float | None
    upper: float | None


@dataclass(frozen=True)
class StoredModel:
    """A model's result, with the facts that its JSON only implies."""

    result: ModelResult
    coefficients: list[CoefficientRow]
    references: dict[str, str]  # each factor's reference level, by the first coefficient of that factor
    joint_tests: dict[str, JointTest]
    asked: Mapping[str, Any]  # the analysis's keys in the job; none for a job that is one regression
    formula: str | None
    group: str | None
    entry: str | None
    strata: list[str]
    is_reml: bool
    has_factors: bool
    has_splines: bool
    has_risk_ratios: bool
    checks: dict[str, Any]  # the result of each check that succeeded, by its key
    failed_checks: dict[str, str]  # the error of each other one


_CHECK_KEYS = CheckedModelResult.__optional_keys__ - ModelResult.__optional_keys__


def fitted_result(analysis: Mapping[str, Any]) -> ModelResult | None:
    """Return a model's result, or None if its analysis ended with an error."""
    return None if "error" in analysis else cast(ModelResult, analysis)


def decode_model(stored: Mapping[str, Any]) -> StoredModel:
    """Read a model's stored result, of this release or an earlier one."""
    result, asked = cast(ModelResult, stored), stored.get("asked", {})
    names = list(result["coefficients"])
    tests = result["standard_errors"] or {}, result.get("statistics", {}), result.get("p_values", {})
    coefficients = []
    for name, estimate in result["coefficients"].items():
        error, statistic, p_value = (column.get(name) for column in tests)
        lower, upper = result.get("intervals", {}).get(name, (None, None))
        coefficients.append(CoefficientRow(name, estimate, error, statistic, p_value, lower, upper))
    references = {}
    for factor, level in result.get("references", {}).items():
        if first := next((name for name in names if name.startswith(f"{factor}=")), None):
            references[first] = f"{factor}={level}"
    # Earlier releases stored no `terms`.
    joint_tests = {
        term: {"terms": [term], **test} for term, test in (stored.get("joint_tests") or {}).items()
    }
    ended = {key: stored[key] for key in stored if key in _CHECK_KEYS}
    checks = {key: found for key, found in ended.items() if "error" not in found}
    if "heterogeneity" in checks:  # earlier releases did not store the rules
        checks["heterogeneity"] = {"refused_by": [], **checks["heterogeneity"]}
    return StoredModel(
        result,
        coefficients,
        references,
        cast(dict[str, JointTest], joint_tests),
        asked,
        formula=asked.get("formula"),
        group=asked.get("group"),
        entry=asked.get("entry"),
        strata=asked.get("strata", []),
        is_reml="residual_sd" in result,
        has_factors=any("=" in name for name in names),
        has_splines="ns(" in asked.get("formula", ""),
        has_risk_ratios=result.get("ratio") == RISK_RATIO,
        checks=checks,
        failed_checks={key: found["error"] for key, found in ended.items() if key not in checks},
    )
