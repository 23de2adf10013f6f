"""A wrong gradient is named, a right one never is, and float32 ends as float64 does."""

from collections import Counter

import numpy as np
import pytest
from scipy.special import expit

from direct import run_directly
from prftps.solvers.precision import is_single
from prftps.solvers.settings import Solver
from prftps.solvers.status import FitStatus
from prftps.tasks.custom import Custom, minimise
from support import long_run

SOLVERS = {
    "lbfgs": Solver("lbfgs"),
    "newton": Solver("newton"),
    "gd": Solver("gd"),
    "paper": Solver("gd", 0.5),
}
PENALTIES = [{}, {"l2": 0.1}, {"l1": 0.03}, {"bounds": (-0.2, 0.4)}]
# How a result in float32 may reach the solver.
WIDENED = [
    lambda value, *rest: (value, *rest),
    lambda value, *rest: (value.item(), *(part.astype(float) for part in rest)),
    lambda *parts: [np.array(part, float) / 3 * 3.000001 for part in parts],
]


class Drawn:
    """A logistic or least-squares fit over three sites, with a ridge term in each site's own function."""

    def __init__(self, seed, method):
        rng = np.random.default_rng(seed)
        self.size, self.solver = 80 if seed % 10 == 9 else rng.integers(1, 9), SOLVERS[method]
        self.task, self.is_logistic = Custom(**PENALTIES[rng.integers(4)]), rng.random() < 0.5
        spread = rng.choice([0, 2]) if method in ("lbfgs", "newton") else 0
        self.scales = 10.0 ** rng.uniform(-spread, spread, self.size)
        self.factor = 10.0 ** rng.choice([0, 3]) if spread else 1.0
        rows = rng.normal(size=(3, 150, self.size))
        signal = rows @ rng.normal(size=self.size) / np.sqrt(self.size) + rng.normal(size=(3, 150))
        self.rows, self.outcomes = rows * self.scales, signal > 0 if self.is_logistic else signal

    def site(self, at, dtype=np.float64, forgotten=0.0, widen=WIDENED[0]):
        rows, y, ridge = (a.astype(dtype) for a in (self.rows[at], self.outcomes[at], 0.1 * self.scales**2))

        def objective(x):
            x = x.astype(dtype)
            eta = rows @ x
            mean = expit(eta) if self.is_logistic else eta
            loss = np.logaddexp(0, eta) - y * eta if self.is_logistic else (eta - y) ** 2 / 2
            parts = [
                loss.mean() + ridge @ x**2 / 2,
                rows.T @ (mean - y) / len(y) + (1 - forgotten) * ridge * x,
            ]
            if self.solver.method == "newton":
                weights = mean * (1 - mean) if self.is_logistic else 1
                parts.append(rows.T * weights @ rows / len(y) + np.diag(ridge))
            return widen(*(dtype(self.factor) * part for part in parts))

        return objective

    def fit(self, *odd_sites, **options):
        """The options hold at these sites, or at all."""
        sites = [self.site(at, **(options if at in (odd_sites or range(3)) else {})) for at in range(3)]
        return run_directly([minimise(own, np.zeros(self.size), self.task, self.solver) for own in sites])

    def distance(self, fit, other):
        return np.abs((fit.x - other.x) * self.scales).max()


SEEDS = [[4, 5, 9, 23], long_run(range(32))]


@pytest.mark.parametrize("seeds", SEEDS, ids=["few", "many"])
@pytest.mark.parametrize("method", SOLVERS)
def test_a_gradient_that_lacks_a_term_is_named(method, seeds):
    ends = Counter()
    for seed in seeds:
        drawn = Drawn(seed, method)
        right, _ = drawn.fit()
        assert right.converged, seed
        for dtype, forgotten, harmless in [
            (np.float64, 1, 1e-6),
            (np.float64, 0.01, 1e-6),
            (np.float32, 1, 1e-3),
        ]:
            fit, _ = drawn.fit(seed % 3, dtype=dtype, forgotten=forgotten)
            assert not fit.converged or drawn.distance(fit, right) < harmless, (seed, dtype, forgotten)
            ends[dtype.__name__, forgotten, fit.status.name] += 1
    print(sorted(ends.items()))
    assert ends["float64", 1, FitStatus.WRONG_GRADIENT.name] >= 0.8 * len(seeds)


@pytest.mark.parametrize("seeds", SEEDS, ids=["few", "many"])
@pytest.mark.parametrize("method", SOLVERS)
def test_float32_ends_near_the_minimum_as_soon_as_float64(method, seeds):
    ratios, errors = [], []
    for seed in seeds:
        drawn = Drawn(seed, method)
        double, averages = drawn.fit()
        single, taken = drawn.fit(*[1][: seed % 2], dtype=np.float32, widen=WIDENED[seed % 3])
        assert single.converged, (seed, single.message)
        ratios.append(taken / averages)
        errors.append(drawn.distance(single, double))
    print(f"averages: median {np.median(ratios):.2f}, most {max(ratios):.2f}; error {max(errors):.1e}")
    assert max(ratios) <= 2 and max(errors) < 1e-4


@pytest.mark.parametrize("start", [0.0, 1.0, 3.0, 1e9])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (np.sum((x - 3) ** 2), 2 * (x - 3)),
        lambda x: (x.sum() * float(np.float32(0.1)), np.full(2, np.float32(0.1))),
        lambda x: (np.abs(x).sum(), np.sign(x)),
        lambda x: (1e12 + np.cos(x).sum(), -np.sin(x)),
        lambda x: (1.0, 0 * x),
    ],
)
def test_round_numbers_do_not_pass_for_float32(function, start):
    assert not is_single(lambda x: np.append(*function(x)), np.full(2, start), lambda x: x)
