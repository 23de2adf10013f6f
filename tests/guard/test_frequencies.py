"""A table of frequencies has many people in few rows, and the guard cannot take a job's word for that."""

from itertools import product

import numpy as np
import pandas as pd
import statsmodels.api as sm

from direct import study_directly
from prftps.site.inputs import Site
from support import column, study_plan

LEVELS = {"house": ["flat", "terrace", "tower"], "contact": ["low", "high"]}
MODEL = {"family": "binomial", "formula": "y ~ house * contact"}
TABLE = pd.DataFrame(product(*LEVELS.values(), [0, 1]), columns=[*LEVELS, "y"]).assign(
    people=np.random.default_rng(0).integers(15, 60, 12)
)


def fitted(rows, analysis, **options):
    sites = [Site(rows.iloc[at::3]) for at in range(3)]
    return study_directly(study_plan(analysis, levels=LEVELS, **options), sites)["analyses"]["0"]


def test_its_refusal_says_that_rows_are_counted_and_both_remedies_give_the_fit():
    error = fitted(TABLE, MODEL | {"weight": "people"})["error"]
    assert "counts rows, and not the people in people" in error and "give each of them a row" in error
    rows = TABLE.loc[TABLE.index.repeat(TABLE.people)].reset_index(drop=True)
    houses, high = [rows.house == house for house in ("terrace", "tower")], rows.contact == "high"
    columns = sm.add_constant(1.0 * np.column_stack([*houses, high, *(house & high for house in houses)]))
    expected = sm.Logit(rows.y, columns).fit(disp=False).params
    np.testing.assert_allclose(column(fitted(rows, MODEL)), expected, atol=1e-7)
    assert 'waive = ["cells", "pairs"]' in error
    waived = fitted(TABLE, MODEL | {"weight": "people"}, waive=["cells", "pairs"])
    np.testing.assert_allclose(column(waived), expected, atol=1e-7)


def test_a_weight_does_not_pass_one_person_off_as_many():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"y": rng.normal(size=90), "age": rng.uniform(40, 70, 90)})
    rows["contact"] = ["high"] + ["low"] * 89
    assert "are in: contact=high" in fitted(rows, {"formula": "y ~ contact", "weight": "age"})["error"]
    assert "counts rows" not in fitted(rows, {"formula": "y ~ contact"})["error"]
