"""What the guard promises, on seeded random studies."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from direct import run_directly, study_directly
from prftps.site.inputs import Site
from prftps.site.policy import Policy
from prftps_studies import in_step
from prftps_studies.study import Study
from support import long_run, study_plan


def dealt(rows, rng, sites=3):
    owners = rng.integers(0, sites, len(rows))
    return [rows[owners == at] for at in range(sites)]


def categories(rng, size, prefix):
    levels = [f"{prefix}{at}" for at in range(rng.integers(2, 6))]
    return levels, rng.choice(levels, size, p=rng.dirichlet(np.full(len(levels), rng.choice([0.4, 3]))))


def test_no_hidden_count_follows_from_the_tables_other_numbers():
    hidden_counts = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        size, least = rng.integers(20, 120), int(rng.choice([2, 3, 3, 5]))
        (groups, g), (levels, c) = categories(rng, size, "g"), categories(rng, size, "c")
        rows = pd.DataFrame({"g": g, "c": c})
        plan = study_plan(
            {"kind": "describe", "columns": ["c"], "by": "g"},
            levels={"g": groups, "c": levels},
            min_rows=least,
        )
        table = study_directly(plan, [Site(rows)])["analyses"]["0"]
        truth = (
            pd.crosstab(rows.g, rows.c).reindex(index=groups, columns=levels, fill_value=0).to_numpy().ravel()
        )
        numbers = []  # each as the cells that it sums, and what is shown of it
        for group, column in [
            (None, table["overall"]["c"]),
            *((at, table["groups"][name]["c"]) for at, name in enumerate(groups)),
        ]:
            within = np.ones(len(groups)) if group is None else np.eye(len(groups))[group]
            numbers.append((np.kron(within, np.ones(len(levels))), column["n"]))
            for at, level in enumerate(levels):
                numbers.append((np.kron(within, np.eye(len(levels))[at]), column["counts"][level]))
                assert column["counts"][level] is not None or column["percentages"][level] is None
        known, shown = zip(*(number for number in numbers if number[1] is not None), strict=True)
        assert (np.array(known) @ truth == shown).all() and not any(0 < each < least for each in shown)
        hidden = [cells for cells, count in numbers if count is None]
        assert not hidden or any(0 < cells @ truth < least for cells in hidden)
        for cells in (cells for cells in hidden if cells @ truth < least):
            low, high = (sign * linprog(sign * cells, A_eq=known, b_eq=shown).fun for sign in (1, -1))
            assert high - low > least - 0.5, (seed, truth.reshape(len(groups), -1), table)
            hidden_counts += 1
    assert hidden_counts > 400


def test_a_hidden_mean_does_not_follow_from_the_others():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.repeat(list("abcd"), [40, 40, 40, 2]), "x": rng.normal(size=122)})
    rows["rare"] = np.where(rows.g == "a", rows.index == 5, rng.integers(0, 2, 122)) * 1.0
    plan = study_plan({"kind": "describe", "columns": ["x", "rare"], "by": "g"}, levels={"g": list("abcd")})
    result = study_directly(plan, [Site(rows[at::3]) for at in range(3)])
    groups = result["analyses"]["0"]["groups"]
    assert [groups[g]["x"]["n"] for g in "abcd"] == [None, 40, 40, None]
    assert [groups[g]["x"]["mean"] for g in "abcd"] == [
        None,
        *map(pytest.approx, rows.groupby("g").x.mean()[1:3]),
        None,
    ]
    plan = study_plan({"kind": "describe", "columns": ["rare"], "by": "g"}, levels={"g": list("abc")})
    groups = study_directly(plan, [Site(rows[at:120:3]) for at in range(3)])["analyses"]["0"]["groups"]
    assert [groups[g]["rare"]["mean"] is None for g in "abc"] == [True, False, True]
    assert "hidden" in "".join(Study.printed(result, {}))


def followed(rng, size):
    life, lost = rng.weibull(rng.uniform(0.5, 2), size) * 100, rng.uniform(0, rng.uniform(50, 600), size)
    times = np.minimum(life, lost)
    unit = rng.choice([0, 1, 10, 1 / 3.6525])
    return pd.DataFrame({"t": np.round(times / unit) * unit if unit else times, "e": 1 * (life < lost)})


@pytest.mark.parametrize(
    ("least", "seeds", "tolerance"),
    [(1, 10, 1e-12), (3, 60, 0.01), long_run(1, 60, 1e-12), long_run(5, 60, 0.01)],
)
def test_a_curves_error_stays_in_the_stated_bound(least, seeds, tolerance):
    errors = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        rows = followed(rng, rng.integers(60, 900))
        grid = np.unique(rng.uniform(0, rng.choice([40, 300]), rng.choice([1, 3, 20, 150])).round())
        plan = study_plan(
            {"kind": "kaplan-meier", "formula": "Surv(t, e) ~ 1", "times": grid.tolist()}, min_rows=least
        )
        curve = study_directly(plan, list(map(Site, dealt(rows, rng))))["analyses"]["0"]["curves"]["all"]
        fitter = lifelines.KaplanMeierFitter().fit(rows.t, rows.e)
        truth, (low, high) = (
            fitter.survival_function_at_times(grid).to_numpy(),
            np.transpose(curve["survival_between"]),
        )
        assert (
            (low - 1e-12 <= truth).all() and (truth <= high + 1e-12).all() and curve["times"] == grid.tolist()
        )
        assert curve["total_events"] == rows.e.sum()
        assert not any(0 < (each or 0) < least for each in curve["events"] + curve["at_risk"])
        median = fitter.survival_function_.KM_estimate.le(0.5 + 1e-12).pipe(
            lambda is_low: is_low.idxmax() if is_low.any() else None
        )
        if curve["median_status"] == "not reached":
            assert median is None
        elif median is not None:
            assert (
                curve["median_between"][0] * (1 - 1e-7)
                <= median
                <= (curve["median_between"][1] or np.inf) * (1 + 1e-7)
            )
        if grid.size <= 60 or least == 1:
            errors += np.abs(truth - curve["survival"])[
                [(rows.t > time).sum() >= 10 for time in grid]
            ].tolist()
    print(f"largest error wherever ten are at risk: {max(errors):.2g}")
    assert max(errors) < tolerance


COUNT_TOPICS = {
    b"cells",
    b"crossed",
    b"differences",
    b"flow",
    b"intervals",
    b"levels",
    b"pairs",
    b"quartiles",
    b"rows",
}


def test_never_enters_nothing_that_rests_on_a_few_of_its_rows(monkeypatch):
    entered, merge = [], in_step._in_one_average

    def watch(program, is_strict):
        outcome = None
        while True:
            watch.is_strict = is_strict
            try:
                request = program.send(outcome)
            except StopIteration as stop:
                return stop.value
            entered.extend([request] if is_strict and not request.parts else [])
            outcome = yield request

    def merging(requests):
        entered.extend(request for request in requests if watch.is_strict and not request.parts)
        return merge(requests)

    monkeypatch.setattr(in_step, "_in_one_average", merging)
    ends, topics = [], set()
    for seed in range(60):
        rng = np.random.default_rng(seed)
        size = rng.integers(100, 500)
        (a_levels, a), (b_levels, b) = categories(rng, size, "a"), categories(rng, size, "b")
        rows = followed(rng, size).assign(a=a, b=b, x=rng.normal(size=size))
        analyses = [
            {"kind": "describe", "columns": ["x", "b"], "by": "a"},
            {"formula": "x ~ a + b", "l2": 0.01},
            {"kind": "kaplan-meier", "formula": "Surv(t, e) ~ a", "times": [rng.uniform(20, 90)]},
        ]
        plan, parts = study_plan(*analyses, levels={"a": a_levels, "b": b_levels}), dealt(rows, rng)
        sites = [
            Site(part, policy=Policy(small_cells="covered" if at else "never"))
            for at, part in enumerate(parts)
        ]
        entered.clear()
        found, _ = run_directly([watch(site.prepare(plan), not at) for at, site in enumerate(sites)])
        for request in entered:
            values = request.compute()
            topics.add(request.topic)
            if request.topic in COUNT_TOPICS:
                assert not np.isin(values, (1, 2)).any(), request.topic
            elif request.topic == b"sums":
                assert not np.isin(values[: values.size // 2], (1, 2)).any()
        own = pd.crosstab(parts[0].a, parts[0].b, margins=True)
        assert ("error" in found["analyses"]["1"]) or not own.isin([1, 2]).any(axis=None)
        ends.append(["error" in each for each in found["analyses"].values()])
    assert topics >= COUNT_TOPICS | {b"sums"}  # or a renamed topic would go unchecked
    refused = np.mean(ends, axis=0)
    assert refused[0] == 0 and 0 < refused[1] < 1 and 0 < refused[2] < 1
