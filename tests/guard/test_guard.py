"""What the guard lets through, what it costs, and what it shows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from direct import run_directly
from prftps.errors import InputError
from prftps.site.anonymous_abort import AbortedError
from prftps.site.inputs import Site
from prftps.site.policy import Policy
from support import SCHEDULES, make_plan, run_sites, shared, watch_run, write_csv

HEART = ["age", "sex", "cp", "trestbps", "chol", "fbs", "restecg", "thalach", "exang", "oldpeak"]


@pytest.fixture
def sites(tmp_path):
    return lambda parts, **options: [
        Site(write_csv(tmp_path / f"{at}.csv", part), **options) for at, part in enumerate(parts)
    ]


def directly(plan, sites):
    return run_directly([site.prepare(plan) for site in sites])


def assert_unchanged(task, sites, run=directly, **tables):
    (plain, averages), (guarded, more) = (
        run(make_plan(task, **tables, **guard), sites) for guard in ({}, {"disclosure": {"min_rows": 3}})
    )
    print(f"{averages} averages, and {more} under the guard")
    assert guarded == plain and plain.get("converged", True) and averages < more <= 2 * averages + 2
    return plain


def logistic(target, features, **levels):
    return {
        "kind": "regression",
        "family": "binomial",
        "target": target,
        "features": features,
        "levels": levels,
    }


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_cnsim_passes(schedule):
    files = [Site(shared(f"cnsim/CNSIM{number}.csv")) for number in (1, 2, 3)]
    task = logistic("DIS_DIAB", ["LAB_TRIG", "GENDER", "PM_BMI_CATEGORICAL"], PM_BMI_CATEGORICAL=[1, 2, 3])
    assert_unchanged(task, files, run_sites, protocol={"schedule": schedule})


@pytest.mark.parametrize("features", [HEART, HEART[:3], ["age", "sex", "cp", "thalach", "exang", "oldpeak"]])
@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_heart_passes(sites, features, method):
    names = [*HEART, "slope", "ca", "thal", "num"]
    parts = [pd.read_csv(path, names=names, na_values="?") for path in sorted(shared("heart").glob("*.data"))]
    parts = [part.assign(num=1 * (part.num > 0), chol=part.chol.replace(0, np.nan)) for part in parts]
    levels = {
        name: values
        for name, values in {"cp": [1, 2, 3, 4], "restecg": [0, 1, 2]}.items()
        if name in features
    }
    assert_unchanged(logistic("num", features, **levels), sites(parts), solver={"method": method})


@pytest.mark.parametrize(
    "features", [["age", "sex"], ["age", "sex", "ph.ecog", "ph.karno", "wt.loss", "time"]]
)
def test_cancer_passes_over_its_eighteen_hospitals(sites, features):
    parts = [part for _, part in pd.read_csv(shared("survival/cancer.csv")).groupby("inst")]
    task, tree = logistic("status", features, status=[1, 2], sex=[1, 2]), {"schedule": "tree"}
    assert len(parts) == 18 and assert_unchanged(task, sites(parts), protocol=tree)["rows"] > 200
    never = sites(parts, policy=Policy(small_cells="never"))
    assert "too few rows" in str(watch_run(make_plan(task, protocol=tree, disclosure={}), never).end)


def ordinary(seed, family):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {"x": rng.normal(size=400), "z": rng.lognormal(size=400), "b": rng.integers(0, 2, 400)}
    )
    rows = rows.assign(g=rng.choice(list("pqr"), 400), w=rng.uniform(0.5, 4, 400), o=rng.normal(0, 0.5, 400))
    predictor = 0.8 * rows.x - 0.5 * rows.b + 0.4 * (rows.g == "q") + rows.o
    outcomes = {
        "gaussian": predictor + rng.normal(size=400),
        "binomial": 1 * (rng.logistic(size=400) < predictor),
        "poisson": rng.poisson(np.exp(predictor)),
    }
    rows["y"] = outcomes[family]
    return [rows.iloc[:1], rows.iloc[1:8], rows.iloc[8:150], rows.iloc[150:]]


@pytest.mark.parametrize(
    "options", [{}, {"weight": "w", "offset": "o"}, {"l1": 0.01, "bounds": {"x": [0, 0.5]}}]
)
@pytest.mark.parametrize("method", ["auto", "lbfgs", "gd"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_no_bit_changes_even_with_tiny_sites(sites, family, method, options):
    task = logistic("y", ["x", "z", "b", "g"], g=list("pqr")) | {"family": family} | options
    assert_unchanged(
        task, sites(ordinary(1, family)), solver={"method": method}, protocol={"schedule": "tree"}
    )


def test_means_and_a_fixed_step_keep_their_bits(sites):
    files = sites(ordinary(2, "binomial"))
    assert_unchanged({"kind": "mean", "columns": ["x", "z", "b"]}, files)
    assert_unchanged(logistic("y", ["x", "b"]), files, solver={"method": "gd", "step": 0.01})


def with_rare(counts):
    return [
        pd.DataFrame({"y": np.arange(20.0), "g": ["rare"] * count + ["usual"] * (20 - count)})
        for count in counts
    ]


RARE_TASK = {"kind": "regression", "target": "y", "features": ["g"], "levels": {"g": ["usual", "rare"]}}
RARE = make_plan(RARE_TASK, disclosure={})


@pytest.mark.parametrize(
    ("counts", "passes"),
    [
        ((3, 3, 1), True),
        ((0, 9, 0), True),
        ((9, 2, 0), False),
        ((2, 2, 2), True),
        ((1, 1, 1), False),
        ((0, 0, 2), False),
        ((17, 17, 19), True),
        ((17, 19, 19), False),
    ],
)
def test_a_cell_needs_enough_rows_besides_any_one_sites_and_the_reference_counts(sites, counts, passes):
    end = watch_run(RARE, sites(with_rare(counts))).end
    assert isinstance(end, dict) if passes else "once one site's own are subtracted, are in: g=" in str(end)


def test_a_refusal_looks_the_same_whoever_objects(sites):
    views = [watch_run(RARE, sites(with_rare(counts))) for counts in ((0, 2, 0), (0, 0, 2), (0, 1, 1))]
    seen = {repr([(outcome.mean.tolist(), outcome.problem) for _, outcome in view.steps]) for view in views}
    assert len(seen) == 1 and len({str(end) for view in views for end in view.ends.values()}) == 1


def test_never_holds_against_members_that_make_up_rows(sites):
    files = sites(with_rare((5, 5, 1)))
    assert watch_run(RARE, files).end["converged"]
    view = watch_run(RARE, [*files[:2], replace(files[2], policy=Policy(small_cells="never"))])
    assert 'small_cells = "never"' in str(view.end) and not view.opened(b"totals")


def test_never_trusts_no_vote_on_weights_and_no_pooled_pair(sites):
    parts = ordinary(1, "binomial")[2:] * 2
    heavy = [part.assign(w=part.w * 100) for part in parts[:2]] + [parts[2].assign(w=[90, *parts[2].w[1:]])]
    lonely = [
        *parts[:2],
        parts[2].assign(
            b=1 * ((parts[2].g != "p") & (parts[2].b > 0) | (parts[2].index == parts[2].g.eq("p").idxmax()))
        ),
    ]
    for files, task, message in (
        (heavy, logistic("y", ["x"]) | {"weight": "w", "family": "gaussian"}, "weight"),
        (lonely, logistic("y", ["b", "g"], g=list("pqr")), "pair of levels"),
    ):
        plan = make_plan(task, disclosure={})
        assert watch_run(plan, sites(files)).end["converged"]
        assert message in str(watch_run(plan, sites(files, policy=Policy(small_cells="never"))).end)


@pytest.mark.parametrize("disclosure", [{}, {"disclosure": {}}])
@pytest.mark.parametrize("task", [RARE_TASK, {"kind": "mean", "columns": ["y"]}], ids=["regression", "mean"])
def test_unusable_data_call_the_run_off_alike_whoever_has_them(sites, task, disclosure):
    seen = set()
    for faulty in ([1], [2], [1, 2]):
        parts = [part.assign(y="x") if at in faulty else part for at, part in enumerate(with_rare((5, 5, 5)))]
        view = watch_run(make_plan(task, **disclosure), sites(parts))
        assert {type(end) for end in view.ends.values()} == {AbortedError}
        assert all(np.isnan(mean).all() for mean in view.opened())
        seen.add(repr([(request.topic, outcome.problem) for request, outcome in view.steps]) + str(view.end))
    assert len(seen) == 1


def test_an_overflow_is_still_named_at_every_site(sites):
    parts = [part.assign(y=1.7e308) for part in with_rare((5, 5, 5))]
    ends = watch_run(make_plan(RARE_TASK), sites(parts)).ends.values()
    assert all(type(end) is InputError and "overflow" in str(end) for end in ends)


def test_a_level_with_two_rows_at_each_site_passes_a_weighted_fit(sites):
    parts = [part.assign(y=part.y % 2) for part in with_rare((2, 2, 2, 2))]
    assert_unchanged(logistic("y", ["g"], g=["usual", "rare"]), sites(parts))
