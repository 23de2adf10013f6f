"""Honest models with skewed covariates, whose first Newton step often overshoots to a refused point."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.meta_analysis import combine_effects

from direct import study_directly
from prftps.core.averaging import Problem
from prftps.site.inputs import Site
from prftps_studies.fitting.retreats import Retreats
from support import column, study_plan, watch_run

KINDS = ("cox", "poisson", "binomial")


def skewed(rng, rows):
    """A laboratory value, a cost or a count such as that of lymph nodes."""
    match rng.integers(3):
        case 0:
            return rng.lognormal(0, rng.uniform(0.4, 1), rows)
        case 1:
            return rng.gamma(rng.uniform(0.8, 3), 10, rows)
    return 1.0 + rng.negative_binomial(0.7, 0.7 / (0.7 + rng.uniform(2, 5)), rows)


def generated(seed):
    """300 to 3,000 people at 3 to 6 uneven sites. A skewed column's ratio is 1.1 to 1.5 for each sd."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % 3]
    count, sites = int(300 * 10 ** rng.random()), rng.integers(3, 7)
    rows = pd.DataFrame({"arm": rng.integers(0, 2, count), "age": rng.normal(60, 10, count)})
    predictor = -0.3 * rows.arm + 0.02 * (rows.age - 60)
    for name in ["u", "v"][: rng.integers(1, 3)]:
        rows[name] = values = skewed(rng, count)
        effect = np.log(rng.uniform(1.1, 1.5)) * rng.choice([1, -1], p=[0.75, 0.25])
        predictor += effect * (values - values.mean()) / values.std()
    features = list(rows)
    rows["site"] = rng.choice(sites, count, p=rng.dirichlet(np.full(sites, 2.0)))
    if kind == "cox":
        death, end = rng.exponential(5 * np.exp(-predictor)), rng.uniform(1, 8, count)
        rows["time"], rows["y"] = np.minimum(death, end), 1 * (death < end)
    elif kind == "poisson":
        rows["y"] = rng.poisson(rng.uniform(0.3, 3) * np.exp(predictor))
    else:
        rows["y"] = 1 * (rng.logistic(size=count) < predictor + rng.uniform(-2.5, 0))
    return kind, rows, features


def analysis_of(kind, features):
    terms = " + ".join(features)
    if kind == "cox":
        return {"kind": "cox", "formula": f"Surv(time, y) ~ {terms}"}
    return {"family": kind, "formula": f"y ~ {terms}"}


def fitted(rows, analysis, **options):
    sites = [Site(part) for _, part in rows.groupby("site")]
    return study_directly(study_plan(analysis, **options), sites)["analyses"]["0"]


def pooled_fit(kind, rows, features):
    if kind == "cox":
        return sm.PHReg(rows.time, rows[features], rows.y, strata=rows.site, ties="efron").fit()
    family = sm.families.Poisson() if kind == "poisson" else sm.families.Binomial()
    return sm.GLM(rows.y, sm.add_constant(rows[features]), family).fit(tol=1e-12)


def assert_agrees(found, expected):
    np.testing.assert_allclose(column(found), expected.params, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(column(found, "standard_errors"), expected.bse, rtol=1e-5)


def watched(rows, analysis, **options):
    """The result, and how many sums the first agent saw withheld."""
    sites = [Site(part) for _, part in rows.groupby("site")]
    view = watch_run(study_plan(analysis, **options), sites)
    withheld = sum(outcome.problem is Problem.UNUSABLE for _, outcome in view.steps)
    return view.end["analyses"]["0"], withheld


@pytest.mark.parametrize("seed", [24, 36, 52])
def test_a_fit_steps_back_from_a_refused_point(seed):
    kind, rows, features = generated(seed)
    found, withheld = watched(rows, analysis_of(kind, features))
    assert withheld
    assert_agrees(found, pooled_fit(kind, rows, features))


@pytest.mark.parametrize(
    ("seed", "options"),
    [
        (24, {"baseline": "common"}),
        (52, {"family": "negative-binomial"}),
        (52, {"formula": "y ~ arm + age + u + (1 | site)"}),
        (52, {"l1": 0.001}),
    ],
)
def test_so_do_other_kinds_of_model(seed, options):
    kind, rows, features = generated(seed)
    analysis = analysis_of(kind, features) | options
    found, withheld = watched(rows, analysis)
    assert withheld and found["converged"]
    np.testing.assert_allclose(column(found), column(fitted(rows, analysis, waive=["weights"])), rtol=1e-6)


def test_a_search_for_a_heavy_row_ends_after_five_refused_points_with_advice_that_works():
    kind, rows, features = generated(15)  # two people's hazards are 50 and 16 times the third's
    found, withheld = watched(rows, analysis_of(kind, features))
    assert withheld == 5 and "logarithm of a skewed column" in found["error"]
    assert not any(word in found["error"] for word in ("offset", "bounds", "separates"))
    logged = [f"log({name})" if name in "uv" else name for name in features]
    assert fitted(rows, analysis_of(kind, logged))["converged"]


def test_the_stages_of_a_fit_share_one_allowance(monkeypatch):
    allowances, descend = [], Retreats.descend

    def recorded(self, *arguments, **options):
        allowances.append(self.left)
        return descend(self, *arguments, **options)

    monkeypatch.setattr(Retreats, "descend", recorded)
    kind, rows, features = generated(52)
    fitted(rows, analysis_of(kind, features) | {"family": "negative-binomial"})
    assert allowances[-1] < allowances[0]


def test_the_german_breast_cancer_trial_keeps_all_its_sites():
    from lifelines.datasets import load_gbsg2

    rows = load_gbsg2().assign(y=lambda rows: rows.cens, arm=lambda rows: 1 * (rows.horTh == "yes"))
    rows["site"], features = np.random.default_rng(0).integers(0, 3, len(rows)), ["arm", "pnodes"]
    found = fitted(rows, analysis_of("cox", features) | {"by_site": "arm"})
    assert_agrees(found, pooled_fit("cox", rows, features))
    fits = [pooled_fit("cox", part, features) for _, part in rows.groupby("site")]
    meta = combine_effects(*np.array([(fit.params[0], fit.bse[0] ** 2) for fit in fits]).T)
    assert found["heterogeneity"]["sites"] == 3 and found["heterogeneity"]["q"] == pytest.approx(meta.q)


@pytest.mark.soak
def test_at_most_two_in_a_hundred_are_refused():
    refused = []
    for seed in range(200):
        kind, rows, features = generated(seed)
        found = fitted(rows, analysis_of(kind, features))
        if "error" in found:
            refused.append(seed)
        else:
            assert_agrees(found, pooled_fit(kind, rows, features))
    print("refused:", refused)
    assert len(refused) <= 4
