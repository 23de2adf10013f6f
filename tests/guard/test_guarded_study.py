"""The guard covers each sum of a study. A refused analysis opens only counts, and the others go on."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from direct import study_directly
from prftps.errors import InputError
from prftps.site.inputs import Site
from prftps.site.policy import Policy
from support import study, study_plan, watch_run

LEVELS = {"sex": ["F", "M"], "arm": ["a", "b"]}
HARMLESS = {
    "the size of the sites' largest row weights",
    "whether any site objected",
    "the count of rows",
    "counts of rows that were read, excluded or incomplete",
    "counts of small cells",
}
NUMBER = np.arange(300)


def people(**changes):
    rng = np.random.default_rng(1)
    columns = {
        "x": rng.uniform(0, 10, 300),
        "y": rng.normal(size=300),
        "ward": NUMBER // 15,
        "died": NUMBER // 3 % 2,
    }
    columns |= {
        "sex": rng.choice(list("FM"), 300),
        "arm": rng.choice(list("ab"), 300),
        "days": rng.uniform(0, 100, 300),
    }
    rows = pd.DataFrame(columns).assign(**changes)
    return [rows[at::3] for at in range(3)]


ONE_MAN_IN_B = {"sex": np.where(NUMBER <= 100, "M", "F"), "arm": np.where(NUMBER // 100 == 1, "b", "a")}
ONE_OLD = {"x": lambda rows: rows.x.mask(NUMBER == 7, 12.0)}
CASES = {
    "interaction": (ONE_MAN_IN_B, {"formula": "y ~ sex * arm"}, "sex=M with arm=b"),
    "slope in a level": (
        {"x": np.where(NUMBER < 150, NUMBER, NUMBER == 200), "arm": np.where(NUMBER < 150, "a", "b")},
        {"formula": "y ~ x * arm"},
        "x:arm off its commonest value, in arm=b",
    ),
    "product": (
        {"x": np.maximum(NUMBER - 149, 0), "days": np.maximum(151 - NUMBER, 0)},
        {"formula": "y ~ x:days"},
        "x:days off its commonest",
    ),
    "spline": (ONE_OLD, {"formula": "y ~ ns(x, knots = c(2, 5, 11, 20))"}, "ns(x) from 11 to 20"),
    "a bend made of roots": (ONE_OLD, {"formula": "y ~ x + sqrt((x - 11)^2)"}, "combination of columns"),
    "a spike": ({}, {"formula": "y ~ I((days - 50)^-4)"}, "extreme outliers"),
    "events in Cox": (
        {"died": 1 * (NUMBER < 2)},
        {"kind": "cox", "formula": "Surv(days, died) ~ x"},
        "the events of died",
    ),
    "events in curves": (
        {"died": 1 * (NUMBER < 2)},
        {"kind": "kaplan-meier", "formula": "Surv(days, died) ~ arm", "times": [100]},
        "events",
    ),
    "clusters": ({"ward": 0 * NUMBER}, {"formula": "y ~ x", "cluster": "ward"}, "groups by ward"),
    "groups": ({"ward": 0 * NUMBER}, {"formula": "y ~ x + (1 | ward)"}, "groups by ward"),
    "a group of one": (
        {"ward": np.where(NUMBER == 4, 99, NUMBER // 15)},
        {"formula": "y ~ x + (1 | ward)"},
        "groups of 1 row",
    ),
    "twin columns": (
        {"twin": lambda rows: 1 * ((rows.sex == "M") ^ (NUMBER == 4))},
        {"formula": "y ~ sex + twin"},
        "sex=M and twin high differ",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_thin_cell_is_refused_before_its_sum(case):
    changes, analysis, message = CASES[case]
    parts = people(**changes)
    assert "error" not in study(parts, analysis, levels=LEVELS, min_rows=1)[0]
    view = watch_run(study_plan(analysis, levels=LEVELS), list(map(Site, parts)))
    assert message in view.end["analyses"]["0"]["error"] and view.kinds <= HARMLESS
    refused, other = study(parts, analysis, {"formula": "y ~ 1"}, levels=LEVELS)
    assert "error" in refused and other["converged"]


@pytest.mark.parametrize(
    "twin", [lambda rows: 1 * ((rows.sex == "M") ^ (NUMBER == 4)), lambda rows: rows.x + (NUMBER == 4)]
)
def test_two_analyses_may_not_differ_by_one_person(twin):
    first, second = {"formula": "y ~ sex + x"}, {"kind": "describe", "columns": ["twin"]}
    assert "error" not in study(people(twin=twin), second)[0]
    passed, refused = study(people(twin=twin), first, second, levels=LEVELS)
    assert passed["converged"] and "guard" in refused["error"]


@pytest.mark.parametrize("errors", [{"errors": "robust"}, {"cluster": "ward"}])
def test_one_large_residual_is_not_pooled_into_robust_errors(errors):
    parts = people(y=lambda rows: rows.y.mask(NUMBER == 5, 120.0))
    view = watch_run(study_plan({"formula": "y ~ x", **errors}), list(map(Site, parts)))
    assert "so large a residual" in view.end["analyses"]["0"]["error"] and not view.opened(b"scores")


def test_a_steep_point_is_refused_in_cox_too():
    (found,) = study(people(), {"kind": "cox", "formula": "Surv(days, died) ~ x", "bounds": {"x": [60, 60]}})
    assert "would dominate a sum" in found["error"]


def test_an_intervals_few_events_are_hidden_and_a_strict_site_enters_none():
    parts = people(
        days=lambda rows: (rows.days.where(rows.days < 50, rows.days + 10)).mask(NUMBER == 3, 55.0)
    )
    analysis = {
        "kind": "kaplan-meier",
        "formula": "Surv(days, died) ~ 1",
        "times": [25, 50, 60, 85, 110, 120],
    }
    plain, guarded = (study(parts, analysis, min_rows=least)[0]["curves"]["all"] for least in (1, 3))
    assert plain["events"][2] == 1 and guarded["events"] == [*plain["events"][:2], None, *plain["events"][3:]]
    assert guarded["total_events"] == plain["total_events"] == 150
    for holders in (parts, [pd.concat(parts), parts[0][:0], parts[0][:0]]):
        daily = study(holders, analysis | {"times": list(range(1, 120))})[0]["curves"]["all"]
        assert not {1, 2} & set(daily["events"]) and daily["total_events"] == 150
    never = [Site(part, policy=Policy(small_cells="never")) for part in parts]
    view = watch_run(study_plan(analysis | {"times": list(range(1, 120))}), never)
    assert "too few events" in view.end["analyses"]["0"]["error"] and not view.opened(b"intervals")


def test_quartiles_never_probe_the_tails_or_a_small_group():
    parts = people(x=np.exp(np.random.default_rng(0).normal(size=300)), arm=np.where(NUMBER < 11, "b", "a"))
    plan = study_plan({"kind": "describe", "columns": ["x"], "by": "arm"}, levels=LEVELS)
    view = watch_run(plan, list(map(Site, parts)))
    groups = view.end["analyses"]["0"]["groups"]
    assert groups["b"]["x"]["quartiles"] is None and groups["a"]["x"]["quartiles"]
    between_probes = np.concatenate(view.opened(b"quartiles")).reshape(-1, 18)
    assert between_probes[:, -2:].sum(axis=1).min() >= 3


def test_a_sites_own_intercept_needs_its_consent():
    plan = study_plan({"formula": "y ~ x + (1 | site)"})
    with pytest.raises(InputError, match="site_totals = true"):
        Policy().check(plan, ["a", "b"])
    assert Policy(site_totals=True).objections(plan, ["a", "b"]) == []


def test_a_thin_cell_of_a_table_is_hidden_and_the_table_goes_on():
    (table,) = study(
        people(**ONE_MAN_IN_B), {"kind": "describe", "columns": ["sex", "x"], "by": "arm"}, levels=LEVELS
    )
    assert table["overall"]["sex"]["counts"] == {"F": 199, "M": 101} and table["groups"]["b"]["x"]["n"] == 100
    assert {count for group in table["groups"].values() for count in group["sex"]["counts"].values()} == {
        None
    }


def test_a_mean_that_rests_on_one_person_is_never_summed():
    parts = people(x=np.where(NUMBER < 150, NUMBER, NUMBER == 200), arm=np.where(NUMBER < 150, "a", "b"))
    plan = study_plan({"kind": "describe", "columns": ["x"], "by": "arm"}, levels=LEVELS)
    view = watch_run(plan, list(map(Site, parts)))
    assert [group["x"]["mean"] for group in view.end["analyses"]["0"]["groups"].values()] == [None, None]
    assert [sums.tolist() for sums in view.opened(b"sums")] == [[300, sum(range(150)) + 1]]


def test_a_rare_level_is_never_counted_by_another_column():
    parts, levels = (
        people(id=NUMBER // 2 % 100, sex=np.where(NUMBER < 150, "F", "M")),
        {"id": list(range(100))},
    )
    plan = study_plan(
        {"kind": "describe", "columns": ["id"], "by": "sex"}, levels=LEVELS | levels, min_rows=5
    )
    assert not watch_run(plan, list(map(Site, parts))).opened(b"crossed")
    plan = study_plan({"formula": "y ~ id * sex", "l2": 1}, levels=LEVELS | levels, min_rows=5)
    assert max(map(len, watch_run(plan, list(map(Site, parts))).opened())) < 110


def test_the_censored_are_no_cell():
    (found,) = study(people(died=1 * (NUMBER > 1)), {"kind": "cox", "formula": "Surv(days, died) ~ x"})
    assert found["converged"]


@pytest.mark.parametrize("case", CASES)
def test_a_refusal_names_its_rule_and_waivers_give_the_unguarded_answer(case):
    changes, analysis, _ = CASES[case]
    parts, waive = people(**changes), []
    while "error" in (found := study(parts, analysis, levels=LEVELS, waive=waive)[0]):
        lifted = json.loads(re.search(r"waive = (\[.*?\])", found["error"])[1])
        assert re.search(r'its rule "(\w+)"', found["error"])[1] in set(lifted) - set(waive)
        waive = lifted
    assert waive and found.get("coefficients") == study(parts, analysis, levels=LEVELS, min_rows=1)[0].get(
        "coefficients"
    )


def test_a_thin_pair_costs_the_robust_covariance_and_not_the_standard_errors():
    parts, model = people(**ONE_MAN_IN_B), {"formula": "y ~ sex + arm + x", "errors": "robust"}
    (plain,) = study(parts, model, levels=LEVELS, min_rows=1)
    view = watch_run(study_plan(model, levels=LEVELS), list(map(Site, parts)))
    found = view.end["analyses"]["0"]
    assert found["standard_errors"] == pytest.approx(plain["standard_errors"], rel=1e-12)
    assert found["covariance"] is None and plain["covariance"] and "pairs" in found["withheld"]
    assert [scores.size for scores in view.opened(b"scores")] == [1 + 4]


def numbered(size):
    rng = np.random.default_rng(2)
    return pd.DataFrame(
        {"id": np.arange(1, size + 1), "salary": rng.uniform(20, 90, size), "hiv": rng.integers(0, 2, size)}
    )


def test_a_job_too_wide_to_check_at_once_is_checked_in_blocks():
    rows = numbered(180)
    parts, spikes = (
        np.array_split(rows.index, 3),
        "+".join(f"I((id - {at}.001)^-4)" for at in range(1, 181, 4)),
    )
    parts, model = [rows.loc[part] for part in parts], {"formula": f"salary ~ 0 + {spikes}"}
    read = np.array(list(study(parts, model, min_rows=1)[0]["coefficients"].values())) * 1e12
    np.testing.assert_allclose(read, rows.salary[::4], rtol=1e-6)
    assert '"outliers"' in study(parts, model)[0]["error"]
    wide = rows.join(pd.DataFrame(np.random.default_rng(0).lognormal(0, 0.5, (180, 45))).add_prefix("x"))
    assert study([wide[at::3] for at in range(3)], {"formula": "salary ~ " + "+".join(wide.columns[3:])})[0][
        "converged"
    ]


def test_two_people_under_one_spike():
    rows, model = numbered(300), {"formula": "salary ~ 0 + I(((id - 150) * (id - 151) + 1e-4)^-4)"}
    parts = [rows[:100], rows[100:200], rows[200:]]
    (mean,) = study(parts, model, min_rows=1)[0]["coefficients"].values()
    assert mean * 1e16 == pytest.approx(rows.salary[149:151].mean())
    assert '"outliers"' in study(parts, model)[0]["error"]


def test_a_refused_job_does_not_show_whether_two_people_are_alike():
    def opened(*hiv):
        rows = numbered(300)
        rows.loc[149:150, "hiv"] = hiv
        model = {"formula": "salary ~ I(1e20 + (hiv + 1) * ((id - 150) * (id - 151) + 1e-9)^-3)"}
        view = watch_run(study_plan(model), [Site(rows[at : at + 100]) for at in (0, 100, 200)])
        assert '"cells"' in view.end["analyses"]["0"]["error"]
        return repr([each.tolist() for each in view.opened()])

    assert opened(0, 0) == opened(0, 1)


@pytest.mark.parametrize(
    "grids", [[range(start, 500, 40) for start in range(1, 41)], [range(1, 451)]], ids=["shifted", "fine"]
)
def test_grids_do_not_tell_single_people_apart(grids):
    rows = numbered(450)
    analyses = [
        {"kind": "kaplan-meier", "formula": "Surv(id, hiv) ~ 1", "times": list(grid)} for grid in grids
    ]

    def exactly_known(**options):
        """Whose times are counted at, along with the time before."""
        found = study_directly(study_plan(*analyses, **options), [Site(rows[at::3]) for at in range(3)])
        curves = [each["curves"]["all"] for each in found["analyses"].values()]
        known = {t for c in curves for t, left in zip(c["times"], c["at_risk"][1:], strict=False) if left}
        return sum(time - 1 in known for time in known)

    assert exactly_known(waive=["grid"]) > 400 and exactly_known() == 0
