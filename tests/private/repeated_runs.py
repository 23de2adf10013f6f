"""Private studies that are cheap to run hundreds of times, for tests of their accuracy."""

import math

import numpy as np
import pandas as pd

from direct import run_directly, study_directly
from prftps.site.inputs import Site
from prftps_studies.private.gaussian_mechanism import Unstored
from prftps_studies.study import Study
from prftps_studies.tables.reader import Table
from support import make_plan

RUNS, COVERED = 500, 0.92
ARMS = {"arm": ["a", "b"]}
TRUTH = pd.Series(
    [-6.5, 0.03, 0.04, 0.01, 0.1, 0.05, 0.3, 0.5, 0.6],
    ["intercept", "age", "bmi", "pressure", "cholesterol", "marker", "male", "smokes", "diabetes"],
)
RANGES = {
    "age": [0, 110],
    "bmi": [10, 60],
    "pressure": [50, 250],
    "cholesterol": [0, 15],
    "marker": [0, 50],
    "y": [-20, 20],
} | dict.fromkeys(["male", "smokes", "diabetes"], (0, 1))


def job(epsilon, *analyses, **keys):
    named = [{"name": str(at), **each} for at, each in enumerate(analyses)]
    return make_plan({"kind": "study", "analyses": named, **keys}, disclosure={"epsilon": epsilon})


def model(formula, family="gaussian"):
    return {"kind": "regression", "formula": formula, "family": family}


def whole_result(plan, rows):
    parts = [part for _, part in rows.groupby("site")] if "site" in rows else [rows[at::3] for at in range(3)]
    return study_directly(plan, [Site(part) for part in parts])


def first(plan, rows):
    return whole_result(plan, rows)["analyses"]["0"]


def unread(plan, rows):
    """As `first`, from columns of numbers, since reading would take most of the time of 500 runs."""
    study, size = plan.protection.study, len(next(iter(rows.values()))) // 3
    tables = [Table({name: 1.0 * each[at::3] for name, each in rows.items()}, size, []) for at in range(3)]
    result, _ = run_directly([study.run(study.cohort(each), Unstored(), False) for each in tables])
    return result["analyses"]["0"]


def generated(random, rows):
    """Eight covariates of the usual sorts, some of them correlated."""
    age = random.normal(60, 11, rows)
    frame = pd.DataFrame(
        {
            "age": age,
            "bmi": random.normal(27, 4.5, rows),
            "pressure": random.normal(100 + age / 2, 16),
            "cholesterol": random.normal(5.2, 1, rows),
            "marker": random.lognormal(1, 0.5, rows),
            "male": random.binomial(1, 0.5, rows),
            "smokes": random.binomial(1, 0.2, rows),
            "diabetes": random.binomial(1, 1 / (1 + np.exp(4.5 - age / 25))),
        }
    )
    predictor = TRUTH["intercept"] + frame @ TRUTH[frame.columns]
    return frame.assign(ill=1 * (random.logistic(size=rows) < predictor), y=random.normal(predictor, 2))


def assert_covered(hits, runs):
    """`hits` has a row for each run that gave intervals. A quick test has more room for chance."""
    rates = np.mean(hits, axis=0)
    print(f"covered {np.round(rates, 3)}, and {runs - len(hits)} of {runs} runs gave no interval")
    assert len(hits) >= 0.9 * runs
    assert rates.min() >= COVERED - 3 * math.sqrt(0.95 * 0.05) * (runs**-0.5 - RUNS**-0.5)


def holds(interval, truth):
    low, high = interval
    return (low is None or low <= truth) and (high is None or truth <= high)


def printed(result):
    return "\n".join(Study.printed(result, {}))
