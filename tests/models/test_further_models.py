"""Negative binomial, proportional odds and risk ratios, against R's values on the pooled rows."""

import json

import msgspec
import numpy as np
import pytest
import statsmodels.api as sm
from further_rows import ALL_LEVELS, DATA, GRADES, fitted
from lifelines.datasets import load_gbsg2
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from cohorts import by_site
from prftps.site.inputs import Site
from prftps_studies.analyses.regression import RegressionAnalysis
from support import column, make_plan, run_sites, study_plan

WEIGHTED = {"offset": "shift", "weight": "w"}
COUNTS = {"family": "negative-binomial", "formula": "visits ~ age + sex", "exposure": "years", **WEIGHTED}
ORDERED = {"family": "ordinal", "formula": "grade ~ age + sex", **WEIGHTED}
RISKS = {"family": "binomial", "link": "log", "formula": "hit ~ age + sex"}
ERRORS = {"model": {}, "robust": {"errors": "robust"}, "cluster": {"cluster": "name"}}

# R's glm.nb and glm. The sandwiches are of their working residuals, as in the package sandwich.
GLM_NB = {
    "estimates": [-1.112877676, 0.02022651126, 0.2645849842],
    "model": [0.1896554697, 0.003221524289, 0.05878698119],
    "robust": [0.2854510916, 0.004912682242, 0.09412625691],
    "cluster": [0.3065819862, 0.005146640769, 0.08995329794],
    "facts": {
        "deviance": 1528.07465,
        "log_likelihood": -2630.738083,
        "aic": 5269.476166,
        "theta": 1.540404778,
    },
}
GLM_LOG = {
    "estimates": [-2.842220428, 0.02554982874, 0.516060618],
    "model": [0.3452324398, 0.005572743136, 0.1055015916],
    "robust": [0.3458728134, 0.0056153284, 0.1055477423],
    "cluster": [0.3424733408, 0.00562179961, 0.09904395617],
    "facts": {"deviance": 844.9997662, "log_likelihood": -422.4998831, "aic": 850.9997662, "parameters": 3},
}
POLR = [0.0165524062, 0.3730494406, -0.03508183945, 1.193994108, 2.439860639]
POLR_ERRORS = [0.00515763307, 0.0980662573, 0.2996568617, 0.3006176948, 0.3058096148]


def section_of(result):
    return RegressionAnalysis.section(result, {"min_rows": 3})


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize(("analysis", "expected"), [(COUNTS, GLM_NB), (RISKS, GLM_LOG)])
def test_it_matches_r(analysis, expected, errors):
    result = fitted(analysis | ERRORS[errors])
    assert_allclose(column(result), expected["estimates"], rtol=1e-8)
    assert_allclose(column(result, "standard_errors"), expected[errors], rtol=1e-8)
    assert {key: result[key] for key in expected["facts"]} == pytest.approx(expected["facts"], rel=1e-8)


def test_theta_is_shown():
    result = fitted(COUNTS)
    assert result["theta_error"] == pytest.approx(0.1126766157, rel=1e-6) and result["parameters"] == 4
    section = section_of(result)
    assert "Theta is 1.54, with standard error 0.113." in section.notes
    assert section.files["-theta"][1] == (result["theta"], result["theta_error"])


def test_without_overdispersion_it_is_poissons_fit():
    result, poisson = (fitted({"family": f, "formula": "n ~ age"}) for f in ("negative-binomial", "poisson"))
    assert result["theta"] is None and "no overdispersion" in " ".join(section_of(result).notes)
    for key in ("coefficients", "standard_errors", "log_likelihood"):
        assert result[key] == poisson[key]


def test_proportional_odds_match_polr():
    result = fitted(ORDERED)
    assert_allclose([*column(result), *column(result, "thresholds")], POLR, rtol=1e-7)
    assert_allclose(
        [*column(result, "standard_errors"), *column(result, "threshold_errors")], POLR_ERRORS, 1e-7
    )
    assert [result["log_likelihood"], result["aic"]] == pytest.approx([-1963.810047, 3937.620094], rel=1e-9)
    assert list(result["ratios"]) == list(result["covariance"]) == ["age", "sex=M"]
    names = [row[0] for row in section_of(result).files["-thresholds"][1:]]
    assert names == ["none|mild", "mild|bad", "bad|worst"]


@pytest.mark.parametrize("errors", ["robust", "cluster"])
def test_ordinal_sandwiches_match_numerical_derivatives(errors):
    places, columns = DATA.grade.map(GRADES.index), np.column_stack([DATA.age, DATA.sex == "M"])

    def by_row(x):
        cuts, predictor = np.array([-np.inf, *x[2:], np.inf]), columns @ x[:2] + DATA["shift"].to_numpy()
        return DATA.w.to_numpy() * np.log(
            expit(cuts[places + 1] - predictor) - expit(cuts[places] - predictor)
        )

    scores = approx_fprime(np.array(POLR), by_row, centered=True)
    if errors == "cluster":
        scores = np.array([scores[DATA.ward == ward].sum(axis=0) for ward in DATA.ward.unique()])
    steps = np.array([1e-5, *[5e-4] * 4])
    parts = scores @ np.linalg.inv(approx_hess(np.array(POLR), lambda x: by_row(x).sum(), steps))
    result = fitted(ORDERED | ERRORS[errors])
    found = [*column(result, "standard_errors"), *column(result, "threshold_errors")]
    assert_allclose(found, np.sqrt(np.square(parts).sum(axis=0)), rtol=1e-6)


def graded(places):
    return DATA.assign(grade=np.array(GRADES)[places])


ONLY_EVENTS = DATA.assign(hit=np.where(DATA.sex == "M", 1, DATA.hit))
TWO_OF_ARM_C = (DATA.arm == "c") & DATA.grade.isin(GRADES[1:3])


@pytest.mark.parametrize(
    ("analysis", "rows", "min_rows", "words"),
    [
        (RISKS, ONLY_EVENTS, 1, ["has no interior maximum", 'family = "poisson"']),
        (RISKS, ONLY_EVENTS, 3, ["has no interior maximum", 'family = "poisson"']),
        (ORDERED, graded(np.searchsorted([48, 56, 63], DATA.age)), 1, ["perfect separation"]),
        (ORDERED, graded(2 * (DATA.sex == "M") + DATA.hit), 1, ["perfect separation"]),
        (ORDERED, DATA[DATA.grade != "bad"], 3, ["no site has a row with grade=bad"]),
        (ORDERED, DATA.drop(DATA.index[DATA.grade == "bad"][2:]), 3, ['"cells"', "grade=bad"]),
        (
            ORDERED | {"formula": "grade ~ arm"},
            DATA.drop(DATA.index[TWO_OF_ARM_C][2:]),
            3,
            ['"pairs"', "arm=c"],
        ),
    ],
)
def test_a_failure_names_its_cause(analysis, rows, min_rows, words):
    error = fitted(analysis, rows, min_rows=min_rows)["error"]
    assert all(each in error for each in words), error


@pytest.mark.parametrize(
    ("more", "levels", "ratio"),
    [
        ({"errors": "robust"}, {}, "risk ratio"),
        ({"cluster": "name"}, {"hit": ["0", "1"]}, "risk ratio"),
        ({}, {}, "rate ratio"),
        ({"errors": "robust", "exposure": "years"}, {}, "rate ratio"),
        ({"errors": "robust", "formula": "k ~ age"}, {}, "rate ratio"),
    ],
)
def test_modified_poisson_gives_risk_ratios(more, levels, ratio):
    result = fitted({"family": "poisson", "formula": "hit ~ age", **more}, levels=levels)
    assert result["ratio"] == ratio and ratio in section_of(result).tables[0][0]


@pytest.mark.parametrize(
    ("analysis", "words"),
    [
        (
            COUNTS | {"formula": "visits ~ age + (1 | ward)"},
            "negative binomial model takes no random intercept",
        ),
        (ORDERED | {"l2": 0.1}, "proportional-odds model takes no l1 or l2 penalty"),
        (ORDERED | {"formula": "hit ~ age"}, "declare those of hit"),
        (ORDERED | {"formula": "grade ~ age - 1"}, "keep the intercept"),
        (RISKS | {"offset": "shift"}, "takes no offset"),
        (COUNTS | {"link": "logit"}, 'takes no link = "logit"'),
    ],
)
def test_what_they_cannot_take_is_refused_when_the_job_is_read(analysis, words):
    with pytest.raises(Exception, match=words):
        study_plan(analysis, levels=ALL_LEVELS)


@pytest.mark.parametrize(
    ("analysis", "estimates", "words"),
    [
        (COUNTS, GLM_NB["estimates"], "Theta is 1.54"),
        (ORDERED, POLR[:2], "mild|bad"),
        (RISKS, GLM_LOG["estimates"], "risk ratio"),
    ],
)
def test_a_lone_regression_takes_them(analysis, estimates, words):
    target = analysis["formula"].split()[0]
    task = {"kind": "regression", "target": target, "features": ["age", "sex"], **analysis}
    del task["formula"]
    task["levels"] = {name: ALL_LEVELS[name] for name in (target, "sex") if name in ALL_LEVELS}
    plan = make_plan(task, protocol={"schedule": "tree"})
    result = json.loads(msgspec.json.encode(run_sites(plan, [Site(part) for part in by_site(DATA)])[0]))
    assert_allclose(column(result), estimates, rtol=1e-7)
    assert words in "\n".join(plan.task.printed(result, {}))
    with pytest.raises(Exception, match="takes no fixed step"):
        make_plan(task, solver={"method": "gd", "step": 0.1})


@pytest.mark.filterwarnings("ignore:The Log link")
def test_the_guard_does_not_refuse_risk_ratios_for_a_step_that_overshoots():
    rows = load_gbsg2().assign(site=lambda rows: rows.index % 3, nodes=lambda rows: np.log(rows.pnodes))
    rows = rows.assign(early=rows.cens * (rows.time < 730), treated=1 * (rows.horTh == "yes"))
    formula = "early ~ treated + nodes"
    expected = sm.GLM.from_formula(formula, rows, family=sm.families.Binomial(sm.families.links.Log()))
    found = fitted(RISKS | {"formula": formula}, rows)
    assert_allclose(column(found), expected.fit(tol=1e-13).params, rtol=1e-6)


def test_a_narrow_interval_is_shown_with_two_different_ends():
    result = fitted(RISKS | {"formula": "hit ~ I(age * 20)"})
    _, ratio, interval, _ = RegressionAnalysis.section(result, {"min_rows": 3}).tables[0][-1]
    low, high = map(float, interval.split(" to "))
    assert low < high and low <= float(ratio) <= high
