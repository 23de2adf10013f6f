"""Of an objective that is not convex, "converged" means a local minimum, and any other end is named."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest
from numpy import exp
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.stats import ortho_group

from direct import run_directly
from prftps.solvers.settings import Solver
from prftps.tasks.custom import Custom, minimise
from support import long_run, shared

METHODS = ["gd", "lbfgs", "newton"]


def solve(function, start, solver="lbfgs", **task):
    """`function` is the mean objective, or a list of the sites' own."""
    solver = Solver(solver) if isinstance(solver, str) else solver
    sites = function if isinstance(function, list) else [function]
    return run_directly([minimise(own, np.array(start, float), Custom(**task), solver) for own in sites])[0]


def cosine(x):
    return np.cos(x).sum(), -np.sin(x), np.diag(-np.cos(x))


@dataclass
class Landscape:
    """A sum of curves, each of one hidden coordinate u, whose minima are known in closed form.

    u = mixing @ (x - centre) / scales, and then u[1] += bend u[0]^2. That change of variables is smooth and
    invertible, so x is a minimum just where every u is at a minimum of its own curve.
    """

    curves: list
    weights: np.ndarray
    mixing: np.ndarray
    scales: np.ndarray
    centre: np.ndarray
    bend: float
    offset: float

    def hidden(self, x):
        u = self.mixing @ ((x - self.centre) / self.scales)
        u[1:2] += self.bend * u[0] ** 2
        return u

    def place(self, u):
        u = u.copy()
        u[1:2] -= self.bend * u[0] ** 2
        return self.centre + self.scales * (self.mixing.T @ u)

    def __call__(self, x):
        u, linear = self.hidden(x), self.mixing / self.scales
        terms = np.array([CURVES[name][0](at) for name, at in zip(self.curves, u, strict=True)])
        value, first, second = terms.T * self.weights
        jacobian = linear.copy()
        jacobian[1:2] += 2 * self.bend * u[0] * linear[0]
        bent = 2 * self.bend * first[1:2].sum() * np.outer(linear[0], linear[0])
        return self.offset + value.sum(), first @ jacobian, jacobian.T * second @ jacobian + bent

    def least_curvature(self, x):
        return min(abs(CURVES[name][0](u)[2]) for name, u in zip(self.curves, self.hidden(x), strict=True))

    def error(self, x):
        """How far the worst hidden coordinate is from a minimum, in units that allow for x's own size."""
        sizes = max(1, np.abs(x / self.scales).max())
        return max(CURVES[name][1](u) for name, u in zip(self.curves, self.hidden(x), strict=True)) / sizes


# Each has a stationary point at zero. Its value and two derivatives, and the distance to its nearest minimum.
CURVES = {
    "bowl": (lambda u: (u * u / 2, u, 1), abs),
    "soft bowl": (lambda u: (np.log1p(u * u), 2 * u / (1 + u * u), (2 - 2 * u * u) / (1 + u * u) ** 2), abs),
    "wells": (lambda u: ((u * u - 1) ** 2, 4 * u * (u * u - 1), 12 * u * u - 4), lambda u: abs(abs(u) - 1)),
    "waves": (lambda u: (np.cos(u), -np.sin(u), -np.cos(u)), lambda u: abs(u % (2 * np.pi) - np.pi)),
    "ledge": (lambda u: (u**4 / 4 + u**3 / 3, u**3 + u * u, 3 * u * u + 2 * u), lambda u: abs(u + 1)),
    "mesa": (lambda u: (u**6 / 6 - u**4 / 4, u**5 - u**3, 5 * u**4 - 3 * u * u), lambda u: abs(abs(u) - 1)),
    "level": (lambda u: (0, 0, 0), lambda u: np.inf),
    "cliff": (lambda u: (-u * u, -2 * u, -2), lambda u: np.inf),
}
WITH_MINIMA = list(CURVES)[:-2]
TRUE_ENDS = {
    "minimum": {"converged", "flat", "max_iterations"},
    "level": {"flat", "max_iterations"},
    "cliff": {"no lower bound", "max_iterations"},
}


def draw(seed):
    rng = np.random.default_rng(seed)
    size = 70 if seed % 25 == 7 else rng.integers(1, 7)
    curves = list(rng.choice(WITH_MINIMA[:4] if rng.random() < 0.6 or size > 6 else WITH_MINIMA, size))
    if seed % 5 == 1:
        curves = list(rng.choice(["wells", "waves"], size))  # so that zero is a maximum
    if seed % 10 == 4:
        curves[-1] = rng.choice(["level", "cliff"])
    weights = 10.0 ** (-rng.choice([0, 2, 4, 6, 8, 10] if size < 7 else [1, 3]) * rng.random(size))
    weights *= 10.0 ** rng.choice([0, 0, -12, 12])
    mixing = ortho_group.rvs(size, random_state=rng) if size > 1 and rng.random() < 0.75 else np.eye(size)
    scales = 10.0 ** (rng.choice([0, 0, 2, 5]) * rng.uniform(-1, 1, size))
    centre = scales * rng.normal(size=size) * rng.choice([0, 1, 100])
    offset = weights.max() * rng.choice([0, 0, 100])
    landscape = Landscape(curves, weights, mixing, scales, centre, rng.choice([0, 0, 0.5]), offset)
    # At the stationary point, on a ridge that leads to it, or anywhere.
    displaced = [np.zeros(size), np.char.endswith(curves, "bowl"), np.ones(size)][rng.integers(3)]
    return landscape, landscape.place(rng.normal(size=size) * displaced)


def survey(seeds):
    ends = Counter()
    for seed in seeds:
        landscape, start = draw(seed)
        fit = solve(landscape, start, METHODS[seed % 3])
        kind = next((name for name in ("level", "cliff") if name in landscape.curves), "minimum")
        said = re.search("^converged|flat|no lower bound|no step|saddle|max_iterations", fit.message)[0]
        assert not fit.converged or landscape.error(fit.x) < 1e-5, (seed, landscape.error(fit.x))
        assert said in TRUE_ENDS[kind], (seed, fit.message)
        if (kind, said) == ("minimum", "flat"):
            assert landscape.least_curvature(fit.x) < 1e-4, seed
        ends[kind, said, METHODS[seed % 3]] += 1
    print(sorted(ends.items()))
    return ends


def share_converged(ends, method):
    """Of the objectives that have a minimum, since a solver that always gave up would never be wrong."""
    return ends["minimum", "converged", method] / sum(
        ends["minimum", said, method] for said in TRUE_ENDS["minimum"]
    )


def test_each_converged_end_is_a_local_minimum():
    ends = survey(range(40))
    assert [share_converged(ends, method) for method in METHODS] == [1, 1, 1]


@pytest.mark.soak
def test_five_hundred_landscapes():
    ends = survey(range(500))
    assert min(share_converged(ends, "lbfgs"), share_converged(ends, "newton")) >= 0.98
    assert share_converged(ends, "gd") >= 0.8  # it never rescales, so it crawls where scales differ


def three_rates(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


NIST = {
    "Lanczos1": three_rates,
    "Lanczos3": three_rates,
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
}


def jacobian(model, b, x):
    """By complex steps, which round nothing."""
    return np.array([model(b + 1e-100j * unit, x).imag * 1e100 for unit in np.eye(len(b))])


def in_order(name, b):
    """Exponential terms can be listed in any order. NIST lists the slowest first."""
    if name == "MGH17":
        return b if b[3] < b[4] else b[[0, 2, 1, 4, 3]]
    return b.reshape(3, 2)[np.argsort(b[1::2])].ravel() if NIST[name] is three_rates else b


@pytest.mark.parametrize("start", [long_run(0), 1])
@pytest.mark.parametrize("name", NIST)
def test_nist_gives_seven_digits_or_a_true_message(name, start):
    model, lines = NIST[name], shared(f"nonlinear/{name}.dat").read_text().splitlines()
    given = np.array([line.split("=")[1].split() for line in lines if re.match(r"\s*b\d+\s*=", line)], float)
    y, x = np.array([line.split() for line in lines[60:] if line.strip()], float).T

    def squares(rows):
        def loss(b):
            errors = model(b, x[rows]) - y[rows]
            return errors @ errors, 2 * jacobian(model, b, x[rows]) @ errors

        return loss

    sites = [squares(slice(site, None, 3)) for site in range(3)]
    fit = solve(sites, given[:, start])
    digits = -np.log10(np.abs(in_order(name, fit.x) / given[:, 2] - 1).max())
    print(f"{name}, start {start + 1}: {digits:.1f} digits, {fit.iterations} iterations, {fit.message[:50]}")
    if fit.converged or start == 1:
        assert fit.converged and digits >= 7
    elif "flat" in fit.message:
        singular = np.linalg.svd(jacobian(model, fit.x, x).T * fit.x, compute_uv=False)
        assert singular[-1] < 1e-7 * singular[0]
    else:
        assert "max_iterations" in fit.message and fit.iterations == Solver().max_iterations
        longer = solve(sites, given[:, start], Solver("lbfgs", max_iterations=2000))
        assert longer.converged and in_order(name, longer.x) == pytest.approx(given[:, 2], rel=1e-7)


def sensor(place, distance):
    def misfit(x):
        error = np.sum((x - place) ** 2) - distance**2
        return error**2, 4 * error * (x - place)

    return misfit


def test_sensors_in_a_line_step_off_it():
    fit = solve([sensor((0, 0), 5), sensor((6, 0), 5), sensor((3, 0), 4)], [0, 0])
    assert fit.converged and np.abs(fit.x) == pytest.approx([3, 4], abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("start", [0, 2e3 * np.pi, 2e6 * np.pi])
@pytest.mark.parametrize("offset", [0, 1e12])
def test_a_cosine_leaves_its_maximum(method, start, offset):
    fit = solve(lambda x: (offset + cosine(x)[0], *cosine(x)[1:]), [start], method)
    assert fit.converged and np.cos(fit.x[0]) == pytest.approx(-1, abs=1e-6)


@pytest.mark.parametrize("size", [2, 64, 65, 3000])
def test_one_falling_direction_is_found_among_any_number(size):
    def well(x):
        along = x.sum() / np.sqrt(size)
        return x @ x + along**4 - 3 * along**2, 2 * x + (4 * along**3 - 6 * along) / np.sqrt(size)

    fit = solve(well, np.zeros(size))
    assert fit.converged and np.abs(fit.x) * np.sqrt(size) == pytest.approx(np.ones(size), abs=1e-7)


def peano(point):
    """Rises from zero along every straight line, but falls along a parabola."""
    x, y = point
    value = (y - x * x) * (y - 3 * x * x) + x**6
    hessian = np.array([[36 * x * x - 8 * y + 30 * x**4, -8 * x], [-8 * x, 2]])
    return value, np.array([12 * x**3 - 8 * x * y + 6 * x**5, 2 * y - 4 * x * x]), hessian


@pytest.mark.parametrize("method", METHODS)
def test_a_saddle_that_no_straight_line_shows_is_left(method):
    fit = solve(peano, [0, 0], method)
    assert fit.converged and np.abs(fit.x) == pytest.approx([np.sqrt(2 / 3), 4 / 3])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("centre", [0, 2])
def test_a_minimum_with_no_curvature_still_converges(method, centre):
    def quartic(x):
        return np.sum((x - centre) ** 4), 4 * (x - centre) ** 3, np.diag(12 * (x - centre) ** 2)

    fit = solve(quartic, [1, 3], method)
    assert fit.converged and fit.x == pytest.approx([centre] * 2, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("task", "end"), [({"bounds": (0, 2)}, 2), ({"bounds": (-5, 0)}, -np.pi), ({"l1": 0.1}, 0)]
)
def test_a_corner_is_a_minimum_only_if_it_holds(method, task, end):
    fit = solve(cosine, [0, 0], method, **task)
    assert fit.converged and fit.x == pytest.approx([end] * 2)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6, 1e-14])
@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_any_tolerance_tells_a_minimum_from_a_maximum(method, tolerance):
    solver, error = Solver(method, tolerance=tolerance), max(10 * tolerance, 1e-9)
    fit = solve(cosine, [0, 0], solver)
    assert fit.converged and np.abs(fit.x) % (2 * np.pi) == pytest.approx([np.pi] * 2, rel=error)
    fit = solve(lambda x: (rosen(x), rosen_der(x), rosen_hess(x)), [-1.2, 1], solver)
    assert fit.converged and fit.x == pytest.approx([1, 1], rel=error)


@pytest.mark.parametrize("solver", [Solver("gd", 0.1), Solver("lbfgs", None, 20, 0)], ids=["paper", "zero"])
def test_a_solver_that_may_not_go_on_names_the_maximum_and_stays(solver):
    fit = solve(cosine, [0], solver)
    assert not fit.converged and "saddle or a maximum" in fit.message and fit.x[0] == 0


def ring(x):
    return (x @ x - 1) ** 2, 4 * (x @ x - 1) * x, 4 * (x @ x - 1) * np.eye(x.size) + 8 * np.outer(x, x)


FLATS = {
    "constant": lambda x: (1.0, 0 * x, np.zeros((x.size,) * 2)),
    "unused": lambda x: (
        (x[0] - 1) ** 2,
        2 * (x - 1) * (first := np.arange(x.size) == 0),
        np.diag(2 * first),
    ),
    "sum": lambda x: (
        (x.mean() - 1) ** 2,
        0 * x + 2 * (x.mean() - 1) / x.size,
        np.outer(*[0 * x + 1] * 2) * 2 / x.size**2,
    ),
    "ring": ring,
}


@pytest.mark.parametrize("solver", [*METHODS, Solver("gd", 0.1)], ids=[*METHODS, "paper"])
@pytest.mark.parametrize("size", [2, 80])
@pytest.mark.parametrize("name", FLATS)
def test_a_flat_direction_is_named(name, size, solver):
    fit = solve(FLATS[name], np.full(size, 1.0 if name == "sum" else 0.9 / np.sqrt(size)), solver)
    assert not fit.converged and "flat" in fit.message


def dual(price):
    """Of a dispatch whose demand is above its capacity."""
    power = np.clip(price / 2, 0, 1)
    return price @ (power - 3) - power @ power, power - 3, np.diag((power > 0) * (power < 1) / 2)


BOTTOMLESS = {
    "dual": dual,
    "dome": lambda x: (-x @ x, -2 * x, -2 * np.eye(x.size)),
    "cubic": lambda x: (np.sum(x**3), 3 * x * x, np.diag(6 * x)),
    "exp": lambda x: (-exp(x).sum(), -exp(x), -np.diag(exp(x))),
    "log": lambda x: (-np.log1p(x).sum(), -1 / (1 + x), np.diag((1 + x) ** -2)),
    "trough": lambda x: (
        x.var() - x[0],
        2 * (x - x.mean()) / x.size - np.eye(x.size)[0],
        2 * (np.eye(x.size) - 1 / x.size) / x.size,
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "size"),
    [long_run(*case) if case == ("trough", 80) else case for case in product(BOTTOMLESS, [2, 80])],
)
def test_no_lower_bound_is_named(name, size, method):
    fit = solve(BOTTOMLESS[name], np.zeros(size), method)
    assert not fit.converged and "no lower bound" in fit.message and np.isfinite(fit.x).all()


@pytest.mark.parametrize(
    ("solver", "said"), [("newton", "converged"), (Solver("gd", None, 1), "not converged: raise")]
)
def test_a_deep_minimum_is_no_missing_lower_bound(solver, said):
    matrix = 1e20 * np.array([[1, 1], [1, 1 + 1e-7]])
    pull = matrix @ [1, 2]
    fit = solve(lambda x: (x @ matrix @ x / 2 - pull @ x, matrix @ x - pull, matrix), [0, 0], solver)
    assert fit.message.startswith(said)
