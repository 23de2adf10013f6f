"""Whatever one row holds, it moves each sum by at most the bound, and changes nothing else that leaves."""

import logging
import math

import msgspec
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from member_view import private_plan, watch

from direct import run_directly
from prftps.errors import DataError
from prftps.site.inputs import Site
from prftps.site.policy import Policy
from prftps_studies.private import gaussian_mechanism, noise
from prftps_studies.private.gaussian_mechanism import GRID, GaussianMechanism, Unstored
from prftps_studies.tables.reader import read_table
from prftps_studies.tables.row_by_row import read_row_by_row
from prftps_studies.tables.rules import Column, ColumnRules, Data, Rules

ANALYSES = [
    {"kind": "describe", "columns": ["x", "ratio", "band"], "by": "arm"},
    {"kind": "kaplan-meier", "formula": "Surv(days, died) ~ arm", "times": [100, 200], "where": ["1/x > 0"]},
    {"formula": "y ~ log(x) * arm + ratio"},
    {"formula": "died ~ sqrt(x)", "family": "binomial"},
]
TASK = {
    "where": ["is.na(y) | log(y + 50) > 0"],
    "derived": {"ratio": "y / x", "days": "days('2020-01-01', left)", "band": "cut(x, c(1, 2, 9))"},
    "levels": {"arm": ["a", "b"]},
    "ranges": {"x": [0.5, 9], "y": [-10, 10], "ratio": [-5, 5]},
}
PLANS = {each: private_plan(ANALYSES, 10.0, missing=each, **TASK) for each in ("cohort", "by-analysis")}
COLUMNS = PLANS["cohort"].protection.study.columns_to_read()
HEADER = "id;arm;x;y;died;left;remark"
USUAL = dict(zip(HEADER.split(";"), ["p0", "a", "2.5", "1.5", "1", "2020-03-04", "-"], strict=True))


def people(rows=40):
    random = np.random.default_rng(0)
    return [
        f"p{at};{'ab'[at % 2]};{random.uniform(1, 8):.2f};{random.normal(3):.2f};{random.integers(2)};"
        f"2020-{random.integers(1, 13):02}-{random.integers(1, 29):02};-"
        for at in range(1, rows + 1)
    ]


def row(**cells):
    return ";".join((USUAL | cells).values())


def summary(statistic, label=""):
    x, y, died = statistic([[float(cell) for cell in each.split(";")[2:5]] for each in people()], axis=0)
    return row(id=label, x=f"{x:.6f}", y=f"{y:.6f}", died=f"{died:g}")


ODD_ROWS = {
    "an undeclared level": row(arm="c"),
    "text in a number": row(x="<0.5"),
    "the other decimal mark": row(x="2,5"),
    "perhaps thousands": row(x="1,234"),
    "an ambiguous date": row(left="03/04/2020"),
    "a date with its day first": row(left="23/04/2020"),
    "no such date": row(left="2020-02-31"),
    "a negative time": row(left="0001-01-01"),
    "an infinity": row(x="inf", y="-1e999"),
    "the largest numbers": row(x="1e308", y="1e308", died="1e308"),
    "the smallest number": row(x="5e-324"),
    "a division by zero": row(x="0", y="0"),
    "a term with no value": row(x="-1"),
    "a criterion with no value": row(y="-60"),
    "a third outcome": row(died="2"),
    "the sum of the others": summary(np.sum),
    "the mean of the others": summary(np.mean),
    "a total that says so": summary(np.sum, "Total"),
    "a note": "exported on Monday",
    "nothing but a name": "p0;;;;;;",
    "too few cells": "p0;a;2",
    "too many cells": row(remark="one; two"),
    "the header again": HEADER,
}


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.ERROR, "prftps")


@pytest.fixture
def write(tmp_path):
    def write(lines, header=HEADER):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        path.write_text("\n".join([header, *lines, ""]))
        return path

    return write


def assert_are_neighbours(plan, one, other, apart=1):
    loaded = [Site(data).load(plan) for data in (one, one, other)]
    assert not any(each.fault or each.sketches for each in loaded)
    *programs, twin = (each.program for each in loaded)
    view = watch(programs, twin, np.random.default_rng(0))
    assert max(np.linalg.norm(each.true - each.other) for each in view.releases) <= apart * GRID
    assert len(set(map(msgspec.json.encode, view.results))) == 1
    return view


def read(path, rules=None):
    table = read_row_by_row(path, COLUMNS, rules or Rules())
    return np.column_stack(list(table.columns.values()))


@pytest.mark.soak
@pytest.mark.parametrize("odd", ODD_ROWS)
@pytest.mark.parametrize("missing", PLANS)
def test_an_odd_row_moves_each_sum_by_at_most_the_bound(write, odd, missing):
    assert_are_neighbours(PLANS[missing], write(people()), write([*people(), ODD_ROWS[odd]]))


def test_a_site_with_no_rows_asks_as_one_with_all_the_odd_ones(write):
    assert_are_neighbours(PLANS["by-analysis"], write([]), write(ODD_ROWS.values()), len(ODD_ROWS))


@pytest.mark.soak
def test_a_first_row_moves_each_sum_by_at_most_the_bound(write):
    assert assert_are_neighbours(PLANS["cohort"], write([]), write([row()])).distance > 0


@pytest.mark.soak
def test_a_table_in_memory_may_hold_anything(write):
    frame = pd.read_csv(write(people()), sep=";")
    odd = pd.DataFrame([{"id": None, "arm": 3, "x": "high", "y": math.inf, "died": [1], "left": 1e308}])
    assert_are_neighbours(PLANS["by-analysis"], frame, pd.concat([odd, frame]))


@pytest.mark.parametrize("odd", ODD_ROWS)
def test_an_odd_row_changes_the_reading_of_no_other(write, odd):
    lines = [*people(), "anna;;;;;;", "bert;NA;;;;;"]  # which would be notes, were they the last
    before = read(write(lines))
    for at in 0, 20, len(lines):
        after = read(write([*lines[:at], ODD_ROWS[odd], *lines[at:]]))
        np.testing.assert_array_equal(np.delete(after, at, 0) if len(after) > len(before) else after, before)


def test_a_row_changes_no_bit_of_what_the_others_give(write, monkeypatch):
    """BLAS rounds a row by its place, and a member that lies about its sums could magnify the difference."""
    plan, given, clip = private_plan(ANALYSES[2:3], 10.0, **TASK), {43: [], 44: []}, gaussian_mechanism._clip
    monkeypatch.setattr(
        gaussian_mechanism, "_clip", lambda own, lengths: given[len(own)].append(own) or clip(own, lengths)
    )
    *programs, twin = (Site(write(each)).prepare(plan) for each in ([], people(43), [row(), *people(43)]))
    watch(programs, twin, np.random.default_rng(0))
    assert given[43] and all(np.array_equal(a, b[1:]) for a, b in zip(*given.values(), strict=True))


def test_one_row_does_not_decide_whether_the_others_have_names(write):
    named = [f"{at};{line}" for at, line in enumerate(people())]
    assert len(read(write([*named, row()]))) - len(read(write(named))) == 1
    np.testing.assert_array_equal(read(write(named), Rules(Data(row_names=True))), read(write(people())))


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_job_cannot_ask_for_a_person_as_a_heading(tmp_path, suffix):
    """Were a row taken for the header, the run would go on only if Smith were there, and positive."""
    frame, path = pd.DataFrame({"name": ["Jones", "Smith"], "hiv": ["no", "yes"]}), tmp_path / f"a{suffix}"
    (frame.to_csv if suffix == ".csv" else frame.to_excel)(path, index=False)
    with pytest.raises(DataError, match="has no column 'Smith'"):
        read_row_by_row(path, [Column("Smith"), Column("yes")], Rules())


def test_a_title_is_passed_by_the_site_file(write):
    path = write([HEADER, *people()], "Our patients")
    with pytest.raises(DataError, match="first line"):
        read(path)
    stated = Rules(Data(header=HEADER.split(";"), skip_rows=2, delimiter=";"))
    np.testing.assert_array_equal(read(path, stated), read(write(people())))


def test_the_first_row_does_not_decide_where_a_total_is_labelled(write):
    def rows(lines):
        return read_row_by_row(write(lines, ";knee;x"), [Column("x")], Rules()).rows

    assert rows([";partial;1", "2;total;5", "3;total;2"]) == rows(["2;total;5", "3;total;2"]) + 1


def test_a_total_counts_as_a_person_and_the_site_is_told(write):
    table = read_row_by_row(write([*people(), summary(np.sum, "Total")]), COLUMNS, Rules())
    assert table.rows == len(people()) + 1 and "remove any totals" in table.warnings[0]


def test_the_site_is_told_what_was_lost_and_can_state_its_dates(write):
    path = write([*people(), row(left="03/04/2020"), row(x="<0.5"), "p0;a;2"])
    warnings = "\n".join(read_row_by_row(path, COLUMNS, Rules()).warnings)
    assert all(place in warnings for place in ("line 42, column 'left'", "line 43, column 'x'", "line 44"))
    stated = read_row_by_row(path, COLUMNS, Rules(columns={"Left": ColumnRules(date="%d/%m/%Y")}))
    assert stated.columns["left"][40] == np.datetime64("2020-04-03").astype(int)


def through_door(vectors, monkeypatch, share=1.0):
    monkeypatch.setattr(noise, "add_noise", lambda sums, scale: sums)
    cells, shape = np.zeros(len(vectors), int), (1, vectors.shape[1])
    program = GaussianMechanism(1, 1, Unstored()).sum(
        len(vectors), lambda at: (cells[at], vectors[at]), shape, share, b""
    )
    return [int(each) for each in next(program).compute()]


@given(arrays(float, st.tuples(st.integers(1, 5), st.integers(1, 12)), elements=st.floats()))
def test_the_door_bounds_any_vector(vectors):
    with pytest.MonkeyPatch.context() as monkeypatch:
        sums = through_door(vectors, monkeypatch), through_door(vectors[1:], monkeypatch)
    assert sum((one - other) ** 2 for one, other in zip(*sums, strict=True)) <= GRID**2


@pytest.mark.parametrize("shares", [[0.6, 0.5], [0], [math.nan], [0.6, -0.5]])
def test_the_door_draws_nothing_beyond_the_budget(shares):
    opened, cells = GaussianMechanism(1, 1, Unstored()), np.zeros(3, int)
    for share in shares[:-1]:
        run_directly([opened.count(cells, 1, share, b"")])
    with pytest.raises(AssertionError, match="more than its budget"):
        next(opened.count(cells, 1, shares[-1], b""))


def noise_seen(plan, path, choices):
    """The part of the budget that the first site could use, having taken its own noise away."""
    *programs, twin = (
        Site(path, policy=Policy(noise=each)).prepare(plan) for each in (*choices, choices[-1])
    )
    view = watch(programs, twin, np.random.default_rng(0))
    return sum((GRID * noise.scale_for(plan.protection.cost) / each.sd) ** 2 for each in view.releases), view


def test_the_shares_of_a_study_add_up_to_its_budget(write):
    assert 0.98 < noise_seen(PLANS["cohort"], write(people()), ["shared"] * 2)[0] <= 1


@pytest.mark.parametrize(
    ("choices", "left", "pooled"),
    [
        (["shared"] * 2, 1, 2),
        (["shared"] * 3, 1, 3 / 2),
        (["shared"] * 6, 1, 6 / 5),
        (["shared", "shared", "own"], 3 / 2, 2),
        (["own", "shared", "shared"], 1, 2),
        (["own"] * 3, 2, 3),
    ],
)
def test_a_whole_variance_is_left_without_any_one_member(write, choices, left, pooled):
    plan = private_plan([{"kind": "describe", "columns": ["arm"]}], 1.0, levels=TASK["levels"])
    used, view = noise_seen(plan, write(people()), choices)
    assert used == pytest.approx(1 / left)
    reported = view.results[0]["analyses"]["a0"]["overall"]["arm"]["noise"]["count"]
    assert reported == pytest.approx(view.releases[-1].sd / GRID * math.sqrt(pooled / left))


def test_a_jobs_names_reach_the_sites_log_as_text(monkeypatch):
    logged = []
    monkeypatch.setattr(logging.getLogger("prftps"), "warning", lambda _, words, extra: logged.append(words))
    plan = private_plan([{"kind": "describe", "columns": ["\u202ex"]}], 1.0, ranges={"\u202ex": [0, 1]})
    run_directly([Site(pd.DataFrame({"\u202ex": [0.5, 7.0]})).prepare(plan)])
    assert logged == ["a0: 1 values of \\u202ex were clamped to the job's range"]


def test_a_whole_number_beyond_any_float_is_one_bad_cell():
    frame = pd.DataFrame({"x": pd.Series([1, 10**400, 3], dtype=object)})
    np.testing.assert_array_equal(read_row_by_row(frame, [Column("x")], Rules()).columns["x"], [1, np.nan, 3])
    with pytest.raises(DataError, match="row 2, column 'x': not a plain number"):
        read_table(frame, [Column("x")])
