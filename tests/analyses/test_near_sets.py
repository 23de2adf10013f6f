"""Which analysis gives way where two sets of rows differ by a few people, and what it then says."""

import itertools
import json
import re

import numpy as np
import pytest
import statsmodels.formula.api as smf

from cohorts import LEVELS, ROWS, assert_close, by_site
from direct import run_directly, study_directly
from prftps.site.inputs import Site
from prftps.site.policy import Policy
from prftps.tasks.inputs import Inputs
from prftps_studies.report.page import page
from prftps_studies.study import Study
from support import long_run, make_plan, read_for

PEOPLE = ROWS[ROWS.site > 0].assign(id=lambda rows: rows.index)
MODEL = {"formula": "y ~ arm"}
TABLE = {"kind": "describe", "columns": ["age", "dose", "sex"], "by": "arm"}


def lacking(**gaps):
    return PEOPLE.assign(**{name: PEOPLE[name].mask(PEOPLE.id.isin(ids)) for name, ids in gaps.items()})


def plan_of(analyses, **task):
    named = [{"name": str(at), "kind": "regression", **each} for at, each in enumerate(analyses)]
    return make_plan({"kind": "study", "analyses": named, "levels": LEVELS, "missing": "by-analysis", **task})


def run(rows, *analyses, **task):
    return study_directly(plan_of(analyses, **task), list(map(Site, by_site(rows))))


def notes(result, name):
    return " ".join(Study.sections(result)[name].notes)


def advised(text):
    return json.loads(re.search(r"add (\[.*\]) to where", text)[1])


@pytest.mark.parametrize("column", ["dose", "sex"])
def test_a_column_with_a_few_gaps_is_hidden_and_the_model_keeps_its_rows(column):
    rows = lacking(**{column: [50, 400]})
    result = run(rows, TABLE, MODEL)
    table, model = result["analyses"].values()
    assert_close(model, "coefficients", smf.ols("y ~ arm", rows).fit().params, 1e-9)
    assert table["overall"]["age"]["mean"] == pytest.approx(rows.age.mean()) and not notes(result, "1").count(
        "guard"
    )
    for each in (table["overall"], *table["groups"].values()):
        assert not re.search(r"\d", str(each[column]))
    assert f"suppresses {column}: compared with '1'" in notes(result, "0")

    table, model = run(rows, TABLE, MODEL, where=advised(notes(result, "0")))["analyses"].values()
    assert table["overall"][column]["n"] == model["rows"] == len(rows) - 2


def test_the_page_does_not_say_how_many_lack_a_hidden_column():
    def page_with(ids):
        result = run(lacking(dose=ids), TABLE, MODEL) | {"job": "j", "agents": 3}
        return re.sub(r"(<[^>]*>|\s)+", " ", page(result, Study.sections(result), False))

    assert page_with([50]) == page_with([60, 400]) and "suppresses dose" in page_with([50])


def test_a_few_gaps_in_a_tables_groups_hide_the_groups_alone():
    result = run(lacking(arm=[50]), TABLE, {"formula": "y ~ age"})
    table, model = result["analyses"].values()
    assert table["sizes"] == [model["rows"], None, None, None] and model["rows"] == len(PEOPLE)
    assert table["overall"]["dose"]["mean"] == pytest.approx(PEOPLE.dose.mean())
    assert not re.search(r"\d", str([table["groups"], table["standardised_differences"]]))
    assert "suppresses arm" in notes(result, "0")


@pytest.mark.parametrize("missing", ["cohort", "by-analysis"])
def test_a_table_whose_criterion_excludes_a_few_of_a_models_rows_is_refused(missing):
    analyses = TABLE | {"where": ["id != 50"]}, MODEL
    table, model = run(PEOPLE, *analyses, missing=missing)["analyses"].values()
    assert model["rows"] == len(PEOPLE) and "do not meet id != 50" in table["error"]
    table, model = run(PEOPLE, *analyses, missing=missing, where=advised(table["error"]))["analyses"].values()
    assert table["rows"] == model["rows"] == len(PEOPLE) - 1


def test_a_table_between_two_models_takes_the_rows_of_one():
    rows = lacking(years=[50, 51], k=[400, 401])
    result = run(rows, TABLE, {"formula": "y ~ years"}, {"formula": "y ~ k"})
    assert [each["rows"] for each in result["analyses"].values()] == [len(rows) - 2] * 3
    assert result["analyses"]["0"]["overall"]["age"]["mean"] == pytest.approx(
        rows.age[rows.years.notna()].mean()
    )
    assert result["analyses"]["0"]["flow"]["gave_way"] == [
        {"is_withheld": False, "missing": ["years"], "analyses": ["1"]}
    ]


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"formula": "y ~ age + dose"}, "who lack dose: compared with '1'"),
        ({"formula": "y ~ age", "weight": "years"}, "who have zero years: compared with '1'"),
        ({"formula": "y ~ age", "where": ["id != 50"]}, "who do not meet id != 50: compared with '1'"),
    ],
)
def test_a_model_that_loses_rows_to_another_names_the_cause(other, words):
    rows = lacking(dose=[50]).assign(years=PEOPLE.years.mask(PEOPLE.id == 50, 0))
    result = run(rows, MODEL, other)
    assert result["analyses"]["0"]["rows"] == len(rows) - 1
    assert words in notes(result, "0") and "guard left out" not in notes(result, "1")
    assert run(rows, MODEL, {"formula": "y ~ age"})["analyses"]["0"]["rows"] == len(rows)


def test_a_cause_is_followed_along_a_chain():
    rows = lacking(age=[50, 51], dose=[50, 51, 400, 401])
    result = run(rows, MODEL, {"formula": "y ~ age"}, {"formula": "y ~ dose"})
    assert result["analyses"]["0"]["rows"] == len(rows) - 4
    assert "take age and dose out of the study" in notes(result, "0")


@pytest.mark.parametrize("small_cells", ["covered", "never"])
@pytest.mark.parametrize("seeds", [range(8), long_run(range(8, 80))])
def test_tables_change_no_models_rows_and_no_sets_stay_near(small_cells, seeds):
    def settled(rows, analyses):
        plan = plan_of(analyses, where=["id >= 0"])
        sites = [
            Site(part, policy=Policy(small_cells=small_cells if at == 1 else "covered"))
            for at, part in enumerate(by_site(rows))
        ]
        cohorts = [plan.task.cohort(read_for(plan, site)) for site in sites]
        asked = people(cohorts)
        programs = [
            plan.protection.program(each, Inputs(site.data, policy=site.policy))
            for site, each in zip(sites, cohorts, strict=True)
        ]
        return plan.task.parts, asked, run_directly(programs)[0], people(cohorts)

    def people(cohorts):
        return {
            key: {n for each in cohorts for n in each.columns["id"][each.masks[key]]}
            for key in cohorts[0].masks
        }

    withheld = 0
    for seed in seeds:
        rng, names = np.random.default_rng(seed), ["age", "dose", "years", "sex"]
        frail = rng.choice(PEOPLE.id, 9, replace=False)
        rows = lacking(**{name: rng.choice(frail, rng.integers(0, 7)) for name in names})
        models = [{"formula": f"y ~ {name}"} for name in rng.choice([*names, "1"], 2, replace=False)]
        table = {"kind": "describe", "columns": names[:3], "by": "sex"}
        tables = [table, table | {"where": [f"id != {n}" for n in frail[: rng.integers(1, 5)]]}]
        parts, asked, result, sets = settled(rows, models + tables)
        *_, alone = settled(rows, models)
        assert {key: sets[key] for key in alone} == alone
        assert not any(0 < len(one ^ other) < 3 for one, other in itertools.combinations(sets.values(), 2))
        for part, found in zip(parts, result["analyses"].values(), strict=True):
            if "error" in found:
                continue
            said = {each.get("column"): each for each in found["flow"].get("gave_way", ())}
            assert (None in said) == (sets[part.rows] != asked[part.rows])
            assert all(each.keys() & {"missing", "excluded"} for each in said.values())
            for name, key in part.by_column.items():
                assert name in said or sets[key] == asked[key] & sets[part.rows]
                withheld += name in said and said[name]["is_withheld"]
                if (mean := found["overall"].get(name, {}).get("mean")) is not None:
                    assert mean == pytest.approx(rows[name][sorted(sets[key])].mean())
        Study.printed(result, {})
    assert withheld


@pytest.mark.parametrize("model_has_more", [False, True])
def test_the_rows_that_have_both_a_column_and_a_group_are_kept_from_a_models(model_has_more):
    """The groups' sums add up to a sum over those rows, which neither column alone has."""
    no_dose, no_arm = [*range(20, 50)], [*range(300, 330)]
    years = no_dose + no_arm[1:] if model_has_more else [*no_dose, *no_arm, 500]
    rows = lacking(dose=no_dose, arm=no_arm, years=years)
    result = run(rows, TABLE, {"formula": "dose ~ years"})
    table, model = result["analyses"].values()
    grouped = [each["dose"]["n"] for each in table["groups"].values()]
    assert model["rows"] == rows.years.count()
    if model_has_more:
        assert grouped == [None] * 3 and "suppresses dose" in notes(result, "0")
        table, _ = run(rows, TABLE, {"formula": "dose ~ years"}, where=advised(notes(result, "0")))[
            "analyses"
        ].values()
        assert table["overall"]["dose"]["mean"]
    else:
        assert sum(grouped) == model["rows"] and "left out of dose" in notes(result, "0")
