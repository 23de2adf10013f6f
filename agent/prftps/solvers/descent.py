"""One descent loop and one line search, for every solver that finds its own step."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.plan import DEFAULT_TOLERANCE, Solver
from prftps.solvers.algebra import dot, largest
from prftps.solvers.newton import Newton
from prftps.solvers.problem import Fit, Point, Pooled
from prftps.solvers.quasi_newton import QuasiNewton

CONVERGED = "converged"
OUT_OF_ITERATIONS = "not converged: raise max_iterations, or try another method"
STALLED = (
    "not converged: no step lowers the objective any further. Check that the gradient matches the value, "
    "or raise the tolerance"
)

_SUFFICIENT = 1e-4
_MAX_TRIALS = 60


def descend(
    pooled: Pooled, x: Floats, solver: Solver, inspect: Callable[[Point], None] = lambda point: None
) -> Program[tuple[Fit, Point]]:
    """Stops when the estimated distance to the minimum is within the tolerance."""
    memory = 0 if solver.method == "gd" else max(5, min(30, 2**21 // x.size))
    method = Newton(pooled.penalty) if solver.method == "newton" else QuasiNewton(pooled.penalty, memory)
    point = yield from pooled.first(pooled.penalty.clip(x), method.needs_hessian)
    rises = deque([0.0], maxlen=method.patience)  # recent objectives, less the present one
    iterations, stalled = 0, False
    while True:
        if not stalled:
            inspect(point)
            direction, distance = method.direction(point)
        near = distance <= (solver.tolerance or DEFAULT_TOLERANCE) * max(1.0, largest(point.x))
        if iterations == solver.max_iterations or (solver.tolerance and (near or stalled)):
            break
        if stalled:
            point = yield from pooled.first(point.x, method.needs_hessian)
        else:
            trial = yield from _search(pooled, method, point, direction, max(rises))
            if trial is None and method.forget():
                trial = yield from _search(pooled, method, point, method.direction(point)[0], max(rises))
            if trial is None:
                stalled, distance = True, method.distance_at_stall(point, distance)
                continue
            change = trial.value - point.value + pooled.penalty.l1_change(point.x, trial.x)
            rises = deque([*(rise - change for rise in rises), 0.0], maxlen=method.patience)
            point = trial
        iterations += 1
    # The last Newton step costs no average, and doubles the correct digits.
    x = method.move(point.x, direction) if near and method.needs_hessian else point.x
    return Fit(x, near, iterations, CONVERGED if near else STALLED if stalled else OUT_OF_ITERATIONS), point


def _search(
    pooled: Pooled, method: Newton | QuasiNewton, point: Point, direction: Floats, slack: float
) -> Program[Point | None]:
    length, noise = 1.0, pooled.noise(point.value)
    for _ in range(_MAX_TRIALS):
        x = method.move(point.x, length * direction)
        if np.array_equal(x, point.x):
            break
        step, l1_change = x - point.x, pooled.penalty.l1_change(point.x, x)
        promised = dot(point.gradient, step) + l1_change
        trial = (yield from pooled.evaluate(x, method.needs_hessian)) if -math.inf < promised < 0 else None
        if trial is None:
            length /= 10
            continue
        change = trial.value - point.value + l1_change
        by_gradients = dot(point.gradient + trial.gradient, step) / 2 + l1_change
        if abs(change) <= noise:
            change = by_gradients  # near the minimum, the value drowns in rounding long before they do
        elif 0 < change < 100 * noise and by_gradients < -noise:
            break  # they contradict the value
        accepted = change <= _SUFFICIENT * promised + slack
        method.learn(point, trial, accepted)
        if accepted:
            return trial
        length *= min(0.5, max(0.1, promised / (2 * (promised - change))))
    return None
