"""One descent loop and one line search, for every solver that finds its own step."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.algebra import largest
from prftps.solvers.convergence import Judge, Verdict
from prftps.solvers.precision import DOUBLE
from prftps.solvers.problem import Fit, Point, Pooled, Watch, make_fit
from prftps.solvers.quasi_newton import QuasiNewton
from prftps.solvers.settings import Solver
from prftps.solvers.status import MESSAGES, FitStatus

CONVERGED = MESSAGES[FitStatus.CONVERGED]
OUT_OF_ITERATIONS = MESSAGES[FitStatus.OUT_OF_ITERATIONS]


# Sees each point that has been examined, and returns whether to stop there.
Inspector = Callable[[Verdict], Program[bool]]

_SUFFICIENT = 1e-4  # Armijo's constant
_MAX_TRIALS = 60  # each at least halves the step
_SHRINK = 10  # the most by which one trial shortens it
_BEYOND_NOISE = 100  # times a value's noise: a change so large is surely no rounding
_REVIEW_EVERY = 50  # iterations; a review costs a few, and L-BFGS seldom needs more in the right scales
_NEWTON_STEPS = 10  # about as many as Newton's method needs
_STRAIGHT = 0.9  # of the fall that the slope promised; a true Newton step gains a half
_STRETCH = 4  # the factor on a step along which the objective has not turned upwards
_MAX_IDLE = 30  # Newton's steps without a new lowest value, after which they only wander in rounding


def descend(
    pooled: Pooled,
    x: Floats,
    solver: Solver,
    inspect: Inspector | None = None,
    judge: Judge | None = None,
    watch: Watch | None = None,
) -> Program[tuple[Fit, Point]]:
    """A method that uses only gradients may think that it has arrived, but the judge decides.

    Where the judge disagrees, Newton's method takes over. A long vector, for which that would be costly,
    takes one such step and goes on in the scales that were measured.
    """
    penalty, tolerance = pooled.penalty, pooled.precision.attainable(solver.strictness)
    method = None if solver.method == "newton" else QuasiNewton(penalty, x.size, solver.method == "lbfgs")
    point = yield from pooled.first(penalty.clip(x), method is None and pooled.has_hessian)
    judge = judge or Judge(pooled, tolerance, point.x)
    search = _Search(pooled, method.patience if method else 1)
    near = stalled = False
    for iterations in range(solver.max_iterations + 1):
        if watch and iterations:
            watch(point.x)
        last = iterations == solver.max_iterations
        if stalled and not last:  # a tolerance of zero asks for every iteration
            yield from pooled.first(point.x, point.hessian is not None)
            continue

        if method and not last:
            slow = solver.method == "lbfgs" and judge.dense and iterations >= _patience(pooled, x.size)
            if solver.method == "lbfgs" and iterations and iterations % _REVIEW_EVERY == 0:
                yield from _review(pooled, judge, method, point)
            if not (solver.tolerance and (slow or method.expects_minimum(point, tolerance))):
                trial = yield from search.along(point, method)
                if trial is not None:
                    point = trial
                    continue

        verdict = yield from judge.examine(point)
        point, near = verdict.point, verdict.near or (stalled and verdict.within_rounding)
        if inspect and (yield from inspect(verdict)):
            return make_fit(FitStatus.OUT_OF_ITERATIONS, point.x, iterations, pooled.height(point)), point
        if last or (near and solver.tolerance):
            break
        if judge.dense:
            method = None
        elif method:
            method.rescale(judge.probes.diagonal)
        trial = yield from search.newton(point, verdict.step, on_face=not judge.dense)
        if trial is None:
            near, stalled = near or verdict.within_rounding, True
            if solver.tolerance:
                break
        point = trial or point
    # The last Newton step costs no average, and adds digits.
    x = _moved(pooled, point.x, verdict.step, not judge.dense) if near else point.x
    status = FitStatus.CONVERGED if near else FitStatus.STALLED if stalled else FitStatus.OUT_OF_ITERATIONS
    return make_fit(status, x, iterations, _height_after(pooled, point, x)), point


def _height_after(pooled: Pooled, point: Point, x: Floats) -> float:
    """A Newton step to x gains half of what the slope promises. Rounding must not make a loss negative."""
    height = pooled.height(point)
    after = height + pooled.penalty.change(point.x, x, point.gradient) / 2
    return max(after, 0.0) if height >= 0 else after


def _patience(pooled: Pooled, size: int) -> int:
    """The iterations after which L-BFGS has cost more than Newton's method would."""
    return 2 * _REVIEW_EVERY + (0 if pooled.has_hessian else _NEWTON_STEPS * size)


def _review(pooled: Pooled, judge: Judge, method: QuasiNewton, point: Point) -> Program[None]:
    if not pooled.standardised and (yield from judge.probes.calibrate(point)):
        method.rescale(judge.probes.diagonal)


def _moved(pooled: Pooled, x: Floats, step: Floats, on_face: bool) -> Floats:
    penalty = pooled.penalty
    if on_face and not penalty.smooth:
        return np.clip(x + step, *penalty.face(x, step))
    return penalty.clip(x + step)


class _Search:
    """Backtracks until the objective is below the highest of the last `patience` ones."""

    def __init__(self, pooled: Pooled, patience: int) -> None:
        self._pooled = pooled
        self._rises = deque([0.0], maxlen=patience)  # recent objectives, less the present one
        self._lowest, self._idle = math.inf, 0

    def along(self, point: Point, method: QuasiNewton) -> Program[Point | None]:
        """Tries once more afresh, unless the precision is single: there a failure is mostly an arrival."""
        trial = yield from self._backtrack(point, method.direction(point), method, on_face=True)
        if trial is None and method.forget() and self._pooled.precision is DOUBLE:
            trial = yield from self._backtrack(point, method.direction(point), method, on_face=True)
        return trial

    def newton(self, point: Point, step: Floats, on_face: bool) -> Program[Point | None]:
        self._rises.clear()
        self._rises.append(0.0)
        if self._pooled.standardised:
            return (yield from self._backtrack(point, step, None, on_face))
        height = self._pooled.height(point)
        self._idle = 0 if height < self._lowest else self._idle + 1
        self._lowest = min(self._lowest, height)
        if self._idle > _MAX_IDLE:
            return None
        trial = yield from self._backtrack(point, step, None, on_face)
        return trial and (yield from self._stretch(point, trial, on_face))

    def _stretch(self, point: Point, trial: Point, on_face: bool) -> Program[Point]:
        """Goes further while the slope stays steep, since a damped step is far too short off a saddle."""
        pooled = self._pooled
        for _ in range(_MAX_TRIALS):
            promised = pooled.penalty.change(point.x, trial.x, point.gradient)
            x = _moved(pooled, point.x, _STRETCH * (trial.x - point.x), on_face)
            if not self._by_gradients(point, trial) <= _STRAIGHT * promised or (x == trial.x).all():
                break
            further = yield from pooled.evaluate(x, pooled.has_hessian)
            if further is None or not pooled.height(further) < pooled.height(trial):
                break
            trial = further
        return trial

    def _by_gradients(self, point: Point, trial: Point) -> float:
        """The objective's change, by the trapezoid rule."""
        return self._pooled.penalty.change(point.x, trial.x, (point.gradient + trial.gradient) / 2)

    def _backtrack(
        self, point: Point, direction: Floats, learner: QuasiNewton | None, on_face: bool
    ) -> Program[Point | None]:
        pooled, hessian = self._pooled, learner is None and self._pooled.has_hessian
        length, noise = 1.0, pooled.noise(point.value)
        if pooled.longest_step:
            length = pooled.longest_step / max(pooled.longest_step, largest(direction))
        for _ in range(_MAX_TRIALS):
            x = _moved(pooled, point.x, length * direction, on_face)
            if pooled.precision.same(x, point.x):
                break
            promised = pooled.penalty.change(point.x, x, point.gradient)
            trial = (yield from pooled.evaluate(x, hessian)) if -math.inf < promised < 0 else None
            if trial is None:
                length /= _SHRINK
                continue
            change = measured = trial.value - point.value + pooled.penalty.l1_change(point.x, x)
            if abs(change) <= noise:
                # Near the minimum, the value drowns in rounding long before the gradients do.
                change = self._by_gradients(point, trial)
                if measured and change < -_BEYOND_NOISE * noise:
                    change = 0.0  # but it would have shown so great a fall: the step has passed over hills
            elif 0 < change < _BEYOND_NOISE * noise and self._by_gradients(point, trial) < -noise:
                break  # they contradict the value
            accepted = change <= _SUFFICIENT * promised + max(self._rises)
            if learner:
                learner.learn(point, trial, accepted)
            if accepted:
                self._rises = deque([*(rise - measured for rise in self._rises), 0.0], self._rises.maxlen)
                return trial
            length *= min(0.5, max(1 / _SHRINK, promised / (2 * (promised - change))))
        return None
