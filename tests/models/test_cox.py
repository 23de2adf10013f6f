"""Cox models, against pooled statsmodels, lifelines and published values."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from cohorts import (
    ROWS,
    assert_close,
    by_site,
    cox,
    lung_cancer,
    pooled,
)
from support import column, study


def test_cox_is_stratified_by_site_with_efrons_ties():
    (result,) = pooled(cox("Surv(days, died) ~ age * sex + arm"))
    expected = smf.phreg(
        "days ~ age * sex + arm", ROWS, status=ROWS.died, strata=ROWS.site, ties="efron"
    ).fit(tol=1e-13)
    names = expected.model.exog_names
    assert_close(result, "coefficients", pd.Series(expected.params, names), 1e-8)
    assert_close(result, "standard_errors", pd.Series(expected.bse, names), 1e-8)
    assert result["log_likelihood"] == pytest.approx(expected.llf, rel=1e-12)


def test_coxs_robust_errors_match_lifelines_where_there_are_no_ties():
    rows = ROWS.assign(days=ROWS.days + ROWS.years / 10)[lambda rows: rows.site > 0]
    for options, theirs in (
        ({"errors": "robust"}, {"robust": True}),
        ({"cluster": "ward"}, {"cluster_col": "ward"}),
    ):
        (result,) = pooled(cox("Surv(days, died) ~ age + dose", **options), rows=rows)
        fitter = lifelines.CoxPHFitter().fit(
            rows,
            "days",
            "died",
            strata="site",
            formula="age + dose",
            fit_options={"precision": 1e-12, "r_precision": 1e-15},
            **theirs,
        )
        assert_close(result, "standard_errors", fitter.standard_errors_, 1e-6)


def test_what_cox_cannot_fit_is_named_and_the_other_analyses_go_on():
    rows = ROWS.assign(beds=ROWS.site * 0.1 + 7.3, early=1 * (ROWS.days < 4))
    found = pooled(
        *(cox(f"Surv(days, died) ~ age + {name}") for name in ("beds", "early", "dose")),
        rows=rows,
        min_rows=1,
    )
    assert "beds is constant within each site" in found[0]["error"]
    assert "separation: over the pooled rows, early" in found[1]["error"] and found[2]["converged"]


def test_cox_over_eighteen_hospitals_under_the_guard():
    lung = lung_cancer()
    rows = lung.dropna(subset="inst")
    (result,) = study(by_site(rows, "inst"), cox("Surv(time, status) ~ age + sex"), levels={"status": [1, 2]})
    expected = sm.PHReg(rows.time, rows[["age", "sex"]], rows.status - 1, strata=rows.inst, ties="efron").fit(
        tol=1e-13
    )
    np.testing.assert_allclose(
        [column(result), column(result, "standard_errors")], [expected.params, expected.bse], rtol=1e-8
    )


LATE = ROWS.assign(start=np.floor(ROWS.days * (ROWS.index % 4) / 4), w=0.5 + ROWS.index % 5 / 3)


@pytest.mark.parametrize(
    ("analysis", "from_r"),  # coxph with strata(site): the estimates, their errors and the log-likelihood
    [
        (
            cox("Surv(days, died) ~ age + dose + strata(sex, arm)"),
            [0.02256219294, -0.05057195389, 0.005852235866, 0.03338685159, -1280.094251],
        ),
        (
            cox("Surv(start, days, died) ~ age + dose"),
            [0.02010034391, -0.02256901911, 0.005836236455, 0.03246964685, -1807.368898],
        ),
        (
            cox("Surv(days, died) ~ age + dose", weight="w"),
            [0.02497434464, -0.06729967825, 0.00523412625, 0.03016782652, -2422.871636],
        ),
        (
            cox("Surv(days, died) ~ age + dose + strata(sex)", weight="w", errors="robust"),
            [0.0259150579, -0.05681969882, 0.006155583135, 0.03351806383, -2080.414267],
        ),
        (
            cox("Surv(start, days, died) ~ age + dose + strata(sex)", weight="w", cluster="ward"),
            [0.02391261765, -0.01703916321, 0.006055202662, 0.02980716935, -1827.354807],
        ),
    ],
)
def test_strata_start_times_and_weights_match_r(analysis, from_r):
    (result,) = pooled(analysis, rows=LATE)
    found = [*column(result), *column(result, "standard_errors"), result["log_likelihood"]]
    np.testing.assert_allclose(found, from_r, rtol=1e-8)


def test_heavy_rows_that_enter_late_cost_earlier_risk_sets_no_digits():
    later = LATE.assign(start=LATE.start + 100, days=LATE.days + 100, age=LATE.age + 2000)
    (twice,) = pooled(cox("Surv(start, days, died) ~ age"), rows=pd.concat([LATE, later]), min_rows=1)
    (once,) = pooled(cox("Surv(start, days, died) ~ age"), rows=LATE, min_rows=1)
    assert twice["coefficients"] == pytest.approx(once["coefficients"], rel=1e-7)


def test_strata_are_cells_and_absorb_what_is_constant_in_them():
    rows = LATE.assign(arm=np.where(LATE.index == 50, "c", np.where(LATE.arm == "a", "a", "b")))
    (result,) = pooled(cox("Surv(days, died) ~ age + strata(arm)"), rows=rows)
    assert 'rule "cells"' in result["error"] and "arm=c" in result["error"]
    rows = LATE.assign(male=0.3 * (LATE.sex == "M"), early=1 * (LATE.days < 4))
    formulas = (f"Surv(days, died) ~ age + {name} + strata(sex)" for name in ("male", "early"))
    constant, separated = pooled(*map(cox, formulas), rows=rows, min_rows=1)
    assert "male is constant within each site" in constant["error"] and "separation" in separated["error"]
