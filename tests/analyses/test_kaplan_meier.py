"""Survival curves and the log-rank test, against lifelines and statsmodels."""

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.duration.survfunc import survdiff

from cohorts import (
    ROWS,
    by_site,
    cox,
    lung_cancer,
    pooled,
)
from prftps_studies.analyses import KaplanMeier
from support import study


def curves(formula, times):
    return {"kind": "kaplan-meier", "formula": formula, "times": list(times)}


def test_kaplan_meier_and_the_log_rank_test():
    grid = np.arange(5, 50, 5.0)
    (result,) = pooled(curves("Surv(days, died) ~ arm", grid.tolist()), min_rows=1)
    for level, rows in ROWS.groupby("arm"):
        curve = result["curves"][level]
        fitter = lifelines.KaplanMeierFitter().fit(rows.days, rows.died)
        function = sm.SurvfuncRight(rows.days, rows.died)
        np.testing.assert_allclose(curve["survival"], fitter.predict(grid), rtol=1e-12)
        np.testing.assert_allclose(curve["intervals"], fitter.confidence_interval_.asof(grid), rtol=1e-10)
        np.testing.assert_allclose(
            curve["standard_errors"],
            pd.Series(function.surv_prob_se, function.surv_times).asof(grid),
            rtol=1e-10,
        )
        assert curve["at_risk"] == [(rows.days > time - 5).sum() for time in grid]
        assert curve["median"] == fitter.median_survival_time_ and curve["total_events"] == rows.died.sum()
        assert (
            curve["median_interval"]
            == lifelines.utils.median_survival_times(fitter.confidence_interval_).iloc[0].tolist()
        )
    statistic, p = survdiff(ROWS.days, ROWS.died, ROWS.arm, strata=ROWS.site)
    assert result["log_rank"] == pytest.approx({"statistic": statistic, "df": 2, "p_value": p}, rel=1e-9)


def test_times_that_differ_only_by_rounding_are_tied():
    exact = ROWS.assign(days=ROWS.days / 10)
    noisy = exact.assign(days=(exact.age + exact.years + exact.days) - (exact.age + exact.years))
    assert noisy.days.nunique() > exact.days.nunique()
    analyses = (
        curves("Surv(days, died) ~ sex", [0.1, 0.2, 0.3, 0.7, 1.5]),
        cox("Surv(days, died) ~ sex + age"),
    )
    (curve, model), (noisy_curve, noisy_model) = (
        pooled(*analyses, rows=rows, min_rows=1) for rows in (exact, noisy)
    )
    assert repr(noisy_curve) == repr(curve) and noisy_model["coefficients"] == model["coefficients"]


def test_a_log_rank_test_with_nothing_to_compare_says_why():
    rows = ROWS.assign(sex=np.where(ROWS.site == 3, "F", "M"))
    (result,) = pooled(curves("Surv(days, died) ~ sex", [10, 20]), rows=rows, min_rows=1)
    assert (result["log_rank"]["statistic"], result["log_rank"]["p_value"]) == (None, None)
    assert "no site has two groups at risk" in " ".join(KaplanMeier.section(result, {"min_rows": 1}).notes)


def one_curve(times, events, grid, **options):
    rows = pd.DataFrame({"t": times, "e": events})
    (result,) = study([rows[at::3] for at in range(3)], curves("Surv(t, e) ~ 1", grid), **options)
    return result["curves"]["all"], KaplanMeier.section(result, {"min_rows": 3}).tables[0][1][3]


def test_a_median_on_a_plateau_is_its_middle_as_in_r():
    assert one_curve(np.arange(1, 13), 1, [12], min_rows=1)[0]["median"] == 6.5


def test_not_reached_differs_from_hidden():
    assert one_curve(np.arange(30), 1 * (np.arange(30) < 9), [50])[1] == "not reached"
    # Five are left at the last time, and whether survival halves depends on their order.
    times = np.r_[np.arange(1, 26), 60, 70, 80, 90, 95]
    curve, printed = one_curve(times, np.r_[np.arange(25) < 6, 1, 1, 0, 0, 0], [50])
    assert (curve["median"], curve["median_between"], printed) == (None, [50, None], "hidden (after 50)")


def test_the_medians_of_the_lung_data_on_a_coarse_grid():
    lung = lung_cancer().dropna(subset="inst")
    (result,) = study(
        by_site(lung, "inst"),
        curves("Surv(time, status) ~ sex", range(90, 1081, 90)),
        levels={"status": [1, 2], "sex": [1, 2]},
    )
    for curve, truth in zip(result["curves"].values(), (269, 426), strict=True):
        low, high = curve["median_between"]
        assert low <= truth <= high <= low + 45 and low <= curve["median"] <= high
