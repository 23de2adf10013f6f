"""Whatever the columns' scales, no solver hangs, and none says "converged" of a wrong coordinate."""

import itertools
from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from scipy.special import expit

from direct import run_directly
from prftps.solvers.settings import Solver
from prftps.tasks.custom import Custom, minimise
from prftps_studies.cohort import Cohort
from prftps_studies.computation import Setting
from prftps_studies.tasks.regression import Regression
from support import long_run

ROWS, SITES = 120, 2
CHUNK, CHUNKS = 100, 20
# For each family: a row's loss, and its first and second derivatives, by the predictor.
LOSSES = {
    "gaussian": lambda eta, y: ((eta - y) ** 2 / 2, eta - y, np.ones_like(y)),
    "binomial": lambda eta, y: (np.logaddexp(0, eta) - y * eta, expit(eta) - y, expit(eta) * expit(-eta)),
    "poisson": lambda eta, y: (np.exp(eta) - y * eta, np.exp(eta) - y, np.exp(eta)),
}


@dataclass
class Case:
    """Minimise the rows' mean loss + l1 |w| + l2 w^2 / 2 from `lower` to `upper`, element by element."""

    task: Custom | Regression
    family: str
    matrix: np.ndarray
    y: np.ndarray
    l1: np.ndarray
    l2: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    units: np.ndarray  # of each coefficient: what moves the predictor by the target's spread
    factor: float = 1.0  # on the whole of a custom objective

    def derivatives(self, w):
        _, first, second = LOSSES[self.family](self.matrix @ w, self.y)
        hessian = self.matrix.T * second @ self.matrix / ROWS + np.diag(self.l2)
        return first @ self.matrix / ROWS + self.l2 * w, hessian


def draw(seed):
    rng = np.random.default_rng(seed)
    family, custom, count = list(LOSSES)[seed % 3], seed % 2 == 0, rng.integers(2, 5)
    plain = rng.normal(size=(ROWS, count))
    plain[:, 1] = plain[:, 0] + rng.choice([3, 1, 0.03]) * plain[:, 1]
    plain[:, -1] = plain[:, -1] > 0 if rng.random() < 0.3 else plain[:, -1]
    eta = plain / plain.std(axis=0) @ rng.uniform(-0.5, 0.5, count)
    spread = 10.0 ** rng.integers(-4, 5) if family == "gaussian" else 1.0
    y = {
        "gaussian": (eta + rng.normal(size=ROWS)) * spread,
        "binomial": 1.0 * (rng.random(ROWS) < expit(eta)),
        "poisson": 1.0 * rng.poisson(np.exp(eta)),
    }[family]
    # One in four has like scales, or a fixed step would never get to claim anything rightly.
    scales = 10.0 ** rng.uniform(-9, 9, count) if rng.random() < 0.75 else np.ones(count)
    matrix, units = (plain + rng.choice([0, 0, 1, 10], count)) * scales, spread / scales
    l1, l2 = rng.choice([0, 0, 1e-4, 3e-2]) * spread, rng.choice([0, 0, 1e-8, 1e-2])
    boxes = [(-np.inf, np.inf), (-np.inf, np.inf), (0.0, np.inf), (-0.1, 0.2), (-np.inf, -0.05)]
    if custom:
        factor = 10.0 ** rng.choice([0, 0, -20, 20])
        box = np.array(boxes[rng.integers(4)]) * rng.choice(units)
        task = Custom(l1=l1 * factor, l2=l2 * factor, bounds=tuple(box))
        each = (np.full(count, value) for value in (l1, l2, *box))
        return Case(task, family, matrix, y, *each, units, factor)

    names, intercept = [f"x{at}" for at in range(count)], bool(rng.random() < 0.75)
    penalised = np.ones(count)
    if intercept:
        matrix, units, penalised = np.c_[np.ones(ROWS), matrix], np.r_[spread, units], np.r_[0, penalised]
    box = np.array(boxes)[rng.integers(5, size=units.size) * (rng.random() < 0.5)] * units[:, None]
    coefficients = ["intercept", *names] if intercept else names
    bounds = {
        name: tuple(ends) for name, ends in zip(coefficients, box, strict=True) if np.isfinite(ends).any()
    }
    task = Regression("y", names, family, intercept, l1=l1, l2=l2, bounds=bounds)
    return Case(task, family, matrix, y, l1 * penalised, l2 * penalised, *box.T, units)


@np.errstate(all="ignore")
def oracle(case):
    """Tries each face, with LAPACK and plain Newton, until one meets the Karush-Kuhn-Tucker conditions."""
    options = []
    for l1, lower, upper in zip(case.l1, case.lower, case.upper, strict=True):
        corners = {end for end in (lower, upper) if np.isfinite(end)} | (
            {0.0} if l1 and upper >= 0 else set()
        )
        options.append([(True, sign) for sign in ((1, -1) if l1 else (0,))] + [(False, at) for at in corners])
    for face in itertools.product(*options):
        free, values = map(np.array, zip(*face, strict=True))
        signs, w = np.where(free, values, 0), np.where(free, 0.0, values)
        if solve_face(case, w, free, signs):
            gradient = case.derivatives(w)[0]
            rises_up = (w == case.upper) | (gradient + np.where(w < 0, -case.l1, case.l1) >= 0)
            rises_down = (w == case.lower) | (gradient + np.where(w > 0, case.l1, -case.l1) <= 0)
            inside = (case.lower <= w) & (w <= case.upper) & (signs * w >= 0)
            if np.where(free, inside, rises_up & rises_down).all():
                return w
    raise AssertionError("the oracle found no minimum")


def solve_face(case, w, free, signs):
    for _ in range(60):
        gradient, hessian = case.derivatives(w)
        roots = np.sqrt(hessian.diagonal()[free])
        scaled = hessian[np.ix_(free, free)] / np.outer(roots, roots)
        try:
            step = np.linalg.solve(scaled, (gradient + case.l1 * signs)[free] / roots) / roots
        except np.linalg.LinAlgError:
            return False
        reach = 0 if case.family == "gaussian" else np.abs(case.matrix[:, free] @ step).max()
        if not reach < 1e3:
            return False
        w[free] -= step / max(1, reach / 2)
        if (np.abs(step) <= 1e-10 * np.abs(w[free])).all():
            return True
    return False


def objective(case, rows, w):
    matrix, weight = case.matrix[rows], case.factor * SITES / ROWS
    loss, first, second = LOSSES[case.family](matrix @ w, case.y[rows])
    return weight * loss.sum(), weight * first @ matrix, weight * matrix.T * second @ matrix


def fit(case, solver):
    """Whether the solver says that it converged, and where."""
    shares = [slice(site, None, SITES) for site in range(SITES)]
    if isinstance(case.task, Custom):
        start = np.zeros(case.units.size)
        programs = [minimise(partial(objective, case, rows), start, case.task, solver) for rows in shares]
        found = run_directly(programs)[0]
        return found.converged, found.x
    columns = dict(zip(case.task.model.names, case.matrix.T, strict=True)) | {"y": case.y}
    cohorts = [Cohort({name: v[rows] for name, v in columns.items()}, ROWS // SITES, 0) for rows in shares]
    found = run_directly([case.task.run(cohort, Setting(solver)) for cohort in cohorts])[0]
    return found["converged"], np.array(list(found["coefficients"].values()))


def solvers(case, truth):
    steepest = max(np.linalg.eigvalsh(case.derivatives(w)[1])[-1] for w in (truth, 0 * truth))
    steepest *= case.factor if isinstance(case.task, Custom) else 2 * ROWS / SITES
    return {
        "newton": Solver("newton"),
        "lbfgs": Solver("lbfgs"),
        "gd": Solver("gd", max_iterations=200),
        "fixed step": Solver("gd", 1 / steepest, max_iterations=200),
    }


def survey(seeds):
    """Counts the fits that converged, by solver, and checks each of their coordinates."""
    converged = Counter()
    for seed in seeds:
        case = draw(seed)
        truth, default = oracle(case), Solver().resolved()
        if isinstance(case.task, Regression):
            default = case.task.model.choose(Solver())
        # A coefficient that hardly moves the objective is held to a share of the size at which it would.
        ridge_share = case.l2 / case.derivatives(truth)[1].diagonal()
        sizes = np.maximum(np.abs(truth), 1e-3 * case.units * np.sqrt(np.maximum(1 - ridge_share, 1e-12)))
        for name, solver in solvers(case, truth).items():
            says_so, found = fit(case, solver)
            error = (np.abs(found - truth) / sizes).max()
            assert not says_so or error < (1e-5 if solver.step else 1e-7), (seed, name, found, truth)
            converged.update({name: int(says_so), "default": int(says_so and solver == default)})
    return converged


@pytest.mark.parametrize("problems", [30, long_run(90)])
def test_a_converged_fit_is_right_in_every_coordinate(problems):
    converged = survey(range(problems))
    assert converged["default"] == problems and min(converged.values()) > 0


@pytest.mark.soak
@pytest.mark.parametrize("chunk", range(CHUNKS))
def test_two_thousand_problems(chunk):
    converged = survey(range(chunk * CHUNK, (chunk + 1) * CHUNK))
    print(f"converged, of {CHUNK}: {dict(converged)}")
    assert [converged[name] for name in ("default", "newton", "lbfgs")] == [CHUNK] * 3
