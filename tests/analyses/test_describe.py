"""The cohort's table, against pandas and numpy."""

import numpy as np
import pytest

from cohorts import (
    ROWS,
    pooled,
)
from prftps_studies.quartiles import RESOLUTION


def test_the_cohorts_table():
    rows = ROWS.assign(stamp=1.7e12 + ROWS.y * 1e3, same=4.2, tiny=ROWS.dose**3 * 1e-30)
    numbers = ["age", "dose", "stamp", "same", "tiny", "ill"]
    (result,) = pooled({"kind": "describe", "columns": [*numbers, "arm"], "by": "sex"}, rows=rows, min_rows=1)
    for table, part in (
        (result["overall"], rows),
        *((result["groups"][sex], part) for sex, part in rows.groupby("sex")),
    ):
        assert table["arm"]["counts"] == part.arm.value_counts().to_dict()
        assert table["arm"]["percentages"]["b"] == pytest.approx(100 * (part.arm == "b").mean())
        for name in numbers:
            found, values = table[name], part[name]
            assert (found["n"], found["mean"]) == (len(part), pytest.approx(values.mean(), rel=1e-14, abs=0))
            assert found["sd"] == (0 if name == "same" else pytest.approx(values.std(), rel=1e-9, abs=0))
            exact = name in ("age", "same", "ill")
            np.testing.assert_allclose(
                found["quartiles"],
                np.quantile(values, [0.25, 0.5, 0.75]),
                0,
                0 if exact else RESOLUTION * values.std(),
            )
    women, men = (part for _, part in rows.groupby("sex"))
    differences = result["standardised_differences"]["M"]
    assert differences["age"] == pytest.approx(
        (men.age.mean() - women.age.mean()) / np.sqrt((men.age.var() + women.age.var()) / 2)
    )
    p, q = (women.arm == "c").mean(), (men.arm == "c").mean()
    assert differences["arm"]["c"] == pytest.approx((q - p) / np.sqrt((p * (1 - p) + q * (1 - q)) / 2))
