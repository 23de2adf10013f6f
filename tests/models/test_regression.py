"""Pooled fits, against statsmodels, scikit-learn, scipy and published values."""

import re
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import lsq_linear, minimize
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor

from cohorts import FAMILIES
from prftps.errors import InputError
from prftps.site.inputs import Site
from prftps_studies.fitting.glm import Glm
from support import column, make_plan, run_sites, shared, write_csv

METHODS = ["auto", "gd", "lbfgs"]


def generate(family, features=5, rows=400, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, features)) + 0.6 * rng.normal(size=(rows, 1)) + rng.normal(size=features)
    predictor = (x - x.mean(axis=0)) @ (rng.normal(size=features) * (np.arange(features) % 3 > 0)) / 2
    draws = {
        "gaussian": predictor + 3 + rng.normal(size=rows),
        "binomial": rng.logistic(size=rows) < predictor,
        "poisson": rng.poisson(np.exp(np.minimum(predictor, 5))),
    }
    return pd.DataFrame(x).add_prefix("x"), draws[family].astype(float)


@pytest.fixture
def fit(tmp_path):
    def fit(x, y, family="gaussian", solver=None, extra=None, cuts=(3, 60), schedule="tree", **task):
        """Sorted by outcome and cut unevenly: so sites have one outcome, and fewer rows than features."""
        rows = x.assign(y=y, **extra or {}).sort_values("y", kind="stable")
        parts = [rows.iloc[a:b] for a, b in zip((0, *cuts), (*cuts, None), strict=True)]
        sites = [Site(write_csv(tmp_path / f"{at}.csv", part)) for at, part in enumerate(parts)]
        task = {"kind": "regression", "family": family, "target": "y", "features": list(x), **task}
        result, averages = run_sites(
            make_plan(task, solver=solver or {}, protocol={"schedule": schedule}), sites
        )
        return result | {"averages": averages}

    return fit


def pooled(x, y, family, **options):
    model = sm.GLM(y, sm.add_constant(x), FAMILIES[family](), **options)
    return model.fit(start_params=model.fit(tol=1e-13).params, use_t=family == "gaussian")


def assert_matches(result, expected, scales=1.0):
    assert result["converged"] and result["rows"] == expected.nobs
    np.testing.assert_allclose(column(result) * scales, expected.params, rtol=1e-8)
    np.testing.assert_allclose(column(result, "standard_errors") * scales, expected.bse, rtol=1e-6)
    np.testing.assert_allclose(column(result, "statistics"), expected.tvalues, rtol=1e-6)
    np.testing.assert_allclose(column(result, "p_values"), expected.pvalues, rtol=1e-4)
    np.testing.assert_allclose(column(result, "intervals").T * scales, expected.conf_int().T, rtol=1e-5)
    assert result["deviance"] == pytest.approx(expected.deviance, rel=1e-10)


@pytest.mark.parametrize("scales", [np.ones(5), np.logspace(-9, 9, 5)], ids=["plain", "scaled"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_matches_pooled_statsmodels(fit, family, method, scales):
    x, y = generate(family)
    result = fit(x * scales, y, family, {"method": method}, schedule="push-sum")
    assert_matches(result, pooled(x, y, family), np.append(1, scales))


@pytest.mark.parametrize("near", [1, 1e-3])
def test_a_wide_model_matches_pooled_statsmodels_whether_or_not_it_needs_a_basis(fit, near):
    x, y = generate("gaussian", 90, 1500)
    x["x1"], y = x.x0 + near * x.x1, 1.0 * (y + 9 * np.random.default_rng(1).normal(size=1500) > 3)
    assert_matches(fit(x, y, "binomial"), pooled(x, y, "binomial"))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_target_may_have_any_scale(fit, scale):
    x, y = generate("gaussian")
    assert_matches(fit(x, y * scale), pooled(x, y * scale, "gaussian"))


@pytest.mark.parametrize("family", FAMILIES)
def test_weights_offsets_and_levels(fit, family):
    x, y = generate(family, 2)
    rng = np.random.default_rng(1)
    extra = {"w": rng.uniform(0.1, 3, len(y)), "o": rng.normal(2, 0.5, len(y))}
    x["g"] = np.where(y > y.min(), rng.choice(["b", "a", "c"], len(y)), rng.choice(["b", "a"], len(y)))
    x.loc[np.flatnonzero(y == y.min())[-1], "g"] = "c"
    result = fit(x, y, family, extra=extra, weight="w", offset="o", levels={"g": ["b", "a", "c"]})
    dummies = x[["x0", "x1"]].assign(a=(x.g == "a") * 1.0, c=(x.g == "c") * 1.0)
    assert list(result["coefficients"]) == ["intercept", "x0", "x1", "g=a", "g=c"]
    assert_matches(result, pooled(dummies, y, family, var_weights=extra["w"], offset=extra["o"]))


def test_sites_with_no_complete_row_or_a_constant_column_contribute(fit):
    x, y = generate("gaussian")
    order = np.argsort(y)
    x.loc[order[:3], "x1"], x.loc[order[3:60], "x2"] = np.nan, 7.0
    result = fit(x, y)
    assert result["rows_dropped_here"] == 3
    assert_matches(result, pooled(x.dropna(), y[x.dropna().index], "gaussian"))


def test_large_counts_without_an_intercept(fit):
    x, _ = generate("poisson", 2)
    x = x.abs() + 3
    y = np.random.default_rng(0).poisson(np.exp(x @ [1.5, 1.0])).astype(float)
    assert_matches(fit(x, y, "poisson", intercept=False), sm.GLM(y, x, sm.families.Poisson()).fit(tol=1e-13))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("l1", "l2", "rows"), [(0.1, 0, 400), (0.05, 0.2, 400), (0.15, 0, 8)])
def test_elastic_net_matches_scikit_learn_with_exact_zeros(fit, method, l1, l2, rows):
    x, y = generate("gaussian", 12, rows)
    x *= np.logspace(-1, 1, 12)
    expected = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-14, max_iter=10**6).fit(x, y)
    result = fit(x, y, solver={"method": method, "max_iterations": 5000}, l1=l1, l2=l2, cuts=(1, 3))
    assert result["converged"] and result["standard_errors"] is None and "p_values" not in result
    np.testing.assert_allclose(column(result), [expected.intercept_, *expected.coef_], atol=1e-7)
    assert (column(result)[1:] == 0).tolist() == (expected.coef_ == 0).tolist() and 0 in expected.coef_


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("family", "l1"), [("binomial", 0), ("binomial", 0.02), ("poisson", 0)])
def test_penalised_glms_match_scikit_learn(fit, method, family, l1):
    x, y = generate(family, 8)
    l2 = 0.01
    model = PoissonRegressor(alpha=l2, tol=1e-13, solver="newton-cholesky")
    if family == "binomial":
        model = LogisticRegression(
            C=1 / (len(y) * (l1 + l2)),
            l1_ratio=l1 / (l1 + l2),
            solver="saga",
            tol=1e-13,
            max_iter=10**5,
            random_state=0,
        )
    model.fit(x, y)
    result = fit(x, y, family, {"method": method}, l1=l1, l2=l2)
    assert result["converged"]
    np.testing.assert_allclose(column(result), np.append(model.intercept_, model.coef_), atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("intercept", [[-np.inf, np.inf], [0.0, 1.1]])
def test_bounded_least_squares_matches_scipy(fit, method, intercept):
    x, y = generate("gaussian")
    bounds = {"x0": [0.3, 0.3], "x1": [-0.01, 0.01], "x2": [0.0, np.inf], "x4": [-np.inf, -0.7]}
    bounds |= {"intercept": intercept} if np.isfinite(intercept[0]) else {}
    box = np.array([bounds.get(name, [-np.inf, np.inf]) for name in ["intercept", *x]])
    expected = lsq_linear(sm.add_constant(x), y, (box[:, 0], box[:, 1] + 1e-13), "bvls", tol=1e-15).x
    result = fit(x, y, solver={"method": method}, bounds=bounds)
    assert result["converged"] and result["standard_errors"] is None
    np.testing.assert_allclose(column(result), expected, atol=1e-7)
    assert result["coefficients"]["x0"] == 0.3 and abs(result["coefficients"]["x1"]) == 0.01


@pytest.mark.parametrize("method", METHODS)
def test_a_bounded_logistic_fit_matches_scipy(fit, method):
    x, y = generate("binomial")
    model = sm.Logit(y, sm.add_constant(x).to_numpy())
    expected = minimize(
        lambda w: (-model.loglike(w), -model.score(w)),
        np.zeros(6),
        jac=True,
        bounds=[(None, None)] + [(0, 0.2)] * 5,
        options={"ftol": 0, "gtol": 1e-12},
    ).x
    result = fit(x, y, "binomial", {"method": method}, bounds={name: [0, 0.2] for name in x})
    np.testing.assert_allclose(column(result), expected, atol=1e-6)


@pytest.mark.parametrize(("family", "most"), [("binomial", 15), ("gaussian", 8)])
def test_auto_needs_few_averages(fit, family, most):
    x, y = generate(family, 30, 2000)
    result = fit(x, y, family)
    assert_matches(result, pooled(x, y, family))
    assert result["averages"] <= most


@pytest.mark.parametrize("method", [*METHODS, "newton"])
def test_agents_stay_together_when_one_has_other_last_bits(fit, monkeypatch, method):
    x, y = generate("binomial")
    sums, rng = Glm.sums, np.random.default_rng(0)

    def perturbed(design, *arguments):
        found = sums(design, *arguments)
        return (
            np.nextafter(found, rng.choice([-np.inf, np.inf], found.size))
            if len(design.response.y) > 60
            else found
        )

    # Only local sums may use BLAS or LAPACK. `fit` checks that all agents end with the same bits.
    expected = fit(x, y, "binomial", {"method": method}, l1=0.01)
    monkeypatch.setattr(Glm, "sums", perturbed)
    for name in ("solve", "cholesky", "inv", "norm", "eigh"):
        monkeypatch.delattr(np.linalg, name)
    result = fit(x, y, "binomial", {"method": method}, l1=0.01)
    assert result["converged"]
    assert 0 < np.abs(column(result) - column(expected)).max() < 1e-8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("added", "message"),
    [
        (lambda x: 0.1 * x.x1 - 3 * x.x3, "x1, x3, z determine each other"),
        (lambda x: 0.1, "z is constant"),
        (lambda x: 0.0, "z is constant"),
    ],
)
def test_collinear_columns_are_named(fit, method, added, message):
    x, y = generate("binomial")
    with pytest.raises(InputError, match=f"collinear.*{message}"):
        fit(x.assign(z=added(x)), y, "binomial", {"method": method})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["complete", "quasi", "poisson"])
def test_separation_is_named_and_a_penalty_cures_it(fit, method, kind):
    family = "poisson" if kind == "poisson" else "binomial"
    x, y = generate(family)
    x["z"] = y * 3 + x.x0 % 1 if kind == "complete" else (y == 0) * (x.x0 > x.x0.median()) * 1.0
    with pytest.raises(InputError, match=r"separation.* z can predict"):
        fit(x, y, family, {"method": method})
    assert fit(x, y, family, {"method": method}, l2=0.01)["converged"]


@pytest.mark.parametrize("far", [1e8, -1e8, 1e12])
def test_one_far_out_value_is_not_separation(fit, far):
    x, y = generate("binomial", 2, 150)
    near = pooled(x[1:], y[1:], "binomial")
    x.loc[0, "x1"], y[0] = far, float(far * near.params["x1"] > 0)  # so the row is certain, and adds nothing
    result = fit(x, y, "binomial")
    assert result["converged"]
    np.testing.assert_allclose(column(result), near.params, rtol=1e-8)
    np.testing.assert_allclose(column(result, "standard_errors"), near.bse, rtol=1e-6)


def test_rates_far_apart_are_not_separation(fit):
    group = np.arange(90) % 2
    y = np.random.default_rng(0).poisson(np.where(group, 3e12, 3)).astype(float)
    low, high = y[group == 0].mean(), y[group == 1].mean()
    result = fit(pd.DataFrame({"group": group}), y, "poisson")
    assert result["converged"]
    np.testing.assert_allclose(column(result), np.log([low, high / low]), rtol=1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_without_an_intercept_the_first_factor_keeps_every_level(fit, family):
    x, y = generate(family, 2)
    rng = np.random.default_rng(3)
    x = x.assign(arm=rng.choice(list("pqr"), len(y)), sex=rng.choice(list("FM"), len(y)))
    result = fit(x, y, family, intercept=False, levels={"sex": list("FM"), "arm": list("pqr")})
    expected = sm.GLM.from_formula("y ~ 0 + arm + sex + x0 + x1", x.assign(y=y), family=FAMILIES[family]())
    assert list(result["coefficients"]) == ["x0", "x1", "arm=p", "arm=q", "arm=r", "sex=M"]
    np.testing.assert_allclose(np.roll(column(result), -2), expected.fit(tol=1e-13).params, rtol=1e-8)


def test_the_deviance_keeps_its_digits_on_timestamps(fit):
    ticks = np.arange(80)
    y = np.round(0.03 * ticks + np.random.default_rng(0).normal(size=80), 3)
    result = fit(pd.DataFrame({"t": 1_600_000_000_000_000_000 + 2048 * ticks}), y)
    dt, dy = ticks - Fraction(79, 2), np.array([*map(Fraction, y)]) - sum(map(Fraction, y)) / 80
    assert result["deviance"] == pytest.approx(float(dy @ dy - (dt @ dy) ** 2 / (dt @ dt)), rel=1e-12)


def test_one_pooled_outcome_and_no_pooled_rows_are_errors(fit):
    x, y = generate("binomial")
    with pytest.raises(InputError, match="same outcome"):
        fit(x, np.ones_like(y), "binomial")
    with pytest.raises(InputError, match="no site has a complete row"):
        fit(x.assign(x0=np.nan), y, "binomial")


def test_an_unconverged_fit_has_no_inference(fit):
    result = fit(*generate("binomial"), "binomial", {"max_iterations": 2})
    assert not result["converged"] and result["standard_errors"] is None and result["iterations"] == 2


def test_a_fixed_step_matches_the_pooled_fit_or_says_why_not(fit):
    x, y = generate("gaussian", 2, 90)
    x -= x.mean()
    solver = {"method": "gd", "step": 0.005}
    assert_matches(fit(x, y, solver=solver), pooled(x, y, "gaussian"))
    np.testing.assert_allclose(
        column(fit(x, y, solver=solver, l1=0.1, l2=0.1)), column(fit(x, y, l1=0.1, l2=0.1)), atol=1e-8
    )
    assert "diverge" in fit(x, y, solver=solver | {"step": 1})["message"]
    for extra in ({}, {"l2": 1e-30}, {"bounds": {"x0": [-9, 9]}}):
        assert not fit(x * [1, 1e-12], y, solver=solver, **extra)["converged"]
        assert not fit(x * [1e6, 1], y, solver=solver | {"step": 5e-15}, **extra)["converged"]


def cnsim(**task):
    sites = [Site(shared(f"cnsim/CNSIM{number}.csv")) for number in (1, 2, 3)]
    return run_sites(make_plan({"kind": "regression", **task}), sites)[0]


def test_datashield_published_results():
    linear = cnsim(target="LAB_TSC", features=["LAB_TRIG"])
    assert (linear["rows"], round(linear["deviance"], 2)) == (7800, 8936.32)
    logistic = cnsim(
        family="binomial", target="DIS_DIAB", features=["LAB_TRIG", "GENDER"], levels={"GENDER": [0, 1]}
    )
    assert column(logistic).round(7).tolist() == [-4.7792110, 0.3035931, -0.4455989]
    np.testing.assert_allclose(
        column(logistic, "standard_errors"), [0.21081170, 0.05487436, 0.20797931], atol=1e-6
    )


STATSMODELS_DIGITS = {
    "Longley": 10.9,
    "NoInt1": 14.7,
    "NoInt2": 15,
    "Norris": 12.5,
    "Pontius": 13.9,
    "Filip": 8.1,
}
STATSMODELS_DIGITS |= {f"Wampler{k}": digits for k, digits in enumerate([9.3, 13.7, 9.1, 7.8, 5.9], 1)}


@pytest.mark.parametrize("name", STATSMODELS_DIGITS)
def test_nist_sets_are_within_two_digits_of_statsmodels(fit, name):
    path = shared(f"nist/{name}.dat")
    certified = {
        int(k): float(value) for k, value in re.findall(r"^\s+B(\d+)\s+(\S+)", path.read_text(), re.M)
    }
    y, *x = np.loadtxt(path, skiprows=60).T
    x = pd.DataFrame(np.transpose(x if len(x) > 1 else [x[0] ** k for k in certified if k])).add_prefix("x")
    try:
        result = fit(x, y, intercept=0 in certified, cuts=(len(y) // 3, 2 * len(y) // 3))
    except InputError as error:
        assert name == "Filip" and "ill-conditioned" in str(error)
        return
    worst = np.abs(column(result) / list(certified.values()) - 1).max()
    print(f"{name}: {-np.log10(max(worst, 1e-15)):.1f} digits in {result['averages']} averages")
    assert result["converged"] and worst <= 10 ** (2 - STATSMODELS_DIGITS[name])


@pytest.mark.parametrize(("features", "penalty"), [(1001, 0), (10_001, 1)])
def test_limits_are_refused_from_the_job_alone(features, penalty):
    with pytest.raises(Exception, match="more than the limit"):
        make_plan(
            {
                "kind": "regression",
                "target": "y",
                "features": [f"x{k}" for k in range(features)],
                "l2": penalty,
            }
        )
