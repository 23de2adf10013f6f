"""A study's analyses are held to the types and limits of its expressions."""

import pytest
from test_types_and_limits import DOUBLED, FOLLOWED, dates_of, plan_of, refused


@pytest.mark.parametrize(
    "analysis",
    [
        {"kind": "regression", "formula": "y ~ I(entry >= 2020)"},
        {"kind": "regression", "formula": "y ~ ns(entry, knots = c(2018, 2019, 2020))"},
        {"kind": "regression", "formula": "y ~ x", "family": "poisson", "exposure": "exit"},
        {"kind": "cox", "formula": "Surv(exit, dead) ~ x"},
        {"kind": "cox", "formula": "Surv(followed, exit, dead) ~ x"},
        {"kind": "kaplan-meier", "formula": "Surv(exit, dead) ~ 1", "times": [365]},
    ],
)
def test_no_analysis_takes_a_date_for_a_number(analysis):
    with refused("mixes dates and numbers"):
        plan_of(analysis, derived=FOLLOWED)


def test_a_formula_shows_a_column_to_be_a_date():
    model = {"kind": "cox", "formula": "Surv(entry, exit, dead) ~ I(seen > exit)"}
    assert dates_of(plan_of(model, where=["entry > '2020-01-31'"])) == {"entry", "exit", "seen"}
    with refused("mixes dates and numbers"):
        plan_of({"kind": "regression", "formula": "y ~ days(entry, exit)"}, where=["entry > 2020"])


def test_which_of_two_columns_is_the_date_is_not_guessed():
    with refused("unless days() is given it"):
        plan_of(where=["a + b > '2020-01-31'"])
    assert dates_of(plan_of(where=["days('2020-01-31', a) + b > 0"])) == {"a"}


def test_a_term_is_limited_when_written_out():
    with refused("limit of 600 parts"):
        plan_of({"kind": "regression", "formula": "y ~ I(d7 + d7 + d7)"}, derived=DOUBLED)
