"""What a watcher is shown, `Fit.value`, and bounds by coordinate, against scipy."""

import msgspec
import numpy as np
import pytest
from scipy.optimize import lsq_linear, rosen, rosen_der, rosen_hess

from direct import run_directly
from prftps.errors import InputError
from prftps.site.inputs import Site
from prftps.solvers.settings import Solver
from prftps.tasks.custom import Custom, minimise
from support import make_plan, write_csv

SOLVERS = [Solver("lbfgs"), Solver("gd"), Solver("newton"), Solver("gd", step=0.05)]
A, B = np.random.default_rng(0).normal(size=(20, 4)), np.random.default_rng(1).normal(size=20)
LOWER, UPPER = [0.0, -np.inf, 0.1, -0.01], [np.inf, -0.3, 0.1, 0.01]


def squares(x):
    return np.sum((A @ x - B) ** 2) / 2, A.T @ (A @ x - B), A.T @ A


def solve(fun, start, solver, task=None, **options):
    return run_directly([minimise(fun, np.array(start, float), task or Custom(), solver, **options)])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_watcher_sees_each_iterate_once_and_changes_nothing(solver):
    seen = []

    def scribble(x):
        seen.append(x.copy())
        x[:] = np.nan

    fit, averages = solve(squares, np.ones(4), solver, watch=scribble)
    alone, averages_alone = solve(squares, np.ones(4), solver)
    assert fit.converged and fit.x.tobytes() == alone.x.tobytes() and averages == averages_alone
    assert len(seen) == fit.iterations and seen[-1] == pytest.approx(fit.x, abs=1e-8)
    assert fit.value == pytest.approx(lsq_linear(A, B).cost, rel=1e-13)


def test_no_rejected_trial_is_shown_on_rosenbrocks_valley():
    seen = []
    fit, _ = solve(lambda x: (rosen(x), rosen_der(x)), [-1.2, 1], Solver("lbfgs"), watch=seen.append)
    assert len(seen) == fit.iterations and (np.diff([rosen(x) for x in seen]) <= 0).all()
    assert 0 <= fit.value < 1e-20


def test_the_value_follows_the_last_step_under_a_loose_tolerance():
    def valley(x):
        return rosen(x) + 1, rosen_der(x), rosen_hess(x)

    fit, _ = solve(valley, [-1.2, 1], Solver("newton", tolerance=1e-3))
    assert fit.value == pytest.approx(rosen(fit.x) + 1, abs=1e-8)


def test_the_way_off_a_saddle_is_shown():
    def saddle(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2, np.array([2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)])

    seen = []
    fit, _ = solve(saddle, [1, 0], Solver("lbfgs"), watch=seen.append)
    assert len(seen) == fit.iterations and np.abs(seen[-1]) == pytest.approx([0, 1], abs=1e-8)


def test_the_fixed_steps_iterates_are_the_papers_and_an_unpooled_value_is_nan():
    seen, x = [], np.ones(4)
    fit, _ = solve(squares, x, Solver("gd", 0.01, 5, 0), watch=seen.append)
    assert len(seen) == 5 and np.isnan(fit.value)
    for shown in seen:
        x = x - 0.01 * squares(x)[1]
        assert shown == pytest.approx(x, rel=1e-14)


def test_the_value_holds_the_penalties():
    fit, _ = solve(squares, np.ones(4), Solver("lbfgs"), Custom(l1=0.5, l2=2.0))
    assert fit.value == pytest.approx(squares(fit.x)[0] + np.abs(fit.x).sum() / 2 + fit.x @ fit.x, rel=1e-13)


@pytest.mark.parametrize("solver", SOLVERS)
def test_bounds_by_coordinate_agree_with_scipy_from_the_call_the_job_or_both(solver):
    expected = lsq_linear(A, B, (LOWER, np.nextafter(UPPER, np.inf)), "bvls", 1e-14)
    for task, bounds in [
        (Custom(), (LOWER, UPPER)),
        (Custom(bounds=(LOWER, UPPER)), None),
        (Custom(bounds=(LOWER, np.inf)), (None, UPPER)),
    ]:
        fit, _ = solve(squares, np.ones(4), solver, task, bounds=bounds)
        assert fit.converged and fit.x == pytest.approx(expected.x, abs=1e-8)
        assert fit.value == pytest.approx(expected.cost, rel=1e-9)


@pytest.mark.parametrize(
    "bounds", [(1, 0), (np.nan, 1), ([0, 0], 1), [(0, 1)] * 4, 3, ("a", 1), (np.inf, None)]
)
def test_unusable_bounds_are_explained(bounds):
    with pytest.raises(InputError, match="lower, upper"):
        solve(squares, np.ones(4), Solver("lbfgs"), bounds=bounds)


@pytest.mark.parametrize(
    "keys", [{"bounds": [[0, 2], 1]}, {"bounds": [[0], [1, 1]]}, {"size": 3, "bounds": [[0], 1]}]
)
def test_a_job_with_unusable_bounds_is_refused(keys):
    with pytest.raises(msgspec.ValidationError, match="bounds"):
        make_plan({"kind": "custom", **keys})


def test_a_job_with_plain_bounds_keeps_its_released_digest():
    assert make_plan({"kind": "custom", "bounds": [0, 1]}).digest == "7003032a96dc7256e1fecdf63cf9d02f"


@pytest.mark.parametrize(
    ("family", "solver"),
    [
        ("gaussian", {"method": "gd", "step": 1e-4, "max_iterations": 20}),
        ("poisson", {"method": "lbfgs", "tolerance": 1e-5}),
        ("poisson", {"method": "gd", "max_iterations": 2}),
        ("poisson", {}),
        ("negative-binomial", {}),
    ],
)
def test_a_regression_shows_its_coefficients(tmp_path, family, solver):
    rng, seen = np.random.default_rng(2), []
    age = rng.normal(50, 10, 200)
    site = Site(write_csv(tmp_path / "a.csv", {"age": age, "y": rng.negative_binomial(3, 10 / age)}))
    task = {"kind": "regression", "family": family, "target": "y", "features": ["age"]}
    found, _ = run_directly([site.load(make_plan(task, solver=solver), watch=seen.append).program])
    assert len(seen) == found["iterations"]
    # The result is one Newton step further, which is within the tolerance in standardised units.
    last_step = 10 * solver.get("tolerance", 1e-10)
    assert seen[-1] == pytest.approx(list(found["coefficients"].values())[:2], rel=last_step)
