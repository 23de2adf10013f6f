"""Formulas and errors in each family, against pooled statsmodels and patsy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from cohorts import FAMILIES, OUTCOMES, ROWS, assert_close, by_site, ours, pooled
from prftps.site.inputs import Site
from support import column, make_plan, run_sites, study


def glm(formula, family, rows=ROWS, fit=None, **options):
    model = smf.glm(formula, rows, family=FAMILIES[family](), **options)
    return model.fit(start_params=model.fit(tol=1e-13).params, **fit or {})


@pytest.mark.parametrize(
    "terms",
    [
        "age * sex + log(dose)",
        "arm * sex + age + I(age ** 2) + sqrt(dose) - 1",
        "arm:sex",
        "0 + arm:sex + age:dose",
        "sex + sex:arm + arm:log(dose + 1)",
        "age * arm * sex",
    ],
)
@pytest.mark.parametrize("family", FAMILIES)
def test_formulas_agree_with_patsy_and_statsmodels(family, terms):
    formula = f"{OUTCOMES[family]} ~ {terms}"
    (result,) = pooled({"formula": formula, "family": family})
    theirs = formula.replace("log(", "np.log(").replace("sqrt(", "np.sqrt(")
    expected = smf.ols(theirs, ROWS).fit() if family == "gaussian" else glm(theirs, family)
    assert_close(result, "coefficients", expected.params, 1e-8)
    assert_close(result, "standard_errors", expected.bse, 1e-7)
    order = list(map(ours, expected.params.index))
    covariance = pd.DataFrame(result["covariance"]).loc[order, order]
    np.testing.assert_allclose(covariance, expected.cov_params(), rtol=1e-6, atol=1e-12)
    assert (result["log_likelihood"], result["aic"]) == pytest.approx((expected.llf, expected.aic), rel=1e-10)
    variables = [{part.partition("=")[0] for part in name.split(":")} for name in order]
    tests = expected.wald_test_terms(scalar=True).table
    for term, test in result["joint_tests"].items():
        row = tests.loc[next(name for name in tests.index if ours(name) == term)]
        if any(set(term.split(":")) < set(ours(other).split(":")) for other in tests.index):
            within = [set(term.split(":")) <= each for each in variables]
            row = expected.wald_test(np.eye(len(order))[within], scalar=True)
        assert (test["statistic"], test["p_value"]) == pytest.approx((row.statistic, row.pvalue), rel=1e-6)


def test_a_spline_spans_what_patsys_natural_one_does():
    (result,) = pooled({"formula": "ill ~ ns(age, knots = c(42, 52, 60, 70)) + sex", "family": "binomial"})
    expected = glm(
        "ill ~ 0 + cr(age, knots=[52, 60], lower_bound=42, upper_bound=70) + I(1 * (sex == 'M'))", "binomial"
    )
    assert result["deviance"] == pytest.approx(expected.deviance, rel=1e-10)
    assert result["coefficients"]["sex=M"] == pytest.approx(expected.params.iloc[-1], rel=1e-8)
    assert result["joint_tests"]["ns(age)"]["df"] == 3


def test_exposure_trials_ratios_and_the_outcome():
    rows = ROWS.assign(state=np.where(ROWS.ill, "sick", "well"))
    rates, shares, named = study(
        by_site(rows),
        {"formula": "k ~ age", "family": "poisson", "exposure": "years"},
        {"formula": "wins ~ age", "family": "binomial", "trials": "n"},
        {"formula": "state ~ age", "family": "binomial"},
        levels={"state": ["sick", "well"]},
    )
    expected = glm("k ~ age", "poisson", exposure=rows.years), glm("wins + I(n - wins) ~ age", "binomial")
    for result, fit in zip((rates, shares), expected, strict=True):
        assert_close(result, "ratios", np.exp(fit.params), 1e-8)
        np.testing.assert_allclose(column(result, "ratio_intervals"), np.exp(fit.conf_int()), rtol=1e-7)
        assert result["aic"] == pytest.approx(fit.aic, rel=1e-10)
    assert (rates["ratio"], named["ratio"], named["outcome"]) == ("rate ratio", "odds ratio", "state=well")


def test_penalties_count_trials_as_people():
    people = ROWS.loc[ROWS.index.repeat(ROWS.n)]
    people = people.assign(won=1 * (people.groupby(level=0).cumcount() < people.wins))
    task = {
        "kind": "regression",
        "family": "binomial",
        "features": ["age", "dose", "years"],
        "l1": 0.01,
        "l2": 0.1,
    }
    grouped, single = (
        run_sites(make_plan(task | more), list(map(Site, by_site(rows))))[0]
        for rows, more in ((ROWS, {"target": "wins", "trials": "n"}), (people, {"target": "won"}))
    )
    np.testing.assert_allclose(column(grouped), column(single), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("family", FAMILIES)
def test_robust_and_cluster_robust_errors(family):
    model = {"formula": f"{OUTCOMES[family]} ~ age + arm", "family": family}
    robust, weighted, clustered = pooled(
        model | {"errors": "robust"},
        model | {"errors": "robust", "weight": "years"},
        model | {"cluster": "name"},
    )
    by_ward = {"cov_type": "cluster", "cov_kwds": {"groups": ROWS.ward, "use_correction": False}}
    for result, expected in (
        (robust, glm(model["formula"], family, fit={"cov_type": "HC0"})),
        (weighted, glm(model["formula"], family, fit={"cov_type": "HC0"}, var_weights=ROWS.years)),
        (clustered, glm(model["formula"], family, fit=by_ward)),
    ):
        assert_close(result, "standard_errors", expected.bse, 1e-6)
        assert_close(result, "p_values", expected.pvalues, 1e-5)
    assert clustered["clusters"] == ROWS.ward.nunique()


@pytest.mark.parametrize("items", [13, 200])
def test_a_questionnaires_total(items):
    answers = pd.DataFrame(np.random.default_rng(0).integers(0, 5, (len(ROWS), items))).add_prefix("q")
    (result,) = pooled({"formula": f"y ~ I({'+'.join(answers)})"}, rows=ROWS.join(answers))
    np.testing.assert_allclose(column(result), np.polyfit(answers.sum(axis=1), ROWS.y, 1)[::-1], rtol=1e-9)


def test_a_joint_test_does_not_depend_on_the_order_of_levels():
    model = {"formula": "ill ~ arm * sex", "family": "binomial"}
    one, other = (
        study(by_site(ROWS), model, levels={"arm": list(arms), "sex": list(sexes)})[0]["joint_tests"]
        for arms, sexes in (("abc", "FM"), ("cab", "MF"))
    )
    assert [test["df"] for test in one.values()] == [4, 3, 2] and one["arm"]["terms"] == ["arm", "arm:sex"]
    assert [test["statistic"] for test in one.values()] == pytest.approx(
        [test["statistic"] for test in other.values()], rel=1e-8
    )
