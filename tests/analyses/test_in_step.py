"""A study's analyses share their averages, and keep their bits."""

import random
import tracemalloc
from functools import partial

import numpy as np
import pytest

from cohorts import LEVELS, ROWS, by_site, cox
from direct import run_directly
from memory_network import Network
from prftps.site.inputs import Site
from prftps_studies import running as studies
from support import SCHEDULES, names, ring, study_plan

TERMS = [
    "age",
    "sex",
    "arm",
    "dose",
    "age + sex",
    "age * sex",
    "arm + log(dose)",
    "years + n",
    "y",
    "y + k + arm",
]
TEN = [{"formula": f"ill ~ {terms}", "family": "binomial"} for terms in TERMS]
OTHERS = [
    {"kind": "describe", "columns": ["age", "arm"], "by": "sex"},
    {"formula": "y ~ age + I(2 * age)"},  # collinear
    {"formula": "ill ~ I((age - 50.001)^-4)", "family": "binomial"},
    {"kind": "kaplan-meier", "formula": "Surv(days, died) ~ sex", "times": [10, 20]},
    cox("Surv(days, died) ~ age"),
    {"formula": "y ~ age + (1 | ward)"},
    TEN[5],
]


def network(analyses, schedule="tree", seed=0):
    plan, parts = study_plan(*analyses, levels=LEVELS, schedule=schedule), by_site(ROWS)[1:]
    programs = {name: partial(Site(part).prepare, plan) for name, part in zip(names(3), parts, strict=True)}
    return Network(ring(3), programs, schedule, seed)


def finish(running):
    results = running.run()["agent-0"]["analyses"].values()
    return [repr(each | {"asked": None, "flow": None}) for each in results], running.nodes["agent-0"].rounds


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_ten_models_take_little_more_than_the_slowest_alone(schedule):
    alone = [finish(network([model], schedule)) for model in TEN]
    together, rounds = finish(network(TEN, schedule))
    slowest = max(rounds for _, rounds in alone)
    print(f"{rounds} rounds together, {slowest} for the slowest alone")
    assert together == [results[0] for results, _ in alone] and "'error'" not in str(together)
    assert rounds <= 1.5 * slowest


def test_a_failure_spoils_no_other_analysis():
    together, _ = finish(network(OTHERS))
    assert together == [finish(network([analysis]))[0][0] for analysis in OTHERS]
    assert "collinear" in together[1] and sum("'error'" in each for each in together) <= 2


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_bits_survive_crashes_and_resets(schedule):
    analyses = [*TEN, *OTHERS[:2]]
    calm = finish(network(analyses, schedule))
    for seed in range(3):
        stormy, draw = network(analyses, schedule, seed), random.Random(seed)
        for _ in range(4):
            for _ in range(draw.randrange(10, 90)):
                stormy.deliver()
            stormy.reset(draw.choice(list(stormy.links)))
            stormy.crash(draw.choice(names(3)))
            for name in list(stormy.down):
                stormy.boot(name)
        assert finish(stormy) == calm and stormy.nodes["agent-0"].restarts + stormy.nodes["agent-1"].restarts


def test_fifty_analyses_hold_no_more_than_the_budget(monkeypatch):
    rows = ROWS.loc[ROWS.index.repeat(40)]

    def peak(budget):
        monkeypatch.setattr(studies, "_VALUES_AT_ONCE", budget)
        program = Site(rows).prepare(study_plan(*[{"formula": "y ~ age + arm"}] * 50, levels=LEVELS))
        tracemalloc.start()
        try:
            assert all(each["converged"] for each in run_directly([program])[0]["analyses"].values())
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    budget = 2**20
    assert peak(budget) < 2 * 8 * budget < peak(np.inf) / 4


def test_a_curve_is_halved_while_a_model_is_fitted():
    def averages(*analyses):
        plan = study_plan(*analyses, levels=LEVELS)
        return run_directly([Site(part).prepare(plan) for part in by_site(ROWS)[1:]])[1]

    curves, model, exact_sums_of_a_fit = OTHERS[3], TEN[4], 3
    assert averages(curves, model) <= max(averages(curves), averages(model)) + exact_sums_of_a_fit
