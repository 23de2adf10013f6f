"""Every model of a study says how many parameters it estimated."""

import pytest

from cohorts import cox, pooled


def test_the_aic_counts_the_parameters():
    logistic = {"kind": "regression", "family": "binomial", "formula": "ill ~ age + arm"}
    mixed = logistic | {"formula": "ill ~ age + (1 | ward)"}
    results = pooled(logistic, mixed, cox("Surv(days, died) ~ age + sex"))
    assert [result["parameters"] for result in results] == [4, 3, 2]
    for result in results:
        assert result["aic"] == pytest.approx(2 * (result["parameters"] - result["log_likelihood"]))
