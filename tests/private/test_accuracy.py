"""How near differentially private models come to the pooled ones, and whether their intervals are honest."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from grouped import fit, private_model
from repeated_runs import (
    ARMS,
    COVERED,
    RANGES,
    RUNS,
    TRUTH,
    assert_covered,
    first,
    generated,
    holds,
    job,
    model,
    printed,
    unread,
    whole_result,
)
from statsmodels.datasets import fair

from cohorts import FAMILIES, ours
from prftps_studies.private import noise
from support import column, long_run, require_opendp, shared

require_opendp()


@pytest.fixture(autouse=True)
def seeded_noise(monkeypatch):
    random = np.random.default_rng(0)

    def add_noise(sums, scale):
        return (sums + np.rint(random.normal(0, scale, len(sums))).astype(int)).tolist()

    monkeypatch.setattr(noise, "add_noise", add_noise)


def against_pooled(rows, formula, family, epsilon, runs, **keys):
    """Each run's errors in the pooled fit's standard errors, and the results."""
    pooled = smf.glm(formula, rows, family=FAMILIES[family]()).fit()
    plan = job(epsilon, model(formula, family), **keys)
    results = [first(plan, rows) for _ in range(runs)]
    found = pd.DataFrame([each["coefficients"] for each in results])
    return (found - pooled.params.rename(ours)).abs() / pooled.bse.rename(ours), results


def cnsim():
    parts = [pd.read_csv(shared(f"cnsim/CNSIM{at}.csv")).assign(site=at) for at in (1, 2, 3)]
    return pd.concat(parts, ignore_index=True).rename(columns=str.strip)


def heart():
    columns = "age sex cp trestbps chol fbs restecg thalach exang oldpeak slope ca thal num"
    files = sorted(shared("heart").glob("*.data"))
    parts = [pd.read_csv(each, names=columns.split(), na_values="?").assign(site=each.name) for each in files]
    return pd.concat(parts, ignore_index=True).eval("ill = num > 0").astype({"ill": int})


COVARIATES = " + ".join(TRUTH.index[1:])
# CNSIM is synthetic, and some of its concentrations are below zero.
CNSIM_RANGES = {"LAB_TRIG": [-5, 15], "LAB_TSC": [0, 15], "GENDER": [0, 1]}
HEART_RANGES = {
    "age": [18, 100],
    "trestbps": [0, 250],
    "thalach": [50, 220],
    "oldpeak": [-5, 10],
    "cp": [1, 4],
}
HEART_RANGES |= dict.fromkeys(["sex", "fbs", "exang"], (0, 1))


@pytest.mark.parametrize("runs", [20, long_run(200)])
@pytest.mark.parametrize(("outcome", "family"), [("DIS_DIAB", "binomial"), ("LAB_TSC", "gaussian")])
def test_cnsim_is_within_half_a_standard_error_at_epsilon_4(outcome, family, runs):
    errors, results = against_pooled(
        cnsim(), f"{outcome} ~ LAB_TRIG + GENDER", family, 4, runs, ranges=CNSIM_RANGES
    )
    print(f"median error {np.median(errors):.2f}, and {errors.median().max():.2f} in the worst coefficient")
    assert all(each["converged"] for each in results)
    assert np.median(errors) <= 0.5


@pytest.mark.soak
@pytest.mark.parametrize(("outcome", "family"), [("ill", "binomial"), ("y", "gaussian")])
def test_100_000_rows_are_within_half_a_standard_error_at_epsilon_1(outcome, family):
    rows = generated(np.random.default_rng(1), 100_000)
    errors, results = against_pooled(rows, f"{outcome} ~ {COVARIATES}", family, 1, 8, ranges=RANGES)
    print(f"median error {np.median(errors):.2f}")
    assert all(each["converged"] for each in results)
    assert np.median(errors) <= 0.5


OUTCOMES = {
    "logistic": lambda random, mean: 1 * (random.logistic(size=mean.size) < mean),
    "normal": lambda random, mean: random.normal(mean),
    "skewed": lambda random, mean: mean + random.lognormal(size=mean.size) - math.exp(0.5),
}


@pytest.mark.parametrize("runs", [20, long_run(RUNS)])
@pytest.mark.parametrize("outcome", OUTCOMES)
def test_a_models_intervals_cover_the_truth(outcome, runs):
    random, truth = np.random.default_rng(2), {"intercept": -2.5, "age": 0.03, "arm=b": 0.5}
    family = "binomial" if outcome == "logistic" else "gaussian"
    plan = job(1, model("y ~ age + arm", family), levels=ARMS, ranges={"age": [0, 110], "y": [-20, 100]})
    rows = 2400 if outcome == "logistic" else 3000  # few enough for the noise to matter
    hits, noisy, pulled = [], [], 0
    for _ in range(runs):
        age, arm = random.normal(60, 11, rows), random.integers(0, 2, rows)
        y = OUTCOMES[outcome](random, -2.5 + 0.03 * age + 0.5 * arm)
        found = unread(plan, {"age": age, "arm": arm, "y": y})
        if found["converged"]:
            hits.append([holds(found["intervals"][name], value) for name, value in truth.items()])
            noisy.append((found["noise"]["age"] / found["standard_errors"]["age"]) ** 2)
            pulled += bool(found["pull"])
    print(f"the noise is {np.median(noisy):.0%} of the variance, and {pulled} true formulas were doubted")
    assert pulled <= 0.05 * runs
    assert_covered(hits, runs)
    assert np.median(noisy) > 0.2


@pytest.mark.parametrize("runs", [150, long_run(RUNS)])
@pytest.mark.parametrize("epsilon", [1, 4])
def test_intervals_reach_the_pooled_fit_where_a_skewed_covariate_has_the_wrong_form(epsilon, runs):
    """Fair's survey. The few with many affairs flatten the pooled slope, by eight of its standard errors."""
    rows, formula = fair.load_pandas().data, "rate_marriage ~ affairs + age"
    ranges = {"affairs": (0, 60), "age": (15, 50), "rate_marriage": (1, 5)}
    pooled, distinct = smf.ols(formula, rows).fit().params["affairs"], rows[list(ranges)].value_counts()
    columns = {name: distinct.index.get_level_values(name).to_numpy() for name in ranges}
    private, random = private_model(formula, "gaussian", ranges), np.random.default_rng(9)
    results = [fit(private, columns, distinct.to_numpy(), epsilon, random) for _ in range(runs)]
    print(f"{sum(bool(each['pull']) for each in results)} of {runs} were flagged")
    assert_covered(
        [holds(each["intervals"]["affairs"], pooled) for each in results if each["converged"]], runs
    )
    plan = job(epsilon, model(formula), ranges=ranges)
    assert "their full weight moved affairs from" in printed(whole_result(plan, rows))


def test_a_rare_event_is_not_cut_from_a_linear_model_as_an_outlier():
    rows = pd.DataFrame({"y": 1 * (np.arange(6000) % 100 == 0), "arm": ["a", "b"] * 3000})
    found = first(job(1, model("y ~ arm"), levels=ARMS, ranges={"y": [0, 1]}), rows)
    assert holds(found["intervals"]["intercept"], 0.02)


def test_a_level_with_no_rows_gives_no_interval():
    rows = generated(np.random.default_rng(6), 3000).assign(arm="a")
    found = first(job(4, model("ill ~ arm", "binomial"), levels=ARMS), rows)
    assert found["standard_errors"] is None
    assert "cannot be trusted" in found["message"]


@pytest.mark.parametrize(("highest", "is_said"), [(60, True), (120, False)])
def test_the_result_says_when_many_values_were_clamped(highest, is_said):
    rows = generated(np.random.default_rng(8), 2000)
    result = whole_result(job(1, model("ill ~ age", "binomial"), ranges={"age": [0, highest]}), rows)
    assert ("widen the ranges" in printed(result)) == is_said


@pytest.mark.soak
@pytest.mark.parametrize("epsilon", [1, 4])
@pytest.mark.parametrize("covariates", [["age", "sex"], list(HEART_RANGES)], ids=["two", "eight"])
def test_a_small_study_pays_in_width_or_has_no_interval(covariates, epsilon):
    rows, formula = heart().dropna(subset=covariates), f"ill ~ {' + '.join(covariates)}"
    rows = rows[: len(rows) // 3 * 3]
    pooled = smf.logit(formula, rows).fit(disp=False)
    plan = job(epsilon, model(formula, "binomial"), ranges=HEART_RANGES)
    results = [
        unread(plan, {name: rows[name].to_numpy() for name in ["ill", *covariates]}) for _ in range(50)
    ]
    errors = [np.abs(column(each) - pooled.params) / pooled.bse for each in results]
    intervals = [each["intervals"].values() for each in results if each["converged"]]
    hits = [holds(*pair) for each in intervals for pair in zip(each, pooled.params, strict=True)]
    print(f"{len(rows)} rows: median error {np.median(errors):.2f}, {50 - len(intervals)} with no interval")
    assert sum(hits) >= COVERED * len(hits)
