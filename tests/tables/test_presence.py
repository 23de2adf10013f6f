"""A column that a job only tests with is.na may hold dates or numbers."""

from datetime import date

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from prftps.errors import DataError
from prftps_studies.data_quality import quality_warnings
from prftps_studies.tables.reader import read_table
from prftps_studies.tables.row_by_row import read_row_by_row
from prftps_studies.tables.rules import Data, Rules
from support import make_plan

DEATHS = [date(2021, 4, 3), None, date(1900, 1, 1), date(2022, 2, 1)]
WRITERS = {
    "iso": lambda frame, path: frame.to_csv(path),
    "either order": lambda frame, path: frame.astype("M8[s]").to_csv(path, date_format="%d/%m/%Y"),
    "workbook": lambda frame, path: frame.to_excel(path, engine="openpyxl"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "spss": pyreadstat.write_sav,
}


def study(**derived):
    analyses = [{"name": "t", "kind": "describe", "columns": list(derived)}]
    return make_plan({"kind": "study", "derived": derived, "analyses": analyses}).task


@pytest.mark.parametrize("read", [read_table, read_row_by_row])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_date_is_not_missing(read, kind, tmp_path):
    WRITERS[kind](pd.DataFrame({"death": DEATHS}), path := tmp_path / "a.xlsx")
    table = read(
        path,
        study(dead="!is.na(death)").columns_to_read(),
        Rules(Data(missing=["1900-01-01"], totals="keep")),
    )
    assert np.isnan(table.columns["death"]).tolist() == [False, True, True, False]


@pytest.mark.parametrize(("cell", "more"), [("alive", {}), ("2021-04-03", {"twice": "2 * death"})])
def test_other_text_is_refused_and_so_is_a_date_that_is_also_a_number(cell, more):
    with pytest.raises(DataError, match="not a plain number"):
        read_table(pd.DataFrame({"death": [cell]}), study(dead="!is.na(death)", **more).columns_to_read())


def test_its_gaps_are_not_reported_as_lost_rows():
    task = study(dead="!is.na(death)")
    table = read_table(pd.DataFrame({"death": [None, None, "2021-04-03"]}), task.columns_to_read())
    assert quality_warnings(table, task) == []
