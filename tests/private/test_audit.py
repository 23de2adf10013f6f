"""A member that knows every row but one tries to tell whether that one is there."""

import logging
import math
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from member_view import allowed_distance, gaussian_delta, private_plan, watch
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import beta, norm

from prftps.site.inputs import Site
from prftps_studies.private import gaussian_mechanism, noise
from support import ROOT, read_for

EPSILON = 10.0  # near here, guesses fail often enough to be counted, and seldom enough to need few trials
STATED = 5, 9  # in docs/differential-privacy.md, between which the lower bounds lie
DOUBT = 0.05  # the chance that a lower bound is too high
TASK = {
    "where": ["age >= 18"],
    "derived": {"ratio": "dose / weight", "old": "age > 60"},
    "levels": {"arm": ["a", "b"]},
    "ranges": {"ratio": [0, 10], "y": [-100, 100]},
}
ANALYSES = {
    "table": {"kind": "describe", "columns": ["ratio", "old"], "by": "arm"},
    "curves": {"kind": "kaplan-meier", "formula": "Surv(months, died) ~ arm", "times": [6, 12]},
    "linear": {"formula": "y ~ ratio"},
    "logistic": {"formula": "died ~ ratio", "family": "binomial"},
}
# Far beyond every range, and against the trend of the other rows.
WORST = {"age": 90, "weight": 1, "arm": "b", "months": 1, "died": 1, "y": -1e6}
# A linear fit weights a far row down, so there the worst lies at the edge of the others.
DOSES = {"table": 1000, "curves": 1000, "linear": 3.0, "logistic": 1000}


def ordinary(rows, seed):
    random = np.random.default_rng(seed)
    ratio = random.uniform(1, 3, rows)
    columns = {
        "age": random.uniform(10, 90, rows),
        "dose": 70 * ratio,
        "weight": 70,
        "arm": random.choice(["a", "b"], rows),
        "months": random.uniform(0, 20, rows),
        "died": 1 * (random.logistic(size=rows) > ratio - 1),
        "y": ratio + random.normal(size=rows),
    }
    return pd.DataFrame(columns)


@cache
def neighbours(name):
    """The plan, and the cohorts of the member, of a bystander, and of a site without and with the row."""
    plan = private_plan([ANALYSES[name] | {"where": ["weight > 0"]}], EPSILON, **TASK)
    frames = [ordinary(50, 0), ordinary(200, 1), ordinary(200, 2)]
    frames.append(pd.concat([frames[-1], pd.DataFrame([WORST | {"dose": DOSES[name]}])]))
    with TemporaryDirectory() as folder:
        return plan, [cohort_from_files(plan, frame, Path(folder)) for frame in frames]


def cohort_from_files(plan, frame, folder):
    frame.to_csv(folder / "rows.csv", index=False)
    (folder / "site.toml").write_text("data.file = 'rows.csv'")
    table = read_for(plan, Site().under(folder / "site.toml"))
    assert table.rows == len(frame)
    return plan.protection.study.cohort(table)


def view_of(name, is_there, random, **options):
    plan, (*cohorts, without, with_row) = neighbours(name)
    cohorts += [with_row, without] if is_there else [without, with_row]
    *programs, twin = (
        plan.protection.study.run(cohort, gaussian_mechanism.Unstored(), False) for cohort in cohorts
    )
    return watch(programs, twin, random, **options)


def audited_epsilon(name, trials, loudness=1.0):
    """Clopper and Pearson's limit on the wrong guesses, on the Gaussian trade-off (Nasr and others, 2023).

    The row is there in half of the trials, so no guess is wrong less often than Phi(-distance / 2).
    """
    random, delta = np.random.default_rng(0), neighbours(name)[0].protection.cost.delta
    options = {"loudness": loudness, "averages": view_of(name, True, random).averages}
    wrong = sum(view_of(name, trial % 2, random, **options).evidence <= 0 for trial in range(trials))
    distance = -2 * norm.ppf(beta.ppf(1 - DOUBT, wrong + 1, trials - wrong))
    found = brentq(lambda each: gaussian_delta(distance, each) - delta, 0, 500) if distance > 0.01 else 0
    print(f"{name}: {wrong} of {trials} guesses were wrong, so epsilon is at least {found:.1f}")
    return found


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.ERROR, "prftps")


def long(*values):
    return pytest.param(*values, marks=pytest.mark.soak)


@pytest.mark.parametrize(
    ("name", "trials"),
    [("curves", 1000), long("table", 600), long("linear", 150), long("logistic", 150)],
)
def test_the_audit_finds_most_of_the_claim_and_no_more(name, trials):
    least, most = STATED
    assert least <= audited_epsilon(name, trials) <= most < EPSILON


def test_the_docs_state_the_bounds_that_the_audit_holds():
    text = " ".join((ROOT / "docs" / "differential-privacy.md").read_text().split())
    assert f"epsilon {EPSILON:g}, its 95% lower bounds lie between {STATED[0]} and {STATED[1]}." in text


@pytest.mark.parametrize("name", ["curves", *map(long, ["table", "linear", "logistic"])])
def test_the_audit_fails_with_half_of_the_noise(name):
    assert audited_epsilon(name, 100, loudness=0.5) > EPSILON


@pytest.mark.soak
def test_the_audit_fails_with_half_of_the_variance():
    assert audited_epsilon("curves", 1000, loudness=math.sqrt(0.5)) > EPSILON


def test_the_audit_fails_without_the_clipping(monkeypatch):
    monkeypatch.setattr(gaussian_mechanism, "_clip", lambda vectors, lengths: vectors)
    assert audited_epsilon("linear", 40) > EPSILON


@pytest.mark.soak
def test_the_door_holds_without_the_clamping_and_the_audit_fails_without_both(monkeypatch):
    monkeypatch.setattr(neighbours("table")[0].protection.study, "_ranges", {})
    assert audited_epsilon("table", 100) < EPSILON
    monkeypatch.setattr(gaussian_mechanism, "_clip", lambda vectors, lengths: vectors)
    assert audited_epsilon("table", 25) > EPSILON


@pytest.mark.parametrize("name", ANALYSES)
def test_the_worst_row_uses_most_of_the_budget_and_no_more(name):
    view, privacy = view_of(name, True, np.random.default_rng(0)), neighbours(name)[0].protection.cost
    assert 0.75 < view.distance * noise.scale_for(privacy) <= 1
    assert view.distance < allowed_distance(privacy)


@pytest.mark.parametrize(
    ("epsilon", "delta"), [(1, 1e-6), (EPSILON, 1e-6), long(0.01, 1e-15), long(50, 1e-3)]
)
def test_the_accounting_agrees_with_the_published_formula(epsilon, delta):
    scale = noise.scale_for(noise.Privacy(epsilon, delta))

    def by_order(log_excess):  # Canonne, Kamath and Steinke (2020), corollary 13
        order = 1 + math.exp(log_excess)
        return order / (2 * scale**2) + math.log1p(-1 / order) - math.log(delta * order) / (order - 1)

    assert minimize_scalar(by_order, bounds=(-5, 15)).fun == pytest.approx(epsilon, rel=1e-6)
    assert gaussian_delta(1 / scale, epsilon) < delta


def test_the_real_sampler_is_gaussian_with_the_variance_asked_for():
    size, scale, start = 5000, 3.0 * gaussian_mechanism.GRID, 7 * gaussian_mechanism.GRID
    draws = (np.array(noise.add_noise([start] * size, scale)) - start) / scale
    # Each limit is six standard errors, since these draws have no seed.
    assert abs(draws.mean()) < 6 / math.sqrt(size)
    assert abs(draws.var() - 1) < 6 * math.sqrt(2 / size)
    assert abs(np.mean(draws**4) - 3) < 6 * math.sqrt(96 / size)
    assert noise.add_noise([0] * 4, scale) != noise.add_noise([0] * 4, scale)
