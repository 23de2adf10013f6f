"""The guard covers each sum of a study. A refused analysis opens only votes, and the others go on."""

import numpy as np
import pandas as pd
import pytest

from prftps.core.exchange import Neighbours
from prftps.errors import InputError
from prftps.site.inputs import Site
from prftps.site.policy import Policy
from prftps.site.review import review
from support import study, study_plan, watch_run

LEVELS = {"sex": ["F", "M"], "arm": ["a", "b"]}
HARMLESS = {
    "the guard's votes",
    "whether any site objected",
    "the count of rows",
    "counts of pairs of levels",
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
    "table": (ONE_MAN_IN_B, {"kind": "describe", "columns": ["sex"], "by": "arm"}, "arm=b with sex=M"),
    "mean in a group": (
        {"x": np.where(NUMBER < 150, NUMBER, NUMBER == 200), "arm": np.where(NUMBER < 150, "a", "b")},
        {"kind": "describe", "columns": ["x"], "by": "arm"},
        "x off its commonest value, in arm=b",
    ),
    "spline": (ONE_OLD, {"formula": "y ~ ns(x, knots = c(2, 5, 11, 20))"}, "ns(x) from 11 to 20"),
    "a bend made of roots": (ONE_OLD, {"formula": "y ~ x + sqrt((x - 11)^2)"}, "combination of columns"),
    "a spike": ({}, {"formula": "y ~ I((days - 50)^-4)"}, "far out"),
    "events in Cox": (
        {"died": 1 * (NUMBER < 2)},
        {"kind": "cox", "formula": "Surv(days, died) ~ x"},
        "died above 0",
    ),
    "events in curves": (
        {"died": 1 * (NUMBER < 2)},
        {"kind": "kaplan-meier", "formula": "Surv(days, died) ~ arm", "times": [100]},
        "events",
    ),
    "clusters": ({"ward": NUMBER // 150}, {"formula": "y ~ x", "cluster": "ward"}, "groups by ward"),
    "groups": ({"ward": NUMBER // 150}, {"formula": "y ~ x + (1 | ward)"}, "groups by ward"),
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
    assert "nearly all of a sum's weight" in found["error"]


def test_an_interval_with_one_event_merges_with_the_next():
    parts = people(
        days=lambda rows: (rows.days.where(rows.days < 50, rows.days + 10)).mask(NUMBER == 3, 55.0)
    )
    analysis = {
        "kind": "kaplan-meier",
        "formula": "Surv(days, died) ~ 1",
        "times": [25, 50, 60, 85, 110, 120],
    }
    plain, guarded = (study(parts, analysis, min_rows=least)[0]["curves"]["all"] for least in (1, 3))
    assert plain["events"][2] == 1 and guarded["times"] == [25, 50, 85, 110]
    assert guarded["events"][2] == 1 + plain["events"][3]
    for holders in (parts, [pd.concat(parts), parts[0][:0], parts[0][:0]]):
        daily = study(holders, analysis | {"times": list(range(1, 120))})[0]["curves"]["all"]
        assert min(daily["events"]) >= 3 and len(daily["times"]) > 6
    never = [Site(part, policy=Policy(small_cells="never")) for part in parts]
    assert (
        "too few events"
        in watch_run(study_plan(analysis | {"times": list(range(1, 120))}), never).end["analyses"]["0"][
            "error"
        ]
    )


def test_quartiles_never_probe_the_tails_or_a_small_group():
    parts = people(x=np.exp(np.random.default_rng(0).normal(size=300)), arm=np.where(NUMBER < 11, "b", "a"))
    plan = study_plan({"kind": "describe", "columns": ["x"], "by": "arm"}, levels=LEVELS)
    view = watch_run(plan, list(map(Site, parts)))
    groups = view.end["analyses"]["0"]["groups"]
    assert groups["b"]["x"]["quartiles"] is None and groups["a"]["x"]["quartiles"]
    assert np.concatenate(view.opened(b"quartiles")).max() <= 300 - 3


def test_a_sites_own_intercept_needs_its_consent():
    plan = study_plan({"formula": "y ~ x + (1 | site)"})
    with pytest.raises(InputError, match="site_totals = true"):
        Policy().check(plan, ["a", "b"])
    assert Policy(site_totals=True).objections(plan, ["a", "b"]) == []


def test_the_review_promises_no_more_than_exact_sums_can_keep():
    text = " ".join(review(study_plan({"formula": "y ~ x"}), Neighbours(("a",), ("b",))).split())
    assert "none found" in text and "cannot hide rows from a member who sets out to decode" in text
    assert "any sum" not in text
