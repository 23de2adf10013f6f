"""What is printed beside a number is true of it: its bounds, its digits and its strata."""

import itertools
import math
import re
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from cohorts import LEVELS, ROWS
from direct import study_directly
from prftps.site.inputs import Site
from prftps_studies.guard.rules import Guard
from prftps_studies.report import figures
from prftps_studies.report.page import page
from prftps_studies.report.tidy import csv_files
from prftps_studies.section import Forest, bound, with_interval
from prftps_studies.study import Study
from prftps_studies.survival.curve import Curve
from prftps_studies.survival.incidence import incidences
from prftps_studies.survival.intervals import Intervals
from support import long_run, make_plan


def run(rows, *analyses, **task):
    named = [{"name": str(at), **each} for at, each in enumerate(analyses)]
    plan = make_plan({"kind": "study", "analyses": named, "levels": LEVELS} | task)
    return study_directly(plan, [Site(rows[at::3]) for at in range(3)]) | {"job": "j", "agents": 3}


def exactly(leaving, at):
    """From each person's time and way of leaving: survival, two incidences, and R's median."""
    survival, risks, halves = Fraction(1), [0, 0, 0], []
    for place, (time, way) in enumerate(leaving):
        if way and time <= at:
            step = survival / (len(leaving) - place)
            survival, risks[way] = survival - step, risks[way] + step
            if survival <= 0.5 <= survival + step:
                halves.append(time)
    return float(survival), *map(float, risks[1:]), np.mean(halves) if halves else None


@pytest.mark.parametrize("seeds", [range(25), long_run(range(25, 1500))], ids=str)
def test_bounds_hold_in_every_order_within_the_intervals(seeds):
    ends, times = np.array([0, 10, 20, 30, np.inf]), np.array([10.0, 15, 20, 30])
    for seed in seeds:
        rng = np.random.default_rng(seed)
        ways = [rng.integers(3, size=rng.integers(most)).tolist() for most in (5, 6, 3)]
        later = [(35.0, 0)] * rng.integers(4)
        counts = [[0, 0, 0], *(np.bincount(each, minlength=3) for each in ways), [len(later), 0, 0]]
        intervals = Intervals(ends, np.array(counts, float))
        curve, causes = Curve(intervals).at(times, Guard(1)), incidences(intervals, "ab", times, Guard(1))
        stated = [curve["survival_between"], *(causes["causes"][each]["incidence_between"] for each in "ab")]
        for orders in itertools.product(*(set(itertools.permutations(each)) for each in ways)):
            leaving = [
                (10 * at + 2 * place + 1, way)
                for at, order in enumerate(orders)
                for place, way in enumerate(order)
            ]
            for at, time in enumerate(times):
                *values, median = exactly(leaving + later, time)
                for value, between in zip(values, stated, strict=True):
                    assert between[at][0] - 1e-12 <= value <= between[at][1] + 1e-12, (seed, orders)
            if median is None:
                assert curve["median_status"] != "reached"
            else:
                assert curve["median_between"][0] <= median <= (curve["median_between"][1] or np.inf)


def test_an_incidence_is_highest_if_the_other_cause_comes_before_the_censored():
    intervals = Intervals(np.array([0, 10, np.inf]), np.array([[0, 0, 0], [2, 1, 2], [10, 0, 0]], float))
    found = incidences(intervals, "ab", np.array([10.0]), Guard(1))["causes"]["a"]["incidence_between"]
    assert found == [pytest.approx([1 / 15, 13 / 15 / 11])]


@pytest.mark.parametrize(
    ("value", "digits", "shown"),
    [(0.01249, 2, ("0.012", "0.013")), (0.3, 2, ("0.3", "0.3")), (12345.6, 4, ("12,345", "12,346"))],
)
def test_a_printed_bound_is_rounded_outwards(value, digits, shown):
    assert (bound(value, digits, math.floor), bound(value, digits, math.ceil)) == shown


@pytest.mark.parametrize(
    ("ratio", "shown"),
    [
        ((1.0037, 1.0011, 1.0063), ("1.004", "1.001 to 1.006")),
        ((1.5, 1.002, 2.25), ("1.500", "1.002 to 2.250")),
        ((0.99998, 0.99997, 0.99999), ("0.99998", "0.99997 to 0.99999")),
        ((0.563, 0.3, 1.2), ("0.563", "0.300 to 1.20")),
        ((1.0004, None, None), ("1.0004", "-")),
        ((250.2, 20.0, None), ("250", "20.0 to -")),
    ],
)
def test_a_ratio_has_the_digits_that_show_its_interval(ratio, shown):
    assert with_interval(*ratio, null=1) == shown


def test_a_narrow_forest_plot_has_distinct_ticks():
    svg = figures.draw(Forest("ratio", {"x": (1.0000004, 1.0000001, 1.0000007)}, True))
    ticks = re.findall(r">([\d.]+)</text>", svg)
    assert len(set(ticks)) == len(ticks) > 2


@pytest.mark.parametrize(
    ("kind", "right", "more", "words"),
    [
        ("cox", "age", {}, "Cox model, stratified by site:"),
        ("cox", "age + strata(sex)", {}, "Cox model, stratified by site and sex:"),
        ("cox", "age + strata(sex)", {"baseline": "common"}, "model, stratified by sex:"),
        ("kaplan-meier", "sex", {"times": [50]}, "Log-rank test, stratified by site:"),
        ("kaplan-meier", "sex", {"times": [50], "baseline": "common"}, "Log-rank test:"),
    ],
)
def test_strata_are_named_beside_the_number(kind, right, more, words):
    result = run(ROWS, {"kind": kind, "formula": f"Surv(days, died) ~ {right}", **more})
    assert words in "\n".join(Study.printed(result, {})) and words in page(
        result, Study.sections(result), False
    )


def test_an_incidence_does_not_give_back_a_few_events():
    def shown(few):
        ends = ["relapse"] * few + ["death"] * 30 + ["alive"] * (140 - few)
        ends += ["relapse"] * 20 + ["death"] * 30 + ["alive"] * 50
        rows = pd.DataFrame({"end": ends, "sex": ["F"] * 170 + ["M"] * 100})
        result = run(
            rows.assign(t=np.where(rows.end == "alive", 20, 5)),
            {"kind": "cumulative-incidence", "formula": "Surv(t, end) ~ sex", "times": [10]},
            {"kind": "describe", "columns": ["end"]},
            levels={"end": ["alive", "relapse", "death"], "sex": ["F", "M"]},
        )
        _, section, cohort = Study.sections(result).values()
        drawn = {figure.label: list(figure.lines) for figure in section.figures}
        return section.tables[0], drawn, dict(cohort.tables[0])

    table, drawn, overall = shown(1)
    assert (table, drawn, overall) == shown(2) and table[1] == ("F", "relapse", "170", "<3", "hidden", "-")
    assert list(drawn.values()) == [["sex=M"]] * 2 and table[2][-2:] == ("hidden", "-")
    assert overall["end=relapse"] == "hidden"


def test_no_control_character_reaches_the_page_its_figures_or_the_tables():
    odd = "\u202e\x9b"
    result = run(
        ROWS,
        {"kind": "kaplan-meier", "formula": "Surv(days, died) ~ sex", "times": [50]},
        {"kind": "cox", "formula": "Surv(days, died) ~ age + sex"},
        labels={name: f"{odd}{name}" for name in ("days", "age", "sex")},
    )
    for analysis in result["analyses"].values():
        analysis["outcome"] += odd
    curves = result["analyses"]["0"]["curves"]
    curves[odd] = curves.pop("M")
    result |= {"job": odd, "analyses": {name + odd: each for name, each in result["analyses"].items()}}
    sections = Study.sections(result)
    for text in page(result, sections, True), "".join(itertools.chain(*csv_files(sections).items())):
        assert not set(odd) & set(text) and r"\u202e\x9b" in text
