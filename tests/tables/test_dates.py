"""Dates read as days since 1970 from every format, and a doubtful spelling is refused by name."""

import gc
import threading
from datetime import date, datetime

import msgspec
import numpy as np
import pandas as pd
import pyreadstat
import pytest

from prftps.errors import InputError
from prftps_studies.data_quality import quality_warnings
from prftps_studies.inspection.cli import _values
from prftps_studies.inspection.preview import preview
from prftps_studies.tables import delimited, delimited_by_arrow, text
from prftps_studies.tables.reader import read_table
from prftps_studies.tables.rules import Column, ColumnRules, Rules
from prftps_studies.tasks.mean import Mean
from support import shared

DAY = Column("day", is_date=True)
JAN_31, FEB_3, NAN = 18292, 18295, np.nan  # of 2020


def read_source(source, **rules):
    return read_table(source, [DAY], Rules(columns={"day": ColumnRules(**rules)}))


@pytest.fixture(params=["careful", "quick"])
def read(request, tmp_path, monkeypatch):
    if request.param == "quick":
        monkeypatch.setattr(delimited, "LARGE_BYTES", 0)
        monkeypatch.setattr(delimited_by_arrow, "_TAIL_LINES", 1)
        monkeypatch.setattr(text, "PIECE", 1)
        monkeypatch.setattr(text, "_FIRST_PIECE", 1)

    def read(cells, **rules):
        path = tmp_path / "site.csv"
        path.write_text("id;day\n" + "".join(f"{at};{cell}\n" for at, cell in enumerate(cells.split("|"))))
        return read_source(path, **rules)

    return read


@pytest.mark.parametrize(
    ("cells", "rules", "expected"),
    [
        ("2020-01-31||2020-02-03 18:00|NaT|1969-12-31", {}, [JAN_31, NAN, FEB_3 + 0.75, NAN, -1]),
        ("2020-01-31T06:00:00+01:00|2020-01-31T06:00+0100", {}, [JAN_31 + 0.25] * 2),
        ("31JAN2020:06:00:00|Feb 3, 2020|3 February 2020|2020/2/3", {}, [JAN_31 + 0.25, *[FEB_3] * 3]),
        ("2/3/2020 0:00+01:00|1/31/2020 0:00Z", {}, [FEB_3, JAN_31]),
        ("03.02.2020|NA|31.01.2020", {}, [FEB_3, NAN, JAN_31]),
        ("2/3/2020 6:00 PM||2/2/2020|1/31/2020 12:00 AM", {}, [FEB_3 + 0.75, NAN, FEB_3 - 1, JAN_31]),
        ("2/3/2020 6:00|NA|1/31/2020 18:00:00|2/3/2020|", {}, [FEB_3 + 0.25, NAN, JAN_31 + 0.75, FEB_3, NAN]),
        ("03/02/2020|2020-01-31", {"date": "%d/%m/%Y %H:%M"}, [FEB_3, JAN_31]),
        ("31/12/69|01/01/68", {"date": "%d/%m/19%y"}, [-1, -731]),
        ("20200131|-99|20200203", {"date": "%Y%m%d", "missing": [-99]}, [JAN_31, NAN, FEB_3]),
        ("43861|43864,5", {"date": "excel"}, [JAN_31, FEB_3 + 0.5]),
        ("1900-01-01|1970-01-01|?|UNK", {"missing": ["1900-01-01", 0, "UNK"]}, [NAN, 0, NAN, NAN]),
        ("12/31/9999|02/03/2020", {"missing": ["9999-12-31"]}, [NAN, FEB_3]),
        ("open|2020-01-31", {"recode": {"open": "2020-02-03"}}, [FEB_3, JAN_31]),
    ],
)
def test_spellings(read, cells, rules, expected):
    table = read(cells, **rules)
    np.testing.assert_array_equal(table.columns["day"], expected)
    assert not table.warnings


@pytest.mark.parametrize(
    ("cells", "rules", "line", "cause"),
    [
        ("01/01/2020|03/02/2020|04/02/2020", {}, 3, "whether the day or the month"),
        ("31/01/2020|03/02/2020|01/31/2020", {}, 4, "month comes first here, but the day at .*line 2"),
        ("2020-02-01|31/01/2020|2020-02-01|2020-02-01", {}, 3, "several formats"),
        ("|31/01/20", {}, 3, "two digits"),
        ("43861|43862|43863", {}, 2, "bare number"),
        ("20200131|2020111", {"date": "%Y%m%d"}, 3, "not in the date format that"),
        ("31/01/2020|01/31/2020", {"date": "%d/%m/%Y"}, 3, "no such day"),
        ("2020-01-31|2021-02-29|2020-01-31|2020-01-31", {}, 3, "no such day"),
        ("43861|0", {"date": "excel"}, 3, "too small"),
        ("43861|20200131", {"date": "excel"}, 3, "years 1 to 9999"),
    ],
)
def test_refusals_name_the_place_and_the_key(read, cells, rules, line, cause):
    with pytest.raises(InputError, match=rf"site.csv, line {line}, column 'day': .*{cause}") as caught:
        read(cells, **rules)
    assert "date in the site file's [columns.day]" in str(caught.value)


def test_a_guessed_century_is_warned_of(read):
    table = read("31/01/20", date="%d/%m/%y")
    assert table.columns["day"].tolist() == [JAN_31]
    assert "1969 to 2068" in table.warnings[0]


def test_every_day_of_a_leap_year_reads_with_the_month_first(tmp_path):
    days = pd.date_range("1959-12-01", "1961-02-01")
    found = read_source(pd.DataFrame({"day": days.strftime("%m/%d/%Y")})).columns["day"]
    np.testing.assert_array_equal(found, days.to_numpy().astype("M8[D]").astype(int))


@pytest.mark.parametrize("spelling", ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%d%b%Y:%H:%M:%S"])
def test_times_read_to_the_bit_by_every_route(read, spelling):
    seconds = np.random.default_rng(0).integers(-(10**9), 10**9, 60)
    texts = pd.to_datetime(seconds, unit="s").strftime(spelling)
    np.testing.assert_array_equal(read("|".join(texts)).columns["day"], seconds / 86_400)
    found = read_source(pd.DataFrame({"day": [*texts, None]})).columns["day"]
    np.testing.assert_array_equal(found, [*seconds / 86_400, NAN])


class Follow(Mean):
    def columns_to_read(self):
        return [DAY]


@pytest.mark.parametrize(
    ("odd", "is_placeholder"),
    [("1900-01-01", True), ("9999-12-31", True), ("1970-01-01", True), ("1997-05-18", False)],
)
def test_a_site_sees_dates_and_is_warned_of_placeholders_but_not_codes(odd, is_placeholder):
    frame = pd.DataFrame({"day": [odd, *(f"2020-01-{day}" for day in range(10, 30))]})  # 1997-05-18 is 9999
    table, task = read_source(frame), msgspec.convert({"columns": ["day"]}, Follow)
    assert [f'missing = ["{odd}"]' in trap for trap in quality_warnings(table, task)] == [
        True
    ] * is_placeholder
    assert not quality_warnings(read_source(frame, missing=[odd]), task)
    shown = preview(table, task, 5)["columns"]["day"]
    assert _values(shown) == f"{frame.day.min()} to {frame.day.max()}"


@pytest.mark.parametrize("kind", ["frame", "xlsx", "parquet", "feather", "sav", "dta", "xport"])
@pytest.mark.parametrize("has_times", [False, True])
def test_stored_dates(tmp_path, kind, has_times):
    days = [date(2020, 1, 31), None, date(1950, 1, 1), date(2099, 12, 31)]
    frame, path = pd.DataFrame({"id": [1, 2, 3, 4], "day": days}), tmp_path / f"site.{kind}"
    if has_times:
        frame["day"] = pd.to_datetime(frame.day) + pd.to_timedelta([6, 0, 0, 0], "h")
    if kind in ("sav", "dta", "xport"):
        getattr(pyreadstat, f"write_{kind}")(frame, path)
    elif kind != "frame":
        getattr(frame, "to_excel" if kind == "xlsx" else f"to_{kind}")(path)
    source, first = frame if kind == "frame" else path, JAN_31 + has_times / 4
    found = read_source(source, missing=["2099-12-31"]).columns["day"]
    np.testing.assert_array_equal(found, [first, NAN, -7305, NAN])
    found = read_source(source, recode={"2099-12-31": "2020-02-03"}).columns["day"]
    np.testing.assert_array_equal(found, [first, NAN, -7305, FEB_3])
    with pytest.raises(InputError, match="the job needs a number"):
        read_table(source, [Column("day")])


def test_dates_of_a_sas7bdat_file(tmp_path):
    """No library here writes one, so the numbers of a real one get a date's format."""
    path, length = tmp_path / "iris", Column("Sepal_Length", is_date=True)
    path.write_bytes(shared("formats/iris.sas7bdat").read_bytes().replace(b"BEST", b"DATE"))
    days = pd.read_sas(shared("formats/iris.sas7bdat")).Sepal_Length + np.datetime64("1960-01-01").astype(int)
    np.testing.assert_array_equal(read_table(path, [length]).columns[length.name], days)


@pytest.mark.parametrize(("kind", "style"), [("sav", "TIME8"), ("xport", "TIME8.")])
def test_a_time_of_day_may_be_a_level_but_is_no_date_or_number(tmp_path, kind, style):
    write, path = getattr(pyreadstat, f"write_{kind}"), tmp_path / "site"
    write(pd.DataFrame({"day": [23_405, NAN, 0]}), path, variable_format={"day": style})
    found = read_table(path, [Column("day", ("00:00:00", "06:30:05"))]).columns["day"]
    np.testing.assert_array_equal(found, [1, NAN, 0])
    for column in (DAY, Column("day")):
        with pytest.raises(InputError, match=r"row 1.*time"):
            read_table(path, [column])


def test_objects_in_a_frame_keep_their_times_and_numbers_stay_bare():
    frame = pd.DataFrame({"day": [date(2020, 1, 31), datetime(2020, 2, 3, 12)]}, dtype=object)
    assert read_source(frame).columns["day"].tolist() == [JAN_31, FEB_3 + 0.5]
    with pytest.raises(InputError, match=r"row 2.*bare number"):
        read_source(pd.DataFrame({"day": [date(2020, 1, 31), 43861]}))
    assert read_source(pd.DataFrame({"day": [20200131]}), date="%Y%m%d").columns["day"].tolist() == [JAN_31]


def test_a_date_is_no_sum_of_the_others():
    days = np.array([11, 23, 37, 41, 59, 67, 238]).astype("M8[D]")
    table = read_source(pd.DataFrame({"day": days}))
    assert (table.rows, table.warnings) == (7, [])


def test_the_key_is_checked_and_left_out_at_its_default():
    assert msgspec.to_builtins(ColumnRules()) == {}
    for spelling in ("dd/mm/yyyy", "%d/%M/%Y", "%m/%Y"):
        with pytest.raises(ValueError, match="such as"):
            ColumnRules(date=spelling)
    with pytest.raises(InputError, match="range is for numbers"):
        read_source(pd.DataFrame({"day": ["2020-01-31"]}), range=(1900, 2030))


@pytest.mark.parametrize("read", ["quick"], indirect=True)
def test_a_refused_read_joins_no_thread_when_it_is_collected(read, monkeypatch):
    joined = []
    with pytest.raises(InputError) as caught:
        read("43861|0|43861|43861|43861|43861", date="excel")
    monkeypatch.setattr(threading.Thread, "join", lambda thread, *_: joined.append(thread))
    del caught
    gc.collect()
    assert joined == []
