"""Files as people save them, through both the careful and the quick reader."""

from fractions import Fraction

import numpy as np
import pytest

from prftps.daemon.site import Site
from prftps.errors import InputError
from prftps.tables import reader
from prftps.tables.cells import Column
from prftps.tasks.design import load_design
from prftps_coordinator.examples import write_example
from prftps_coordinator.job import load_job
from support import make_plan, run_sites, write_csv

COLUMNS = [Column("âge"), Column("dose", lowest=0, range_hint="too low"), Column("sex", ("F", "Mâle"))]
PLAIN = "âge,dose,sex\n41,1.5,F\n,2.25,Mâle\n-7,1e3,\n"
EXPECTED = [[41, np.nan, -7], [1.5, 2.25, 1000], [0, 1, np.nan]]


@pytest.fixture(params=["careful", "quick"])
def read(request, tmp_path, monkeypatch):
    if request.param == "quick":
        monkeypatch.setattr(reader, "LARGE_BYTES", 0)
        monkeypatch.setattr(reader, "_SAMPLE_ROWS", 1)

    def read(content, columns=COLUMNS):
        path = tmp_path / "site.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader.read_table(path, columns)

    return read


SAME = {
    "plain": PLAIN,
    **{
        name: PLAIN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN.strip(),
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": PLAIN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": PLAIN.replace("1.5", '"1,5"').replace("2.25", '"2,25"'),
    "padded and quoted": ' "ÂGE" , "Dose",sex \n 41 ,"1.5", f\n ,2.25 ,MÂLE\n-7,1e3, \n',
    "decomposed accents": PLAIN.replace("â", "a\u0302"),
    "title": "Export; by dose, 2020\n\n" + PLAIN,
    "sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "blank lines": "\n" + PLAIN.replace("F\n", "F\n\n,,\n") + "\n\n",
    "other columns": ',sex,note,dose,âge,\n1,F,"a, ""b""\nc",1.5,41,\n2,Mâle,,2.25,,\n3,,x,1e3,-7,\n',
    **{
        token: PLAIN.replace("\n,", f"\n{token},").replace("3,\n", f"3,{token}\n")
        for token in ("NA", "NaN", "?", "nan")
    },
}


@pytest.mark.parametrize("variant", SAME)
def test_every_variant_reads_the_same(read, variant):
    table = read(SAME[variant])
    np.testing.assert_array_equal(table.values[~np.isnan(table.values).all(axis=1)].T, EXPECTED)
    assert table.rows == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "1,secret,F\n", "line 5, column 'dose': not a plain number"),
        (PLAIN + "inf,1,F\n", "line 5, column 'âge'"),
        (PLAIN + "1e999,1,F\n", "line 5, column 'âge'.*too large"),
        (PLAIN + "1_0,1,F\n", "line 5, column 'âge'"),
        (PLAIN + "1,-1,F\n", "line 5, column 'dose': too low"),
        (PLAIN + "1,1,secret\n", "line 5, column 'sex'.*levels"),
        (PLAIN + '"1,234",1,F\n', "line 5, column 'âge'.*one decimal mark"),
        (PLAIN + "1,1,5,F\n", "line 5: 4 cells"),
        (PLAIN + "1,1\n", "line 5: 2 cells"),
        ('âge,dose,sex\n"1,234",1,F\n', "line 2, column 'âge'.*decimals or thousands"),
        ("âge;dose;sex\n1;1;F\n1.234;1;F\n", "line 3, column 'âge'.*decimals or thousands"),
        ('âge,dose,sex,note\n1,1,F,\n1,1,F,"oops\n2,2,F,b\n3,3,F,c\n', "line 3: a quote"),
        ('âge,dose,sex,note\n1,1,F,\n1,1,F,"oops\n2,2,F,b\n', "line 3: a quote"),
        (PLAIN.replace("dose", "doses"), "no column 'dose': did you mean 'doses'"),
        (PLAIN.replace("sex", "sex,Dose"), "'dose' appears twice"),
        ("", "empty"),
        (b"PK\x03\x04...", "workbook"),
    ],
)
def test_a_fault_is_located_but_never_quoted(read, content, message):
    with pytest.raises(InputError, match=f"site.csv.*{message}") as caught:
        read(content)
    assert "secret" not in str(caught.value)


def test_a_declared_level_beats_a_missing_token_and_codes_may_have_decimals(read):
    table = read(
        "region,code\nNA,1.0\nEU,2\n,\n?,2\n", [Column("region", ("EU", "NA")), Column("code", ("1", "2"))]
    )
    assert reader.complete_rows(table.values).tolist() == [[1, 0], [0, 1]]


def test_one_column_with_decimal_commas(read):
    assert read("x\n1,5\n2\n", [Column("x")]).values.tolist() == [[1.5], [2]]


def test_a_large_file_is_read_by_arrow_to_the_bit(tmp_path, monkeypatch):
    values = np.random.default_rng(0).normal(size=(2, 80_000))
    values[1, ::7] = np.nan
    monkeypatch.setattr("prftps.tables.quick._PIECE", 100_000)
    path, careful, limits = (
        write_csv(tmp_path / "big.csv", {"a": values[0], "b": values[1]}),
        reader._read_carefully,
        [],
    )
    monkeypatch.setattr(reader, "_read_carefully", lambda *given: limits.append(given[3:]) or careful(*given))
    np.testing.assert_array_equal(reader.read_table(path, [Column("a"), Column("b")]).values.T, values)
    assert limits == [(200,)]


def test_means_are_over_pooled_rows_and_correctly_rounded(tmp_path):
    parts = [
        {"a": [1e300, 0.1, np.nan], "b": [1.7e308, 1.7e308, 3]},
        {"a": [-1e300], "b": [1]},
        {"a": [], "b": []},
    ]
    sites = [Site(write_csv(tmp_path / f"{at}.csv", part)) for at, part in enumerate(parts)]
    result, _ = run_sites(make_plan({"kind": "mean", "columns": ["a", "b"]}), sites)
    assert result["mean"] == {"a": float(Fraction(0.1) / 3), "b": float((2 * Fraction(1.7e308) + 4) / 4)}
    assert result["counts"] == {"a": 3, "b": 4}


def test_a_site_can_list_the_only_columns_that_a_job_may_use(tmp_path):
    site = Site(write_csv(tmp_path / "a.csv", {"age": [1], "income": [2]}), allowed_columns=["AGE"])
    site.prepare(make_plan({"kind": "mean", "columns": ["age"]}))
    with pytest.raises(InputError, match="uses income"):
        site.prepare(make_plan({"kind": "regression", "target": "age", "features": [], "weight": "income"}))


def test_both_readers_give_the_same_design(tmp_path, monkeypatch):
    job = load_job(write_example("clinics", tmp_path))
    careful = [vars(load_design(job.data_of(name), job.plan.task)) for name in job.sites]
    monkeypatch.setattr(reader, "LARGE_BYTES", 0)
    monkeypatch.setattr("prftps.tables.quick._PIECE", 100)
    np.testing.assert_equal(
        [vars(load_design(job.data_of(name), job.plan.task)) for name in job.sites], careful
    )
