"""How jobs add up in a site's budget, against the exact Gaussian curve and against OpenDP."""

import itertools
import json
import math
import subprocess
import sys

import pytest
from member_view import gaussian_delta

from prftps import InputError
from prftps.accounting import Privacy, epsilon_for, rho_for
from prftps.site.budget import Budget, Spending, load_budget
from prftps_studies.private.noise import scale_for

USUAL = Privacy(1.0, 1e-6)
CORNERS = [Privacy(*each) for each in itertools.product([0.01, 1.0, 50.0], [1e-15, 1e-6, 1e-3])]


def after(allowed, *costs):
    jobs = []
    for cost in costs:
        Budget(allowed, jobs).check("job", cost)
        jobs.append(Spending(b"", "job", "", *cost))
    return Budget(allowed, jobs)


@pytest.mark.parametrize("cost", CORNERS)
def test_a_job_is_charged_for_the_noise_that_opendp_gives_it(cost):
    assert 1 - 1e-6 < 1 / (2 * scale_for(cost) ** 2) / rho_for(cost) < 1 + 1e-12
    assert epsilon_for(rho_for(cost), cost.delta) == pytest.approx(cost.epsilon, rel=1e-12)


def test_a_budget_of_eight_buys_sixty_jobs_of_one():
    allowed = Privacy(8.0, 1e-4)
    full = after(allowed, *[USUAL] * 60)
    with pytest.raises(InputError, match="budget refuses"):
        full.check("job", USUAL)
    assert 7.9 < full.spent.epsilon <= 8
    # Sixty Gaussians are one, whose exact curve the bound may miss by a little.
    distance = math.sqrt(60) / scale_for(USUAL)
    assert gaussian_delta(distance, full.spent.epsilon) < allowed.delta < gaussian_delta(distance, 7)


def test_whatever_fitted_when_epsilons_were_added_still_fits():
    for size in 1, 2, 3:
        for costs in itertools.combinations_with_replacement(CORNERS, size):
            after(Privacy(*map(math.fsum, zip(*costs, strict=True))), *costs)


@pytest.mark.parametrize("cost", CORNERS)
def test_one_job_can_take_the_whole_budget(cost):
    assert after(cost).left == cost
    full = after(cost, cost)
    assert (full.spent, full.left.epsilon) == (cost, 0)
    with pytest.raises(InputError, match="only epsilon 0 with"):
        full.check("job", Privacy(0.01, 1e-15))


def test_a_larger_delta_costs_more_and_is_no_bar():
    allowed = Privacy(1.0, 1e-6)
    after(allowed, Privacy(0.5, 1e-3))
    with pytest.raises(InputError, match="budget refuses"):
        after(allowed, Privacy(1.0, 2e-6))


def test_what_is_left_is_the_most_that_one_job_may_cost():
    budget = after(Privacy(8.0, 1e-4), USUAL, Privacy(3.0, 1e-9))
    budget.check("job", budget.left)
    with pytest.raises(InputError, match="budget refuses"):
        budget.check("job", budget.left._replace(epsilon=budget.left.epsilon * 1.001))


def test_a_budget_that_was_lowered_has_nothing_left():
    assert Budget(Privacy(0.0, 1e-4), after(None, USUAL).jobs).left.epsilon == 0
    assert after(None, USUAL).spent == USUAL


def test_a_stored_budget_keeps_its_jobs_and_is_shown_without_the_statistics(tmp_path):
    jobs = [{"run": "AA==", "job": name, "digest": "d", "epsilon": 4.0, "delta": 1e-6} for name in "ab"]
    (tmp_path / "budget.json").write_text(json.dumps({"allowed": [8.0, 1e-4], "jobs": jobs, "format": 1}))
    with pytest.raises(InputError, match="budget refuses"):
        load_budget(tmp_path).check("job", Privacy(8.0, 1e-6))
    command = [sys.executable, "-X", "importtime", "-m", "prftps", "budget", "--state", tmp_path, "--json"]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    shown = json.loads(ran.stdout)
    assert list(shown) == ["spent", "left", "delta_spent", "delta_left", "jobs"]
    assert shown["jobs"] == [{"name": name, "epsilon": 4.0, "delta": 1e-6} for name in "ab"]
    distance = math.sqrt(2) / scale_for(Privacy(4.0, 1e-6))
    assert gaussian_delta(distance, shown["spent"]) < shown["delta_spent"] == 1e-4
    assert shown["spent"] < 5 and "opendp" not in ran.stderr and "prftps_studies" not in ran.stderr
