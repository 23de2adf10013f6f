"""Values that a format stores as something else than was typed: labels, long IDs and single precision."""

import subprocess
import sys
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

from prftps.errors import InputError
from prftps_studies.tables.reader import read_table
from prftps_studies.tables.row_by_row import read_row_by_row
from prftps_studies.tables.rules import Column, ColumnRules, Data, Rules
from prftps_studies.tables.single_precision import as_typed

ID = Column("x", is_identifier=True)
PLAIN = Column("x")


def read(source, column=PLAIN, encoding=None, **rules):
    table = read_table(source, [column], Rules(Data(encoding=encoding), {"x": ColumnRules(**rules)}))
    return table.columns["x"].tolist(), " ".join(table.warnings)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "site"


def test_any_six_digits_come_back_from_single_precision():
    rng = np.random.default_rng(0)
    digits, powers = rng.integers(-999_999, 10**6, 50_000), rng.integers(-15, 2, 50_000)
    typed = np.array([float(f"{each}e{power}") for each, power in zip(digits, powers, strict=True)])
    np.testing.assert_array_equal(as_typed(typed.astype(np.float32)), typed)
    others = np.float32([*rng.normal(size=1000), 0, np.nan, np.inf, 3e38, 1e-44])
    np.testing.assert_array_equal(as_typed(others).astype(np.float32), others)


@pytest.mark.parametrize("kind", ["to_parquet", "to_stata", "frame"])
def test_single_precision_meets_a_code_a_range_and_a_time(path, kind):
    frame = pd.DataFrame({"x": np.float32([0.1, 99.9, 40.2, np.nan])})
    if kind != "frame":
        getattr(frame, kind)(path)
    found, _ = read(frame if kind == "frame" else path, missing=[99.9], range=(0.1, 40.2))
    np.testing.assert_array_equal(found, [0.1, np.nan, 40.2, np.nan])


def test_long_ids_stay_apart_or_are_refused(path):
    ids = [10**17 + 1, 10**17 + 2, None, 10**17 + 1]
    for source in (
        pa.table({"x": ids}),
        pa.table({"x": [each and Decimal(each) for each in ids]}),
        pd.DataFrame({"x": pd.array(ids, "Int64")}),
    ):
        np.testing.assert_array_equal(read(source, ID)[0], [0, 1, np.nan, 0])
    path.write_text("x\n1.23457E+17\n")
    for source in (path, pa.table({"x": [1e17]}), pa.table({"x": np.float32([20_000_001])})):
        with pytest.raises(InputError, match="groups may have merged"):
            read(source, ID)


def test_an_id_written_as_a_float_is_the_same_and_a_padded_one_is_doubted(path):
    path.write_text("x,y\n1,a\n1.0,a\n1.1,a\n1.10,a\n")
    assert read(path, ID) == ([0, 0, 1, 2], "")
    path.write_text("x\n007\n7\n")
    found, warning = read(path, ID)
    assert found == [0, 1] and "leading zeros" in warning


def test_labels_that_are_other_numbers(path):
    labels = {"x": {1: "0", 2: "1", 3: "2"}}
    pyreadstat.write_dta(pd.DataFrame({"x": [1, 3, 2]}), path, variable_value_labels=labels)
    grade = Column("x", ("0", "1", "2", "3"))
    with pytest.raises(InputError, match=r"could mean either.*labels = true"):
        read(path, grade)
    assert read(path, Column("x", ("0", "1", "2"))) == ([0, 2, 1], "")
    assert "other numbers than its codes" in read(path)[1]
    for column in (grade, PLAIN):
        assert read(path, column, labels=True) == ([0, 2, 1], "")
        assert read(path, column, labels=False) == ([1, 3, 2], "")


def test_labelled_codes_for_no_answer_are_warned_of(path):
    labels = {"x": {-1: "weiß nicht", 8: "Refused", 1: "Never"}}
    pyreadstat.write_sav(pd.DataFrame({"x": [1, -1, 4, 8, 3]}), path, variable_value_labels=labels)
    assert "missing = [-1, 8]" in read(path)[1]
    assert read(path, missing=[-1, 8])[1] == ""
    pyreadstat.write_sav(
        pd.DataFrame({"x": [-2, -1, 2]}), path, variable_value_labels={"x": {-2: "Disagree"}}
    )
    assert read(path) == ([-2, -1, 2], "")


@pytest.mark.parametrize("kind", ["dta", "parquet"])
def test_a_date_beyond_the_calendar_is_one_bad_cell(path, kind):
    if kind == "dta":
        frame = pd.DataFrame({"end": [3654, 1e7], "x": [1, 2]})
        pyreadstat.write_dta(frame, path, variable_format={"end": "%td"})
    else:
        parquet.write_table(pa.table({"end": pa.array([1, 2**31 - 1], pa.date32()), "x": [1, 2]}), path)
    assert read(path) == ([1, 2], "")
    for column, first, fault in (
        (Column("end"), np.nan, "row 1.*needs a number"),
        (Column("end", is_date=True), 1, "row 2.*years 1 to 9999"),
        (Column("end", ("1970-01-01", "1970-01-02")), 1, "row 2.*levels"),
    ):
        with pytest.raises(InputError, match=fault):
            read_table(path, [column])
        np.testing.assert_array_equal(
            read_row_by_row(path, [column], Rules()).columns["end"], [first, np.nan]
        )


@pytest.mark.parametrize("kind", ["sav", "dta", "xport", "parquet"])
def test_a_stray_byte_changes_the_reading_of_no_other_cell(path, kind):
    frame = pd.DataFrame({"x": ["Łódź", "Koeln", "Other"]})
    if kind == "parquet":
        frame.to_parquet(path, compression=None)
    else:
        getattr(pyreadstat, f"write_{kind}")(frame, path)
    path.write_bytes(path.read_bytes().replace(b"Koeln", b"K\xf6ln ").replace(b"Other", b"O\x81her"))
    found = read_row_by_row(path, [Column("x", ("Köln", "Łódź"))], Rules()).columns["x"]
    np.testing.assert_array_equal(found, [1, 0, np.nan])


def test_names_and_labels_are_in_the_encoding_that_the_file_or_the_site_states(path):
    frame, column = pd.DataFrame({"ab": [2, 1]}), Column("ил", ("да", "нет"))
    pyreadstat.write_sav(frame, path, variable_value_labels={"ab": {1: "yy", 2: "nnn"}})
    content = path.read_bytes()
    for old, new in {b"=ab": "=ил", b"yy": "да", b"nnn": "нет"}.items():
        content = content.replace(old, new.encode("cp866"))
    for stated, encoding in ((b"CP866", None), (b"UTF-8", "cp866")):
        path.write_bytes(
            content.replace(b"UTF-8", stated).replace(b"\xe9\xfd\0\0", (866).to_bytes(4, "little"))
        )
        assert read_table(path, [column], Rules(Data(encoding=encoding))).columns["ил"].tolist() == [1, 0]


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_that_is_cut_doubled_or_in_latin_1(path, version):
    frame = pd.DataFrame({"name": "Muller", "x": np.arange(40.0) % 7, "y": 1.5})
    pyreadstat.write_xport(frame, path, column_labels=["Muller", "", ""], file_format_version=version)
    whole = path.read_bytes()
    path.write_bytes(whole.replace(b"Muller", "Müller".encode("latin-1")))
    for encoding in (None, "latin-1", "latin_1", "windows-1252"):
        assert read(path, encoding=encoding) == (frame.x.tolist(), "")
    for content, message in (
        (whole[:-100], "cut short"),
        (whole[:-160], "cut short"),
        (whole + whole[240:], "several data sets"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            read(path)


def test_the_bands_of_pandas_cut(path):
    frame, band = (
        pd.DataFrame({"x": pd.cut([70, 20, 120], [0, 50, 99])}),
        Column("x", ("(0, 50]", "(50, 99]")),
    )
    np.testing.assert_array_equal(read(frame, band)[0], [1, 0, np.nan])
    frame.to_feather(path)
    with pytest.raises(InputError, match="intervals"):
        read(path, band)


def test_a_format_that_is_not_read_is_named(tmp_path, path):
    frame = pd.DataFrame({"x": [1.0]})
    frame.to_html(tmp_path / "a.xls")
    pyreadstat.write_por(frame, tmp_path / "a.por")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", "x\n1\n")
    for name, message in (("a.xls", "HTML"), ("a.por", "SPSS portable"), ("site", "zip"), ("", "a folder")):
        with pytest.raises(InputError, match=f"is .*{message}.*format"):
            read(tmp_path / name)


CAPPED = """
import pathlib, resource, sys, pyarrow.parquet
from prftps_studies.tables.reader import Column, read_table
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (100 << 20),) * 2)
try:
    read_table(pathlib.Path(sys.argv[1]), [Column("x")])
except ValueError as error:
    print(error)
"""


def test_rows_that_do_not_fit_in_memory_get_one_line(path):
    part = pa.table({"x": np.zeros(1 << 20, np.int8)})
    with parquet.ParquetWriter(path, part.schema) as writer:
        for _ in range(30):
            writer.write_table(part)
    done = subprocess.run([sys.executable, "-c", CAPPED, path], capture_output=True, text=True, timeout=60)
    assert "do not fit in memory" in done.stdout and not done.stderr
