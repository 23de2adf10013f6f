"""A baseline hazard that the sites share: the piecewise exponential model, and the log-rank test."""

from itertools import pairwise

import lifelines
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines.datasets import load_waltons
from statsmodels.duration.survfunc import survdiff

from cohorts import LEVELS, by_site, cohort, cox
from direct import study_directly
from prftps.site.inputs import Site
from prftps.site.policy import Policy
from prftps_studies.analyses import CoxRegression, KaplanMeier
from support import column, study_plan

ROWS = cohort().assign(
    days=lambda rows: rows.days + rows.years / 3,
    start=lambda rows: rows.days * (rows.index % 4) / 4,
    w=lambda rows: (0.5 + rows.index % 5 / 3) / 1000,
    big=lambda rows: 1 * (rows.site == 3),
)


def run(*analyses, rows=ROWS, policy=None, **options):
    plan = study_plan(*analyses, **{"levels": LEVELS | {"big": [0, 1]}} | options)
    return list(
        study_directly(plan, [Site(part, policy=policy) for part in by_site(rows)])["analyses"].values()
    )


def common(formula, **more):
    return cox(formula, baseline="common", **more)


def curves(formula, **more):
    return {"kind": "kaplan-meier", "formula": formula, "times": [10, 30], **more}


def poisson(rows, bins, **options):
    """The same model, on a row for each person and bin."""
    parts = []
    for stratum, ends in bins.items():
        own = rows if stratum == "all" else rows[rows.sex == stratum[-1]]
        for start, end in pairwise([0, *ends]):
            time = own.days.clip(upper=end) - own.start.clip(lower=start)
            parts.append(own.assign(time=time, died=own.died * (own.days <= end), bin=len(parts))[time > 0])
    long = pd.concat(parts)
    columns = np.column_stack([long.age, long.big, pd.get_dummies(long.bin)]).astype(float)
    model = sm.GLM(
        long.died.values,
        columns,
        sm.families.Poisson(),
        exposure=long.time,
        var_weights=None if options else long.w,
    )
    if options:
        options["cov_kwds"] = {"groups": long.ward.values, "use_correction": False}
    fit = model.fit(tol=1e-12, **options)
    return fit.params[:2], fit.bse[:2], fit.llf - (long.w * long.died * np.log(long.time)).sum()


@pytest.mark.parametrize(
    ("analysis", "rows", "options"),
    [
        (common("Surv(days, died) ~ age + big"), ROWS.assign(start=0, w=1), {}),
        (common("Surv(start, days, died) ~ age + big + strata(sex)", weight="w"), ROWS, {}),
        (
            common("Surv(start, days, died) ~ age + big", cluster="ward"),
            ROWS.assign(w=1),
            {"cov_type": "cluster"},
        ),
    ],
)
def test_it_is_the_poisson_model_on_its_bins(analysis, rows, options):
    (result,) = run(analysis)
    estimates, errors, log_likelihood = poisson(rows, result["bins"], **options)
    np.testing.assert_allclose([column(result), column(result, "standard_errors")], [estimates, errors], 1e-7)
    assert result["log_likelihood"] == pytest.approx(log_likelihood, rel=1e-9)


def test_it_is_near_to_an_unstratified_cox_model_and_no_bin_is_thin():
    (result,) = run(common("Surv(days, died) ~ age + big"))
    fitter = lifelines.CoxPHFitter().fit(ROWS, "days", "died", formula="age + big")
    assert (np.abs(column(result) - fitter.params_) < 0.06 * fitter.standard_errors_).all()
    np.testing.assert_allclose(column(result, "standard_errors"), fitter.standard_errors_, rtol=0.03)
    dead = ROWS[ROWS.died == 1]
    counts = pd.crosstab(pd.cut(dead.days, [0, *result["bins"]["all"]]), dead.site)
    totals = counts.sum(axis=1)
    assert (
        totals.sum() == len(dead)
        and totals.min() >= 6
        and not counts.rsub(totals, axis=0).isin([1, 2]).any(axis=None)
    )
    assert "constant within each of" in " ".join(CoxRegression.section(result, {"min_rows": 3}).methods)


def test_the_guard_does_not_refuse_a_strong_effect_for_a_step_that_overshoots():
    flies = load_waltons().assign(
        site=lambda rows: rows.index % 3, big=lambda rows: 1 * (rows.group != "control")
    )
    (result,) = run(common("Surv(T, E) ~ big"), rows=flies)
    fitter = lifelines.CoxPHFitter().fit(flies, "T", "E", formula="big")
    assert result["converged"] and abs(column(result) - fitter.params_).big < fitter.standard_errors_.big / 2


def test_an_exposure_of_whole_sites_is_pointed_to_the_common_baseline():
    formula = "Surv(days, died) ~ age + big"
    plain, penalised, curve = run(cox(formula), cox(formula, l2=0.01), curves("Surv(days, died) ~ big"))
    study = {"min_rows": 3}
    notes = CoxRegression.section(penalised, study).notes, KaplanMeier.section(curve, study).notes
    assert all('set baseline = "common"' in text for text in (plain["error"], *map(" ".join, notes)))


def test_what_it_cannot_fit_is_named():
    rows = ROWS.assign(year=2020.1, spared=1 * ((ROWS.died == 0) & (ROWS.index % 2 == 0)))
    found = run(
        *(common(f"Surv(days, died) ~ age + {name}") for name in ("year", "spared")), rows=rows, min_rows=1
    )
    assert "year is constant over the pooled rows" in found[0]["error"] and "separation" in found[1]["error"]


@pytest.mark.parametrize("rows", [ROWS, ROWS.assign(days=ROWS.days.round())])
@pytest.mark.parametrize("by", ["big", "arm"])
def test_the_log_rank_test_across_sites(rows, by):
    expected = survdiff(rows.days, rows.died, rows[by])[0]
    (exact,), (guarded,) = (
        run(curves(f"Surv(days, died) ~ {by}", baseline="common"), rows=rows, min_rows=k) for k in (1, 3)
    )
    assert exact["log_rank"]["statistic"] == pytest.approx(expected, rel=1e-10)
    assert abs(guarded["log_rank"]["statistic"] ** 0.5 - expected**0.5) < 0.05


def test_a_site_that_trusts_no_cover_gets_no_coarse_answer():
    rows = ROWS[ROWS.site > 0]
    analyses = (
        common("Surv(days, died) ~ age"),
        curves("Surv(days, died) ~ sex", baseline="common", times=[15]),
    )
    model, curve = run(*analyses, rows=rows, policy=Policy(small_cells="never"))
    assert 'small_cells = "never"' in model["error"]
    assert curve["log_rank"]["statistic"] is None and 'small_cells = "never"' in curve["log_rank"]["message"]


def test_so_is_one_with_several_levels_and_a_site_without_events_separates():
    rows = ROWS[ROWS.site > 0].assign(arm=lambda rows: np.array(list("aabc"))[rows.site])
    spared = rows.assign(died=rows.died * (rows.arm != "c"))
    (within,) = run(cox("Surv(days, died) ~ age + arm"), rows=rows)
    (across,) = run(common("Surv(days, died) ~ age + arm"), rows=spared, min_rows=1)
    assert 'set baseline = "common"' in within["error"] and "separation" in across["error"]
