"""Whether differentially private tables and curves are honest about their noise."""

import json
import math
import re

import numpy as np
import pandas as pd
import pytest

from direct import run_directly, study_directly
from prftps.site.inputs import Site
from prftps.studies.private import noise
from prftps.studies.private.door import Unstored
from prftps.studies.study import Study
from prftps.tables.reader import Table
from support import long_run, make_plan

pytest.importorskip("opendp")

RUNS, COVERED = 500, 0.92
ARMS = {"arm": ["a", "b"]}


@pytest.fixture(autouse=True)
def seeded_noise(monkeypatch):
    random = np.random.default_rng(0)

    def add_noise(sums, scale):
        return (sums + np.rint(random.normal(0, scale, len(sums))).astype(int)).tolist()

    monkeypatch.setattr(noise, "add_noise", add_noise)


def job(epsilon, *analyses, **keys):
    named = [{"name": str(at), **each} for at, each in enumerate(analyses)]
    return make_plan({"kind": "study", "analyses": named, **keys}, disclosure={"epsilon": epsilon})


def model(formula, family="gaussian"):
    return {"kind": "regression", "formula": formula, "family": family}


def whole_result(plan, rows):
    parts = [part for _, part in rows.groupby("site")] if "site" in rows else [rows[at::3] for at in range(3)]
    return study_directly(plan, [Site(part) for part in parts])


def first(plan, rows):
    return whole_result(plan, rows)["analyses"]["0"]


def unread(plan, rows):
    """As `first`, from columns of numbers, since reading would take most of the time of 500 runs."""
    study, size = plan.private, len(next(iter(rows.values()))) // 3
    tables = [Table({name: 1.0 * each[at::3] for name, each in rows.items()}, size, []) for at in range(3)]
    result, _ = run_directly([study.run(study.cohort(each), Unstored(), False) for each in tables])
    return result["analyses"]["0"]


def generated(random, rows):
    """Eight covariates of the usual sorts, some of them correlated."""
    age = random.normal(60, 11, rows)
    frame = pd.DataFrame(
        {
            "age": age,
            "bmi": random.normal(27, 4.5, rows),
            "pressure": random.normal(100 + age / 2, 16),
            "cholesterol": random.normal(5.2, 1, rows),
            "marker": random.lognormal(1, 0.5, rows),
            "male": random.binomial(1, 0.5, rows),
            "smokes": random.binomial(1, 0.2, rows),
            "diabetes": random.binomial(1, 1 / (1 + np.exp(4.5 - age / 25))),
        }
    )
    predictor = TRUTH["intercept"] + frame @ TRUTH[frame.columns]
    return frame.assign(ill=1 * (random.logistic(size=rows) < predictor), y=random.normal(predictor, 2))


TRUTH = pd.Series(
    [-6.5, 0.03, 0.04, 0.01, 0.1, 0.05, 0.3, 0.5, 0.6],
    ["intercept", "age", "bmi", "pressure", "cholesterol", "marker", "male", "smokes", "diabetes"],
)
RANGES = {
    "age": [0, 110],
    "bmi": [10, 60],
    "pressure": [50, 250],
    "cholesterol": [0, 15],
    "marker": [0, 50],
    "y": [-20, 20],
} | dict.fromkeys(["male", "smokes", "diabetes"], (0, 1))


def assert_covered(hits, runs):
    """`hits` has a row for each run that gave intervals. A quick test has more room for chance."""
    rates = np.mean(hits, axis=0)
    print(f"covered {np.round(rates, 3)}, and {runs - len(hits)} of {runs} runs gave no interval")
    assert len(hits) >= 0.9 * runs
    assert rates.min() >= COVERED - 3 * math.sqrt(0.95 * 0.05) * (runs**-0.5 - RUNS**-0.5)


def holds(interval, truth):
    low, high = interval
    return (low is None or low <= truth) and (high is None or truth <= high)


def curves(formula="Surv(time, died) ~ arm", times=(4, 8, 12, 16, 20, 24)):
    return {"kind": "kaplan-meier", "formula": formula, "times": list(times)}


@pytest.mark.parametrize("runs", [40, long_run(RUNS)])
def test_curves_and_medians_cover_the_truth_and_the_log_rank_test_keeps_its_size(runs):
    random, plan, hits = np.random.default_rng(3), job(1, curves(), levels=ARMS), []
    truth = np.exp(-np.array([4, 8, 12, 16]) / 15)
    for _ in range(runs):
        arm, life = random.binomial(1, 0.4, 1200), random.exponential(15, 1200)
        followed = np.minimum(random.exponential(np.where(arm, 40, 200)), 24)
        found = unread(plan, {"arm": arm, "time": np.minimum(life, followed), "died": life < followed})
        both = found["curves"].values()
        if all(None not in each["survival"][: truth.size] for each in both):
            points = [holds(*pair) for each in both for pair in zip(each["intervals"], truth, strict=False)]
            medians = [holds(each["median_interval"], 15 * math.log(2)) for each in both]
            hits.append([*points, *medians, found["log_rank"]["p_value"] > 0.05])
    assert_covered(hits, runs)


def table(*columns, **more):
    return {"kind": "describe", "columns": list(columns), **more}


@pytest.mark.parametrize("runs", [25, long_run(RUNS)])
def test_a_tables_stated_noise_is_true(runs):
    random = np.random.default_rng(4)
    rows = generated(random, 3000)[["age", "marker", "smokes"]].assign(arm=random.integers(0, 2, 3000))
    ranges, levels = {name: RANGES[name] for name in ("age", "marker")}, ARMS | {"smokes": [0, 1]}
    plan = job(2, table("age", "marker", "smokes", by="arm"), levels=levels, ranges=ranges)
    own, hits, misses = rows[rows.arm == 1], [], []
    exact = [len(own), own.smokes.sum()]
    for name in "age", "marker":
        exact += [own[name].mean(), own[name].std(), *own[name].quantile([0.25, 0.5, 0.75])]
    for _ in range(runs):
        found = unread(plan, {name: rows[name].to_numpy() for name in rows})
        group = found["groups"]["b"]
        values = [found["sizes"][-1], group["smokes"]["counts"]["1"]]
        stated = [found["sizes_noise"][-1], group["smokes"]["noise"]["count"]]
        for name in "age", "marker":
            for numbers, source in (values, group[name]), (stated, group[name]["noise"]):
                numbers += [source["mean"], source["sd"], *source["quartiles"]]
        misses.append(np.abs(np.subtract(values, exact)) / stated)
        hits.append(misses[-1] <= 1.96)
    assert_covered(hits, runs)
    assert np.median(np.array(misses)[:, [0, 1, 2, 7]]) > 0.45  # nor overstated: a normal's is 0.67


def printed(result):
    return "\n".join(Study.printed(result))


def test_quartiles_are_not_as_coarse_as_a_wide_range():
    rows = generated(np.random.default_rng(5), 20_000)[["bmi"]]
    found = first(job(4, table("bmi"), ranges={"bmi": [0, 1000]}), rows)["overall"]["bmi"]
    np.testing.assert_allclose(found["quartiles"], rows.bmi.quantile([0.25, 0.5, 0.75]), atol=0.5)


def test_censoring_at_one_of_the_times_bends_nothing():
    from lifelines import KaplanMeierFitter

    random = np.random.default_rng(7)
    life, followed = random.exponential(15, 5000), random.choice([8, 16, 24], 5000)
    rows = pd.DataFrame({"time": np.minimum(life, followed), "died": 1 * (life < followed)})
    (curve,) = first(job(50, curves("Surv(time, died) ~ 1")), rows)["curves"].values()
    expected = KaplanMeierFitter().fit(rows.time, rows.died).predict(curve["times"])
    np.testing.assert_allclose(curve["survival"], expected, atol=0.002)


@pytest.mark.parametrize("epsilon", [0.01, 50])
@pytest.mark.parametrize("size", [0, 1, 12])
def test_tiny_data_give_no_traceback_and_no_nan(size, epsilon):
    analyses = table("age", "arm", by="arm"), curves(), model("age ~ arm"), model("died ~ age", "binomial")
    plan = job(epsilon, *analyses, levels=ARMS, ranges={"age": [0, 110]}, where=["age > 18"])
    rows = pd.DataFrame({"age": [50] * size + [1] * 3, "arm": "a", "time": 5, "died": 1})
    programs = [Site(rows[at::3]).prepare(plan) for at in range(3)]
    result, _ = run_directly(programs)
    words = printed(json.loads(json.dumps(result, allow_nan=False)))
    forecast = " ".join(plan.private.forecast(size, 3).values())
    assert not re.search(r"\b(nan|inf)\b", words + forecast)


def test_a_lost_curve_leaves_the_others_their_numbers_at_risk():
    rows = pd.DataFrame({"arm": "a", "time": np.arange(300) / 10, "died": 1})
    (figure,) = Study.sections(whole_result(job(4, curves(), levels=ARMS), rows))["0"].figures
    _, times, numbers = figure.beneath
    assert times and list(numbers) == ["a"]
