"""Twelve public studies under the default guard, against R."""

import json
import re

import numpy as np
import pytest

from direct import study_directly
from prftps.site.inputs import Site
from prftps_coordinator.job import load_job
from support import shared

UNCHANGED = ["colon", "epil", "indo_rct", "insurance", "lung", "melanoma", "opt", "pbc", "veteran"]
EDITED = ["birthwt", "cgd", "exam"]


def run(name, tmp_path, edit=lambda text: text):
    folder = shared(f"studies/{name}")
    (tmp_path / "job.toml").write_text(edit((folder / "job.toml").read_text()))
    job = load_job(tmp_path / "job.toml")
    return job.plan, study_directly(job.plan, [Site().under(folder / f"{site}.toml") for site in job.sites])


def errors_of(result):
    return [each["error"] for each in result["analyses"].values() if "error" in each]


def assert_table(found, expected):
    for group, table in {"overall": found["overall"], **found["groups"]}.items():
        for name, column in table.items():
            theirs = expected[group][name]
            assert column["n"] == theirs["n"]
            if "counts" in column:
                shown = {level: count for level, count in column["counts"].items() if count is not None}
                assert shown.items() <= theirs["counts"].items()
                counts = [count for each in expected.values() for count in each[name]["counts"].values()]
                assert len(shown) == len(theirs["counts"]) or {1, 2} & set(counts)
            else:
                assert (column["mean"], column["sd"]) == pytest.approx(
                    (theirs["mean"], theirs["sd"]), rel=1e-9
                )
                assert column["quartiles"] == pytest.approx(theirs["quartiles"], abs=2e-6 * theirs["sd"])


def assert_curves(found, expected):
    """Returns the largest error wherever ten are at risk."""
    largest = 0
    for at, curve in enumerate(found["curves"].values()):
        assert (curve["n"], curve["total_events"]) == (expected["n"][at], expected["events"][at])
        theirs, (low, high) = np.array(expected["surv"][at]), np.transpose(curve["survival_between"])
        assert (low - 1e-12 <= theirs).all() and (theirs <= high + 1e-12).all()
        still_there = np.array([*curve["at_risk"][1:], 0], float) >= 10
        largest = max(largest, np.abs(theirs - curve["survival"])[still_there].max())
        if (median := expected["median"][at]) is None:
            assert curve["median"] is None
        else:
            assert curve["median_between"][0] <= median <= (curve["median_between"][1] or np.inf)
    return largest


def assert_model(found, expected):
    # lme4 stops its search earlier, and takes its errors from differences.
    estimates, errors = (2e-4, 2e-2) if "group_sd" in found else (1e-6, 1e-5)
    ours = np.array([list(found[key].values()) for key in ("coefficients", "standard_errors")])
    theirs = np.array([list(expected[key].values()) for key in ("b", "se")])
    assert (np.abs(ours[0] - theirs[0]) <= estimates * np.maximum(np.abs(theirs[0]), theirs[1])).all()
    np.testing.assert_allclose(ours[1], theirs[1], rtol=errors)


@pytest.mark.parametrize("name", UNCHANGED + EDITED)
def test_a_study_runs_unchanged_or_after_the_edit_that_its_message_gives(name, tmp_path):
    plan, result = run(name, tmp_path)
    assert not plan.protection.manual_review_reasons() and bool(errors_of(result)) == (name in EDITED)
    if name in EDITED:
        (waiver,) = {re.search(r"waive = \[.*?\]", error)[0] for error in errors_of(result)}
        plan, result = run(name, tmp_path, lambda text: f"{text}\n[disclosure]\n{waiver}\n")
        assert plan.protection.manual_review_reasons() and not errors_of(result)
    answers = json.loads(shared(f"studies/{name}/R.json").read_text())
    assert result["rows"] == answers["cohort"]
    for key, found in result["analyses"].items():
        expected = answers[key]["same_cohort_site_strata"]
        if found["kind"] == "describe":
            assert_table(found, expected)
        elif found["kind"] == "kaplan-meier":
            print(f"largest error of {name}'s curves: {(error := assert_curves(found, expected)):.4f}")
            assert error <= 0.01 and found["log_rank"]["statistic"] == pytest.approx(
                expected["chisq"], rel=1e-9
            )
        else:
            assert_model(found, expected)


@pytest.mark.parametrize("least", [1, 3])
@pytest.mark.parametrize("name", UNCHANGED + EDITED)
def test_by_analysis_each_has_rs_own_rows_but_for_the_few_that_it_says_it_left_out(name, least, tmp_path):
    def edit(text):
        text = text.replace('kind = "study"', 'kind = "study"\nmissing = "by-analysis"')
        return f"{text}\n[disclosure]\nmin_rows = {least}\nwaive = ['cells', 'pairs']\n"

    _, result = run(name, tmp_path, edit)
    answers = json.loads(shared(f"studies/{name}/R.json").read_text())
    tables = {key for key, found in result["analyses"].items() if found["kind"] == "describe"}
    for key, found in result["analyses"].items():
        expected = answers[key]["own_rows_site_strata"] or answers[key]["standard"]
        left_out = found["flow"]["left_out"]
        if left_out:
            print(f"{name}, {key}: {left_out} left out")
        assert left_out <= 2 * (least - 1)
        gave_way = found["flow"].get("gave_way", [])
        if key in tables:
            withheld = {each["column"] for each in gave_way if each["is_withheld"]}
            if withheld:
                print(f"{name}, {key}: {sorted(withheld)} withheld")
            if least == 1:
                assert_table(found, expected)
            for column, summary in found["overall"].items():
                if column in withheld:
                    assert summary["n"] is None
                else:
                    assert 0 <= expected["overall"][column]["n"] - summary["n"] <= 2 * (least - 1)
        else:
            assert bool(left_out) == bool(gave_way)
            assert not any(tables & set(each["analyses"]) for each in gave_way)
            assert found["rows"] + left_out == np.sum(expected["n"])
            if not left_out:
                (assert_curves if found["kind"] == "kaplan-meier" else assert_model)(found, expected)
