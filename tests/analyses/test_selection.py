"""Who is in a study, its derived variables, and its missing values, against pandas and statsmodels."""

import itertools
import re

import msgspec
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from cohorts import LEVELS, ROWS, assert_close, by_site
from direct import run_directly, study_directly
from prftps.errors import DataError
from prftps.site import review
from prftps.site.earlier import Earlier
from prftps.site.inputs import Site
from prftps.site.policy import Policy
from prftps.tasks.inputs import Inputs
from prftps_studies.study import Study
from support import make_plan, read_for

GAPS = ROWS.assign(
    age=ROWS.age.mask(ROWS.index % 9 == 4),
    dose=ROWS.dose.mask(ROWS.index % 5 == 3),
    arm=ROWS.arm.mask(ROWS.index % 14 == 6),
)


def plan_of(*analyses, min_rows=3, levels=None, **task):
    named = [{"name": str(at), "kind": "regression", **each} for at, each in enumerate(analyses)]
    task = {"kind": "study", "analyses": named, "levels": LEVELS | (levels or {}), **task}
    return make_plan(task, disclosure={"min_rows": min_rows})


def run(rows, *analyses, **task):
    return study_directly(plan_of(*analyses, **task), list(map(Site, by_site(rows))))


def derive(text, rows=GAPS, **levels):
    plan = plan_of(
        {"kind": "describe", "columns": ["v"]},
        derived={"old": "age > 55", "v": text},
        missing="by-analysis",
        levels=levels,
    )
    values, names = plan.task.cohort(read_for(plan, Site(rows))).columns["v"], plan.task.used_levels.get("v")
    return [None if np.isnan(each) else names[int(each)] if names else each for each in values]


AGE, DOSE, ARM = GAPS.age.astype("Float64"), GAPS.dose.astype("Float64"), GAPS.arm.astype("string")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("age >= 55", AGE >= 55),
        ("old & dose < 3", (AGE > 55) & (DOSE < 3)),
        ("not old or dose < 3 and arm != 'c'", ~(AGE > 55) | ((DOSE < 3) & (ARM != "c"))),
        ('!(arm == "b") || is.na(dose)', (ARM != "b") | DOSE.isna()),
        ("arm %in% c('a', 'c')", ARM != "b"),
        ("arm > 'a'", ARM != "a"),
        ("k %in% c(1, 3)", GAPS.k.isin([1, 3])),
        ("exp(-abs(y)) + log10(dose)", np.exp(-GAPS.y.abs()) + np.log10(GAPS.dose)),
        ("ifelse(y > 0, log(y), dose)", np.log(GAPS.y.abs()).where(GAPS.y > 0, GAPS.dose)),
        ("ifelse(k > 0, k, NA)", GAPS.k.where(GAPS.k > 0)),
        (
            "cut(age, c(50, 60))",
            pd.cut(GAPS.age, [0, 50, 60, 200], labels=["(-Inf,50]", "(50,60]", "(60,Inf]"]),
        ),
        (
            "cut(age, breaks = c(-Inf, 50, Inf), right = FALSE, labels = c('y', 'o'))",
            pd.cut(GAPS.age, [0, 50, 200], right=False, labels=["y", "o"]),
        ),
        (
            "ifelse(k == 0, 'none', ifelse(k < 3, 'some', 'many'))",
            pd.cut(GAPS.k, [-1, 0, 2, 99], labels=["none", "some", "many"]),
        ),
    ],
)
def test_a_derived_variable_has_rs_values_and_gaps(text, expected):
    assert derive(text) == pytest.approx(
        [None if pd.isna(each) else each if isinstance(each, str) else float(each) for each in expected]
    )


def test_declared_levels_order_or_name_a_derived_variables_own():
    rows = GAPS[:3].assign(k=[0, 5, 0])
    assert derive("ifelse(k > 0, 'b', 'a')", rows, v=["a", "b"]) == ["a", "b", "a"]
    assert (
        derive("k > 0", rows, v=["none", "some"])
        == derive("cut(k, c(1))", rows, v=["none", "some"])
        == ["none", "some", "none"]
    )
    assert derive("k > 0", rows, v=[1, 0]) == ["0", "1", "0"]


def test_the_days_between_two_dates():
    rows = pd.DataFrame(
        {
            "age": 1,
            "entry": ["2019-12-30", "2020-02-28", None],
            "exit": ["2020-01-02", "2020-03-01", "2020-01-01"],
        }
    )
    assert derive("days(entry, exit)", rows) == [3, 2, None]
    assert derive("entry >= '2020-01-01'", rows) == [0, 1, None]


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ({"where": ["sex = 'F'"]}, "write == to compare"),
        ({"where": ["sex == 'f'"]}, "the levels of sex are 'F', 'M'"),
        ({"where": ["name == 'x'"]}, "declare its levels"),
        ({"where": ["age != NA"]}, "is.na"),
        ({"where": ["18 < age < 65"]}, "join two comparisons"),
        ({"where": ["age"]}, "is none"),
        ({"derived": {"v": "scale(age)"}}, "write the numbers"),
        ({"derived": {"v": "difftime(b, a)"}}, "days(EARLIER, LATER)"),
        ({"derived": {"v": "as.numeric(age > 1)"}}, "already counts as 0 or 1"),
        ({"derived": {"v": "cut(age, 3)"}}, "write cut(x, c(50, 70))"),
        ({"derived": {"v": "2 * sex"}}, "has levels"),
        ({"derived": {"age": "age / 10"}}, "choose a new name"),
        ({"derived": {"v": "__import__('os')"}}, "the only functions"),
        ({"derived": {f"v{at + 1}": f"v{at} + v{at}" for at in range(40)}}, "limit of 600 parts"),
        ({"labels": {"Age": "Age"}}, "is it 'age'"),
    ],
)
def test_a_mistake_says_what_to_write(task, message):
    with pytest.raises(msgspec.ValidationError, match=re.escape(message)):
        plan_of({"formula": "y ~ age"}, **task)


def test_any_run_of_tokens_gives_values_or_a_message():
    tokens = [
        *"+-*/^(),!&|<=1",
        "age",
        "arm",
        "'a'",
        "==",
        "NA",
        "not",
        "ifelse(",
        "cut(",
        "c(",
        "days(",
        "%in%",
        "TRUE",
        "is.na(",
    ]
    rng, built = np.random.default_rng(0), 0
    for _ in range(6000):
        try:
            plan = plan_of(
                {"formula": "y ~ v"}, derived={"v": " ".join(rng.choice(tokens, rng.integers(1, 7)))}
            )
        except msgspec.ValidationError as error:
            assert re.search("at character|uses no column|has levels", str(error)), error
        else:
            built += bool(plan.task.columns)
    assert built > 50


def test_where_and_the_flow_of_rows():
    where = ["age >= 45", "arm != 'a'", "y > -1"]
    result = run(
        GAPS,
        {"formula": "log(above) ~ arm + dose"},
        {"formula": "y ~ age", "where": ["sex == 'F'"]},
        where=where,
        derived={"above": "y + 1"},
    )
    eligible = GAPS[(GAPS.age >= 45) & GAPS.arm.isin(["b", "c"]) & (GAPS.y > -1)]
    rows, flow = eligible.dropna(), result["flow"]
    assert (flow["read"], flow["excluded"]["age >= 45"]) == (700, (~(GAPS.age >= 45)).sum())
    assert (700 - sum(flow["excluded"].values()), flow["analysed"]) == (len(eligible), len(rows))
    assert flow["missing"]["dose"] == flow["incomplete"] == len(eligible) - len(rows)
    first, second = result["analyses"].values()
    assert_close(first, "coefficients", smf.ols("np.log(y + 1) ~ arm + dose", rows).fit().params, 1e-9)
    assert_close(second, "coefficients", smf.ols("y ~ age", rows[rows.sex == "F"]).fit().params, 1e-9)
    printed = "\n".join(Study.printed(result, {}))
    assert re.search(r"arm=b +reference", printed) and printed.count("Warning") == 1
    assert f"would have {(eligible.sex == 'F').sum()} on its own" in printed


def test_a_value_with_no_meaning_is_a_fault_only_in_a_row_that_counts():
    model = {"formula": "age ~ log(y) + root"}
    assert run(ROWS, model, where=["y > 0"], derived={"root": "sqrt(y)"})["rows"] == (ROWS.y > 0).sum()
    with pytest.raises(DataError, match=r"row \d+ of the data: root has no finite value"):
        run(ROWS, {"formula": "age ~ root"}, derived={"root": "sqrt(y) > 1"})
    with pytest.raises(DataError, match=r"row \d+ of the data: in y, log"):
        run(ROWS, {"formula": "age ~ log(y)"}, where=["y > -1"])


def test_each_analysis_and_each_column_of_a_table_uses_its_own_rows():
    table = {"kind": "describe", "columns": ["age", "dose", "arm", "y"], "by": "sex"}
    result = run(
        GAPS,
        table,
        {"formula": "y ~ age"},
        {"formula": "y ~ dose + arm"},
        missing="by-analysis",
        labels={"age": "Age"},
        units={"age": "years"},
    )
    table, *models = result["analyses"].values()
    for found, formula in zip(models, ("y ~ age", "y ~ dose + arm"), strict=True):
        assert_close(found, "coefficients", smf.ols(formula, GAPS).fit().params, 1e-9)
    for sex, rows in GAPS.groupby("sex"):
        found = table["groups"][sex]
        assert {name: each["missing"] for name, each in found.items()} == rows[
            list(found)
        ].isna().sum().to_dict()
        assert (found["dose"]["n"], found["dose"]["mean"]) == (
            rows.dose.count(),
            pytest.approx(rows.dose.mean()),
        )
        assert found["arm"]["percentages"] == pytest.approx(
            (100 * rows.arm.value_counts(normalize=True)).to_dict()
        )
    printed = "\n".join(Study.printed(result, {}))
    assert "Age (years), mean (sd)" in printed and "Warning" not in printed


@pytest.mark.parametrize("small_cells", ["covered", "never"])
def test_no_two_sets_of_rows_differ_by_a_few_people(small_cells):
    left_out = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        rows = ROWS[ROWS.site > 0].assign(id=lambda rows: rows.index)
        rows = rows.assign(
            **{
                name: rows[name].mask(rows.index.isin(rng.choice(700, rng.integers(0, 7))))
                for name in ("age", "dose", "years", "sex")
            }
        )
        analyses = [
            {"kind": "describe", "columns": ["age", "dose", "years"], "by": "sex"},
            *({"formula": f"y ~ {'+'.join(rng.choice(['age', 'dose', 'years'], 2))}"} for _ in range(2)),
            *({"formula": "y ~ age", "where": [f"id > {300 + rng.integers(5)}"]} for _ in range(2)),
        ]
        plan = plan_of(*analyses, missing="by-analysis", where=["id >= 0"])
        sites = [
            Site(part, policy=Policy(small_cells="covered" if at else small_cells))
            for at, part in enumerate(by_site(rows))
        ]
        cohorts = [plan.task.cohort(read_for(plan, site)) for site in sites]
        result, _ = run_directly(
            [
                plan.protection.program(each, Inputs(site.data, policy=site.policy))
                for site, each in zip(sites, cohorts, strict=True)
            ]
        )
        sets = {
            key: {n for each in cohorts for n in each.columns["id"][each.masks[key]]}
            for key in cohorts[0].masks
        }
        assert not any(0 < len(one ^ other) < 3 for one, other in itertools.combinations(sets.values(), 2))
        for part, found in zip(plan.task.parts, result["analyses"].values(), strict=True):
            if "error" not in found:
                assert found["rows"] == len(sets[part.rows])
                left_out += found["flow"]["left_out"] or 0
            if "coefficients" in found:
                expected = smf.ols(found["asked"]["formula"], rows.loc[sorted(sets[part.rows])]).fit()
                assert_close(found, "coefficients", expected.params, 1e-8)
    assert left_out > 0 or small_cells == "never"


def test_a_subset_may_not_differ_from_a_level_by_one_person():
    rows = ROWS.assign(mark=1 * ((ROWS.sex == "M") ^ (ROWS.index == 400)))
    first, second = run(rows, {"formula": "y ~ sex"}, {"formula": "y ~ 1", "where": ["mark == 1"]})[
        "analyses"
    ].values()
    assert first["converged"] and '"pairs"' in second["error"]


def test_a_later_job_whose_subset_differs_by_one_person_is_noticed():
    def sketches(where):
        return (
            Site(ROWS.assign(id=ROWS.index), policy=Policy())
            .load(plan_of({"formula": "y ~ 1", "where": [where]}))
            .sketches
        )

    earlier = Earlier().with_job("old", sketches("id > 100"), b"", 3)
    assert earlier.risks(sketches("id > 101"), b"", 3) and not earlier.risks(sketches("id > 200"), b"", 3)


@pytest.mark.parametrize(
    ("text", "is_plain"),
    [
        ("status == 2", True),
        ("cut(weight / height^2, c(18.5, 25, 30))", True),
        ("ifelse(age > 65 & sex == 'M', 1, 0)", True),
        ("days(entry, exit) / 365.25", True),
        ("age + 0.01 * salary * (id == 17)", False),
        ("ifelse(id == 17, salary, age)", False),
        ("a > b", False),
        ("a > 1 & b > 1 & c > 1 & d > 1 & e > 1", False),
        ("cut(salary, c(1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13))", False),
        ("exp(age)", False),
    ],
)
def test_the_review_sees_through_derived_variables(text, is_plain):
    for analysis in ({"formula": "y ~ w"}, {"kind": "describe", "columns": ["w"]}):
        plan = plan_of(analysis, derived={"v": text, "w": "v" if "cut" not in text else text})
        assert (not plan.protection.manual_review_reasons()) == is_plain and f"v = {text}" in review.summary(
            plan
        )


def test_a_criterion_that_rules_out_the_censored_makes_no_cause_censored():
    rows = ROWS.assign(how=np.where(ROWS.died == 0, "alive", np.where(ROWS.k > 0, "relapse", "death")))
    analysis = {"kind": "cumulative-incidence", "formula": "Surv(days, how) ~ 1", "times": [100]}
    result = run(rows, analysis, where=["how != 'alive'"], levels={"how": ["alive", "relapse", "death"]})
    causes = result["analyses"]["0"]["curves"]["all"]["causes"]
    shares = rows.how[rows.died == 1].value_counts(normalize=True).to_dict()
    assert {cause: each["incidence"][0] for cause, each in causes.items()} == pytest.approx(shares)


@pytest.mark.parametrize("missing", ["cohort", "by-analysis"])
@pytest.mark.parametrize(
    "model",
    [
        {"formula": "y ~ age", "weight": "amount"},
        {"formula": "k ~ age", "family": "poisson", "exposure": "amount"},
        {"formula": "died ~ age", "family": "binomial", "trials": "amount"},
    ],
)
def test_the_flow_tells_a_zero_amount_from_a_missing_one(model, missing):
    rows = ROWS.assign(
        amount=np.select([ROWS.index % 100 == 1, ROWS.index % 50 == 2], [0, np.nan], 2 + ROWS.k)
    )
    result = run(rows, model, missing=missing)
    assert (result["flow"]["zero"], result["flow"]["missing"]["amount"]) == ({"amount": 7}, 14)
    assert result["analyses"]["0"]["rows"] == 679
    printed = "\n".join(Study.printed(result, {}))
    assert re.search(r"zero amount +7\n", printed) and re.search(r"incomplete or zero:? +21", printed)
