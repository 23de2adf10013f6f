"""Until its last average, a site does the same work whatever one row holds."""

import gc
import logging
import sys
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from member_view import private_plan

import prftps
import prftps_studies
from direct import outcome_of, run_directly
from prftps.site.inputs import Site
from prftps_studies.private import noise
from prftps_studies.private.gaussian_mechanism import Unstored
from support import read_for

TRACED = (*prftps.__path__, *prftps_studies.__path__)
ANALYSES = [
    {"kind": "describe", "columns": ["x", "arm"], "where": ["arm != 'c'"]},
    {"kind": "kaplan-meier", "formula": "Surv(days, died) ~ arm", "times": [10, 20]},
    {"formula": "died ~ x", "family": "binomial"},
    {"formula": "y ~ x"},
]
TASK = {
    "where": ["id == 0", "ill == 1"],
    "levels": {"arm": ["a", "b", "c"]},
    "ranges": {"x": [0, 10], "y": [0, 10]},
}
USUAL = {"ill": 1, "arm": "a", "x": 2.0, "y": 3.0, "days": 5.0, "died": 1}
LONE_ROWS = {
    "not chosen": {"ill": 0},
    "clamped": {"x": 99.0, "y": -99.0},
    "incomplete": {"x": np.nan},
    "unusable": {"days": -1.0, "died": 2},
    "not in one analysis": {"arm": "c"},
}


def with_lone_row(**values):
    return pd.DataFrame([USUAL | {"id": 0} | values, *(USUAL | {"id": at} for at in range(1, 7))])


def work_of(plan, frame):
    """Each line that the packages run up to the last average, with the shapes of the arrays in reach."""
    table, lines, pooled = read_for(plan, Site(frame)), [], np.random.default_rng(0)

    def note(frame, event, _):
        if not frame.f_code.co_filename.startswith(TRACED):
            return None
        shapes = [each.shape for each in frame.f_locals.values() if isinstance(each, np.ndarray)]
        lines.append((frame.f_code.co_name, frame.f_lineno, shapes))
        return note

    def same_for_all(sums, scale):
        return pooled.normal(0, scale, len(sums)).round().tolist()

    before, outcome, done = sys.gettrace(), None, 0
    with patch.object(noise, "add_noise", same_for_all), np.errstate(all="ignore"):
        gc.disable()  # or it may close an earlier test's generators, whose lines would be traced too
        sys.settrace(note)
        try:
            program = plan.protection.study.run(plan.protection.study.cohort(table), Unstored(), False)
            while True:
                outcome, done = outcome_of([program.send(outcome)]), len(lines)
        except StopIteration:
            return lines[:done]
        finally:
            sys.settrace(before)
            gc.enable()


@pytest.mark.parametrize("missing", ["cohort", "by-analysis"])
def test_the_same_lines_run_on_the_same_shapes_whatever_becomes_of_a_lone_row(missing):
    plan = private_plan(ANALYSES, 1.0, missing=missing, **TASK)
    run_directly([Site(with_lone_row()).prepare(plan)])  # which fills the caches
    usual = work_of(plan, with_lone_row())
    assert len(usual) > 1000
    for name, values in LONE_ROWS.items():
        is_same = work_of(plan, with_lone_row(**values)) == usual
        assert is_same, name


def test_one_short_warning_follows_the_last_average(monkeypatch):
    logged, outcome = [], None
    monkeypatch.setattr(logging.getLogger("prftps"), "warning", lambda _, words, extra: logged.append(words))
    program = Site(with_lone_row(x=99.0, y=-99.0, days=-1.0)).prepare(private_plan(ANALYSES, 1.0, **TASK))
    logged.clear()
    with pytest.raises(StopIteration), np.errstate(all="ignore"):
        while not logged:
            outcome = outcome_of([program.send(outcome)])
    (words,) = logged
    assert words.startswith("a0: 1 values of x were clamped to the job's range; a1: 1 rows were left out")
    assert words.endswith("; and 2 more of the kind")


@pytest.mark.parametrize("missing", ["cohort", "by-analysis"])
def test_the_rows_that_count_are_those_of_an_exact_study(missing):
    random, rows = np.random.default_rng(0), 300
    frame = pd.DataFrame({name: random.integers(2, size=rows) for name in ("id", "ill", "died")})
    frame["arm"] = random.choice(["a", "b", "c"], rows)
    for name in "x", "y", "days":
        frame[name] = np.where(random.random(rows) < 0.2, np.nan, random.uniform(1, 9, rows))
    analyses = [ANALYSES[0] | {"where": ["arm != 'a'"]}, *ANALYSES[1:]]
    plan = private_plan(analyses, 1.0, missing=missing, **TASK)
    marked, exact = (each.cohort(read_for(plan, Site(frame))) for each in (plan.protection.study, plan.task))
    assert marked.in_study.sum() == exact.rows > 0
    for part, analysis in zip(plan.task.parts, plan.protection.study._analyses, strict=True):
        own = marked.usable(part, analysis, TASK["ranges"])
        for name, values in exact.of_part(part).columns.items():
            np.testing.assert_array_equal(own.cohort.columns[name][own.counts], values)
