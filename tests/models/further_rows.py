"""Rows with overdispersed counts, ordered grades and a binary outcome, and a quick way to fit them."""

import numpy as np

from cohorts import LEVELS, ROWS, by_site
from direct import study_directly
from prftps.site.inputs import Site
from support import study_plan

GRADES = ["none", "mild", "bad", "worst"]
ALL_LEVELS = LEVELS | {"grade": GRADES}


def _rows():
    rng, size = np.random.default_rng(1), len(ROWS)
    predictor = 0.02 * (ROWS.age - 55) + 0.4 * (ROWS.sex == "M")
    return ROWS.assign(
        visits=rng.poisson(ROWS.years * np.exp(predictor) * rng.gamma(2, 0.5, size)),
        grade=np.array(GRADES)[np.searchsorted([-1, 0.3, 1.5], predictor + rng.logistic(size=size))],
        hit=1 * (rng.random(size) < 0.25 * np.exp(predictor)),
        w=rng.integers(1, 4, size),
        shift=rng.normal(0, 0.3, size).round(2),
    )


DATA = _rows()


def fitted(analysis, rows=DATA, levels=ALL_LEVELS, **options):
    plan = study_plan(analysis, levels=levels, **options)
    return study_directly(plan, [Site(part) for part in by_site(rows)])["analyses"]["0"]
