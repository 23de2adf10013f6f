"""The report gives back no thin count by subtraction, within an analysis or between two."""

import re

import numpy as np
import pandas as pd
import pytest

from cohorts import LEVELS, ROWS
from direct import study_directly
from prftps.site.inputs import Site
from prftps_studies.report.page import page
from prftps_studies.study import Study
from support import make_plan

GAPS = ROWS.assign(dose=ROWS.dose.mask(ROWS.index % 7 == 3))
TABLE = {"kind": "describe", "columns": ["age", "dose"]}


def run(rows, *analyses, levels=LEVELS, **task):
    named = [{"name": str(at), "kind": "regression", **each} for at, each in enumerate(analyses)]
    plan = make_plan({"kind": "study", "analyses": named, "levels": levels, **task})
    return study_directly(plan, [Site(rows[at::3]) for at in range(3)]) | {"job": "j", "agents": 3}


def text_of(result):
    return re.sub(r"(<[^>]*>|\s)+", " ", page(result, Study.sections(result), False))


@pytest.mark.parametrize(
    ("lost", "analyses", "task", "words"),
    [
        (
            {"age": 7},
            [TABLE],
            {"where": ["age > 10", "y > -1"]},
            "read at least 700 excluded unless age &gt; 10 &lt;3",
        ),
        ({"age": np.nan}, [TABLE], {}, "missing age &lt;10 missing dose about 100"),
        ({"age": np.nan}, [{"formula": "y ~ age"}, {"formula": "y ~ dose"}], {}, "have about 700 on its own"),
        ({"age": np.nan}, [TABLE, {"formula": "y ~ age"}], {"missing": "by-analysis"}, "at least 700 pooled"),
        ({"age": 7}, [TABLE | {"where": ["age > 10"]}], {}, "uses 600 rows, of at least 600"),
    ],
)
def test_the_page_is_the_same_whether_one_person_was_lost_or_two(lost, analyses, task, words):
    def text_with(few):
        # In a plain cohort they are among the incomplete, whose total is shown, so they take others' places.
        rows = GAPS if task or "where" in analyses[0] else GAPS.drop([3, 10][:few])
        return text_of(run(pd.concat([rows, GAPS[:few].assign(**lost)]), *analyses, **task))

    assert text_with(1) == text_with(2) and words in text_with(1)


def test_a_flow_with_no_thin_count_is_exact():
    text = text_of(run(GAPS, TABLE, {"formula": "y ~ age"}, missing="by-analysis"))
    assert (
        "700 pooled rows" in text and "read 700 analysed 700 missing dose 100" in text and "about" not in text
    )


def test_values_that_a_table_left_out_are_mentioned_and_not_counted():
    rows = GAPS.assign(age=GAPS.age.mask(GAPS.dose.isna() | (GAPS.index == 0)))
    text = text_of(run(rows, TABLE, missing="by-analysis"))
    assert "missing dose about 100" in text and "counts a value that was left out as missing" in text


def crossed(counts):
    cells = [(f"g{g}", f"c{c}") for (g, c), count in np.ndenumerate(counts) for _ in range(count)]
    rows = pd.DataFrame(cells, columns=["g", "c"])
    return rows, {name: sorted(set(rows[name])) for name in rows}


def test_a_table_and_its_transpose_hide_the_same_cells():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        rows, levels = crossed(rng.integers(1, 14, rng.integers(3, 5, 2)))
        tables = ({"kind": "describe", "columns": [one], "by": other} for one, other in ("cg", "gc"))
        first, second = (each["groups"] for each in run(rows, *tables, levels=levels)["analyses"].values())
        assert all(first[g]["c"]["counts"][c] == second[c]["g"]["counts"][g] for g in first for c in second)


@pytest.mark.parametrize(
    ("counts", "other", "expected"),
    [
        ([[1, 31, 22], [17, 9, 44]], {"where": ["g == 'g1'"]}, ["about 20", "<10", "about 40"]),
        ([[11, 31, 22], [17, 9, 44]], {"where": ["g == 'g1'"]}, ["17 (24.3%)", "9 (12.9%)", "44 (62.9%)"]),
        ([[1, 31, 22], [17, 9, 44]], {"columns": ["late"], "by": "g"}, ["about 60", "about 70"]),
    ],
)
def test_another_table_is_rounded_if_it_would_show_what_one_hides(counts, other, expected):
    (rows, levels), table = crossed(np.array(counts)), {"kind": "describe", "columns": ["c"]}
    levels |= {"late": ["no", "yes"]}
    result = run(rows, table | {"by": "g"}, table | other, levels=levels, derived={"late": "c == 'c2'"})
    _, first, second = Study.sections(result).values()
    assert [row[1] for row in second.tables[0][2:]] == expected and "about" not in str(first.tables)


def test_a_subset_is_rounded_if_it_has_all_but_a_few_of_a_level():
    (rows, levels), table = crossed(np.array([[1, 31], [17, 9]])), {"kind": "describe", "columns": ["c"]}
    _, whole, part = Study.sections(
        run(rows, table, table | {"where": ["g == 'g1'"]}, levels=levels)
    ).values()
    assert (whole.tables[0][2][1], part.tables[0][2][1]) == ("18 (31.0%)", "about 20")


def curves(times):
    return {"kind": "kaplan-meier", "formula": "Surv(days, died) ~ sex", "times": list(times)}


def test_a_curves_counts_do_not_leave_a_few_people():
    men = pd.DataFrame({"days": [1, 11, 12, *range(21, 58)], "died": [0] + [1] * 39, "sex": "M"})
    women = pd.DataFrame({"days": np.arange(1, 61), "died": np.arange(60) % 5 > 0, "sex": "F"})
    section = Study.sections(run(pd.concat([men, women]).astype({"died": int}), curves([10, 20, 30, 60])))[
        "0"
    ]
    assert [row[1:3] for row in section.tables[0][1:]] == [("60", "about 50"), ("40", ">37")]
    assert section.figures[0].beneath.rows == {"F": ["60", "50", "40", "30"], "M": ["40", ">37", "37", "27"]}


def test_a_daily_grid_has_true_numbers_at_risk_and_says_how_to_avoid_interpolation():
    rows = ROWS.assign(days=np.random.default_rng(0).uniform(0, 900, 700))
    section = Study.sections(run(rows, curves(range(1, 800))))["0"]
    _, times, shown = section.figures[0].beneath
    assert len(times) == 6 and 'waive = ["grid"]' in section.notes[-1]
    assert shown == {
        sex: [str((part.days > time).sum()) for time in times] for sex, part in rows.groupby("sex")
    }
