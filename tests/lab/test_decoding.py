"""Stored results: those of earlier releases render, and only a file that fails to decode is blamed.

Each file in earlier-results is what that release's `simulate` gave on the generated data of the example
`study` or `private`.
"""

import json
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest
from click.testing import CliRunner

from prftps.cli import main
from prftps_studies.decoding import NoResultError, decode
from prftps_studies.report import figures
from prftps_studies.study import Study

EARLIER = Path(__file__).parent / "earlier-results"


def stored(name):
    return json.loads((EARLIER / f"{name}.json").read_text())


def report(path, out):
    return CliRunner().invoke(main, ["report", str(path), "--out", str(out)])


@pytest.mark.parametrize("name", ["304b24f-exact", "173a65d-exact", "173a65d-private"])
def test_an_earlier_releases_study_is_reported_and_printed(tmp_path, monkeypatch, name):
    monkeypatch.setattr(figures, "draw", lambda _: "")  # which takes seconds
    result = stored(name)
    assert report(EARLIER / f"{name}.json", tmp_path).exit_code == 0
    page, printed = (
        (tmp_path / "report.html").read_text(),
        "\n".join(Study.printed(result, {"north": result})),
    )
    for analysis in result["analyses"]:
        assert f"<h2>{analysis}</h2>" in page and f"== {analysis}" in printed
    assert (
        repr(result["analyses"]["Relapse"]["coefficients"]["sex=M"]) in (tmp_path / "Relapse.csv").read_text()
    )
    assert f"{result['analyses']['Baseline']['groups']['new']['sex']['counts']['M']:,} (" in printed
    assert ("rounded each time up to the grid" in page) == (name == "304b24f-exact")
    assert ("differentially private" in page) == decode(result).is_private == (name == "173a65d-private")
    assert Study.shortfalls(result) == [] and result == stored(name)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["agents"], "three"),
        (["analyses"], []),
        (["flow", "missing"], 3),
        (["analyses", "Baseline", "kind"], "unheard-of"),
        (["analyses", "Baseline", "overall"], None),
        (["analyses", "Baseline", "overall", "age", "mean"], "old"),
        (["analyses", "Survival", "curves", "new", "at_risk"], ["many"]),
        (["analyses", "Relapse", "family"], "unheard-of"),
        (["analyses", "Relapse", "coefficients"], [1.0]),
    ],
)
def test_a_damaged_study_is_no_result(path, value):
    damaged = stored("173a65d-exact")
    reduce(getitem, path[:-1], damaged)[path[-1]] = value
    with pytest.raises(NoResultError):
        decode(damaged)


def test_a_bug_in_rendering_does_not_blame_the_file(tmp_path, monkeypatch):
    def faulty(_):
        raise KeyError("ours")

    monkeypatch.setattr(Study, "sections", faulty)
    done = report(EARLIER / "173a65d-exact.json", tmp_path)
    assert done.exit_code != 0 and "is not a result" not in done.output
    assert isinstance(done.exception, KeyError)
