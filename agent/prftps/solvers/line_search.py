"""The backtracking line search of every solver that finds its own step."""

import math
from collections import deque

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.algebra import largest
from prftps.solvers.precision import DOUBLE
from prftps.solvers.problem import Point, Pooled
from prftps.solvers.quasi_newton import QuasiNewton

_SUFFICIENT = 1e-4  # Armijo's constant
_MAX_TRIALS = 60  # each at least halves the step
_SHRINK = 10  # the most by which one trial shortens it
_BEYOND_NOISE = 100  # times a value's noise: a change so large is surely no rounding
_STRAIGHT = 0.9  # of the fall that the slope promised; a true Newton step gains a half
_STRETCH = 4  # the factor on a step along which the objective has not turned upwards
_MAX_IDLE = 30  # Newton's steps without a new lowest value, after which they only wander in rounding


def take_step(pooled: Pooled, x: Floats, step: Floats, on_face: bool) -> Floats:
    """Return x + step within the bounds, and with `on_face`, short of any kink of the L1 penalty."""
    penalty = pooled.penalty
    if on_face and not penalty.smooth:
        return np.clip(x + step, *penalty.face(x, step))
    return penalty.clip(x + step)


class LineSearch:
    """Backtracks until the objective is below the highest of the last `patience` ones."""

    def __init__(self, pooled: Pooled, patience: int) -> None:
        self._pooled = pooled
        self._rises = deque([0.0], maxlen=patience)  # recent objectives, less the present one
        self._lowest, self._idle = math.inf, 0

    def along(self, point: Point, method: QuasiNewton) -> Program[Point | None]:
        """Search along the method's direction, and return the accepted point, if any.

        After a failure it tries once more afresh, except in single precision, where that is mostly an
        arrival.
        """
        trial = yield from self._backtrack(point, method.direction(point), method, on_face=True)
        if trial is None and method.forget() and self._pooled.precision is DOUBLE:
            trial = yield from self._backtrack(point, method.direction(point), method, on_face=True)
        return trial

    def newton(self, point: Point, step: Floats, on_face: bool) -> Program[Point | None]:
        """Search along Newton's step, and return the accepted point, if any."""
        self._rises.clear()
        self._rises.append(0.0)
        if self._pooled.standardised:
            return (yield from self._backtrack(point, step, None, on_face))
        value = self._pooled.objective_value(point)
        self._idle = 0 if value < self._lowest else self._idle + 1
        self._lowest = min(self._lowest, value)
        if self._idle > _MAX_IDLE:
            return None
        trial = yield from self._backtrack(point, step, None, on_face)
        return trial and (yield from self._extrapolate(point, trial, on_face))

    def _extrapolate(self, point: Point, trial: Point, on_face: bool) -> Program[Point]:
        """Go further while the slope stays steep, since a damped step is far too short off a saddle."""
        pooled = self._pooled
        for _ in range(_MAX_TRIALS):
            promised = pooled.penalty.change(point.x, trial.x, point.gradient)
            x = take_step(pooled, point.x, _STRETCH * (trial.x - point.x), on_face)
            if not self._trapezoid_change(point, trial) <= _STRAIGHT * promised or (x == trial.x).all():
                break
            further = yield from pooled.evaluate(x, pooled.has_hessian)
            if further is None or not pooled.objective_value(further) < pooled.objective_value(trial):
                break
            trial = further
        return trial

    def _trapezoid_change(self, point: Point, trial: Point) -> float:
        """Estimate the objective's change from the two gradients, by the trapezoid rule."""
        return self._pooled.penalty.change(point.x, trial.x, (point.gradient + trial.gradient) / 2)

    def _backtrack(
        self, point: Point, direction: Floats, learner: QuasiNewton | None, on_face: bool
    ) -> Program[Point | None]:
        """Shorten the step until it meets Armijo's condition. Return None if none does."""
        pooled, hessian = self._pooled, learner is None and self._pooled.has_hessian
        length, noise = 1.0, pooled.noise(point.value)
        if pooled.longest_step:
            length = pooled.longest_step / max(pooled.longest_step, largest(direction))
        for _ in range(_MAX_TRIALS):
            x = take_step(pooled, point.x, length * direction, on_face)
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
                change = self._trapezoid_change(point, trial)
                if measured and change < -_BEYOND_NOISE * noise:
                    change = 0.0  # but it would have shown so great a fall: the step has passed over hills
            elif 0 < change < _BEYOND_NOISE * noise and self._trapezoid_change(point, trial) < -noise:
                break  # they contradict the value
            accepted = change <= _SUFFICIENT * promised + max(self._rises)
            if learner:
                learner.learn(point, trial, accepted)
            if accepted:
                self._rises = deque([*(rise - measured for rise in self._rises), 0.0], self._rises.maxlen)
                return trial
            length *= min(0.5, max(1 / _SHRINK, promised / (2 * (promised - change))))
        return None
