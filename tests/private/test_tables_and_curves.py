"""Whether differentially private tables and curves are honest about their noise."""

import json
import math
import re

import numpy as np
import pandas as pd
import pytest
from repeated_runs import (
    ARMS,
    RANGES,
    RUNS,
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

from direct import run_directly
from prftps.site.inputs import Site
from prftps_studies.private import noise
from prftps_studies.study import Study
from support import long_run, require_opendp

require_opendp()


@pytest.fixture(autouse=True)
def seeded_noise(monkeypatch):
    random = np.random.default_rng(0)

    def add_noise(sums, scale):
        return (sums + np.rint(random.normal(0, scale, len(sums))).astype(int)).tolist()

    monkeypatch.setattr(noise, "add_noise", add_noise)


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
        misses.append(np.abs(np.array(values, float) - exact) / np.array(stated, float))
        # The marker's sd is a thirtieth of its range, and is mostly hidden. All else must be there.
        hits.append((misses[-1] <= 1.96) | [each is None and at == 8 for at, each in enumerate(values)])
    assert_covered(hits, runs)
    assert np.median(np.array(misses)[:, [0, 1, 2, 7]]) > 0.45  # nor overstated: a normal's is 0.67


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
    forecast = " ".join(plan.protection.study.forecast(size, 3).values())
    assert not re.search(r"\b(nan|inf)\b", words + forecast)


def test_a_lost_curve_leaves_the_others_their_numbers_at_risk():
    rows = pd.DataFrame({"arm": "a", "time": np.arange(300) / 10, "died": 1})
    (figure,) = Study.sections(whole_result(job(4, curves(), levels=ARMS), rows))["0"].figures
    _, times, numbers = figure.beneath
    assert times and list(numbers) == ["a"]


def monthly(months):
    return curves(times=range(1, months + 1))


def followed_up(random, rows, treated, hazard, ratio=1, months=200):
    """Weibull lives with a falling hazard. The treated are censored three times as fast."""
    arm = random.binomial(1, treated, rows)
    life = months * (random.exponential(size=rows) / (hazard * ratio**arm)) ** (1 / SHAPE)
    followed = np.minimum(random.exponential(np.where(arm, months / 2, 1.5 * months)), months)
    return {"arm": arm, "time": np.minimum(life, followed), "died": life < followed}


SHAPE = 0.8
# Epsilon, rows, the share that is treated, the cumulative hazard at the last time, and the number of times.
SETTINGS = {
    "fine": (1, 3000, 0.5, 2, 200),
    "fine-unequal": (1, 3000, 0.12, 2, 200),
    "fine-small": (4, 450, 0.3, 2, 100),
    "fine-rare": (1, 4500, 0.3, 0.02, 100),
    "rare-little-noise": (50, 600, 0.3, 0.01, 12),
    "coarse-large": (4, 9000, 0.2, 2, 12),
}


@pytest.mark.parametrize(
    ("setting", "runs"),
    [("rare-little-noise", 40), ("fine-small", 20)]
    + [pytest.param(each, 300, marks=pytest.mark.soak) for each in SETTINGS],
)
def test_intervals_cover_and_the_test_keeps_its_size_on_any_grid(setting, runs):
    epsilon, rows, treated, hazard, months = SETTINGS[setting]
    random, plan = np.random.default_rng(9), job(epsilon, monthly(months), levels=ARMS)
    truth = np.exp(-hazard * (np.arange(1, months + 1) / months) ** SHAPE)
    median = months * (math.log(2) / hazard) ** (1 / SHAPE)
    points, medians, rejected = [], [], []
    for _ in range(runs):
        found = unread(plan, followed_up(random, rows, treated, hazard, months=months))
        for curve in found["curves"].values():
            low, high = np.array(curve["intervals"], float).T
            points.append(np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high)))
            medians.append(holds(curve["median_interval"], median))
        rejected.append((found["log_rank"]["p_value"] or 1) < 0.05)
    points = pd.DataFrame(np.reshape(points, (runs, -1)))
    worst = points.mean()[points.count() >= runs / 2].min()
    print(
        f"{setting}: covered {points.stack().mean():.3f}, at the worst time {worst:.3f}, withheld "
        f"{points.isna().mean().mean():.2f}, medians {np.mean(medians):.3f}, size {np.mean(rejected):.3f}"
    )
    chance = math.sqrt(0.05 * 0.95 / runs)
    assert min(points.stack().mean(), np.mean(medians)) >= 0.95 - 2 * chance
    assert worst >= 0.95 - 4 * chance  # the worst of hundreds
    assert np.mean(rejected) <= 0.05 + 2 * chance


@pytest.mark.parametrize(
    ("epsilon", "runs"),
    [(4, 5), pytest.param(1, 60, marks=pytest.mark.soak), pytest.param(4, 60, marks=pytest.mark.soak)],
)
def test_a_fine_grid_keeps_most_of_the_log_rank_tests_power(epsilon, runs):
    from statsmodels.duration.survfunc import survdiff

    random, found = np.random.default_rng(10), []
    plans = [job(epsilon, curves(times=range(step, 193, step)), levels=ARMS) for step in (12, 1)]
    for _ in range(runs):
        rows = followed_up(random, 3000, 0.3, 1.5, ratio=1.4, months=192)
        exact, _ = survdiff(rows["time"], rows["died"], rows["arm"])
        found.append([exact, *(unread(plan, rows)["log_rank"]["statistic"] for plan in plans)])
    exact, yearly, fine = np.median(found, axis=0)
    power = (np.array(found) > 1.96**2).mean(axis=0)
    print(f"epsilon {epsilon}: exact {exact:.1f}, yearly {yearly:.1f}, monthly {fine:.1f}, power {power}")
    assert fine > yearly / 2
    assert power[-1] >= 0.8


def test_an_sd_or_a_difference_that_is_only_noise_is_hidden():
    random = np.random.default_rng(11)
    rows = {"arm": np.arange(6000) % 2, "lab": random.gamma(7.5, 0.146, 6000)}
    plan = job(0.5, table("lab", by="arm"), levels=ARMS, ranges={"lab": [0, 12]})
    results = [unread(plan, rows) for _ in range(20)]
    assert all(each["groups"]["b"]["lab"]["mean"] for each in results)
    assert sum(each["groups"]["b"]["lab"]["sd"] is not None for each in results) <= 1
    assert all(each["standardised_differences"]["b"]["lab"] is None for each in results)


@pytest.mark.parametrize("runs", [25, long_run(RUNS)])
def test_a_difference_that_is_shown_has_its_true_noise(runs):
    random, arm = np.random.default_rng(12), np.arange(6000) % 2
    rows = {"arm": arm, "age": random.normal(55 + 8 * arm, 15), "smokes": random.binomial(1, 0.2 + arm / 5)}
    plan = job(
        2, table("age", "smokes", by="arm"), levels=ARMS | {"smokes": [0, 1]}, ranges={"age": [0, 120]}
    )
    groups = pd.DataFrame(rows).groupby("arm")
    exact, misses = groups.mean().diff().iloc[1] / np.sqrt(groups.var().mean()), []
    for _ in range(runs):
        found = unread(plan, rows)
        values, sds = (
            np.array([found[key]["b"]["age"], found[key]["b"]["smokes"]["1"]])
            for key in ("standardised_differences", "differences_noise")
        )
        misses.append(np.abs(values - exact.to_numpy()) / sds)
    assert_covered(np.array(misses) <= 1.96, runs)
    assert np.median(misses) > 0.45  # nor overstated: a normal's is 0.67


def test_the_report_hides_a_count_of_nobody_and_gives_a_difference_its_noise():
    rows = pd.DataFrame({"arm": ["a", "b"] * 1500, "stage": ["i", "i", "i", "ii", "ii", "ii"] * 500})
    plan = job(4, table("stage", by="arm"), levels=ARMS | {"stage": ["i", "ii", "iii"]})
    words = printed(whole_result(plan, rows))
    assert re.search(r"stage=iii( +hidden){4}\n", words)
    assert re.search(r"stage=ii .* 0\.\d\d ±0\.0\d+\n", words)
