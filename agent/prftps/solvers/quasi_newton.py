"""Directions from gradients alone. With no memory, this is gradient descent with Barzilai-Borwein steps."""

import math
from collections import deque

import numpy as np

from prftps.core.encoding import Floats
from prftps.solvers.algebra import dot, largest
from prftps.solvers.problem import Penalty, Point

_SHORT_STEP = 1e-3


class QuasiNewton:
    """L-BFGS, orthant-wise under an L1 penalty and projected under bounds."""

    needs_hessian = False

    def __init__(self, penalty: Penalty, memory: int) -> None:
        # Barzilai-Borwein steps are fast only if the value may rise for a while.
        self.patience = 1 if memory else 10
        self._penalty = penalty
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=memory)
        self._curvatures: deque[float] = deque(maxlen=30)
        self._step: float | None = None
        self._measured_here = False

    def direction(self, point: Point) -> tuple[Floats, float]:
        slope = self._penalty.slope(point.x, point.gradient)
        steepness = largest(slope)
        if steepness == 0:
            return slope, 0.0
        if self._step is None:
            self._step = 1 / steepness
        direction = self._two_loops(point.x, slope, self._step)
        if not -math.inf < dot(direction, slope) < 0:
            direction = -self._step * slope
        known = self._measured_here and self._curvatures
        return direction, max(steepness / min(self._curvatures), largest(direction)) if known else math.inf

    def move(self, x: Floats, step: Floats) -> Floats:
        return x + step if self._penalty.smooth else np.clip(x + step, *self._penalty.face(x, step))

    def learn(self, point: Point, trial: Point, accepted: bool) -> None:
        moved, changed = trial.x - point.x, trial.gradient - point.gradient
        product, length, change = dot(moved, changed), dot(moved, moved), dot(changed, changed)
        convex = product > 0 and length > 0 and 0 < change < math.inf
        if convex:
            self._curvatures.append(product / length)
        # Curvature over a long step says nothing about the distance that is left.
        self._measured_here = convex and largest(moved) <= _SHORT_STEP * max(1.0, largest(trial.x))
        if accepted and convex:
            self._pairs.append((moved, changed, product))
            self._step = product / change
        elif accepted and self._step is not None:
            self._pairs.clear()
            self._step *= 4

    def forget(self) -> bool:
        """Returns whether starting afresh could find another direction."""
        learnt = self._step is not None
        self._pairs.clear()
        self._step = None
        return learnt

    def distance_at_stall(self, point: Point, estimate: float) -> float:
        steepness = largest(self._penalty.slope(point.x, point.gradient))
        return steepness / min(self._curvatures) if self._curvatures else estimate

    def _two_loops(self, x: Floats, slope: Floats, step: float) -> Floats:
        pairs = list(self._pairs)
        if not self._penalty.smooth:
            corner = self._penalty.at_corner(x)
            free = ~corner | (slope != 0)
            reduced = ((moved * free, changed * free) for moved, changed, _ in pairs)
            pairs = [(s, y, product) for s, y in reduced if (product := dot(s, y)) > 0]
        direction, weights = -slope, []
        for moved, changed, product in reversed(pairs):
            weights.append(dot(moved, direction) / product)
            direction -= weights[-1] * changed
        direction *= step
        for moved, changed, product in pairs:
            direction += (weights.pop() - dot(changed, direction) / product) * moved
        if not self._penalty.smooth:
            direction[corner & (direction * slope >= 0)] = 0
        return direction
