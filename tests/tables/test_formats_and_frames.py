"""One table in every format, and as every kind of frame."""

import asyncio
import datetime
import gzip
import json
import subprocess
import sys
import zipfile
from decimal import Decimal

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import statsmodels.formula.api as smf

import prftps
from prftps.api.whole_job import site_of
from prftps.errors import InputError
from prftps_lab.testbed import coordinate
from prftps_studies.tables import request
from prftps_studies.tables.reader import read_table
from prftps_studies.tables.rules import Column, ColumnRules, Data, Rules
from support import make_plan, names, ring, run_sites, shared

TASK = {
    "kind": "regression",
    "target": "y",
    "features": ["x", "arm", "smoker"],
    "levels": {"arm": ["a", "b", "ç"]},
}


def trial(seed=0, rows=60):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": [f"p{at}" for at in range(rows)], "y": rng.normal(size=rows).round(9)})
    frame = frame.assign(
        x=rng.integers(0, 90, rows), arm=rng.choice(list("abç"), rows), smoker=rng.random(rows) < 0.4
    )
    return frame.assign(y=frame.y.mask(frame.index % 11 == 3), arm=frame.arm.mask(frame.index == 5))


def coded(frame):
    return frame.assign(arm=frame.arm.map({"a": 3, "b": 1, "ç": 2}).fillna(9), smoker=1.0 * frame.smoker)


LABELS = {"variable_value_labels": {"arm": {3: "a", 1: "b", 2: "ç", 9: "not asked"}}}
FILES = {
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1, index=False),
    "parquet": lambda frame, path: frame.astype({"arm": "category"}).to_parquet(path, row_group_size=7),
    "feather": lambda frame, path: frame.to_feather(path),
    "sav": lambda frame, path: pyreadstat.write_sav(
        coded(frame), path, missing_ranges={"arm": [9]}, **LABELS
    ),
    "zsav": lambda frame, path: pyreadstat.write_sav(frame.fillna({"arm": ""}), path, compress=True),
    "dta": lambda frame, path: frame.astype({"arm": "category"}).to_stata(
        path, version=118, write_index=False
    ),
    "old.dta": lambda frame, path: frame.astype({"arm": "category"}).to_stata(path, version=114),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame.fillna({"arm": ""}), path),
}
FRAMES = {
    "pandas": lambda frame: frame,
    "pandas, untidy": lambda frame: frame.assign(
        x=frame.x.astype(object).mask(frame.x > 40, frame.x.astype(str)), junk=[1, "a"] * 30
    ).set_index("y"),
    "pandas, nullable": lambda frame: frame.convert_dtypes(),
    "polars": pl.from_pandas,
    "polars, categorical": lambda frame: pl.from_pandas(frame).with_columns(
        pl.col("arm").cast(pl.Categorical)
    ),
    "arrow, sliced": lambda frame: pa.Table.from_pandas(
        pd.concat([frame[:3], frame]), preserve_index=False
    ).slice(3),
    "duckdb": lambda frame: (
        duckdb.connect().from_df(frame).select("id, y::decimal(18, 9) as y, x, arm, smoker")
    ),
}


def result_with(first):
    return run_sites(make_plan(TASK), [site_of(data, None) for data in (first, trial(1), trial(2))])[0]


@pytest.mark.parametrize("kind", [*FILES, *FRAMES])
def test_every_format_and_frame_gives_the_csv_files_result(tmp_path, kind):
    trial().to_csv(tmp_path / "plain.csv", index=False)
    if kind in FILES:
        FILES[kind](trial(), tmp_path / f"site.{kind}")
        (tmp_path / f"site.{kind}").rename(tmp_path / "unnamed")
    found = result_with(tmp_path / "unnamed" if kind in FILES else FRAMES[kind](trial()))
    assert found == result_with(tmp_path / "plain.csv") and found["rows_dropped_here"] == 7


@pytest.mark.parametrize("kind", FILES)
def test_a_file_cut_short_or_a_bad_cell_gets_one_message(tmp_path, kind):
    path = tmp_path / f"site.{kind}"
    FILES[kind](trial(), path)
    with pytest.raises(InputError, match=r"site.*(line|row) \d+, column 'id': not a plain number") as caught:
        read_table(path, [Column("id")])
    assert "p0" not in str(caught.value)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="damaged"):
        read_table(path, [Column("y")])


def test_labels_or_codes_as_the_job_has_them(tmp_path):
    path = tmp_path / "site.sav"
    labels = {"g": {1: "False", 2: "True", 9: "Refused"}}
    pyreadstat.write_sav(pd.DataFrame({"g": [2, 1, 9]}), path, variable_value_labels=labels)
    for levels, missing, expected in (
        ((), 9, [2, 1]),
        (("1", "2"), "refused", [1, 0]),
        (("True", "False"), 9, [0, 1]),
    ):
        table = read_table(path, [Column("g", levels)], Rules(columns={"g": ColumnRules(missing=[missing])}))
        np.testing.assert_array_equal(table.columns["g"], [*expected, np.nan])


def test_typed_cells():
    table = pa.table({"a": pa.array([0.1, 0.2], pa.float32()), "b": [Decimal("0.1"), None], "c": pa.nulls(2)})
    found = read_table(table, [Column("a", ("0.2", "0.1")), Column("b"), Column("c")])
    np.testing.assert_array_equal(list(found.columns.values()), [[1, 0], [0.1, np.nan], [np.nan] * 2])
    for cells, message in (([datetime.date(2020, 1, 1)], "a date"), ([np.inf], "row 1"), ([[1]], "lists")):
        with pytest.raises(InputError, match=message):
            read_table(pa.table({"a": cells}), [Column("a")])


def test_a_workbooks_sheets_merged_cells_and_totals(tmp_path):
    book = openpyxl.Workbook()
    for sheet, rows in (
        (book.active, [["Read me"]]),
        (book.create_sheet("2023"), [["x"], [1]]),
        (book.create_sheet("2024"), []),
    ):
        for row in rows:
            sheet.append(row)
    for at, row in enumerate(
        [["id", "ward", "x"], [1, "a", 4], [2, None, "#N/A"], [3, "b", "6"], ["Total", None, 10]], 3
    ):
        for column, cell in enumerate(row, 2):
            sheet.cell(at, column, cell)
    sheet.merge_cells("C4:C5")
    book.save(path := tmp_path / "site.xlsx")
    table = read_table(path, [Column("ward", ("a", "b")), Column("x")])
    np.testing.assert_array_equal(list(table.columns.values()), [[0, 0, 1], [4, np.nan, 6]])
    assert "sheet '2024', row 7: left out 1 row of totals" in table.warnings[0]
    with pytest.raises(InputError, match="all fit the job: set sheet"):
        read_table(path, [Column("x")])
    assert read_table(path, [Column("x")], Rules(Data(sheet="2023"))).rows == 1


@pytest.mark.parametrize(
    ("file", "sheet", "column", "rows", "mean"),
    [
        ("iris.sav", None, Column("Species", ("virginica", "setosa", "versicolor")), 150, 1),
        ("iris.dta", None, Column("sepallength"), 150, 5.843333),
        ("iris.sas7bdat", None, Column("Species", ("setosa", "versic", "virgin")), 150, 1),
        ("datasets.xlsx", None, Column("mpg"), 32, 20.090625),
        ("datasets.xlsx", None, Column("mag"), 1000, 4.6204),
        ("deaths.xlsx", "arts", Column("Age"), 10, 72.9),
        ("deaths.xlsx", "other", Column("Has kids"), 10, 0.8),
    ],
)
def test_the_samples_of_haven_and_readxl(file, sheet, column, rows, mean):
    table = read_table(shared(f"formats/{file}"), [column], Rules(Data(sheet=sheet)))
    assert table.rows == rows and table.columns[column.name].mean() == pytest.approx(mean)


PEAK = """
import resource, sys, pathlib
from prftps_studies.tables.reader import read_table, Column
try:
    read_table(pathlib.Path(sys.argv[1]), [Column("x")])
except ValueError as error:
    print(error, file=sys.stderr)
print(next(line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line))
"""


@pytest.mark.parametrize("kind", ["gzip", "workbook", "far cell"])
def test_a_bomb_is_refused_in_bounded_memory(tmp_path, kind):
    path, book = tmp_path / "bomb", openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576" if kind == "far cell" else "A2"] = "x", 1
    book.save(path)
    if kind == "gzip":
        path.write_bytes(gzip.compress(b"x\n") + gzip.compress(b"1\n" * 2**20) * 200)
    elif kind == "workbook":
        with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("xl/sharedStrings2.xml", bytes(80 << 20))
    done = subprocess.run([sys.executable, "-c", PEAK, path], capture_output=True, text=True, timeout=60)
    assert "the limit of" in done.stderr and int(done.stdout) < 200_000


def test_too_many_rows_are_refused_from_the_metadata(tmp_path, monkeypatch):
    monkeypatch.setattr(request, "MAX_VALUES", 59)
    for kind in ("parquet", "sav"):
        FILES[kind](trial(), tmp_path / kind)
        with pytest.raises(InputError, match="limit of 59 values"):
            read_table(tmp_path / kind, [Column("y")])


async def test_take_part_with_a_path_frames_and_a_policy(tmp_path):
    trial(0).to_parquet(tmp_path / "a.parquet")
    (tmp_path / "site.toml").write_text("[policy]\napproval = 'automatic'\n[columns.y]\nfrom = 'outcome'")
    tables = {"task": TASK, "disclosure": {}}
    settings = [
        {"data": str(tmp_path / "a.parquet")},
        {
            "data": FRAMES["duckdb"](trial(1)),
            "policy": {},
            "accept": make_plan(name="testbed", **tables).digest,
        },
        {"data": pl.from_pandas(trial(2)).rename({"y": "outcome"}), "site": tmp_path / "site.toml"},
    ]
    with coordinate(ring(3), tmp_path, tables) as coordinator:

        def take_part(name, **given):
            return prftps.take_part(coordinator.invites[name].to_text(), state=tmp_path / name, **given)

        with pytest.raises(InputError, match="policy refuses"):
            await take_part("agent-1", data=trial(), policy={"min_rows": 5})
        found = await asyncio.gather(
            *(take_part(name, **given) for name, given in zip(names(3), settings, strict=True))
        )
        assert await take_part("agent-2", **settings[2]) == found[2]
        with pytest.raises(InputError, match="changed since the run"):
            await take_part("agent-2", **settings[2] | {"data": settings[2]["data"][1:]})
        with pytest.raises(InputError, match="Arrow stream"):
            await take_part("agent-2", data=[1, 2])
    pooled = smf.ols("y ~ arm + smoker + x", pd.concat(map(trial, range(3)))).fit()
    np.testing.assert_allclose(sorted(found[0]["coefficients"].values()), sorted(pooled.params), rtol=1e-8)
    assert found[1] == json.loads((tmp_path / "agent-1" / "result.json").read_text())
