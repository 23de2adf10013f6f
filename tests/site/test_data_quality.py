"""What a site is warned of, and what `prftps inspect` shows it."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from click.testing import CliRunner

from prftps.errors import InputError
from prftps.site.inputs import Site
from prftps_lab.examples import write_example
from prftps_studies.inspection.cli import inspect
from processes import assert_refused, prftps
from support import make_plan, read_for, run_sites, shared


def people(rows=80):
    rng = np.random.default_rng(3)
    days = rng.uniform(0.1, 12, rows)
    columns = {
        "age": rng.integers(20, 100, rows),
        "chol": rng.normal(230, 40, rows),
        "grade": rng.integers(0, 3, rows),
    }
    return pd.DataFrame(columns).assign(
        years=days, log=np.log(days * 365), k=rng.poisson(2 * days), ill=np.arange(rows) % 2
    )


def warnings(rows, **task):
    task = {"kind": "regression", "target": "k", "features": ["age", "chol", "grade"], **task}
    return read_for(make_plan(task), Site(rows)).warnings


def spoiled(column, value, count=2):
    rows = people()
    rows.loc[: count - 1, column] = value
    return rows


@pytest.mark.parametrize(
    ("rows", "task", "message"),
    [
        (spoiled("age", 999), {}, "missing = [999] in the site file's [columns.age]"),
        (spoiled("age", -9), {}, "age has the code -9"),
        (spoiled("chol", -99), {}, "chol has the code -99"),
        (spoiled("chol", 0, 9), {}, "chol has the code 0"),
        (spoiled("grade", 9), {}, "grade has the code 9"),
        (spoiled("grade", 99, 80), {}, "grade has the code 99"),
        (people().assign(grade=lambda rows: rows.ill + 1), {}, "grade has only the values 1 and 2"),
        (spoiled("chol", np.nan, 50), {}, "loses most of its rows, 50 of 80: chol is missing in 50"),
        (people(), {"family": "poisson", "offset": "years"}, "looks like an exposure"),
        (people(), {"family": "poisson", "offset": "chol", "features": []}, "looks like an exposure"),
        (people(), {"family": "binomial", "target": "ill", "weight": "years"}, "sampling weight"),
        (people(), {"weight": "years", "l1": 0.1}, "scaled by the number of rows"),
    ],
)
def test_a_likely_trap_is_named(rows, task, message):
    (warning,) = warnings(rows, **task)
    assert message in warning


def test_ordinary_data_raise_no_warning():
    assert warnings(spoiled("age", 99), family="poisson", offset="log") == []
    assert warnings(people().assign(grade=lambda rows: rows.ill + 1), levels={"grade": [1, 2]}) == []


def test_a_function_of_a_column_is_not_answered_with_the_column():
    with pytest.raises(InputError, match="applies no function"):
        warnings(people(), offset="log(years)")


@pytest.mark.parametrize("levels", [[7, 0, 1, 2], [0, 1, 7, 2]])
def test_a_level_with_no_rows_is_named(levels, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("prftps"), "handlers", [caplog.handler])
    task = {
        "kind": "regression",
        "target": "k",
        "features": ["grade"],
        "levels": {"grade": levels},
        "weight": "years",
    }
    with pytest.raises(InputError, match="no site has a row with grade=7: remove"):
        run_sites(make_plan(task), [Site(people())] * 3)
    assert run_sites(make_plan(task | {"l2": 0.1}), [Site(people())] * 3)[0]["converged"]
    assert "no site has a row with grade=7" in caplog.text


def test_the_heart_files_untouched_give_the_pooled_fit(tmp_path):
    header = [
        "age",
        "sex",
        "cp",
        "trestbps",
        "chol",
        "fbs",
        "restecg",
        "thalach",
        "exang",
        "oldpeak",
        "slope",
        "ca",
        "thal",
        "num",
    ]
    files, agents = sorted(shared("heart").glob("*.data")), ""
    for at, path in enumerate(files):
        (tmp_path / f"{at}.toml").write_text(
            f"[data]\nfile = '{path}'\nheader = {header}\n[columns.chol]\nmissing = [0]\n"
            "[columns.num]\nrecode = {0 = 'no', 1 = 'yes', 2 = 'yes', 3 = 'yes', 4 = 'yes'}\n"
        )
        agents += f"agents.h{at}.site = '{at}.toml'\n"
    (tmp_path / "job.toml").write_text(
        f"{agents}graph.kind = 'ring'\n[disclosure]\n[task]\nkind = 'regression'\nfamily = "
        "'binomial'\ntarget = 'num'\n"
        f"features = {header[:10]}\nlevels = "
        f"{{num = ['no', 'yes'], cp = [1, 2, 3, 4], restecg = [0, 1, 2]}}\n"
    )
    done = prftps("run", "job.toml", cwd=tmp_path)
    assert done.returncode == 0 and "h2: this site loses most of its rows, 123 of 123: chol" in done.stderr
    rows = pd.concat(pd.read_csv(path, names=header, na_values="?") for path in files).query("chol > 0")
    formula = (
        "I(1 * (num > 0)) ~ C(cp) + C(restecg) + age + sex + trestbps + chol + fbs + thalach + "
        "exang + oldpeak"
    )
    pooled = smf.logit(formula, rows).fit(disp=False, tol=1e-12)
    result = json.loads((tmp_path / "out" / "h0" / "result.json").read_text())
    np.testing.assert_allclose(sorted(result["coefficients"].values()), sorted(pooled.params), rtol=1e-8)
    np.testing.assert_allclose(sorted(result["standard_errors"].values()), sorted(pooled.bse), rtol=1e-6)


def test_inspect_shows_rows_ranges_warnings_thin_cells_and_refusals(tmp_path):
    job = write_example("clinics", tmp_path)
    with (tmp_path / "east.csv").open("a") as file:
        file.write("91\tIII\t9999\tF\t50\tno\n")
    (tmp_path / "east.toml").write_text("data.file = 'east.csv'\npolicy.columns = ['age']")
    report = json.loads(prftps("inspect", job, "--site", tmp_path / "east.toml", "--json").stdout)
    assert (report["rows_used"], report["rows_dropped"], report["thin_cells"]) == (88, 3, {"stage=III": 1})
    assert report["columns"]["dose"]["max"] == 9999 and report["columns"]["age"]["missing"] == 3
    assert "code 9999" in report["warnings"][0] and "guard would refuse" in report["warnings"][1]
    assert "uses relapse, sex" in report["refusals"][0]
    shown = CliRunner().invoke(inspect, [str(job), "--data", str(tmp_path / "east.csv")]).stdout
    assert "88 rows used, and 3 dropped" in shown and "stage=III: 1" in shown and "policy" not in shown
    assert_refused(prftps("inspect", job, "--data", job), "has no column 'relapse'")


def test_gaps_that_a_definition_fills_are_not_said_to_cost_rows():
    rows = pd.DataFrame({"first": [1.5, None, None, None, 2.5], "second": [3.5, 4.5, 5.5, 6.5, 7.5]})
    table = {"name": "table", "kind": "describe", "columns": ["either"]}
    task = {
        "kind": "study",
        "derived": {"either": "ifelse(is.na(first), second, first)"},
        "analyses": [table],
    }
    assert read_for(make_plan(task), Site(rows)).warnings == []
