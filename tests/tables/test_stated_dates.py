"""What a file states about its dates decides how they are read."""

from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from openpyxl.utils.datetime import MAC_EPOCH

from prftps.errors import InputError
from prftps_studies.tables.reader import read_table
from prftps_studies.tables.rules import Column, ColumnRules, Rules

DAY = Column("day", is_date=True)


def read(source, **rules):
    return read_table(source, [DAY], Rules(columns={"day": ColumnRules(**rules)}))


def days(*moments):
    return (pd.to_datetime(list(moments), format="ISO8601") - pd.Timestamp(0)) / pd.Timedelta(days=1)


@pytest.fixture
def write(tmp_path):
    def write(kind, style, values):
        path, frame = tmp_path / f"site.{kind}", pd.DataFrame({"day": np.array(values, float)})
        getattr(pyreadstat, f"write_{kind}")(frame, path, variable_format={"day": style})
        return path

    return write


@pytest.mark.parametrize("style", ["%tw", "%tm", "%tq", "%th", "%ty", "%tmMon_CCYY"])
@pytest.mark.parametrize("rules", [{}, {"date": "stata"}])
def test_statas_periods_read_as_in_pandas_and_stay_numbers_for_a_model(write, style, rules):
    counts = [*(np.arange(-110, 110) + 1960 * (style == "%ty")), np.nan]
    table = read(path := write("dta", style, counts), **rules)
    np.testing.assert_array_equal(table.columns["day"], days(*pd.read_stata(path).day))
    assert len(table.warnings) == 1 and "first day" in table.warnings[0]
    np.testing.assert_array_equal(read_table(path, [Column("day")]).columns["day"], counts)


@pytest.mark.parametrize("style", ["%tw", "%-tm", "%ty"])
@pytest.mark.parametrize("count", [1e30, -1e30])
def test_a_period_beyond_the_calendar_is_refused_until_it_is_called_missing(write, style, count):
    with pytest.raises(InputError, match=r"row 2.*years 1 to 9999"):
        read(path := write("dta", style, [2000, count]))
    assert np.isnan(read(path, missing=[count]).columns["day"]).tolist() == [False, True]


@pytest.mark.parametrize("style", ["%tbsimple", "%tg"])
def test_periods_with_no_calendar_are_no_dates(write, style):
    with pytest.raises(InputError, match=f"{style}.*%td"):
        read(write("dta", style, [5, 6]), date="stata")


def test_leap_seconds_do_not_move_a_time_to_the_next_day(write):
    leaps = {"1972-06-30 23:59:59": 0, "1972-07-01": 1, "2016-12-31 23:59:50": 26, "2020-01-31": 27}
    seconds = [(pd.Timestamp(at) - datetime(1960, 1, 1)).total_seconds() + more for at, more in leaps.items()]
    found = read(write("dta", "%tC", 1000 * np.array(seconds))).columns["day"]
    np.testing.assert_allclose(found, days(*leaps), rtol=0, atol=1e-9)


SAS_DAY = (date(2020, 4, 1) - date(1960, 1, 1)).days
SPSS_SECOND = (date(2020, 4, 1) - date(1582, 10, 14)).days * 86_400


@pytest.mark.parametrize(
    ("kind", "styles", "stored"),
    [
        ("sav", "MOYR8 QYR8 WKYR10 EDATE10", SPSS_SECOND),
        ("xport", "EURDFDD10. DEUDFDE9. YYMMN6. YYMON7. date9. YYQ6. YEAR4. MMYYS7. NLDATEW.", SAS_DAY),
        ("xport", "datetime20. EURDFDT20. DTMONYY7. E8601DX. NLDATMW.", SAS_DAY * 86_400),
    ],
)
def test_date_formats_of_spss_and_sas(write, kind, styles, stored):
    for style in styles.split():
        path = write(kind, style, [stored])
        assert read(path).columns["day"] == days("2020-04-01"), style
        with pytest.raises(InputError, match="the job needs a number"):
            read_table(path, [Column("day")])


@pytest.mark.parametrize(("kind", "style"), [("sav", "MONTH3"), ("sav", "WKDAY3"), ("xport", "YEARGRP.")])
def test_formats_with_like_names_leave_a_number(write, kind, style):
    assert read_table(write(kind, style, [3]), [Column("day")]).columns["day"] == [3]


def saved(frame, kind, path):
    if kind in ("parquet", "feather", "csv"):
        getattr(frame, f"to_{kind}")(path)
        return path
    if kind == "polars":
        return pl.from_pandas(frame)
    return frame if kind == "frame" else frame.astype(kind)


@pytest.mark.parametrize("kind", ["frame", "object", "category", "polars", "parquet", "feather", "csv"])
@pytest.mark.parametrize("zone", ["Europe/Amsterdam", "America/St_Johns", "Australia/Lord_Howe"])
def test_a_time_with_a_zone_stays_on_its_local_day(tmp_path, kind, zone):
    midnights = pd.to_datetime(["2020-01-01", None, "2020-07-01", "1965-03-01"])
    table = read(saved(pd.DataFrame({"day": midnights.tz_localize(zone)}), kind, tmp_path / "site"))
    np.testing.assert_array_equal(table.columns["day"], days(*midnights))
    assert not table.warnings

    hours = pd.date_range("2020-03-07", "2020-04-06", freq="97min", tz=zone)  # each zone's clock changes
    table = read(saved(pd.DataFrame({"day": hours}), kind, tmp_path / "site"))
    np.testing.assert_array_equal(table.columns["day"], days(*hours.tz_localize(None)))
    assert len(table.warnings) == 1 and "in UTC" in table.warnings[0]

    table = read(saved(pd.DataFrame({"day": hours.tz_convert("UTC")}), kind, tmp_path / "site"))
    np.testing.assert_array_equal(table.columns["day"], days(*hours.tz_convert(None)))
    assert not table.warnings


def test_one_instant_in_two_zones_is_on_two_days():
    here = pd.Timestamp("2020-01-01", tz="Asia/Tokyo")
    table = read(pd.DataFrame({"day": [here, here.tz_convert("UTC")]}, dtype=object))
    np.testing.assert_array_equal(table.columns["day"], days("2020-01-01", "2019-12-31 15:00"))


def test_columns_in_different_zones_are_warned_of():
    noon = pd.to_datetime(["2020-01-01 12:00"])
    frame = pd.DataFrame({"day": noon.tz_localize("UTC"), "end": noon.tz_localize("Asia/Tokyo")})
    assert (
        "day, end have several offsets" in read_table(frame, [DAY, Column("end", is_date=True)]).warnings[0]
    )


def test_fixed_offsets_far_times_and_unknown_zones():
    def table(zone, *seconds):
        return pa.table({"day": pa.array(seconds, pa.timestamp("s", zone))})

    assert read(table("-06:00", 0)).columns["day"] == [-0.25]
    summer = int(datetime(2050, 7, 1, tzinfo=ZoneInfo("Europe/Paris")).timestamp())
    assert read(table("Europe/Paris", summer)).columns["day"] == days("2050-07-01")
    assert np.isnan(read(table("Asia/Tokyo", None)).columns["day"]).all()
    for far in (2**63 - 1, -(2**63) + 1):
        with pytest.raises(InputError, match="years 1 to 9999"):
            read(table("Asia/Tokyo", 0, far))
    with pytest.raises(InputError, match=r"Mars/Olympus.*no zone"):
        read(table("Mars/Olympus", 0))


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
@pytest.mark.parametrize("is_1904", [False, True])
def test_a_setting_that_contradicts_the_workbooks_date_system_is_refused(tmp_path, kind, is_1904):
    cells, path = ["day", date(2020, 2, 3), 43861 - 1462 * is_1904], tmp_path / f"site.{kind}"
    if kind == "xlsx":
        book = openpyxl.Workbook()
        if is_1904:
            book.epoch = MAC_EPOCH
        for cell in cells:
            book.active.append([cell])
    else:
        book = xlwt.Workbook()
        book.dates_1904, sheet = is_1904, book.add_sheet("rows")
        for row, cell in enumerate(cells):
            sheet.write(row, 0, cell, xlwt.easyxf(num_format_str="YYYY-MM-DD" if row == 1 else "General"))
    book.save(path)
    right, wrong = ("excel-1904", "excel") if is_1904 else ("excel", "excel-1904")
    with pytest.raises(InputError, match=f'contradicts date = "{wrong}".*write "{right}"'):
        read(path, date=wrong)
    table = read(path, date=right)
    np.testing.assert_array_equal(table.columns["day"], days("2020-02-03", "2020-01-31"))
    assert not table.warnings
