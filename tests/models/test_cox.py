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
from support import column, shared, study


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


def alone(rows):
    return [rows, rows[:0], rows[:0]]


def test_published_cox_fits():
    lung = lung_cancer()
    (result,) = study(alone(lung), cox("Surv(time, status) ~ age + sex"), levels={"status": [1, 2]})
    assert column(result).round(6).tolist() == [0.017045, -0.513219]
    assert column(result, "standard_errors").round(6).tolist() == [0.009223, 0.167458]
    eyes = pd.read_csv(shared("survival/retinopathy.csv"))
    (result,) = study(
        alone(eyes),
        cox("Surv(futime, status) ~ type + trt", cluster="id"),
        levels={"type": ["juvenile", "adult"]},
    )
    assert column(result).round(5).tolist() == [0.05388, -0.77893]
    assert column(result, "standard_errors").round(5).tolist() == [0.17864, 0.14851]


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
