"""The checks of a fitted model, against oracles on the pooled rows."""

import msgspec
import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.metrics import roc_auc_score
from statsmodels.stats.meta_analysis import combine_effects

import direct
from cohorts import FAMILIES, LEVELS, OUTCOMES, ROWS, by_site, cohort, cox
from prftps.errors import InputError
from prftps.site.inputs import Site
from prftps.site.policy import Policy
from prftps_studies.checks.heterogeneity import Heterogeneity
from prftps_studies.report.page import page
from prftps_studies.report.tidy import csv_files
from prftps_studies.section import Section
from prftps_studies.study import Study
from support import study_plan

RISK = {"formula": "ill ~ age + sex + log(dose)", "family": "binomial", "checks": ["auc", "calibration"]}
HAZARD = ["proportional-hazards", "concordance"]
TIMED = ROWS.assign(start=np.floor(ROWS.days * (ROWS.n - 3) / 12))
EVEN = cohort(1, (200, 220, 240))


def whole(*analyses, rows=ROWS, policy=None, **options):
    plan = study_plan(*analyses, levels=LEVELS, **options)
    return direct.study_directly(plan, [Site(part, policy=policy) for part in by_site(rows)])


def last(*analyses, **options):
    return list(whole(*analyses, **options)["analyses"].values())[-1]


def glm(formula, rows=ROWS, family="binomial"):
    return smf.glm(formula.replace("log", "np.log"), rows, family=FAMILIES[family]()).fit(tol=1e-12)


@pytest.fixture
def opened(monkeypatch):
    """Each site's inputs to the counts of outcomes by risk."""
    found, outcome_of = [], direct.outcome_of

    def watch(requests):
        if requests[0].topic == b"outcomes":
            found.extend(request.compute().reshape(2, -1) for request in requests)
        return outcome_of(requests)

    monkeypatch.setattr(direct, "outcome_of", watch)
    return found


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_likelihood_ratio_is_statsmodels(family):
    formulas = [f"{OUTCOMES[family]} ~ {terms}" for terms in ("age + sex", "age + sex * arm")]
    smaller, larger = ({"formula": formula, "family": family} for formula in formulas)
    found = last(smaller, larger | {"against": "0"})["likelihood_ratio"]
    statistic = 2 * (glm(formulas[1], family=family).llf - glm(formulas[0], family=family).llf)
    expected = {"statistic": statistic, "df": 4, "p_value": stats.chi2.sf(statistic, 4)}
    assert found.pop("against") == "0" and found == pytest.approx(expected, rel=1e-8)


def test_a_spline_is_tested_against_its_line():
    spline = cox("Surv(days, died) ~ ns(age, knots = c(45, 55, 65, 70))", against="0")
    assert last(cox("Surv(days, died) ~ age"), spline)["likelihood_ratio"]["df"] == 2


def test_a_failed_model_spoils_only_the_test_against_it():
    plan = study_plan({"formula": "y ~ age"}, {"formula": "y ~ age + dose", "against": "0"})
    result = {"converged": True, "log_likelihood": -1.0, "rows": 9}
    for other, words in [({"error": ""}, "fix its fit"), (result | {"rows": 12}, "other rows")]:
        assert words in plan.task.analyses[1].conclude(result, {"0": other})["likelihood_ratio"]["error"]


@pytest.mark.parametrize(
    ("smaller", "larger", "words"),
    [
        ({"formula": "y ~ dose"}, {}, "not nested: add dose"),
        ({}, {"formula": "y ~ age:dose + sex"}, "not nested: add age"),
        ({"formula": "y ~ age * sex"}, {}, "that is the larger model"),
        ({"formula": "y ~ sex + age"}, {}, "the same model"),
        ({"formula": "k ~ age"}, {}, "differ in outcome"),
        ({"family": "poisson"}, {}, "differ in family"),
        ({"weight": "n"}, {}, "differ in weight"),
        ({"l2": 0.1}, {}, "a penalty"),
        ({}, {"errors": "robust"}, "robust errors"),
        ({"formula": "y ~ age + (1 | ward)"}, {"formula": "y ~ age + sex + (1 | ward)"}, "REML"),
        ({}, {"against": "1"}, "other models: 0"),
        ({}, {"checks": ["auc"]}, 'auc cannot be used with any family but "binomial"'),
        ({}, {"checks": ["concordance"]}, 'any kind but "cox"'),
        ({}, RISK | {"weight": "n"}, "a weight or trials"),
        ({}, {"by_site": "sex"}, "choose from intercept, age, sex=M"),
    ],
)
def test_what_cannot_be_checked_is_refused_when_the_job_is_read(smaller, larger, words):
    larger = {"formula": "y ~ age + sex", "against": "0"} | larger
    with pytest.raises(msgspec.ValidationError, match=words):
        study_plan({"formula": "y ~ age"} | smaller, larger, levels=LEVELS)


@pytest.mark.parametrize(
    ("formula", "min_rows", "most"),
    [(RISK["formula"], 3, 0.01), (RISK["formula"], 1, 0), ("ill ~ sex * arm", 3, 0)],
)
def test_the_auc_is_within_its_bound_and_has_delongs_error(formula, min_rows, most):
    found = last(RISK | {"formula": formula}, min_rows=min_rows)["auc"]
    risks = glm(formula).fittedvalues.round(12).to_numpy()
    assert abs(found["estimate"] - roc_auc_score(ROWS.ill, risks)) <= found["binning_error"] + 1e-12
    assert found["binning_error"] <= most
    wins = np.sign(risks[ROWS.ill == 1, None] - risks[ROWS.ill == 0]) / 2
    error = np.sqrt(sum(wins.mean(axis).var(ddof=1) / wins.shape[1 - axis] for axis in (0, 1)))
    assert found["standard_error"] == pytest.approx(error, rel=most + 1e-9)


def test_no_bin_rests_on_a_few_people_whichever_member_takes_its_own_away(opened):
    last(RISK | {"checks": ["auc"]})
    people = np.sum(opened, axis=1)
    assert people.sum(axis=0).min() >= 6 and people.shape[1] > 30
    assert not np.isin(people.sum(axis=0) - people, (1, 2)).any()


def test_a_site_that_trusts_no_cover_enters_no_small_count(opened):
    found = last(RISK | {"checks": ["auc"]}, rows=EVEN, policy=Policy(small_cells="never"))["auc"]
    assert found["bins"] > 4 and len(opened) == 3 and not np.isin(opened, (1, 2)).any()
    exact = roc_auc_score(EVEN.ill, glm(RISK["formula"], EVEN).fittedvalues)
    assert abs(found["estimate"] - exact) <= found["binning_error"]


def test_calibration_sums_the_pooled_rows_by_about_tenths():
    groups = last(RISK)["calibration"]["groups"]
    rows = ROWS.assign(risk=glm(RISK["formula"]).fittedvalues).sort_values("risk")
    sizes = [group["rows"] for group in groups]
    expected = rows.groupby(np.repeat(range(10), sizes))[["ill", "risk"]].sum()
    assert min(sizes) > 55 and [group["observed"] for group in groups] == expected.ill.tolist()
    np.testing.assert_allclose([group["expected"] for group in groups], expected.risk, rtol=1e-7)


def test_risks_follow_the_link():
    found = last(RISK | {"formula": "ill ~ sex", "link": "log"}, rows=EVEN)
    groups = found["calibration"]["groups"]
    assert [group["expected"] for group in groups] == pytest.approx(sorted(EVEN.groupby("sex").ill.sum()))


def test_calibration_hides_small_counts_and_the_total_does_not_give_them_back():
    rows = ROWS.assign(ill=1 * (ROWS.y + (ROWS.age - 55) / 8 > 2))
    shown = [group["observed"] for group in last(RISK, rows=rows)["calibration"]["groups"]]
    assert shown.count(None) > 1 and not {1, 2} & set(shown)
    assert rows.ill.sum() - sum(filter(None, shown)) >= 3


def test_shares_have_no_auc_but_keep_their_fit():
    found = last(RISK, rows=ROWS.assign(ill=ROWS.wins / ROWS.n))
    assert found["converged"] and "between 0 and 1" in found["auc"]["error"]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_heterogeneity_is_a_meta_analysis_of_the_sites_that_can_fit_alone(family):
    rows = cohort(2, (2, 90, 150, 200, 120))
    rows.loc[rows.site == 4, "sex"] = ["M"] * 2 + ["F"] * 118  # which the others cover in the pooled fit
    rows.loc[rows.site == 3, "age"] = 120 - rows.age
    formula = f"{OUTCOMES[family]} ~ age + sex"
    found = last({"formula": formula, "family": family, "by_site": "age"}, rows=rows)["heterogeneity"]
    fits = [glm(formula, part, family) for part in by_site(rows)[1:4]]
    meta = combine_effects(*np.array([(fit.params.age, fit.bse.age**2) for fit in fits]).T, method_re="dl")
    assert (found["sites"], found["sites_left_out"]) == (3, 2) and meta.tau2 > 0
    keys = "q", "i_squared", "tau_squared", "estimate", "standard_error"
    expected = meta.q, meta.i2, meta.tau2, meta.mean_effect_re, meta.sd_eff_w_re
    np.testing.assert_allclose([found[key] for key in keys], expected, rtol=1e-6)


def test_a_site_that_the_guard_keeps_out_of_the_comparison_is_put_down_to_its_rule():
    rows = EVEN.copy()
    rows.loc[rows.site == 2, "sex"] = ["M"] * 2 + ["F"] * 238
    analysis = {"formula": "y ~ age + sex", "by_site": "age"}
    result = whole(analysis, rows=rows)
    found = result["analyses"]["0"]["heterogeneity"]
    assert (found["sites"], found["refused_by"]) == (2, ["cells"])
    section = Section()
    Heterogeneity.add_to(section, found, 3)
    assert 'guard kept at least one site out by its rule "cells"' in section.notes[0]
    assert last(analysis, rows=rows, waive=["cells"])["heterogeneity"]["sites"] == 3
    rows.loc[rows.site == 2, "sex"] = "F"
    found = last(analysis, rows=rows)["heterogeneity"]
    assert (found["sites"], found["refused_by"]) == (2, [])


def test_one_site_is_not_compared_with_itself():
    found = last({"formula": "y ~ age", "by_site": "age"}, rows=cohort(0, (4, 4, 90)))
    assert "fewer than two sites" in found["heterogeneity"]["error"]


def test_by_site_needs_consent_and_is_a_risk():
    plan = study_plan({"formula": "y ~ age", "by_site": "age"})
    with pytest.raises(InputError, match=r"by_site.*site_totals = true"):
        Policy().check(plan, ["a", "b"])
    (risk,) = plan.task.risks()
    assert "own estimate" in risk


# R's survival: cox.zph(fit, function(t) t / (t + 8)) and concordance(fit), with strata(site) added.
@pytest.mark.parametrize(
    ("analysis", "tests", "concordance"),
    [
        (
            cox("Surv(days, died) ~ age + arm"),
            [0.971949911, 1.632762826, 2.725652941],
            [0.5638888889, 0.01689418678],
        ),
        (
            cox("Surv(days, died) ~ age + arm + strata(sex)", weight="years"),
            [1.567726326, 8.328000358, 10.06785752],
            [0.5703616521, 0.01924864399],
        ),
        (
            cox("Surv(start, days, died) ~ age + arm + strata(sex)", cluster="ward"),
            [0.4656453749, 2.821558429, 3.542302381],
            [0.5596120936, 0.01528904413],
        ),
    ],
)
def test_the_checks_of_a_cox_model_are_rs(analysis, tests, concordance):
    found = last(analysis | {"checks": HAZARD}, rows=TIMED)
    zph = found["proportional_hazards"]
    each = [*zph["terms"].values(), zph["overall"]]
    assert zph["time_scale"] == 8 and [test["df"] for test in each] == [1, 2, 3]
    np.testing.assert_allclose([test["statistic"] for test in each], tests, rtol=1e-7)
    np.testing.assert_allclose(
        [found["concordance"][key] for key in ("estimate", "standard_error")], concordance, rtol=1e-7
    )


def test_events_nearly_all_at_one_time_are_not_weighted_by_it():
    rows = EVEN.assign(days=np.where(EVEN.died, 5.0, 9.0))
    rows.loc[rows.died.idxmax(), "days"] = 7
    found = last(cox("Surv(days, died) ~ age", checks=HAZARD), rows=rows)
    assert "at other times than the most common one" in found["proportional_hazards"]["error"]


def test_every_check_is_in_the_review_the_terminal_the_report_and_the_files():
    analyses = (
        {"formula": "ill ~ age", "family": "binomial"},
        RISK | {"against": "0", "by_site": "sex=M"},
        cox("Surv(days, died) ~ age + sex", checks=HAZARD, by_site="age"),
    )
    result = whole(*analyses, rows=EVEN) | {"job": "checks", "agents": 3}
    review = " ".join(study_plan(*analyses, levels=LEVELS).task.in_words())
    sections, printed = Study.sections(result), "\n".join(Study.printed(result, {}))
    html = page(result, sections, True)
    for words in ("AUC", "concordance", "proportional hazards", "likelihood", "between"):
        assert words in review and words in printed and words in html
    assert "Plot of observed risk" in html and "DerSimonian" in html
    assert not any(section.failed for section in sections.values()) and "failed:" not in printed
    names = "1-auc 1-calibration 1-likelihood-ratio 2-heterogeneity 2-concordance 2-proportional-hazards"
    assert {f"{name}.csv" for name in names.split()} <= csv_files(sections).keys()
