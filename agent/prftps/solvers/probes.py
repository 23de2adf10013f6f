"""Curvature from gradients at nearby points, which are common to all agents and within the bounds."""

import hashlib
import math

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import GRID, Floats
from prftps.solvers.algebra import largest
from prftps.solvers.problem import Point, Pooled

_WIDEST = 2.0**-10  # of max(1, |x|), so that a coordinate of little weight is still probed nearby
_OVER_TOLERANCE = 1e3  # a kink looks like a minimum one width away, so widths must dwarf the tolerance
_LEAP = 2.0**20  # the factor on a width that showed nothing, or overflowed
_PATTERNS = 4  # in each pass; any one may cancel in some row
_SETTLED = 8  # widths within this factor of their targets are good enough
_MAX_PASSES = 16  # each halves the logarithm of a width's error
_COARSE = 2.0**20 * GRID  # a smaller difference keeps under six digits on the grid


def units(point: Point, diagonal: Floats) -> Floats:
    """Return how far each coordinate must move to matter as much as the weightiest one, or the value.

    A column's scale changes its unit as it changes its coefficient, and the objective's changes neither.
    """
    roots = np.sqrt(diagonal)
    weight = max(largest(roots * point.x), math.sqrt(abs(point.value)))
    found: Floats = np.divide(weight, roots, out=np.full(roots.size, math.inf), where=roots > 0)
    return found


class Probes:
    """Measures curvature by finite differences. Call `calibrate` at a point first."""

    def __init__(self, pooled: Pooled, tolerance: float, zoom: float = 1.0) -> None:
        self._pooled, self._penalty = pooled, pooled.penalty
        self._narrowest = zoom * pooled.precision.probe
        self.share = zoom * max(pooled.precision.probe, min(_OVER_TOLERANCE * tolerance, 1 / _SETTLED))
        self._centre = self._gradient = np.empty(0)
        self.widths = np.empty(0)
        self.diagonal = np.empty(0)  # rough: the size of each row of the Hessian, in units of the widths

    def calibrate(self, point: Point) -> Program[bool]:
        """Seek widths of equal weight in each coordinate (Ruiz's equilibration). Return whether found."""
        if not self.widths.size:
            self.widths = self.share * np.where(point.x == 0, 1.0, np.abs(point.x))
        room = self._penalty.room
        widths = np.maximum(self.widths, self._narrowest / _SETTLED * np.abs(point.x))
        patterns = draw_patterns(point.x.size)
        for _ in range(_MAX_PASSES):
            self.widths = widths = np.minimum(widths, room)
            changes = yield from self._changes_around(point, list(widths * patterns))
            if changes is None:
                widths = widths if self._pooled.make_exact() else widths / _LEAP
                continue
            change = np.abs(changes).max(axis=0)
            if (change < _COARSE)[room > 0].any() and self._pooled.make_exact():
                point = yield from self._pooled.first(point.x)
                continue
            self.diagonal = np.divide(change, widths, out=np.zeros_like(change), where=widths > 0)
            target = np.minimum(self._target(point), room)
            if ((target <= _SETTLED * widths) & (widths <= _SETTLED * target)).all():
                return True
            # Half way where it shrinks, or a steep wall would throw the width back and forth.
            widths = np.where(target < widths / _LEAP, np.sqrt(target) * np.sqrt(widths), target)
        return False

    def product(self, vector: Floats) -> Program[Floats | None]:
        """Return the Hessian times a vector, or None if a probe is not finite."""
        length = largest(vector[self.widths > 0] / self.widths[self.widths > 0])
        found = yield from self._pooled.gradients([self._beside(vector / length)])
        return None if found is None else (found[0] - self._gradient) * length

    def hessian(self) -> Program[Floats | None]:
        """Measure the Hessian in one average, by central differences.

        One-sided ones would lose a narrow valley's floor.
        """
        size, movable = self.widths.size, self.widths > 0
        columns = np.zeros((size, size))
        if movable.any():
            moves = np.diag(self.widths)[movable]
            ahead, behind = self._beside(moves), self._beside(-moves)
            found = yield from self._pooled.gradients([*ahead, *behind])
            if found is None:
                return None
            spans = (ahead - behind).max(axis=1, keepdims=True)  # as they were rounded
            columns[movable] = (found[: len(moves)] - found[len(moves) :]) / spans
        # Each entry is measured twice. Trust the probe that moved the gradient more.
        trust = (self.widths * np.sqrt(np.maximum(np.abs(columns.diagonal()), self.diagonal)))[:, None]
        weighted, total = columns * trust, trust + trust.T
        hessian: Floats = np.divide(weighted + weighted.T, total, out=np.zeros_like(total), where=total > 0)
        return hessian

    def _target(self, point: Point) -> Floats:
        seen, slope = self.diagonal > 0, np.abs(self._penalty.slope(point.x, point.gradient))
        ahead = np.divide(slope, self.diagonal, out=np.zeros_like(slope), where=seen)
        nearby = max(_WIDEST, self.share) * np.maximum(1.0, np.abs(point.x))
        target = np.maximum(np.minimum(self.share * units(point, self.diagonal), nearby), self.share * ahead)
        return np.where(seen & (target > 0), target, np.where(slope > 0, _LEAP, 1.0) * self.widths)

    def _changes_around(self, point: Point, moves: list[Floats]) -> Program[Floats | None]:
        """Return the gradient's change over each move, from a centre with room on both sides."""
        lower, upper = self._penalty.lower + self.widths, self._penalty.upper - self.widths
        self._centre = self._penalty.clip(np.minimum(np.maximum(point.x, lower), upper))
        moved = [] if np.array_equal(self._centre, point.x) else [self._centre]
        found = yield from self._pooled.gradients([*moved, *map(self._beside, moves)])
        if found is None:
            return None
        self._gradient = found[0] if moved else point.gradient
        # From the point, not the centre: if standing back has left the point's curvature behind, it shows.
        changes: Floats = found - point.gradient
        return changes

    def _beside(self, move: Floats) -> Floats:
        return self._penalty.clip(self._centre + move)


def draw_patterns(size: int) -> Floats:
    """Return rows of sizes from 1/2 to 1 with either sign, which look random but are always the same."""
    draws = np.frombuffer(hashlib.shake_128(b"probes").digest(2 * _PATTERNS * size), "<i2") / 2.0**16
    patterns: Floats = (draws + np.copysign(0.5, draws)).reshape(_PATTERNS, size)
    return patterns
