"""Files as people save them, through both the careful and the quick reader."""

import gzip
import random
from fractions import Fraction

import msgspec
import numpy as np
import pytest

from prftps.errors import InputError
from prftps.site.inputs import Site
from prftps_studies.tables import delimited, delimited_by_arrow, reader, text
from prftps_studies.tables.rules import Column, ReadingTables, Rules
from support import long_run, make_plan, run_sites, write_csv

COLUMNS = [Column("âge"), Column("dose", lowest=0, range_hint="too low"), Column("sex", ("F", "Mâle"))]
PLAIN = "âge,dose,sex\n41,1.5,F\n,2.25,Mâle\n-7,1e3,\n"
EXPECTED = [[41, np.nan, -7], [1.5, 2.25, 1000], [0, 1, np.nan]]


def as_if_large(monkeypatch, piece=1):
    monkeypatch.setattr(delimited, "LARGE_BYTES", 0)
    monkeypatch.setattr(delimited_by_arrow, "_TAIL_LINES", 1)
    monkeypatch.setattr(text, "PIECE", piece)
    monkeypatch.setattr(text, "_FIRST_PIECE", 1)


def read_bytes(path, content, columns, site=""):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    found = msgspec.toml.decode(site, type=ReadingTables)
    return reader.read_table(path, columns, Rules(found.data, found.columns))


def values(table):
    return list(table.columns.values())


@pytest.fixture(params=["careful", "quick"])
def read(request, tmp_path, monkeypatch):
    if request.param == "quick":
        as_if_large(monkeypatch)
    return lambda content, columns=COLUMNS, site="": read_bytes(tmp_path / "site.csv", content, columns, site)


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
    "gzip": gzip.compress(PLAIN.encode("utf-16")),
    "notes below": (
        "âge,dose,sex,a,b\n41,1.5,F,,\n,2.25,Mâle,,\n-7,1e3,,,\n\nSource: the registry\n,see above,,,"
    ),
    "R's write.table": '"âge" "dose" "sex"\n"1" 41 1.5 "F"\n"2" NA 2.25 "Mâle"\n"5" -7 1000 NA\n',
    "row names and tabs": "âge\tdose\tsex\nann\t41\t1.5\tF\nbo\t\t2.25\tMâle\ncy\t-7\t1000\t\n",
    "a delimiter ends each row": "id,âge,dose,sex\n1,41,1.5,F,\n2,,2.25,Mâle,\n3,-7,1e3,,\n",
    **{
        f"{page} elsewhere": b"".join(
            word.encode(page) + b"," + line for line in PLAIN.encode().splitlines(keepends=True)
        )
        for page, word in (("cp1250", "Ťuk"), ("mac_roman", "Åç"), ("shift_jis", "山田、表"), ("gbk", "王"))
    },
    "other columns": ',sex,note,dose,âge,\n1,F,"a, ""b""\nc",1.5,41,\n2,Mâle,,2.25,,\n3,,x,1e3,-7,\n',
    **{
        token: PLAIN.replace("\n,", f"\n{token},").replace("3,\n", f"3,{token}\n")
        for token in ("NA", "NaN", "?", "nan", "-nan", ".a", ".", "#NULL!", "\\N", "<NA>", "#DIV/0!")
    },
}


@pytest.mark.parametrize("variant", SAME)
def test_every_variant_reads_the_same(read, variant):
    table = read(SAME[variant])
    np.testing.assert_array_equal(values(table), EXPECTED)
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
        (b"PK\x03\x04...", "damaged"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "damaged"),
        (b"BZh91AY&SY", "not in a format"),
        (PLAIN + "0x10,1,F\n1,1,F\n1,1,F\n", "line 5, column 'âge'"),
        (PLAIN.replace("sex\n", "sex\nyears,mg,\n"), "line 2.*skip_rows"),
        ("41,1.5,F\n", "no column 'âge'.*header in"),
        ("âge\tdose\tsex\n7\t41\t1\t\n8\t40\t0\t\n", "row_names = true"),
        ("id,âge,dose,sex\np1,41,1,5,F\np2,40,2,5,F\n", "line 2: 5 cells"),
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
    np.testing.assert_array_equal(values(table), [[1, 0, np.nan], [0, 1, 1]])


@pytest.mark.parametrize(
    ("levels", "cells", "expected"),
    [
        (("AA", "Aa", "aa"), "aa;AA;Aa", [2, 0, 1]),
        (("0.5", "1", "2.5"), "2,50;1,0;0,5", [2, 1, 0]),
        (("01", "1", "2"), "1;01;02", [1, 0, 2]),
        (("False", "True"), "TRUE;0;false;1.0", [1, 0, 0, 1]),
        (("0", "1"), "True;FALSE", [1, 0]),
        ((), "TRUE;false;2", [1, 0, 2]),
    ],
)
def test_a_level_matches_by_spelling_then_case_then_value(read, levels, cells, expected):
    content = "g;other\n" + "".join(f"{cell};x\n" for cell in cells.split(";"))
    assert read(content, [Column("g", levels)]).columns["g"].tolist() == expected


def test_a_cell_that_could_be_either_level_is_refused(read):
    with pytest.raises(InputError, match="line 2"):
        read("g\naA\n", [Column("g", ("AA", "Aa", "aa"))])


def test_a_guessed_encoding_is_named_and_the_site_file_settles_it(read):
    content, columns = "\n".join(["пол,x", "да,1", "нет,2"]).encode("cp1251"), [Column("пол", ("нет", "да"))]
    for given in (content, content.replace("пол".encode("cp1251"), "пол".encode())):
        with pytest.raises(InputError, match="read as Windows-1252: set encoding"):
            read(given, columns)
    assert read(content, columns, "data.encoding = 'cp1251'").columns["пол"].tolist() == [1, 0]


@pytest.mark.parametrize(("delimiter", "mark"), [("\t", "."), (";", ","), ("|", ".")])
def test_what_may_be_thousands_is_warned_of_until_the_site_file_settles_it(read, delimiter, mark):
    content = f"cost{delimiter}n\n7{mark}250{delimiter}1\n318{delimiter}2\n9{mark}000{delimiter}3\n"
    cost = [Column("cost")]
    assert "decimals or thousands" in read(content, cost).warnings[0]
    for key, expected in (("thousands", [7250, 318, 9000]), ("decimal", [7.25, 318, 9])):
        table = read(content, cost, f"data.{key} = '{mark}'")
        assert (table.columns["cost"].tolist(), table.warnings) == (expected, [])


def test_thousands_must_come_in_threes(read):
    assert read("x;y\n1\xa0234 567,5;1\n", [Column("x")], "data.thousands = ' '").columns["x"].tolist() == [
        1234567.5
    ]
    with pytest.raises(InputError, match=r"line 2.*between groups of three"):
        read("x;y\n1.25;1\n", [Column("x")], "data.thousands = '.'")


SITE = """
[data]
header = ["Age (years)", "dose", "sex"]
skip_rows = 2
missing = ["unk", -9]
[columns."Âge"]
from = "age (years)"
missing = [999]
range = [-10, 120]
[columns.sex]
recode = { 1 = "F", 2 = "Mâle", m = "Mâle", 3 = "" }
[columns.dose]
recode = { "<2" = 1.5 }
[columns.dosis]
missing = [0]
"""


def test_the_site_file_renames_recodes_and_bounds(read):
    content = "a;b;c\nyears;mg;\n41;<2;1,0\n999,0;2,25;M\n-7;1e3;3\nUNK;-9;-9\n"
    table = read(content, site=SITE)
    np.testing.assert_array_equal(values(table), np.c_[EXPECTED, [np.nan] * 3])
    assert len(table.warnings) == 1 and "[columns.dosis] matches no column" in table.warnings[0]
    with pytest.raises(InputError, match=r"line 3.*outside the range"):
        read(content.replace("41", "410"), site=SITE)
    table = read(content.replace("41", "410"), site=SITE.replace("range", "outside = 'missing'\nrange"))
    assert np.isnan(table.columns["âge"][0]) and "count as missing: 1" in table.warnings[1]


def test_row_names_before_a_blank_last_column(read):
    table = read("x\ty\tz\n7\t41\t1\t\n8\t40\t0\t\n", [Column("x")], "data.row_names = true")
    assert table.columns["x"].tolist() == [41, 40]


WARD = "".join(f"p{at},{at + 20},{at % 3}.5\n" for at in range(6))  # its sums are 135 and 9
XY = [Column("x"), Column("y", highest=3, range_hint="too high")]


@pytest.mark.parametrize(
    "rows",
    [
        WARD + "Total,135,9\n",
        WARD + "\nGrand total:,135\nMean,22.5,1.5\n",
        "Summe,135,n/a!\n" + WARD,
        WARD[:30] + "Ward A total,63,4.5\n" + WARD[30:] + "Ward B total,72,4.5\nTotal,135,9\n",
    ],
)
def test_labelled_totals_are_left_out_with_a_warning(read, rows):
    table = read("id,x,y\n" + rows, XY)
    assert table.columns["x"].tolist() == list(range(20, 26)) and table.rows == 6
    assert "of totals" in table.warnings[0]


def test_unlabelled_totals_are_refused_by_name_and_a_total_knee_is_a_patient(read):
    content, x = f"id,x,y\n{WARD},135,9\n", [Column("x")]
    with pytest.raises(InputError, match=r'line 8 is the sum of the other rows.*totals = "drop"'):
        read(content, x)
    assert [read(content, x, f"data.totals = '{choice}'").rows for choice in ("drop", "keep")] == [6, 7]
    knees = read("knee,x\nTotal,1\nPartial,2\nTotal,3\nTotal,6\n", x)
    assert (knees.rows, knees.warnings) == (4, [])
    assert [read(f"id,x,y\n{WARD}Total Care Ltd,{last},1\n", x).rows for last in (30, 135)] == [7, 6]


ODD = [
    "-nan",
    "+nan",
    "nan(ind)",
    "nan(1)",
    "inf",
    "1e999",
    "1e-999",
    "0x10",
    "1_0",
    "+1",
    "+-1",
    "1.",
    ".5",
    "1e",
    "1d3",
]
ODD += [
    " 1",
    "1 ",
    "\t1",
    '"1"',
    '""',
    '" "',
    '"1"2',
    ' "2"',
    '"a\nb"',
    '"',
    "true",
    "1.234",
    '"1,234"',
    "1,5",
    "4.000",
]
ODD += [
    "",
    "NA",
    " na",
    ".b",
    "a",
    "B",
    ' "a"',
    "\xa0",
    "Total",
    "é",
    "9007199254740993",
    "1" * 25,
    "-0",
    "007",
    "-99",
]


@pytest.mark.parametrize("seed", [0, *map(long_run, range(1, 8))])
def test_small_and_large_files_read_alike(tmp_path, seed):
    def outcome():
        try:
            table = read_bytes(tmp_path / "t.csv", content, columns, site)
        except InputError as error:
            return str(error)
        return repr((np.add(values(table), 0.0).tolist(), table.rows, table.warnings))

    rng, refused = random.Random(seed), 0
    for _ in range(120):
        delimiter, end = rng.choice(",;\t"), rng.choice(["\n", "\r\n", "\r"])
        usual = rng.choice(
            [["1", "22"], ["1.5", "7"], ["2.125", "3"], ["1,5", "0"] if delimiter != "," else ["4"]]
        )
        rows = [[rng.choice(["p", *usual]), *rng.choices(usual, k=2), rng.choice("ab")] for _ in range(30)]
        for _ in range(rng.choice([1, 1, 2])):
            rows[rng.randrange(25)][rng.randrange(4)] = rng.choice(ODD)
        rows.insert(rng.randrange(25), rng.choice([[], [""] * 4, [" "] * 4, rows[0], rows[1]]))
        lines = [delimiter.join(row) + end for row in [["id", "x", "y", "g"], *rows]]
        content = "".join(lines).encode(rng.choice(["utf-8", "cp1252", "utf-16"]))
        columns = rng.sample(
            [Column("x"), Column("y", lowest=0, range_hint="low"), Column("g", ("a", "b"))], rng.randint(1, 3)
        )
        site = rng.choice(["", "", "data.missing = [-99, 'B']", "data.thousands = '.'", "data.decimal = '.'"])
        small = outcome()
        with pytest.MonkeyPatch.context() as patch:
            as_if_large(patch, rng.choice([1, 40, 200]))
            large = outcome()
        assert small == large, content  # of a refusal, the whole message: its line, column and cause
        refused += small.startswith(str(tmp_path))
    assert 10 < refused < 90


@pytest.mark.parametrize("malformed", ["1,2,3\n", '"1,2\n'])
def test_a_bad_value_is_named_before_a_malformed_row_below_it(read, malformed):
    rows = "1,2\n" * 5
    with pytest.raises(InputError, match="line 7, column 'y'"):
        read(f"x,y\n{rows}1,?!\n{rows}{malformed}{rows}", [Column("x"), Column("y")])
    with pytest.raises(InputError, match="line 7: "):
        read(f"x,y\n{rows}{malformed}{rows}1,?!\n{rows}", [Column("x"), Column("y")])


def test_one_column_with_decimal_commas(read):
    assert read("x\n1,5\n2\n", [Column("x")]).columns["x"].tolist() == [1.5, 2]


@pytest.mark.parametrize("suffix", ["csv", "csv.gz"])
def test_a_large_file_is_read_by_arrow_to_the_bit(tmp_path, monkeypatch, suffix):
    numbers = np.random.default_rng(0).normal(size=(2, 48_000))
    numbers[1, ::7] = np.nan
    columns = {
        "id": [f"p{at}" for at in range(48_000)],
        "a": numbers[0],
        "b": numbers[1],
        "c": numbers[0] > 0,
    }
    path, careful, slow = write_csv(tmp_path / f"big.{suffix}", columns), delimited._rows, []
    monkeypatch.setattr(text, "PIECE", 100_000)
    monkeypatch.setattr(
        delimited, "_rows", lambda *given: (slow.append(row) or row for row in careful(*given))
    )
    table = reader.read_table(path, [Column("a"), Column("b"), Column("c")])
    np.testing.assert_array_equal(values(table), [*numbers, numbers[0] > 0])
    assert len(slow) <= 100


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
