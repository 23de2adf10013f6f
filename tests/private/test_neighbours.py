"""One hostile row, written by a format's usual writer, changes no bit of the others and stops nothing."""

import gzip
import random
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt

from prftps_studies.tables.row_by_row import read_row_by_row
from prftps_studies.tables.rules import Column, ColumnRules, Data, Rules
from support import long_run

pytestmark = pytest.mark.filterwarnings("ignore")
NAMES = ["note", "x", "code", "arm", "seen", "flag"]
# A member chooses the levels, and so may try to tell spellings, or codes and labels, apart.
JOBS = [
    [Column("x"), Column("code"), Column("arm", ("b", "c")), Column("seen", is_date=True), Column("flag")],
    [
        Column("x", ("1.887", "2.5", "2.50")),
        Column("code", ("1", "1.0", "2", "3.0")),
        Column("arm", ("b", "c", "a", "0", "1")),
        Column("seen", ("2020-01-01", "2020-01-01 00:00:00", "2020-01-02")),
        Column("flag", ("True", "1.0", "false", "nan")),
    ],
]
RULES = [
    Rules(),
    Rules(Data(decimal=",", missing=[2, "2020-01-03"]), {"code": ColumnRules(recode={"1": 3})}),
    Rules(Data(thousands=","), {"seen": ColumnRules(date="%d/%m/%Y")}),
    Rules(Data(thousands=".")),
]
HOSTILE = [
    *(None, "", " ", "a", "Total", "average", "<5", "1,887", "2,5", "13/01/2020", "01/13/2020", "NA", "x"),
    *('"', '"50', 'a"b', "Seen.\n1,2,3,b,2020-01-01,1\n1;2;3;b;2020-01-01;1", "\r", "a\rb", ",,,,,,", ";\t|"),
    *("\0\x01", "\ufeff", "Łódź", "ÿþ", "PAR1\x01", "$FL2", "SPSS PORT FILE", "=1/0", "#N/A", "9" * 200),
    *(0, -1, 0.5, -0.0, 2**31, 2**53 + 1, 10**30, 1e308, 5e-324, float("inf"), float("nan"), True),
    *(date(1, 1, 1), date(9999, 12, 31), datetime(2020, 1, 1, 12, 30, 1, 5), time(1, 2), timedelta(3)),
    *(Decimal("1.5"), b"\xff", [1, 2]),
]


def people(draw, count):
    return [
        [
            draw.choice(["p", "average", "two\nlines", 'a "b"']),
            draw.choice([1.887, 2.5, None, draw.uniform(-9, 9)]),
            draw.choice([1, 2, 3]),
            draw.choice("bc"),
            datetime(2020, 1, draw.randint(1, 4)),
            draw.random() < 0.5,
        ]
        for _ in range(count)
    ]


def frame(rows):
    return pd.DataFrame(rows, columns=NAMES)


def typed(rows):
    """As for a format with one type for each column: one of mixed values becomes text."""
    table = frame(rows)
    for name in NAMES:
        if table[name].dtype == object:
            table[name] = [None if pd.isna(cell) is True else str(cell) for cell in table[name]]
    return table


def labelled(rows):
    return typed(rows).astype({"arm": "category"})


def polars(rows):
    """Numbers and truths find their common type by polars' own rules."""
    table = typed(rows)
    own = {
        name: [row[at] for row in rows]
        for at, name in enumerate(NAMES)
        if all(isinstance(row[at], int | float | None) for row in rows)
    }
    return pl.from_pandas(table).with_columns(pl.Series(name, own[name], strict=False) for name in own)


def xls(rows, path):
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("a"), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for line, row in enumerate([NAMES, *rows]):
        for at, cell in enumerate(row):
            sheet.write(line, at, cell, *[dated] * isinstance(cell, date))
    book.save(path)


WRITERS = {
    "csv": lambda rows, path: frame(rows).to_csv(path, index=False),
    "indexed.csv": lambda rows, path: frame(rows).to_csv(path, lineterminator="\r\n", encoding="utf-8-sig"),
    "csv.gz": lambda rows, path: frame(rows).to_csv(path, index=False),
    "semicolons.csv": lambda rows, path: frame(rows).to_csv(path, index=False, sep=";", quoting=1),
    "tsv": lambda rows, path: frame(rows).to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "headless.csv": lambda rows, path: frame(rows).to_csv(path, index=False, header=False),
    "polars.csv": lambda rows, path: polars(rows).write_csv(path),
    "xlsx": lambda rows, path: frame(rows).to_excel(path, index=False),
    "xls": xls,
    "parquet": lambda rows, path: labelled(rows).to_parquet(path),
    "feather": lambda rows, path: labelled(rows).to_feather(path),
    "dta": lambda rows, path: labelled(rows).to_stata(path, write_index=False, version=118),
    "sav": lambda rows, path: pyreadstat.write_sav(typed(rows), path),
    "xpt": lambda rows, path: pyreadstat.write_xport(typed(rows), path),
    "pandas": lambda rows, _: frame(rows),
    "polars": lambda rows, _: polars(rows),
    "arrow": lambda rows, _: pa.table(labelled(rows)),
}


def written(kind, rows, folder):
    path = folder / f"rows.{kind}"
    found = WRITERS[kind](rows, path)
    return path if kind not in ("pandas", "polars", "arrow") else found


def bits(source, kind, job, rules):
    if kind == "headless.csv":
        rules = Rules(Data(header=NAMES, delimiter=","), rules.columns)
    return np.column_stack(list(read_row_by_row(source, job, rules).columns.values())).view(np.int64)


def assert_neighbours(kind, seed, count, tries, folder):
    draw = random.Random(f"{kind} {seed}")
    rows, rules, done = people(draw, count), RULES[seed % len(RULES)], 0
    source = written(kind, rows, folder)
    before = [bits(source, kind, job, rules) for job in JOBS]
    assert len(before[0]) == count and not np.isnan(before[0].view(float)[:, 2]).any()
    for _ in range(20 * tries):
        odd = [draw.choice(HOSTILE) if draw.random() < 0.5 else cell for cell in people(draw, 1)[0]]
        at = draw.choice([0, count, draw.randrange(count)])
        try:
            source = written(kind, [*rows[:at], odd, *rows[at:]], folder)
        except Exception:  # the writer refuses this row, so no such neighbour exists
            continue
        done += 1
        for job, expected in zip(JOBS, before, strict=True):
            after = bits(source, kind, job, rules)
            others = np.delete(after, at, 0) if len(after) > count else after
            np.testing.assert_array_equal(others, expected, f"with {odd!r} at {at}")
        if done == tries:
            return
    pytest.fail("the writer took too few of the rows")


@pytest.mark.parametrize("seed", [0, *map(long_run, range(1, 8))])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_hostile_row_changes_no_other(kind, seed, tmp_path):
    assert_neighbours(kind, seed, 12, 10, tmp_path)


@pytest.mark.soak
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_nor_in_a_large_file(kind, tmp_path):
    """This reader has one path at any size. The other changes its own at 2 MiB and at 65,536 rows."""
    assert_neighbours(kind, 0, 70_000, 1, tmp_path)


def values(source, column=None, rules=None):
    table = read_row_by_row(source, [column or Column("x")], rules or Rules())
    return [None if value != value else value for value in table.columns["x"].tolist()], table.warnings


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('x\n"50\n1\n2\n', [1, 2]),
        ('a,x\n"b,50\n"c",1\n"d",2\n', [1, 2]),
        ('a,x\n"b\nc,9",1\r\n"d",2', [1, 2]),
        ('a,x\nb,"1,887"\nc,940\nd,1.887\n', [None, 940, 1.887]),
        ("a;x\nb;1,887\nc;1.887\nd;2.5\n", [1.887, None, 2.5]),
        ("a\tx\nb\t1,887\nc\t1.887\nd\t2,5\n", [None, None, 2.5]),
        ('"a" "x"\r"b c"  1\r"d" 2\r', [1, 2]),
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_text_is_cut_and_read_without_guessing(text, expected, pack, tmp_path):
    (path := tmp_path / "a").write_bytes(pack(text.encode()))
    found, warnings = values(path)
    assert found == expected and (None in found) == ("set decimal and thousands" in "".join(warnings))


def test_a_remark_in_the_margin_moves_no_column(tmp_path):
    book = openpyxl.Workbook()
    for row in [None, "Title"], [None, "id", "x"], [None, 1, 20], ["check", 2, 50]:
        book.active.append(row)
    book.save(path := tmp_path / "a.xlsx")
    assert values(path, rules=Rules(Data(header=["id", "x"], skip_rows=2))) == ([20, 50], [])


@pytest.mark.parametrize(("number", "shown_as"), [(1e15, "[h]:mm:ss"), (-1e300, "yyyy-mm-dd")])
def test_a_cell_that_the_library_cannot_convert_spoils_only_its_row(number, shown_as, tmp_path):
    book = openpyxl.Workbook()
    for row in [], [None, "x"], [None, 1], [None, number], [None, 3]:
        book.active.append(row)
    book.active["B4"].number_format = shown_as
    book.save(path := tmp_path / "a.xlsx")
    assert values(path)[0] == [1, None, 3]


def test_a_merged_cell_belongs_to_each_of_its_rows(tmp_path):
    table = pd.DataFrame({"x": [7, 7, 8], "visit": [1, 2, 1], "y": 0}).set_index(["x", "visit"])
    table.to_excel(path := tmp_path / "a.xlsx")
    assert values(path) == ([7, 7, 8], [])


def test_a_date_in_doubt_is_missing_and_the_warning_settles_it():
    table, column = pd.DataFrame({"x": ["02/01/1970", "21/01/1970"]}), Column("x", is_date=True)
    found, (warning,) = values(table, column)
    assert found == [None, None] and 'date = "%d/%m/%Y"' in warning and warning.endswith(": 2")
    assert values(table, column, Rules(columns={"x": ColumnRules(date="%d/%m/%Y")})) == ([1, 20], [])


def test_only_the_site_file_chooses_codes_over_labels(tmp_path):
    labels = {"x": {1: "no", 2: "yes"}}
    pyreadstat.write_sav(pd.DataFrame({"x": [1, 2]}), path := tmp_path / "a", variable_value_labels=labels)
    found, warnings = values(path, Column("x", ("1", "2", "yes")))
    assert found == [None, 2] and "labels = true, or false" in warnings[0]
    assert values(path, rules=Rules(columns={"x": ColumnRules(labels=False)})) == ([1, 2], [])


def test_a_whole_number_reads_alike_with_a_point_under_a_decimal_comma(tmp_path):
    (path := tmp_path / "a").write_text("a;x\nb;1\nc;1.0\nd;1.5\ne;1.000\n")
    assert values(path, rules=Rules(Data(decimal=",")))[0] == [1, 1, None, None]


def test_polars_may_hold_what_arrow_cannot():
    assert values(pl.DataFrame({"x": pl.Series([1, 10**30], dtype=pl.Int128)})) == ([1, 1e30], [])


def test_a_widened_column_keeps_its_values():
    singles = pd.DataFrame({"x": np.array([0.1, 1 / 3], np.float32)})
    assert values(singles) == values(singles.astype(float)) == ([0.1, float(np.float32(1 / 3))], [])
