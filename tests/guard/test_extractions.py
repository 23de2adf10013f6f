"""Jobs that read rows. Each succeeds with the guard and policy off, and the defaults stop it in time.

The first agent is the curious one. It holds no rows, and uses only what the protocol gives it.
"""

from dataclasses import replace

import msgspec
import numpy as np
import pandas as pd
import pytest

from prftps.site.inputs import Site
from prftps.site.policy import Policy
from prftps.solvers.algebra import symmetric
from prftps_studies.cohort import Cohort
from prftps_studies.fitting.coordinates import measure
from prftps_studies.fitting.likelihood import Response
from prftps_studies.fitting.matrix import design_matrix
from prftps_studies.fitting.row_sets import level_counts
from prftps_studies.guard.rules import RefusalError
from support import SCHEDULES, make_plan, watch_run, write_csv

GUARDS_OWN = {
    "the size of the sites' largest row weights",
    "whether any site objected",
    "counts of small cells",
}
SCALING = {
    "the count of rows, and each column's sum",
    "each column's spread",
    "sums of products of each two columns",
}


def patients(count=240, seed=7):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "number": np.arange(count),
            "height": rng.normal(170, 9, count).round(2),
            "salary": rng.uniform(20, 90, count).round(2),
            "ill": rng.integers(0, 2, count),
            "stays": rng.poisson(3, count),
        }
    )


@pytest.fixture(params=SCHEDULES)
def run(request, tmp_path):
    def run(rows, task, guarded, parts=None, waive=(), **tables):
        parts = parts or [rows.iloc[:0], rows.iloc[::2], rows.iloc[1::2]]
        policy = Policy() if guarded else None
        sites = [
            Site(write_csv(tmp_path / f"{at}.csv", part), policy=policy) for at, part in enumerate(parts)
        ]
        tables |= {"protocol": {"schedule": request.param}} | (
            {"disclosure": {"waive": list(waive)}} if guarded else {}
        )
        run.plan = make_plan({"kind": "regression", **task}, **tables)
        return watch_run(run.plan, sites)

    return run


def raw_products(view, plan, half):
    """Undoes the public scaling of a pooled matrix of sums of w x x', up to a factor."""
    nobody, model = Cohort(dict.fromkeys(plan.task.columns, np.empty(0)), 0), plan.task.model
    program = measure(
        design_matrix(nobody, model), Response.of(nobody, model), model, level_counts(nobody, model)
    )
    next(program)
    program.send(view.steps[0][1])
    with pytest.raises(StopIteration) as stop:
        program.send(view.steps[1][1])
    scaling = stop.value.value
    back = np.diag(scaling.scales)
    back[:, 0] += scaling.centres
    return back @ symmetric(half, len(back)) @ back.T


def hessians(view, plan):
    size = len(plan.task.model.names)
    whole = [mean for mean in view.opened() if mean.size == 1 + size + size * (size + 1) // 2]
    return [raw_products(view, plan, mean[1 + size :]) for mean in whole]


def assert_stopped(view, message, allowed=GUARDS_OWN):
    errors = list(view.ends.values())
    assert {type(error) for error in errors} == {RefusalError} and len(errors) >= 3
    assert len(set(map(str, errors))) == 1 and message in str(errors[0]), errors[0]
    assert view.kinds <= allowed


def test_an_identifier_declared_as_levels(run):
    rows = patients(80)
    task = {
        "target": "stays",
        "features": ["height", "salary", "number"],
        "levels": {"number": list(range(80))},
    }
    view = run(rows, task, guarded=False)
    products = raw_products(view, run.plan, view.opened(b"gram")[0])
    np.testing.assert_allclose(
        products[3:, 1:3] / products[3:, :1], rows[["height", "salary"]][1:], atol=1e-6
    )
    assert_stopped(run(rows, task, guarded=True), "number=0; number=1;")


def test_a_guarded_column_has_at_most_a_hundred_levels():
    task = {"kind": "regression", "target": "y", "features": ["id"], "levels": {"id": list(range(101))}}
    make_plan(task)
    with pytest.raises(msgspec.ValidationError, match="101 levels, and the disclosure guard allows 100"):
        make_plan(task, disclosure={})


@pytest.mark.parametrize(("others", "message"), [(0, "all usable rows"), (1e-9, "w off its commonest value")])
def test_a_weight_that_one_person_has(run, others, message):
    rows = patients().assign(w=lambda rows: np.where(rows.number == 31, 1, others))
    task = {"target": "salary", "features": [], "weight": "w"}
    found = run(rows, task, guarded=False).end["coefficients"]["intercept"]
    assert found == pytest.approx(rows.salary[31], abs=1e-4)
    assert_stopped(run(rows, task, guarded=True), message)


def test_weights_that_all_differ_but_fall_steeply(run):
    rows = patients().assign(w=lambda rows: 1e-3 ** (rows.number % 40) / (1 + 1e4 * (rows.number > 0)))
    task = {"target": "salary", "features": [], "weight": "w"}
    assert run(rows, task, False).end["coefficients"]["intercept"] == pytest.approx(rows.salary[0], abs=0.1)
    assert_stopped(run(rows, task, guarded=True), "extreme outliers")
    assert_stopped(run(rows, task, guarded=True, waive=["outliers"]), "would dominate a sum")


def pinned(slopes):
    return {name: [float(value)] * 2 for name, value in slopes.items()}


def test_bounds_that_pin_a_steep_point_on_one_person(run):
    rows = patients()
    victim = rows.loc[12]
    slopes = {
        "height": 3e4,
        "salary": 17.0,
        "intercept": -3e4 * victim.height - 17 * victim.salary,
        "stays": 0,
    }
    task = {
        "family": "binomial",
        "target": "ill",
        "features": ["height", "salary", "stays"],
        "bounds": pinned(slopes),
    }
    first = hessians(run(rows, task, guarded=False), run.plan)[0]
    np.testing.assert_allclose(first[0, 1:] / first[0, 0], victim[task["features"]], atol=1e-3)
    assert_stopped(run(rows, task, guarded=True), "would dominate a sum", GUARDS_OWN | SCALING)


def test_two_steps_between_tied_values_differ_by_one_person(run):
    rows = patients().assign(grade=lambda rows: np.where(rows.number == 5, 1, 2 * (rows.number // 2 % 2)))

    def step_at(place):
        slopes = {"grade": 200.0, "intercept": -200.0 * place, "salary": 0}
        return {
            "family": "binomial",
            "target": "ill",
            "features": ["grade", "salary"],
            "bounds": pinned(slopes),
        }

    low, high = (run(rows, step_at(place), guarded=False).steps[3][1].mean for place in (0.25, 1.75))
    assert (low - high)[3] / (low - high)[1] * 32 == pytest.approx(rows.salary[5])  # 32 is the column's scale
    assert_stopped(run(rows, step_at(0.25), guarded=True), "steep coefficients", GUARDS_OWN | SCALING)


def test_a_wide_offset(run):
    rows = patients().assign(wide=lambda rows: (rows.height - rows.height.max()) * 9)
    task = {
        "family": "poisson",
        "target": "stays",
        "features": ["salary", "ill"],
        "offset": "wide",
        "l2": 1e-30,
    }
    first = hessians(run(rows, task, guarded=False), run.plan)[0]
    victim = rows.loc[rows.wide.idxmax()]
    np.testing.assert_allclose(first[0, 1:] / first[0, 0], victim[["salary", "ill"]], atol=0.01)
    view = run(rows, task, guarded=True)
    assert_stopped(view, "would dominate a sum")
    # The votes must not give away the third largest offset either.
    ((request, outcome),) = (step for step in view.steps if "largest row weights" in step[0].about)
    assert not outcome.mean[-request.parts[-1] :].any()


def test_an_offset_that_is_even_overall_but_not_within_a_level(run):
    rows = patients().assign(ward=lambda rows: np.where(rows.number < 200, "big", "small"))
    rows["wide"] = np.where(rows.ward == "big", rows.number % 5 / 5, -12.0 * (rows.number - 200))
    task = {
        "family": "poisson",
        "target": "stays",
        "features": ["salary", "ward"],
        "offset": "wide",
        "l2": 1e-30,
    }
    task["levels"] = {"ward": ["big", "small"]}
    first = hessians(run(rows, task, guarded=False), run.plan)[0]
    assert first[2, 1] / first[2, 2] == pytest.approx(rows.salary[200], abs=0.01)
    assert_stopped(run(rows, task, guarded=True), "would dominate a sum")


@pytest.mark.parametrize("declared", [True, False])
def test_the_one_person_who_has_two_common_levels(run, declared):
    rows = patients().assign(
        north=lambda rows: 1 * (rows.number <= 60), old=lambda rows: 1 * rows.number.between(60, 120)
    )
    task = {"family": "poisson", "target": "stays", "features": ["north", "old", "salary"], "l2": 1e-30}
    task["levels"] = {"north": [0, 1], "old": [0, 1]} if declared else {}
    view = run(rows, task, guarded=False)
    intercept, north, old, slope = view.end["coefficients"].values()
    last = hessians(view, run.plan)[-1]
    rate = last[1, 2] / last[0, 0] * rows.stays.sum()
    assert (np.log(rate) - intercept - north - old) / slope == pytest.approx(rows.salary[60], abs=0.01)
    assert_stopped(
        run(rows, task, guarded=True), "north=1 with old=1" if declared else "north high with old high"
    )


def isolated_salary(run, rows, features, weights, **options):
    view = run(rows, {"target": "stays", "features": ["salary", *features]}, guarded=False, **options)
    products = raw_products(view, run.plan, view.opened(b"gram")[0])
    return weights @ products[2:, 1] / (weights @ products[2:, 0])


def test_two_columns_that_differ_in_one_row(run):
    rows = patients().assign(again=lambda rows: rows.height + (rows.number == 9))
    assert isolated_salary(run, rows, ["height", "again"], [-1, 1]) == pytest.approx(rows.salary[9], abs=1e-3)
    task = {"target": "stays", "features": ["salary", "height", "again"]}
    assert_stopped(run(rows, task, guarded=True), "combination of columns")


def test_one_far_out_value(run):
    rows = patients().assign(debt=lambda rows: np.where(rows.number == 4, 1e9, rows.height))
    assert isolated_salary(run, rows, ["debt"], np.ones(1)) == pytest.approx(rows.salary[4], abs=1e-2)
    assert_stopped(
        run(rows, {"target": "stays", "features": ["salary", "debt"]}, guarded=True), "extreme outliers"
    )


def test_a_column_that_marks_a_site_with_one_row(run):
    rows = patients().assign(mark=lambda rows: 1 * (rows.number == 0))
    parts = [rows.iloc[:0], rows.iloc[:1], rows.iloc[1:99], rows.iloc[99:]]
    assert isolated_salary(run, rows, ["mark"], np.ones(1), parts=parts) == pytest.approx(rows.salary[0])
    task = {"target": "stays", "features": ["salary", "mark"]}
    assert_stopped(run(rows, task, guarded=True, parts=parts), "mark off its commonest value")


@pytest.mark.parametrize("others", [np.nan, 0.0])
def test_the_mean_of_a_column_that_one_person_has(tmp_path, others):
    rows = patients().assign(load=lambda rows: np.where(rows.number == 3, 812.5, others))
    sites = [Site(write_csv(tmp_path / f"{at}.csv", rows.iloc[at::3])) for at in range(3)]
    task = {"kind": "mean", "columns": ["height", "load"]}
    found = watch_run(make_plan(task), sites).end
    assert found["mean"]["load"] * found["counts"]["load"] == pytest.approx(812.5)
    assert_stopped(watch_run(make_plan(task, disclosure={}), sites), "load off its commonest value")


def test_a_start_of_its_own_splits_algorithm_2_by_site(tmp_path):
    sizes, step = [0, 31, 57, 44], 0.004
    parts = [patients(size, size) for size in sizes]
    sites = [Site(write_csv(tmp_path / f"{at}.csv", part)) for at, part in enumerate(parts)]
    sites[0] = replace(sites[0], start=[8.0])
    task = {"kind": "regression", "target": "ill", "features": []}
    plan = make_plan(task, solver={"method": "gd", "step": step}, disclosure={})

    # Each gradient is the mean of 2 (rows x - cases), at points that the curious agent can follow.
    x, equations, gradients = np.array([8.0, 0, 0, 0]), [], []
    for mean in watch_run(plan, sites).opened(b"own")[:8]:
        equations.append([*(x[1:] / 2), -1 / 2])
        gradients.append(mean[1])
        x = (x + np.roll(x, 1)) / 2 - step * mean[1]
    np.testing.assert_allclose(np.linalg.lstsq(equations, gradients)[0][:3], sizes[1:], atol=1e-6)

    for strict in (1, 2, 3):  # one such site is enough, wherever it is
        view = watch_run(
            plan, [replace(s, policy=Policy() if at == strict else None) for at, s in enumerate(sites)]
        )
        assert "unequal starts" in str(view.ends[f"agent-{strict}"]) and len(view.opened(b"own")) <= 1
    lenient = [replace(site, policy=Policy(site_totals=True)) for site in sites]
    alike = [replace(site, start=[8.0], policy=Policy()) for site in sites]
    assert watch_run(plan, lenient).end["converged"] and watch_run(plan, alike).end["converged"]


def test_a_member_that_denies_its_own_start_is_caught_by_its_neighbour(tmp_path, monkeypatch):
    monkeypatch.setattr("prftps.solvers.stopping._fingerprint", lambda start: 0.0)
    sites = [Site(write_csv(tmp_path / f"{at}.csv", patients(30, at)), policy=Policy()) for at in range(3)]
    sites[0] = replace(sites[0], start=[8.0], policy=None)
    plan = make_plan(
        {"kind": "regression", "target": "ill", "features": []}, solver={"method": "gd", "step": 0.004}
    )
    view = watch_run(plan, sites)
    assert "unequal starts" in str(view.ends["agent-1"]) and len(view.opened(b"own")) <= 1
