"""The review judges from the job alone whether it is plain."""

import pytest

from prftps.core.exchange import Neighbours
from prftps.errors import InputError
from prftps.site import review
from prftps.site.policy import Policy
from support import make_plan, study_plan

LEVELS = {"sex": ["F", "M"]}


def text_of(plan):
    return " ".join(review.review(plan, Neighbours(("a",), ("b",))).split())


def curves(times):
    return {"kind": "kaplan-meier", "formula": "Surv(t, e) ~ 1", "times": list(times)}


@pytest.mark.parametrize(
    "terms",
    [
        "age * sex + log(dose + 1) + sqrt(dose) + I((age - 50) / 10) + I((age - 50)^2)",
        "I(weight / (height / 100)^2) + log(a / b) + I(a * b) + I(q1 + q2 + q3) + I(-x)",
        "ns(age, knots = c(30, 45, 60, 80)) * sex + (1 | ward)",
    ],
)
def test_what_studies_usually_have_is_plain(terms):
    plan = study_plan(
        {"formula": f"log(y) ~ {terms}"}, curves(range(1, 61)), curves(range(1, 61)), levels=LEVELS
    )
    assert plan.protection.manual_review_reasons() == []
    has_random_intercept = "|" in terms  # which is plain, but comes with a warning
    assert (plan.protection.no_risk in text_of(plan)) != has_random_intercept


@pytest.mark.parametrize(
    ("analyses", "words"),
    [
        ([{"formula": "y ~ I((id - 17.001)^-4)"}], "not a standard term"),
        ([{"formula": "y ~ I(1 / (id - 17.001))"}], "not a standard term"),
        ([{"formula": "y ~ I(x / (id - 17.001))"}], "not a standard term"),
        ([{"formula": "y ~ sqrt((x - 11)^2)"}], "not a standard term"),
        ([{"formula": "y ~ I(((x^3)^3)^3)"}], "not a standard term"),
        ([{"formula": "y ~ log((id - 3) * (id - 3) + 1e-9)"}], "not a standard term"),
        ([{"formula": "I(y * (1 + x / sqrt(x^2))) ~ z"}], "not a standard term"),
        ([{"formula": "y ~ ns(id, knots = c(0, 16.5, 17, 17.5, 900))"}], "not a standard term"),
        ([{"formula": f"y ~ ns(x, knots = c(0, {knot}, 90))"} for knot in (40, 41)], "computed forms"),
        ([{"formula": f"y ~ log(x + {shift})"} for shift in range(5)], "computed forms"),
        ([{"formula": "y ~ " + "+".join(f"x{at}" for at in range(100))}], "101 different coefficients"),
        ([{"formula": "y ~ x", "bounds": {"x": [5, 5]}}], "bounds force"),
        ([curves([1, 41]), curves([2, 42])], "2 different grids"),
        ([curves(range(61))], "a grid of 61 times"),
    ],
)
def test_anything_else_is_a_risk(analyses, words):
    plan = study_plan(*analyses)
    assert words in " ".join(plan.protection.manual_review_reasons())
    assert words in text_of(plan) and plan.protection.no_risk not in text_of(plan)


def test_a_waiver_is_a_risk_and_a_strict_site_refuses_it():
    task = {"kind": "regression", "target": "y", "features": ["x"]}
    plan = make_plan(task, disclosure={"waive": ["pairs"]})
    assert (
        'waives the rule "pairs"' in plan.protection.manual_review_reasons()[0]
        and plan.digest != make_plan(task, disclosure={}).digest
    )
    Policy().check(plan, ["a", "b"])
    with pytest.raises(InputError, match="waives rules"):
        Policy(small_cells="never").check(plan, ["a", "b"])


@pytest.mark.parametrize(
    ("analysis", "words"),
    [
        (
            {"formula": "y ~ x"},
            "cannot hide: - individual rows, from a member who sets out to reconstruct them",
        ),
        ({"formula": "y ~ x", "family": "binomial"}, "the whole table of its covariates"),
        ({"formula": "y ~ x", "errors": "robust"}, "each person's outcome"),
        ({"formula": "y ~ x + (1 | ward)"}, "this site's own totals"),
        ({"kind": "describe", "columns": ["x"]}, "single people's values"),
        (curves([1]), "a single person had the event"),
    ],
)
def test_the_review_says_what_exact_answers_cannot_hide(analysis, words):
    text = text_of(study_plan(analysis))
    assert words in text and "any sum" not in text
