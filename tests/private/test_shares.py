"""An analysis's share of a private study's budget."""

import math

import msgspec
import numpy as np
import pandas as pd
import pytest
from member_view import private_plan, watch

from prftps.packing import pack
from prftps.site.inputs import Site
from prftps_studies.private.gaussian_mechanism import GRID
from prftps_studies.private.noise import scale_for
from support import make_plan

TABLE = {"kind": "describe", "columns": ["arm"]}
TASK = {"levels": {"arm": ["a", "b"]}, "ranges": {"x": [0, 1]}}
ROWS = pd.DataFrame({"arm": ["a", "b"] * 10, "x": 0.5})


def test_a_share_of_three_has_a_third_of_the_variance_and_the_whole_stays():
    plan = private_plan([TABLE | {"share": 3}, TABLE], 1.0, **TASK)
    *programs, twin = (Site(ROWS).prepare(plan) for _ in range(3))
    view = watch(programs, twin, np.random.default_rng(0))
    first, second = (each["sizes_noise"][0] for each in view.results[0]["analyses"].values())
    assert second / first == pytest.approx(math.sqrt(3))
    assert 0.999 < sum((GRID * scale_for(plan.protection.cost) / each.sd) ** 2 for each in view.releases) <= 1
    assert len(set(plan.protection.study.forecast(1000, 3).values())) == 2


def test_a_job_without_a_share_is_packed_without_one():
    assert b"share" not in pack(private_plan([TABLE], 1.0, **TASK))


@pytest.mark.parametrize("share", [0, -1, 1e9, math.nan, "half"])
def test_a_share_that_is_none_is_refused_by_name(share):
    with pytest.raises(msgspec.ValidationError, match="share"):
        private_plan([TABLE | {"share": share}], 1.0, **TASK)


def test_every_kind_of_analysis_takes_a_share():
    curves = {"kind": "kaplan-meier", "formula": "Surv(days, died) ~ 1", "times": [1]}
    plan = private_plan(
        [each | {"share": 2} for each in (TABLE, curves, {"formula": "x ~ arm"})], 1.0, **TASK
    )
    assert len(plan.protection.study.forecast(100, 3)) == 3


@pytest.mark.parametrize("min_rows", [1, 3])
def test_an_exact_study_refuses_a_share(min_rows):
    task = {"kind": "study", "analyses": [TABLE | {"name": "table", "share": 2}], **TASK}
    with pytest.raises(msgspec.ValidationError, match="'table': share divides"):
        make_plan(task, disclosure={"min_rows": min_rows})
