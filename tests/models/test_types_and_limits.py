"""Dates stay apart from numbers, levels keep their bands, and a study's expressions have limits."""

import re
from itertools import permutations

import msgspec
import numpy as np
import pandas as pd
import pytest

from direct import study_directly
from prftps.site.inputs import Site
from prftps_studies.formulas.derived import Derived
from prftps_studies.formulas.evaluation import evaluate
from prftps_studies.guard.auto_approval import manual_review_reasons
from support import make_plan

FOLLOWED = {"followed": "days(entry, exit)"}


def plan_of(*analyses, column="age", **keys):
    analyses = analyses or [{"kind": "describe", "columns": [column]}]
    named = [{"name": str(at), **analysis} for at, analysis in enumerate(analyses)]
    return make_plan({"kind": "study", "analyses": named, **keys})


def refused(message):
    return pytest.raises(msgspec.ValidationError, match=re.escape(message))


def dates_of(plan):
    return {column.name for column in plan.task.columns_to_read() if column.is_date}


@pytest.mark.parametrize("date", ["2020-01-31", "2020 - 1 - 31", "31/01/2020", "1/31/2020", "31.01.2020"])
@pytest.mark.parametrize("text", ["entry >= {}", "{} < entry", "days({}, entry) > 0"])
def test_a_date_without_quotes_is_refused_though_no_column_is_known_as_a_date(text, date):
    with refused("in quotes, as '2020-01-31'"):
        plan_of(where=[text.format(date)])


@pytest.mark.parametrize(
    "text", ["x > 2020 - 1", "x / 2000 / 12 / 30 > 1", "x > 2000 - 1 - 0.5", "x > 1/2/3"]
)
def test_arithmetic_is_no_date(text):
    assert not dates_of(plan_of(where=[text]))


@pytest.mark.parametrize(
    "text",
    [
        "entry >= 2020",
        "entry + 30 > 2020",
        "entry + exit > 0",
        "entry / 365.25 > 50",
        "entry %in% c(2020, 2021)",
        "ifelse(age > 1, entry, 0) > exit",
        "exit - entry > '2020-01-31'",
        "followed > '2020-01-31'",
        "days(entry, followed) > 0",
    ],
)
def test_a_date_is_no_number_wherever_and_whenever_it_is_used(text):
    with refused("mixes dates and numbers"):
        plan_of(derived=FOLLOWED, where=[text])
    with refused("mixes dates and numbers"):
        plan_of({"kind": "describe", "columns": ["age"], "where": [text]}, derived=FOLLOWED)
    with refused("mixes dates and numbers"):
        plan_of(derived={"v": text.replace("followed", "(exit - entry)")} | FOLLOWED)


def test_a_date_shows_through_a_chain_of_uses_in_any_order():
    for where in permutations(["a < b", "b + 7 <= c", "c - d > 30", "d >= '2020-01-31'"]):
        assert dates_of(plan_of(where=where)) == set("abcd")


@pytest.mark.parametrize(
    ("end", "expected"),
    [
        ("ifelse(is.na(death), exit, death)", lambda rows: rows.death.fillna(rows.exit)),
        (
            "ifelse(is.na(death), '2024-06-30', death)",
            lambda rows: rows.death.fillna(pd.Timestamp("2024-06-30")),
        ),
        (
            "ifelse(exit > entry + 365, entry + 365, exit)",
            lambda rows: rows.exit.clip(upper=rows.entry + pd.Timedelta(days=365)),
        ),
    ],
)
def test_a_choice_of_two_dates_is_a_date(end, expected):
    random = np.random.default_rng(0)
    entry, stay = random.integers(18_000, 18_600, 90), random.integers(2, 900, 90)
    days = {"entry": entry, "exit": entry + stay, "death": np.where(stay % 3, np.nan, entry + stay // 2)}
    rows = pd.DataFrame({name: pd.to_datetime(values, unit="D") for name, values in days.items()})
    texts = rows.apply(lambda column: column.dt.strftime("%Y-%m-%d"))
    derived = {"end": end, "followed": "days(entry, end)"}
    plan = plan_of(column="followed", derived=derived, where=["entry >= '2020-01-31'"])
    found = study_directly(plan, [Site(texts[at::3]) for at in range(3)])["analyses"]["0"]
    mean = (expected(rows) - rows.entry)[rows.entry >= "2020-01-31"].dt.days.mean()
    assert found["overall"]["followed"]["mean"] == pytest.approx(mean)


LABELLED, BARE = "cut(x, c(50, 70), labels = c('young', 'middle', 'old'))", "cut(x, c(50, 70))"


@pytest.mark.parametrize(
    ("text", "levels", "expected"),
    [
        (LABELLED, ["middle", "young", "old"], [1, 0, 2]),
        (LABELLED, ["Young", "Middle", "Old"], [0, 1, 2]),
        (BARE, ["(50,70]", "(-Inf,50]", "(70,Inf]"], [1, 0, 2]),
        (BARE, ["low", "middle", "high"], [0, 1, 2]),
        (BARE, ["18-50", "50-70", "70+"], [0, 1, 2]),
        (BARE, ["<=50", "<=70", "over 70"], [0, 1, 2]),
        ("x > 50", ["no", "yes"], [0, 1, 1]),
        ("x > 50", ["TRUE", "FALSE"], [1, 0, 0]),
    ],
)
def test_levels_order_or_name_the_bands(text, levels, expected):
    expression = Derived({"v": text}, {"v": levels}).expressions["v"]
    assert evaluate(expression, {"x": np.array([40.0, 60, 80])}).tolist() == expected


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        (LABELLED, ["Middle", "Young", "Old"]),
        (LABELLED, ["midle", "young", "old"]),
        (LABELLED, ["adult", "junior", "senior"]),
        (BARE, ["(50,70]", "(-Inf,50]", "(70,Inf)"]),
        (BARE, ["50-70", "young", "old"]),
        ("cut(x, c(50))", [">50", "<=50"]),
        ("cut(x, c(50))", ["50+", "young"]),
        ("x > 50", ["Yes", "No"]),
    ],
)
def test_levels_that_may_mean_another_order_are_refused(text, levels):
    with pytest.raises(ValueError, match=r"'v'.*(would rename the band|declare false first)"):
        Derived({"v": text}, {"v": levels})


def chain(length, step="{}"):
    return {"d0": "age"} | {f"d{at}": step.format(f"d{at - 1}") for at in range(1, length)}


DOUBLED = chain(8, "{0} + {0}")


@pytest.mark.parametrize(
    ("keys", "limit"),
    [
        ({"derived": chain(1001)}, "limit of 1,000"),
        ({"derived": chain(40, "{0} + {0}")}, "limit of 600 parts"),
        ({"derived": chain(40, "!!!!!!!!!!{}")}, "limit of 300 operations"),
        ({"derived": DOUBLED | {f"e{at}": "d7" for at in range(200)}}, "limit of 30,000 parts"),
        ({"derived": DOUBLED, "where": ["d7 + d7 + d7 > 0"]}, "limit of 600 parts"),
        ({"where": [f"age > {at}" for at in range(101)]}, "limit of 100 criteria"),
    ],
)
def test_a_limit_is_named(keys, limit):
    with refused(limit):
        plan_of(**keys)


def test_the_analyses_own_criteria_count_towards_the_limits():
    table = {"kind": "describe", "columns": ["age"]}
    with refused("limit of 30,000 parts"):
        plan_of(
            *(table | {"where": [f"d7 > {at}.{n}" for n in range(9)]} for at in range(20)), derived=DOUBLED
        )


@pytest.mark.parametrize(("length", "step"), [(1000, "{}"), (30, "!!!!!!!!!!{}")])
def test_the_longest_chain_is_reviewed_and_runs(length, step):
    plan = plan_of(column=f"d{length - 1}", derived=chain(length, step))
    assert all("not a standard term" in each for each in manual_review_reasons([], plan.task.variables(), {}))
    ages = pd.DataFrame({"age": [0.0, 1.0] * 15})
    found = study_directly(plan, [Site(ages)] * 3)["analyses"]["0"]
    assert found["overall"][f"d{length - 1}"]["mean"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(t / 365.25, d) ~ x",
        "Surv(I(t - 60), d) ~ x",
        "Surv(0, t, d) ~ x",
        "Surv(t, d == 2) ~ x",
        "Surv(t, !d) ~ x",
        "Surv(t, d) ~ x + strata(I(z > 1))",
    ],
)
def test_what_takes_only_names_points_to_a_derived_variable(formula):
    with refused("in [task.derived]"):
        plan_of({"kind": "cox", "formula": formula})


@pytest.mark.parametrize("missing", ["NA", "NA_real_", "NA_integer_", "NA_character_", "NaN"])
def test_each_of_rs_missing_values_is_missing(missing):
    for other, value in ("x", 1), ("'low'", 0):
        levels = f"ifelse(x == 99, {missing}, ifelse(x < 5, {other}, {other.replace('low', 'high')}))"
        found = evaluate(Derived({"v": levels}, {}).expressions["v"], {"x": np.array([99.0, 1])})
        np.testing.assert_equal(found, [np.nan, value])
    with refused("write is.na(COLUMN)"):
        plan_of(where=[f"x != {missing}"])
    assert missing in plan_of(where=[f"{missing} > ifelse(x > 1, `{missing}`, 0)"]).task.columns
