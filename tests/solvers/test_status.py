"""A fit's status steers the solvers, and leaves its released fields as they are."""

import pickle
from dataclasses import asdict, replace

import numpy as np
import pytest

from direct import run_directly
from prftps.solvers.problem import Fit, make_fit
from prftps.solvers.settings import Solver
from prftps.solvers.status import MESSAGES, FitStatus
from prftps.tasks.custom import Custom, minimise


def bowl(x):
    return (x - 1) @ (x - 1), 2 * (x - 1)


def test_the_status_survives_a_new_message_and_is_not_stored():
    fit = replace(make_fit(FitStatus.STALLED, np.zeros(1), 3, 0.5), message="reworded")
    assert fit.status is pickle.loads(pickle.dumps(fit)).status is FitStatus.STALLED
    assert list(asdict(fit)) == ["x", "converged", "iterations", "message", "value"]


def test_the_status_never_contradicts_converged():
    fit = Fit(np.zeros(1), True, 3, "converged", 0.5)
    assert fit.status is FitStatus.CONVERGED
    assert replace(fit, converged=False).status is FitStatus.OTHER


@pytest.mark.parametrize(
    ("function", "solver", "status"),
    [
        (bowl, Solver("lbfgs"), FitStatus.CONVERGED),
        (bowl, Solver("gd", 0.01, 3), FitStatus.OUT_OF_ITERATIONS),
        (bowl, Solver("gd", 50.0), FitStatus.DIVERGED),
        (lambda x: (np.abs(x - 0.3).sum(), np.sign(x - 0.3)), Solver("lbfgs"), FitStatus.STALLED),
        (lambda x: (x.sum() ** 2, np.full(2, 2 * x.sum())), Solver("lbfgs"), FitStatus.FLAT),
        (lambda x: (np.cos(x).sum(), -np.sin(x)), Solver("gd", 0.1), FitStatus.NOT_A_MINIMUM),
        (lambda x: (-x @ x, -2 * x), Solver("lbfgs"), FitStatus.UNBOUNDED),
        (lambda x: (x @ x, 2 * x + 1), Solver("lbfgs"), FitStatus.WRONG_GRADIENT),
    ],
)
def test_rewording_the_messages_changes_no_decision(function, solver, status, monkeypatch):
    def solve():
        fit, averages = run_directly([minimise(function, np.zeros(2), Custom(), solver)])
        return fit.status, fit.x.tolist(), averages

    before = solve()
    for each in MESSAGES:
        monkeypatch.setitem(MESSAGES, each, "the same words")
    assert solve() == before and before[0] is status
