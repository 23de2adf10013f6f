"""Directions from gradients alone. With no memory, this is gradient descent with Barzilai-Borwein steps."""

import math
from collections import deque

import numpy as np

from prftps.core.encoding import Floats
from prftps.solvers.algebra import dot, largest
from prftps.solvers.problem import Penalty, Point

_SHORT_STEP = 1e-3  # of x; curvature over a longer step says nothing about the distance that is left
_MEMORY_CELLS = 2**21  # so that a long vector's history stays small
_MISSCALED = 2.0**5  # measured scales are rough, so a smaller spread is no reason to start afresh
_LEAST_MEMORY, _MEMORY = 5, 30  # pairs of steps and changes; more seldom save an iteration
_PATIENCE = 10  # iterations; Barzilai-Borwein steps are fast only if the value may rise for a while
_BOLDER = 4  # the factor on a step along which the objective did not curve upwards


class QuasiNewton:
    """L-BFGS, orthant-wise under an L1 penalty and projected under bounds.

    What it learns is kept in the coordinates z = scales x.
    """

    def __init__(self, penalty: Penalty, size: int, remember: bool) -> None:
        self.patience = 1 if remember else _PATIENCE
        self._penalty = penalty
        memory = max(_LEAST_MEMORY, min(_MEMORY, _MEMORY_CELLS // size)) if remember else 0
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=memory)
        self._curvatures: deque[float] = deque(maxlen=_MEMORY)
        self._scales: Floats | float = 1.0
        self._step: float | None = None
        self._measured_here = False

    def direction(self, point: Point) -> Floats:
        slope = self._slope(point)
        steepness = largest(slope)
        if steepness == 0:
            return slope
        if self._step is None:
            self._step = 1 / steepness
        direction = self._two_loops(point.x, slope, self._step)
        if not -math.inf < dot(direction, slope) < 0:
            direction = -self._step * slope
        return direction / self._scales

    def expects_minimum(self, point: Point, tolerance: float) -> bool:
        """Guess whether the minimum is within the tolerance, from the curvature along past steps alone."""
        if not (self._measured_here and self._curvatures):
            return False
        return largest(self._slope(point)) / min(self._curvatures) <= tolerance * self._extent(point)

    def rescale(self, diagonal: Floats) -> None:
        """Start afresh in the scales of this curvature, if they are far from the present ones."""
        known = diagonal > 0
        ratios = (np.sqrt(diagonal) / self._scales)[known]
        if known.any() and ratios.max() > _MISSCALED * ratios.min():
            self._scales = np.sqrt(np.where(known, diagonal, diagonal[known].min()))
            self._pairs.clear()
            self._curvatures.clear()
            self._step = 1.0

    def learn(self, point: Point, trial: Point, accepted: bool) -> None:
        """Update the curvature from a step that the line search tried."""
        moved, changed = (trial.x - point.x) * self._scales, (trial.gradient - point.gradient) / self._scales
        product, length, change = dot(moved, changed), dot(moved, moved), dot(changed, changed)
        convex = product > 0 and length > 0 and product / length > 0 and 0 < change < math.inf
        if convex:
            self._curvatures.append(product / length)
        self._measured_here = convex and largest(moved) <= _SHORT_STEP * self._extent(trial)
        if accepted and convex:
            self._pairs.append((moved, changed, product))
            self._step = product / change
        elif accepted and self._step is not None:
            self._pairs.clear()
            self._step *= _BOLDER

    def forget(self) -> bool:
        """Drop what was learnt, and return whether that could give another direction."""
        learnt = self._step is not None
        self._pairs.clear()
        self._step = None
        return learnt

    def _slope(self, point: Point) -> Floats:
        return self._penalty.slope(point.x, point.gradient) / self._scales

    def _extent(self, point: Point) -> float:
        return max(float(np.min(self._scales)), largest(point.x * self._scales))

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
