"""Which rows a study's analyses share."""

import pytest

from cohorts import ROWS, cox, pooled
from prftps.errors import DataError
from prftps.site.inputs import Site
from support import study_plan


def test_all_analyses_share_one_cohort():
    rows = ROWS.assign(
        dose=ROWS.dose.mask(ROWS.index % 7 == 3), years=ROWS.years.mask(ROWS.index % 9 == 4, 0)
    )
    found = pooled(
        {"formula": "y ~ age"}, {"formula": "k ~ dose", "family": "poisson", "exposure": "years"}, rows=rows
    )
    assert [each["rows"] for each in found] == [len(rows.dropna().query("years > 0"))] * 2


@pytest.mark.parametrize(
    ("analysis", "message"),
    [
        ({"formula": "y ~ log(ill)"}, r"row \d+, column 'ill': log\(\) has no value"),
        ({"formula": "y ~ I(1 / ill)"}, r"row \d+ of the data: I\(1/ill\) has no finite value"),
        ({"formula": "n ~ age", "family": "binomial", "trials": "years"}, "n is more than years"),
        (cox("Surv(days, k) ~ age"), "column 'k': an event is 0 or 1"),
    ],
)
def test_a_value_that_the_model_cannot_take_is_the_sites_own_fault(analysis, message):
    with pytest.raises(DataError, match=message):
        Site(ROWS).prepare(study_plan(analysis))
