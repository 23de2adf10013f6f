"""Formulas are parsed, never evaluated."""

import random
import re

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prftps_studies.formulas.parser import parse
from prftps_studies.formulas.tokens import FormulaError
from support import study_plan

LEVELS = {"sex": ["F", "M"], "arm": ["a", "b", "c"]}


def names(formula, **more):
    return study_plan({"formula": formula, **more}, levels=LEVELS).task.analyses[0].model.names


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ age * sex + log(dose)", "intercept age sex=M log(dose) age:sex=M"),
        ("y ~ arm + sex - 1", "arm=a arm=b arm=c sex=M"),
        ("y ~ 0 + sex:age", "sex=F:age sex=M:age"),
        ("y ~ (a + b + c)^2 - a:b", "intercept a b c a:c b:c"),
        ("y ~ x + I(x ** 2) + x^3 + sqrt(x + 1)", "intercept x I(x^2) x^3 sqrt(x+1)"),
        ("y ~ `mg/dl` + ph.ecog + ph.ecog + (1 | ward)", "intercept mg/dl ph.ecog"),
        ("y ~ ns(x, knots = c(2, 3), Boundary.knots = c(-1, 9))", "intercept ns(x)1 ns(x)2 ns(x)3"),
        ("y ~ 1", "intercept"),
    ],
)
def test_coefficients_are_named_as_written(formula, expected):
    assert names(formula) == expected.split()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a + + b", "character 9 of the formula (y ~ a + >>>+ b): expected a column"),
        ("y ~ __import__('os').system('x')", ">>>__import__('os').system('x')): the only functions"),
        ("y ~ factor(a)", "declare the column's levels"),
        ("y ~ ns(a, df = 3)", "knots cannot come from the data"),
        ("y ~ a + (a | g)", "only random intercepts"),
        ("y ~ a^40", "a power lies from"),
        ("y ~ " + "(" * 500 + "a" + ")" * 500, "nested deeper"),
        ("y ~ I(a" + "+a" * 900 + ")", "one variable may have 200 operators"),
        ("y ~ " + "+".join(["(a+b+c+d+e+f+g+h+i+j)^4"] * 100), "write each interaction once"),
        ("y ~ " + "*".join("abcdefghijklmnopqrstuvwx"), "the limits are"),
        ("y ~ a" + " " * 4000, "longer than the limit"),
        ("y ~ log(sex)", "'sex' has levels"),
        ("y ~ y", "used twice"),
        ("Surv(t, d) ~ a", 'kind = "cox"'),
        ("y ~ Arm", "is it 'Arm'"),
    ],
)
def test_a_mistake_is_pointed_at(formula, message):
    with pytest.raises(msgspec.ValidationError, match=re.escape(message)):
        names(formula)


@settings(max_examples=300)
@given(st.text(), st.sampled_from(["", "y ~ ", "y ~ log(", "Surv("]))
def test_any_text_gets_only_the_parsers_own_errors(text, start):
    try:
        formula = parse(start + text)
    except FormulaError as error:
        assert str(error).isprintable()
    else:
        assert formula.outcome.columns


def test_any_run_of_tokens_gives_a_model_or_a_message():
    rng, built = random.Random(0), 0
    words = "a", "b", "a", "sex", "arm", "log(", "ns(a,", "I(", "c(", "2", "1e999", "(1|g)", "knots"
    tokens = [*"+++**::-()(),^|~=/`01 ", *words]
    for _ in range(20_000):
        formula = "y ~ " + " ".join(rng.choices(tokens, k=rng.randint(1, 7)))
        try:
            parse(formula, LEVELS)  # first, since most fail here, and a whole plan takes far longer
            built += bool(names(formula))
        except (FormulaError, msgspec.ValidationError) as error:
            assert re.search("at character|has levels|nothing to fit|used twice|is blank", str(error)), (
                formula
            )
    assert built > 300
