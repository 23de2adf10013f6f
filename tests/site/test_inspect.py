"""`prftps inspect`: the dictionary for a study's lead, and all of a job's misfits at once."""

import gzip
import json
import tomllib
from datetime import date

import pandas as pd
import pyreadstat
import pytest
from click.testing import CliRunner

from prftps.errors import DataError, InputError
from prftps_studies.inspection.cli import inspect
from prftps_studies.tables import delimited

ROWS = 24
PEOPLE = pd.DataFrame(
    {
        "id": [f"P{row}" for row in range(ROWS)],
        "age": [30 + row * 7 % 41 for row in range(ROWS)],
        "dose": [1.25 + row * 5 % 13 for row in range(ROWS)],
        "seen": [date(2020, 1, 1 + row) for row in range(ROWS)],
        "stage": ["II", "I"] * 10 + ["III"] * 2 + ["I"] * 2,
        "dead": [0, 1, 1] * 8,
        "story": [f"fell on day {row}" for row in range(ROWS)],
    }
)
EXPECTED = {
    "id": {"kind": "text or identifier"},
    "age": {"kind": "whole number"},
    "dose": {"kind": "number"},
    "seen": {"kind": "date"},
    "stage": {"kind": "category", "levels": ["I", "II"], "rare_levels_withheld": True},
    "dead": {"kind": "whole number", "levels": ["0", "1"], "rare_levels_withheld": False},
    "story": {"kind": "text or identifier"},
}
WRITERS = {
    "csv": lambda path: PEOPLE.to_csv(path),
    "title": lambda path: path.write_text(
        "Export, north\n\n" + PEOPLE.to_csv(index=False, sep=";", decimal=",")
    ),
    "r": lambda path: PEOPLE.to_csv(path, sep=" ", index_label=False, quoting=2),
    "gz": lambda path: path.write_bytes(gzip.compress(PEOPLE.to_csv(index=False, sep="\t").encode())),
    "xlsx": lambda path: PEOPLE.to_excel(path, index=False, startrow=2),
    "parquet": lambda path: PEOPLE.assign(lists=[[1]] * ROWS).to_parquet(path),
    "feather": lambda path: PEOPLE.to_feather(path),
    "dta": lambda path: pyreadstat.write_dta(PEOPLE, path),
    "xpt": lambda path: pyreadstat.write_xport(PEOPLE, path),
    "sav": lambda path: pyreadstat.write_sav(
        PEOPLE.assign(stage=PEOPLE.stage.str.len()),
        path,
        variable_value_labels={"stage": {1: "I", 2: "II", 3: "III"}},
    ),
}


@pytest.fixture
def run(tmp_path):
    def run(table, *arguments, site="", job=None):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / "rows.csv").write_text(text)
        (tmp_path / "site.toml").write_text(f"data.file = 'rows.csv'\n{site}")
        (tmp_path / "job.toml").write_text(job or "")
        given = [str(tmp_path / "job.toml")] if job else []
        return CliRunner().invoke(inspect, [*given, "--site", str(tmp_path / "site.toml"), *arguments])

    return run


def columns(done):
    assert done.exit_code == 0, done.exception
    return json.loads(done.stdout)["columns"]


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_dictionary_and_nothing_more(kind, tmp_path):
    WRITERS[kind](path := tmp_path / f"rows.{kind}")
    done = CliRunner().invoke(inspect, ["--data", str(path), "--json"])
    assert columns(done) == EXPECTED
    assert json.loads(done.stdout).keys() == {"min_rows", "columns"}


def test_a_large_text_file_gives_the_same(run, monkeypatch):
    monkeypatch.setattr(delimited, "LARGE_BYTES", 0)
    assert columns(run(pd.concat([PEOPLE] * 5), "--json")) == EXPECTED


def test_the_site_files_rules_apply(run):
    site = """
        columns.grade = {from = "Stage", recode = {II = "late", III = "late"}}
        columns.dead.missing = [0]
        columns.dose.range = [0, 100]
    """
    found = columns(run(PEOPLE, "--json", site=site))
    assert found["grade"] == {"kind": "category", "levels": ["I", "late"], "rare_levels_withheld": False}
    assert "stage" not in found and found["dead"]["levels"] == ["1"] and found["dose"] == EXPECTED["dose"]


def test_only_the_policys_columns_and_levels_of_its_min_rows_are_shown(run):
    found = columns(run(PEOPLE, "--json", site="policy = {columns = ['STAGE'], min_rows = 11}"))
    assert found == {"stage": {"kind": "category", "levels": ["I"], "rare_levels_withheld": True}}
    assert columns(run(PEOPLE, "--json", site="policy.min_rows = 1")) == EXPECTED


def test_one_persons_many_rows_count_once_even_if_the_policy_bars_the_id(run):
    found = columns(run(pd.concat([PEOPLE] * 3), "--json", site="policy.columns = ['stage', 'story']"))
    assert found == {name: EXPECTED[name] for name in ("stage", "story")}


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("LastName", ["Ng", "Roy"] * 3, "text or identifier"),
        ("ward_id", [1, 2] * 3, "text or identifier"),
        ("village", [f"v{at}" for at in range(61)] * 3, "text or identifier"),
        ("story", ["she said " * 8, "no"] * 3, "text or identifier"),
        ("story", ["fell"] * 3 + list("abcd"), "text or identifier"),
        ("age", list(range(80, 91)) * 3, "whole number"),
        ("died", ["2020-01-02", "", "", ""], "unknown"),
        ("tumour", ["rare", "rare", "", "", "", ""], "unknown"),
    ],
)
def test_identifiers_free_text_and_extremes_are_no_levels(run, name, values, kind):
    table = pd.DataFrame({"x": [at * 7 % 5 + 0.5 for at in range(len(values))], name: values})
    assert columns(run(table, "--json", site="data.totals = 'keep'"))[name] == {"kind": kind}


@pytest.mark.parametrize(
    "chosen", [["id", "age", "stage"], ["id", "age"], ["id", "seen"], ["story", "stage"], ["id", "story"]]
)
def test_a_persons_row_is_never_given_as_the_columns_names(run, chosen):
    text = PEOPLE.assign(age=[105, *PEOPLE.age[1:]])[chosen].to_csv(index=False, header=False)
    done = run(text)
    assert isinstance(done.exception, DataError) and "set header" in str(done.exception) and not done.stdout
    assert list(columns(run(text, "--json", site=f"data.header = {chosen}"))) == chosen


def test_a_name_may_be_a_level_of_its_own_column_if_the_others_show_a_header(run):
    table = PEOPLE[["id", "age", "stage"]].assign(y=["n", "y"] * 12)
    assert columns(run(table, "--json"))["y"]["levels"] == ["n", "y"]


@pytest.mark.parametrize(
    ("person", "chosen"),
    [
        ("y,refused", ["y", "age"]),
        ("y,refused,unsure,Ann Roy", ["y", "age", "dose", "story"]),
        ("y,rare,other", ["y", "stage", "sex"]),
        ("III,refused,unsure", ["stage", "age", "dose"]),
    ],
)
def test_a_person_with_words_for_numbers_is_no_header(run, person, chosen):
    table = PEOPLE.assign(y=["n", "y"] * 12, sex=["F", "M"] * 12)[chosen]
    done = run(f"{person}\n{table.to_csv(index=False, header=False)}")
    assert isinstance(done.exception, DataError) and "set header" in str(done.exception) and not done.stdout


def test_a_common_text_among_a_few_numbers_is_a_level(run):
    found = columns(run(PEOPLE.assign(children=[0, 1, 2, "3+"] * 5 + [0, 1, 7, "twins"]), "--json"))
    levels = ["0", "1", "2", "3+"]
    assert found["children"] == {"kind": "category", "levels": levels, "rare_levels_withheld": True}


def test_values_that_are_not_of_the_columns_kind_are_said_to_be_withheld_and_not_shown(run):
    strays = {"age": ["secret"] * 3, "seen": ["secret"], "dead": ["secret"]}
    table = PEOPLE.assign(**{name: [*some, *PEOPLE[name][len(some) :]] for name, some in strays.items()})
    marked = {name: EXPECTED[name] | {"other_values_withheld": True} for name in strays}
    assert columns(run(table, "--json")) == EXPECTED | marked
    shown = run(table).stdout
    assert "# age    whole number; other values were suppressed" in shown and "secret" not in shown


def test_the_text_is_toml_whatever_the_levels_hold(run, tmp_path, caplog):
    levels = ["\x1b[2J\u202e", 'a"]\\ #']
    done = run(PEOPLE.assign(**{'o"d\x1bd': levels * 12, "age": [*PEOPLE.age[1:], "secret"]}))
    assert tomllib.loads(done.stdout) == {"task": {"levels": {"stage": ["I", "II"], 'o"d\x1bd': levels}}}
    assert 'stage = ["I", "II"]  # rare levels were suppressed' in done.stdout
    said = done.output + caplog.text
    assert "column 'age': not a plain number" in said
    assert not any(each in said for each in ("\x1b", "III", "secret", str(tmp_path)))


def test_a_note_on_a_category_lists_no_rare_level(tmp_path, caplog):
    PEOPLE.assign(stage=["=A1", *PEOPLE.stage[1:]]).to_excel(path := tmp_path / "rows.xlsx", index=False)
    done = CliRunner().invoke(inspect, ["--data", str(path), "--json"])
    assert columns(done) == EXPECTED and "III" not in caplog.text + done.output
    assert "column 'stage'" not in caplog.text + done.output


def test_the_site_is_told_of_what_may_have_been_misread(run, tmp_path, caplog):
    table = PEOPLE.assign(dose=[f"1,{at:03}.5" for at in PEOPLE.age], town="Łódź")
    table.to_csv(path := tmp_path / "polish.csv", index=False, encoding="cp1250")
    CliRunner().invoke(inspect, ["--data", str(path)])
    assert "set thousands" in caplog.text and "encoding" in caplog.text
    assert columns(run(table, "--json", site="data.thousands = ','"))["dose"] == {"kind": "number"}
    assert "no rows below its header" in str(run("age,sex\n").exception)


def test_its_levels_can_be_pasted_into_a_job(run):
    job = "[task]\nkind = 'study'\nanalyses = [{name = 'a', kind = 'describe', columns = ['stage']}]\n"
    table = PEOPLE.replace("III", "II").assign(sex=["F", "M"] * 12)
    found = columns(run(table, "--json", job=job + run(table).stdout))
    assert found["stage"]["levels"] == {"I": 12, "II": 12}


JOB = """
[task]
kind = "study"
levels.stage = ["I", "IV"]
derived.stay = "days(seen, left)"
analyses = [{name = "a", kind = "describe", columns = ["height", "weight", "stage", "age", "stay"]}]
"""


def test_every_misfit_is_listed_at_once(run):
    table = PEOPLE.assign(age=[*PEOPLE.age[3:], "<5", "<5", "old\x1b"], left="01/02/2021")
    done = run(table, "--json", job=JOB, site="policy.columns = ['age']")
    report = json.loads(done.stdout)
    assert {each["column"]: each["values"] for each in report["misfits"]} == {
        "height": {},
        "weight": {},
        "stage": {"II": 10, "III": 2},
        "age": {"<5": 2, "old\x1b": 1},
        "left": {},
    }
    assert "does not list" in report["refusals"][0]
    assert isinstance(done.exception, InputError) and "<5" not in str(done.exception)
    shown = run(table, job=JOB, site="policy.columns = ['age']").stderr
    assert len(shown.splitlines()) == 6 and "'II' (10), 'III' (2)" in shown and "\x1b" not in shown


def test_a_broken_row_does_not_hide_the_absent_columns(run):
    shown = run(PEOPLE.to_csv(index=False) + "1,2\n", job=JOB).stderr
    assert "no column 'weight'" in shown and "2 cells, but the header has 7" in shown


def test_a_far_date_is_not_said_to_meet_the_guard(run):
    seen = [*PEOPLE.seen[1:], date(1931, 5, 6)]
    table = PEOPLE.assign(seen=seen, left=seen, height=PEOPLE.age, weight=PEOPLE.age, stage="I")
    done = run(table, "--json", job=JOB)
    assert columns(done)["seen"]["min"] == "1931-05-06" and "extreme outlier" not in done.stdout
