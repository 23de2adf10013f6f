"""What has no meaning never turns into a number, and R's idioms work or say what to write."""

import re

import msgspec
import numpy as np
import pytest

from cohorts import LEVELS, ROWS, by_site
from direct import study_directly
from prftps.site.inputs import Site
from prftps_studies.formulas.derived import Derived
from prftps_studies.formulas.evaluation import evaluate
from support import make_plan, study_plan

GAP, NO_MEANING = np.nan, np.inf


def fitted(formula, family="gaussian", **derived):
    analysis = {"name": "model", "kind": "regression", "formula": formula, "family": family}
    plan = make_plan({"kind": "study", "analyses": [analysis], "levels": LEVELS, "derived": derived})
    return study_directly(plan, list(map(Site, by_site(ROWS))))["analyses"]["model"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 / sqrt(x)", [NO_MEANING, 0.5, GAP]),
        ("exp(-log(x))", [NO_MEANING, 0.25, GAP]),
        ("1 / ifelse(x < 9, sqrt(x), 1)", [NO_MEANING, 0.5, GAP]),
        ("is.na(sqrt(x))", [NO_MEANING, 0, 1]),
        ("1 / (1 + exp(-1000 * x))", [0, 1, GAP]),  # an overflow on the way is no fault
        ("ifelse(x > 0, 1 / sqrt(x), 7)", [7, 0.5, GAP]),
        ("ifelse(x > 0, TRUE, FALSE)", [0, 1, GAP]),
        ("(x > 0) == FALSE", [1, 0, GAP]),
    ],
)
def test_values_gaps_and_what_has_no_meaning(text, expected):
    expression = Derived({"v": text}, {}).expressions["v"]
    np.testing.assert_allclose(evaluate(expression, {"x": np.array([-4, 4, GAP])}), expected)


def test_a_column_in_i_is_that_column():
    found, expected = fitted("I(ill) ~ I(sex)", "binomial"), fitted("ill ~ sex", "binomial")
    assert found["coefficients"] == expected["coefficients"]


def test_rs_outer_breaks_are_pointed_at():
    error = fitted("y ~ band", band="cut(age, c(0, 50, 120))")["error"]
    assert "band=(-Inf,0], band=(120,Inf]" in error and "its break from cut()" in error


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ .", "list each column"),
        ("y ~ rows$age", "name alone"),
        ("y ~ I(age %/% 10)", "make bands with cut"),
        ("y ~ log(age, 2)", "log(x) / log(2)"),
        ("y ~ I(0.99^age)", "exp(POWER * log(x))"),
        ("y ~ I(age^(1/3))", "exp(POWER * log(x))"),
    ],
)
def test_an_idiom_of_r_says_what_to_write(formula, message):
    with pytest.raises(msgspec.ValidationError, match=re.escape(message)):
        fitted(formula)


@pytest.mark.parametrize("name", ["TRUE", "FALSE", "NA", "and", "not", "cut", "days", "strata"])
def test_a_column_may_be_named_as_a_word_of_the_expressions(name):
    plan = study_plan({"formula": f"y ~ {name} + I({name} * x)"})
    assert set(plan.task.columns) == {"y", "x", name}
