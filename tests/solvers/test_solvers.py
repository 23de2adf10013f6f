"""Algorithm 2 and the other solvers on sites' own objectives."""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from direct import run_directly
from memory_network import Network
from prftps.errors import AverageError, InputError
from prftps.solvers.settings import Solver
from prftps.tasks.custom import Custom, minimise
from support import SCHEDULES, names, random_digraph, same_bits

EDGES = random_digraph(5, 3)
METHODS = ["gd", "lbfgs", "newton"]


def solve(functions, starts, solver, task=None, schedule="tree"):
    programs = {
        name: partial(minimise, function, np.array(start, float), task or Custom(), solver)
        for name, function, start in zip(names(5), functions, starts, strict=True)
    }
    results = Network(EDGES, programs, schedule).run()
    return [results[name] for name in names(5)]


def alone(function, start, solver, task=None):
    """As if every site had this function."""
    return run_directly([minimise(function, np.array(start, float), task or Custom(), solver)])[0]


def least_squares(seed, rows=3, scale=1.0):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(5, rows, 3)), rng.normal(size=(5, rows))

    def function(a, b, x):
        return scale * np.sum((a @ x - b) ** 2), scale * 2 * a.T @ (a @ x - b), scale * 2 * a.T @ a

    optimum = np.linalg.lstsq(a.reshape(-1, 3), b.ravel())[0]
    return [partial(function, *site) for site in zip(a, b, strict=True)], optimum, rng.normal(size=(5, 3))


def mixing_matrix():
    hears = np.eye(5) + [[(source, target) in EDGES for source in names(5)] for target in names(5)]
    return hears / hears.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("iterations", [1, 2, 7, 40])
def test_iterates_match_a_transcription_of_algorithm_2(schedule, iterations):
    functions, _, starts = least_squares(0)
    x = starts
    for _ in range(iterations):
        x = mixing_matrix() @ x - 0.1 * np.mean(
            [f(own)[1] for f, own in zip(functions, x, strict=True)], axis=0
        )
    fits = solve(functions, starts, Solver("gd", 0.1, iterations, 0), schedule=schedule)
    np.testing.assert_allclose([fit.x for fit in fits], x, atol=1e-14)
    assert {fit.iterations for fit in fits} == {iterations}


@pytest.mark.parametrize("share", [0.2, 0.99])
@pytest.mark.parametrize("seed", range(3))
def test_theorem_1_a_linear_rate_within_the_bound(seed, share):
    functions, optimum, starts = least_squares(seed, rows=12)
    eigenvalues = np.linalg.eigvalsh([f(optimum)[2] for f in functions])
    mu, lipschitz = eigenvalues.min(), eigenvalues.max()
    step, visited = share / (mu + lipschitz), [[] for _ in functions]

    def recording(at, x):
        visited[at].append(x)
        return functions[at](x)

    solve([partial(recording, at) for at in range(5)], starts, Solver("gd", step, 60, 0))
    iterates = np.array(visited)[:, :60]  # any later calls only confirm the end
    errors = np.linalg.norm(iterates - optimum, axis=(0, 2))
    # The proof's transition matrix is triangular, with these two on its diagonal.
    bound = max(1 - step * mu, np.sort(np.abs(np.linalg.eigvals(mixing_matrix())))[-2])
    assert bound < 1 and np.all(errors[10:] <= np.maximum(errors[10] * bound ** np.arange(50), 1e-14))


@pytest.mark.parametrize("solver", [Solver("gd", 0.1), *map(Solver, METHODS)], ids=["paper", *METHODS])
def test_agents_that_start_apart_end_with_the_same_bits(solver):
    functions, optimum, starts = least_squares(1)
    fits = solve(functions, starts, solver, schedule="push-sum")
    assert same_bits(fit.x for fit in fits) and len({(fit.converged, fit.iterations) for fit in fits}) == 1
    assert fits[0].converged and np.abs(fits[0].x - optimum).max() < 1e-9


@pytest.mark.parametrize("solver", [Solver("gd", 0.1), *map(Solver, METHODS)], ids=["paper", *METHODS])
def test_starting_at_the_minimum_converges(solver):
    functions, optimum, _ = least_squares(1)
    fit = solve(functions, [optimum] * 5, solver)[0]
    assert fit.converged and np.abs(fit.x - optimum).max() < 1e-12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_objective_may_have_any_scale(method, scale):
    functions, optimum, starts = least_squares(2, scale=scale)
    fit = solve(functions, starts, Solver(method))[0]
    assert fit.converged and np.abs(fit.x - optimum).max() < 1e-9


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_long_vectors_of_any_shape_and_scale(scale):
    targets = np.random.default_rng(0).normal(size=(5, 40, 30))
    functions = [lambda x, t=t: (scale * np.sum((x - t) ** 2), scale * 2 * (x - t)) for t in targets]
    fit = solve(functions, np.zeros_like(targets), Solver("lbfgs"))[0]
    assert fit.converged and np.abs(fit.x - targets.mean(axis=0)).max() < 1e-9


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_rosenbrock(method):
    fit = alone(lambda x: (rosen(x), rosen_der(x), rosen_hess(x)), [-1.2, 1, 0], Solver(method))
    assert fit.converged and np.abs(fit.x - 1).max() < 1e-8


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [-0.5, 0.04])
def test_overflow_at_a_trial_point_means_backtrack(method, start):
    def steep(x):
        rate = np.exp(900 * x)
        return rate.sum() / 900 - 2 * x.sum(), rate - 2, 900 * np.diag(rate) + 1e-3

    fit = alone(steep, [start], Solver(method))
    assert fit.converged and fit.x[0] == pytest.approx(np.log(2) / 900, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_tolerance_zero_runs_all_iterations(method):
    functions, optimum, starts = least_squares(1)
    fit = solve(functions, starts, Solver(method, None, 60, 0))[0]
    assert fit.iterations == 60 and np.abs(fit.x - optimum).max() < 1e-12


@pytest.mark.parametrize("solver", [Solver("gd", 0.1), *map(Solver, METHODS)], ids=["paper", *METHODS])
def test_penalties_and_bounds(solver):
    target = np.array([-3.0, 0.2, 1.0, 5.0])
    functions = [lambda x: (np.sum((x - target) ** 2) / 2, x - target, np.eye(4))] * 5
    fit = solve(functions, np.ones((5, 4)), solver, Custom(l1=0.5, l2=1.0, bounds=(-1, 2)))[0]
    assert fit.converged and fit.x.tolist() == [-1, 0, pytest.approx(0.25, abs=1e-9), 2]


@pytest.mark.parametrize("step", [0.5, 1e200])
def test_a_diverging_step_is_reported(step):
    functions, _, starts = least_squares(0)
    for fit in solve(functions, starts, Solver("gd", step)):
        assert not fit.converged and "diverge" in fit.message and np.isfinite(fit.x).all()


@pytest.mark.parametrize("method", ["gd", "lbfgs"])
@pytest.mark.parametrize(
    "function", [lambda x: (x @ x, -2 * x), lambda x: (x.sum(), np.ones(2))], ids=["wrong", "unbounded"]
)
def test_a_wrong_gradient_or_no_minimum_is_not_convergence(method, function):
    assert not alone(function, [1, 2], Solver(method, max_iterations=40)).converged


def split_least_squares(matrix, y):
    def function(a, b, x):
        return np.sum((a @ x - b) ** 2) / 2, a.T @ (a @ x - b), a.T @ a

    return [partial(function, matrix[site::5], y[site::5]) for site in range(5)]


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
@pytest.mark.parametrize("scale", [1e4, 1e6, 1e9])
def test_a_huge_column_does_not_hide_a_small_one(method, scale):
    rng = np.random.default_rng(5)
    plain = np.c_[rng.normal(size=200), rng.random(200) < 0.4]
    y = plain @ [1.5, -2.5] + rng.normal(size=200)
    fit = solve(split_least_squares(plain * [scale, 1], y), np.zeros((5, 2)), Solver(method))[0]
    assert fit.converged
    np.testing.assert_allclose(fit.x * [scale, 1], np.linalg.lstsq(plain, y)[0], rtol=1e-8)


def test_a_fixed_step_that_cannot_move_has_not_converged():
    fit = alone(lambda x: (1e-20 * np.sum((x + 2) ** 2), 2e-20 * (x + 2)), [3], Solver("gd", 0.1))
    assert not fit.converged and "makes too little progress" in fit.message


@pytest.mark.soak
def test_a_long_gradient_that_sinks_to_the_grid_is_followed_below_it():
    rng = np.random.default_rng(2)
    target, weights = rng.normal(size=1200), rng.uniform(1e-13, 1e-12, 1200)
    functions = [lambda x: (weights @ (x - target) ** 2, 2 * weights * (x - target))] * 5
    fit = solve(functions, np.full((5, 1200), 3e6), Solver("lbfgs"))[0]
    assert fit.converged and np.abs(fit.x - target).max() < 1e-9


@pytest.mark.parametrize("l2", [0, 1e-8, 1e-4, 1e-3, 1e-2, 1e4])
def test_newton_ends_on_a_ridge_problem_with_a_repeated_column(l2):
    rng = np.random.default_rng(4)
    column, y = rng.normal(4e4, 1e4, 250), rng.normal(size=250)
    functions = split_least_squares(np.c_[column, column], y)
    fit = solve(functions, np.zeros((5, 2)), Solver("newton"), Custom(l2=l2))[0]
    each = column @ y / (2 * column @ column + 5 * l2)
    assert fit.x.sum() == pytest.approx(2 * each, rel=1e-8)
    assert fit.x == pytest.approx([each, each], rel=1e-6) if fit.converged else "repeated" in fit.message


def test_a_loss_with_kinks_is_named_as_a_cause():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(5, 20, 3)), rng.normal(size=(5, 20))
    functions = [
        lambda x, a=a, b=b: (np.abs(a @ x - b).sum(), a.T @ np.sign(a @ x - b))
        for a, b in zip(a, b, strict=True)
    ]
    fit = solve(functions, np.zeros((5, 3)), Solver("lbfgs"))[0]
    assert not fit.converged and "not smooth" in fit.message


def test_bad_objectives_are_errors():
    with pytest.raises(AverageError, match="NaN"):
        solve([lambda x: (np.nan, x)] * 5, [[1.0]] * 5, Solver("lbfgs"))
    with pytest.raises(AverageError, match=r"raised ZeroDivisionError at .*test_solvers.py, line"):
        solve([lambda x: 1 / 0] * 5, [[1.0]] * 5, Solver("lbfgs"))
    with pytest.raises(InputError, match=r"\(value, gradient\)"):
        solve([lambda x: 1.0] * 5, [[1.0]] * 5, Solver("lbfgs"))
    with pytest.raises(AverageError, match="same shapes"):
        solve([lambda x: (x @ x, 2 * x)] * 5, [[1.0]] * 4 + [[1.0, 2.0]], Solver("lbfgs"))
