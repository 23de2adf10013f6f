"""Jobs that give people's values away when answers are exact, asked under differential privacy.

The member here knows every row but one person's secret, and has narrowed that down to two values. It guesses
by the likelihood ratio of all that it sees, which no decoder of the same sums can beat.
"""

import logging

import msgspec
import numpy as np
import pandas as pd
import pytest
from member_view import allowed_distance, private_plan, watch
from scipy.stats import binom, norm

from prftps.site.inputs import Site
from prftps_studies.private.gaussian_mechanism import Unstored
from support import read_for

EPSILON, ROWS, VICTIM = 1.0, 150, 120
UNITS = [f"u{at}" for at in range(20)]
TASK = {
    "levels": {"unit": UNITS},
    "ranges": {"id": [1, ROWS], "age": [20, 95], "salary": [20, 90], "hiv": [0, 1], "died": [0, 1]},
}
SECRETS = {"hiv": (0, 1), "salary": (20.0, 90.0)}
WINDOW = f"I(abs(id - {VICTIM}) < 0.5)"
SPIKE = f"I(((id - {VICTIM}) * (id - {VICTIM + 1}) + 1e-4)^-4)"


def spikes(count):
    return " + ".join(f"I((id - {VICTIM - at}.001)^-4)" for at in range(count))


def flips(count):
    pairs = (f"(id - {VICTIM - at}) * (id - {VICTIM - at + 1})" for at in range(count))
    return " + ".join(f"I(1e20 + (hiv + 1) * ({pair} + 1e-9)^-3)" for pair in pairs)


REFUSED = {
    "a window on one person": ({"formula": f"salary ~ 0 + {WINDOW}"}, "no intercept"),
    "a spike on two people": ({"formula": f"salary ~ 0 + {SPIKE}"}, "no intercept"),
    "a spike on everybody": ({"formula": f"salary ~ {spikes(100)}"}, "more than 50 coefficients"),
    "robust errors, with known covariates": (
        {"formula": "hiv ~ age + salary", "family": "binomial", "errors": "robust"},
        "not cover errors",
    ),
    "robust errors, with lone rows": ({"formula": "salary ~ unit", "errors": "robust"}, "not cover errors"),
    "wards that add up to sites": ({"formula": "salary ~ 1 + (1 | ward)"}, "a random intercept"),
    "terms that sway the guard's votes": ({"formula": f"age ~ {flips(40)}"}, "constant or repeats others"),
}
TAKEN = {
    "shifted grids": (
        "hiv",
        [
            {"kind": "kaplan-meier", "formula": "Surv(id, hiv) ~ 1", "times": list(range(at, ROWS + 10, 10))}
            for at in range(1, 11)
        ],
    ),
    "padded quartiles": ("salary", [{"kind": "describe", "columns": ["salary"], "by": "unit"}]),
    "a table of one person": (
        "hiv",
        [{"kind": "describe", "columns": ["hiv"], "where": [f"id == {VICTIM}"]}],
    ),
    "trial points": ("hiv", [{"formula": "died ~ age * hiv", "family": "binomial"}]),
    "a window, with an intercept": ("salary", [{"formula": f"salary ~ {WINDOW}"}]),
    "a spike, with an intercept": (
        "salary",
        [{"formula": f"{y} ~ {SPIKE}"} for y in ("salary", "I(salary^2)")],
    ),
    "ten spikes, with an intercept": ("salary", [{"formula": f"salary ~ {spikes(10)}"}]),
}


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.ERROR, "prftps")


def guesser(name):
    """The plan, and a function that gives the member's view of a run in which the secret is 0 or 1."""
    secret, analyses = TAKEN[name]
    plan, random = private_plan(analyses, EPSILON, **TASK), np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": np.arange(1, ROWS + 1),
            "age": random.integers(20, 96, ROWS),
            "salary": random.uniform(20, 90, ROWS).round(2),
            "hiv": random.integers(2, size=ROWS),
            "died": random.integers(2, size=ROWS),
            "unit": random.choice(UNITS, ROWS),
        }
    )
    last = frame[100:]
    either = [
        last.assign(**{secret: last[secret].where(last.id != VICTIM, each)}) for each in SECRETS[secret]
    ]
    cohorts = [
        plan.protection.study.cohort(read_for(plan, Site(each)))
        for each in (frame[:50], frame[50:100], *either)
    ]

    def view(truth, **options):
        order = 0, 1, 2 + truth, 3 - truth
        *programs, twin = (plan.protection.study.run(cohorts[at], Unstored(), False) for at in order)
        return watch(programs, twin, random, **options)

    return plan, view


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_by_name_when_the_job_is_read(name):
    analysis, words = REFUSED[name]
    with pytest.raises(msgspec.ValidationError, match=words):
        private_plan([analysis], EPSILON, **TASK)


@pytest.mark.parametrize("name", ["a table of one person", "a window, with an intercept"])
def test_the_two_secrets_are_no_further_apart_than_the_guarantee_allows(name):
    plan, view = guesser(name)
    # To change a row is to remove one and add another.
    assert 0 < view(0).distance < 2 * allowed_distance(plan.protection.cost)


@pytest.mark.soak
@pytest.mark.parametrize("name", TAKEN)
def test_the_best_guess_is_right_no_more_often_than_the_guarantee_allows(name):
    (plan, view), trials = guesser(name), 40
    first = view(0)
    assert first.distance < 2 * allowed_distance(plan.protection.cost)

    def right(trials, loudness):
        return sum(
            view(at % 2, loudness=loudness, averages=first.averages).evidence > 0 for at in range(trials)
        )

    found, allowed = right(trials, 1), norm.cdf(allowed_distance(plan.protection.cost))
    print(
        f"{name}: right in {found} of {trials}; expected {norm.cdf(first.distance / 2):.1%} of {allowed:.1%}"
    )
    assert found <= binom.ppf(0.999, trials, allowed)
    assert right(6, 1e-3) == 6  # so it is the noise that protects
