"""Rows such as Mean and SD are not people, whatever they are called."""

import string
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from prftps.errors import InputError
from prftps_studies.tables.reader import read_table
from prftps_studies.tables.rules import Column, Data, Rules
from support import long_run

STATISTICS = [
    *(np.sum, np.mean, np.median, np.min, np.max, np.std, len),
    lambda values: np.std(values, ddof=1),
    lambda values: np.var(values, ddof=1),
    lambda values: np.std(values, ddof=1) / len(values) ** 0.5,
    lambda values: np.quantile(values, 0.25),
]
SIZES = pytest.mark.parametrize("tables", [20, long_run(150)])


def word(rng):
    return "".join(rng.choice(list(string.ascii_lowercase + "äøжя合"), rng.integers(2, 10)))


def people(rng, ids):
    rows = int(rng.choice([12, 40, 150, 700]))
    kinds = [
        lambda: rng.normal(120, 15, rows).round(rng.integers(1, 4)),
        lambda: rng.lognormal(0, 1, rows).round(3),
        lambda: rng.integers(18, 90, rows),
        lambda: rng.integers(0, 2, rows),
        lambda: rng.poisson(3, rows),
    ]
    # Among names, a label does not stand out, so only measurements can give a summary away.
    chosen = [0, 1] * (ids == "names") + list(rng.integers(0, len(kinds), rng.integers(1, 4)))
    frame = pd.DataFrame({f"x{at}": kinds[kind]() for at, kind in enumerate(chosen)})
    frame = frame.mask(rng.random(frame.shape) < rng.choice([0, 0.05]))
    frame = frame.sort_values("x0", ignore_index=True) if rng.random() < 0.2 else frame
    label = {"numbers": str, "codes": "P{:03}".format, "names": lambda _: word(rng)}[ids]
    frame.insert(0, "id", [label(at + 1) for at in range(rows)])
    return frame


def read(frame, path, totals=None):
    frame.to_csv(path, index=False)
    return read_table(path, [Column(name) for name in frame.columns[1:]], Rules(Data(totals=totals)))


@pytest.mark.parametrize("ids", ["numbers", "codes", "names"])
@SIZES
def test_no_random_summary_is_fitted_in_silence(tmp_path, ids, tables):
    rng, outcomes, path = np.random.default_rng(1), Counter(), tmp_path / "site.csv"
    for _ in range(tables):
        frame, digits = people(rng, ids), rng.choice([2, 3, 12])
        summaries = [
            [word(rng), *(round(STATISTICS[at](frame[name].dropna()), digits) for name in frame.columns[1:])]
            for at in rng.choice(len(STATISTICS), rng.integers(1, 5), replace=False)
        ]
        parts = [frame, pd.DataFrame(summaries, columns=frame.columns)]
        whole = pd.concat(parts if rng.random() < 0.8 else parts[::-1])
        try:
            table = read(whole, path)
            outcome = "left out" if table.rows == len(frame) else "warned"
            assert any(
                ("left out" if outcome == "left out" else "was kept") in each for each in table.warnings
            )
            assert table.rows >= len(frame)
        except InputError as error:
            outcome = "refused"
            assert 'totals = "drop"' in str(error)
        outcomes[outcome] += 1
        if outcome != "left out":
            outcomes["mended"] += read(whole, path, "drop").rows == len(frame)
    assert outcomes["left out"] + outcomes["mended"] >= 0.98 * tables


@pytest.mark.parametrize("ids", ["numbers", "codes", "names"])
@SIZES
def test_no_true_last_row_is_dropped_and_few_are_doubted(tmp_path, ids, tables):
    rng, doubted = np.random.default_rng(2), 0
    for _ in range(tables):
        table = read(frame := people(rng, ids), tmp_path / "site.csv")
        assert table.rows == len(frame)
        doubted += bool(table.warnings)
    assert doubted <= 0.01 * tables


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "frame"])
@pytest.mark.parametrize("ids", ["codes", "names"])
def test_what_pandas_describes_is_left_out_in_any_format(tmp_path, kind, ids):
    frame, path = people(np.random.default_rng(5), ids), tmp_path / f"site.{kind}"
    whole = pd.concat([frame, frame.describe().reset_index(names="id")], ignore_index=True)
    if kind == "xlsx":
        with pd.ExcelWriter(path) as book:
            whole.to_excel(book, startrow=2, startcol=1, index=False)
            book.sheets["Sheet1"]["A1"] = "A title, to the left of the table"
    elif kind != "frame":
        getattr(whole, f"to_{kind}")(path, index=False)
    source, columns = whole if kind == "frame" else path, [Column("x0")]
    table = read_table(source, columns, Rules())
    np.testing.assert_array_equal(table.columns["x0"], frame.x0)
    assert "left out 8 rows" in table.warnings[0]
    assert read_table(source, columns, Rules(Data(totals="keep"))).rows == len(whole)


def test_max_is_also_a_name_and_rows_are_numbered_from_0():
    frame = pd.DataFrame({"id": ["Ann", "Bo", "Cy", "Di", "Max"], "x": [1.5, 9.25, 3, 4.5, 2.75]})
    for source, rows in ((frame, 5), (pd.DataFrame({"x": range(50_000)}), 50_000)):
        table = read_table(source, [Column("x")])
        assert (table.rows, table.warnings) == (rows, [])


def test_n_for_no_is_no_count():
    """As in the bacteria data of R's MASS, where each week is the least, the greatest or a quartile."""
    found = np.random.default_rng(0).choice(["y", "n"], 220, p=[0.7, 0.3])
    table = read_table(pd.DataFrame({"found": found, "week": [0, 2, 4, 6, 11] * 44}), [Column("week")])
    assert (table.rows, table.warnings) == (220, [])


@pytest.mark.parametrize(("last", "warnings"), [(["57a", "57b", "57c"], 1), (["control"] * 3, 0)])
def test_unusual_ids_with_ordinary_values_are_people(last, warnings):
    frame = pd.DataFrame({"id": [*map(str, range(1, 58)), *last], "died": [0, 1] * 30})
    table = read_table(frame, [Column("died")])
    assert (table.rows, len(table.warnings)) == (60, warnings)


@pytest.mark.soak
@pytest.mark.parametrize("name", ["rossi", "lung", "gbsg2", "dd", "leukemia", "waltons", "larynx"])
def test_public_tables_lose_no_row(name):
    from lifelines import datasets

    frame = getattr(datasets, f"load_{name}")()
    numeric = list(frame.select_dtypes("number"))
    for names in (numeric, numeric[:1], numeric[-1:]):
        assert read_table(frame, list(map(Column, names))).rows == len(frame)


def test_the_visits_of_the_first_and_least_patient_are_no_summaries():
    base = np.repeat(np.arange(6, 26), 4)
    frame = pd.DataFrame({"patient": base - 5, "visit": [1, 2, 3, 4] * 20, "log": np.log(base / 4)})
    table = read_table(frame, [Column(name) for name in frame])
    assert (table.rows, table.warnings) == (80, [])


@pytest.mark.parametrize("digits", [6, 15])
@pytest.mark.parametrize("days", [[273, 196, 37, 118], [130, 76, 45, 224, 175], [13, 26, 1, 19, 25]])
def test_days_given_in_years_may_equal_a_range(days, digits):
    frame = pd.DataFrame({"years": np.divide(days, 3.6525).round(digits), "event": 0})
    assert read_table(frame, [Column("years"), Column("event")]).rows == len(days)


@pytest.mark.parametrize("statistic", [np.sum, np.mean, np.std])
def test_a_summary_of_days_given_in_years_is_still_refused(statistic):
    years = np.random.default_rng(0).integers(1, 3000, 23) / 365.25
    with pytest.raises(InputError, match="looks like a summary"):
        read_table(pd.DataFrame({"years": [*years, statistic(years)]}), [Column("years")])


def test_an_id_that_happens_to_be_a_level_marks_no_summary(tmp_path):
    rows = pd.DataFrame(
        {"id": np.arange(2, 62), "grade": [1, 2] * 30, "age": np.random.default_rng(0).integers(20, 80, 60)}
    )
    rows.to_csv(tmp_path / "a.csv", index=False)
    assert read_table(tmp_path / "a.csv", [Column("grade", ("1", "2")), Column("age")]).warnings == []
