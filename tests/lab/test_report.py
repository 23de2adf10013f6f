"""A study as a user runs it, and its report."""

import csv
import json
import re
from html.parser import HTMLParser

import pytest
from click.testing import CliRunner

from prftps.cli import main
from prftps_coordinator.job import load_job
from prftps_lab.examples import write_example
from prftps_lab.testbed import coordinate
from processes import Site, assert_refused, prftps, until
from support import SCHEDULES

HOSTILE = "=1+<script>$x^$</script>"
NAMES = ["north", "south", "east"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key.endswith(("src", "href"))]

    def handle_data(self, data):
        self.text += data


def report(result, out):
    done = CliRunner().invoke(main, ["report", str(result), "--out", str(out)], catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return Page(out / "report.html")


def test_a_failed_analysis_loses_no_other_and_users_text_stays_text(tmp_path):
    job = write_example("study", tmp_path)
    for file in (job, *tmp_path.glob("*.csv")):
        file.write_text(re.sub(r"\bnew\b", lambda _: HOSTILE, file.read_text()))
    broken = (
        '[[task.analyses]]\nname = "../twice"\nkind = "regression"\nformula = "marker ~ age + I(2 * age)"\n'
    )
    job.write_text(job.read_text().replace('"Survival"', f'"../{HOSTILE}"') + broken)
    done = prftps("run", job, cwd=tmp_path)
    assert done.returncode == 2
    assert "the analysis ../twice: collinear" in done.stderr
    assert "hazard ratio" in done.stdout

    result = tmp_path / "out" / "east" / "result.json"
    page = report(result, tmp_path / "report")
    assert (
        page.tags.count("svg") == 3
        and "script" not in page.tags
        and all(link[0] == "#" for link in page.links)
    )
    for words in (
        f"Treatment={HOSTILE}",
        "Failed: collinear",
        "Efron",
        "Greenwood",
        "21 points",
        "fewer than 3 rows",
    ):
        assert words in page.text
    tables = {path.name: list(csv.DictReader(path.open())) for path in (tmp_path / "report").glob("*.csv")}
    assert len(tables) == 8
    assert {row["group"] for row in tables["Baseline.csv"]} == {
        "overall",
        "usual",
        f"'{HOSTILE}",
    }
    stored = json.loads(result.read_text())["analyses"]["Hazard of death"]
    assert [float(row["ratio"]) for row in tables["Hazard-of-death.csv"]] == pytest.approx(
        list(stored["ratios"].values()), rel=1e-15
    )
    assert "groups" in prftps("inspect", job, "--site", tmp_path / "east.toml").stdout


MODEL = {
    "family": "binomial",
    "rows": 9,
    "deviance": None,
    "coefficients": {"x": 1e4},
    "standard_errors": None,
}


@pytest.mark.parametrize(
    ("found", "words"),
    [
        ({"mean": {"x": 1.5}, "counts": {"x": 4}}, "1.5"),
        ({"x": [0.25], "converged": True}, "0.25"),
        (MODEL | {"converged": False, "message": "not converged: why"}, "not converged: why"),
    ],
)
def test_any_result_has_a_report(tmp_path, found, words):
    (tmp_path / "result.json").write_text(json.dumps({"format": 1, "job": "j", "agents": 3, **found}))
    assert words in report(tmp_path / "result.json", tmp_path).text and len(list(tmp_path.glob("*.csv"))) == 1


def test_a_file_that_is_no_result_is_named(tmp_path):
    (tmp_path / "status.json").write_text('{"format": 1}')
    assert_refused(prftps("report", tmp_path / "status.json", "--out", tmp_path), "is not a result")


@pytest.mark.soak
@pytest.mark.parametrize("schedule", SCHEDULES)
async def test_a_study_survives_kill_9_with_the_same_bits(tmp_path, schedule):
    job = load_job(write_example("study", tmp_path / "files"))
    tables, results = {"task": job.plan.task, "protocol": {"schedule": schedule}}, []
    for folder, kills in ((tmp_path / "calm", []), (tmp_path / "killed", [4, 11, 18, 25])):
        sites = [Site(folder, name, "--data", tmp_path / "files" / f"{name}.csv") for name in NAMES]
        with coordinate(list(job.graph.edges), folder, tables):
            try:
                for site in sites:
                    site.start()
                for at, averages in enumerate(kills):
                    victim = sites[at % 3]
                    await until(lambda: victim.commitments >= averages)  # noqa: B023
                    assert not victim.stored("result.json")
                    victim.kill()
                    victim.start()
                assert [await site.exit_status() for site in sites] == [0, 0, 0]
            finally:
                for site in sites:
                    site.kill()
        results.append([site.stored("result.json") for site in sites])
    assert results[0] == results[1]
