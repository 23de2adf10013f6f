"""The test behind "converged": Newton's step, from measured curvature, is short in every coordinate.

That is enough for a convex objective. Any other must pass `minimum.py` as well.
"""

import math
from typing import NamedTuple

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.algebra import largest
from prftps.solvers.conjugate import conjugate_step
from prftps.solvers.newton import decouple_active_set, newton_step, penalty_is_lost
from prftps.solvers.probes import Probes, units
from prftps.solvers.problem import FAINT, Point, Pooled

_DENSE_UP_TO = 64  # unknowns; a Hessian from gradients costs two calls of the objective for each
_VAGUE = 1e-11  # along a direction that is this flat, rounding leaves x under five digits


class Verdict(NamedTuple):
    """What the convergence test found at one point."""

    point: Point  # again, since it may have gained a Hessian or digits
    step: Floats
    distance: Floats | None = None  # to the minimum in each coordinate, if that is known
    converged: bool = False
    within_rounding: bool = False  # near enough, if no step can do better


class ConvergenceTest:
    """Measures the curvature at a point, and from it the distance to the minimum.

    A `zoom` below one looks for features that are so much smaller than x.
    """

    def __init__(self, pooled: Pooled, tolerance: float, start: Floats, zoom: float = 1.0) -> None:
        self._pooled, self._penalty, self._precision = pooled, pooled.penalty, pooled.precision
        self._tolerance = self._precision.attainable(tolerance)
        self.probes = Probes(pooled, tolerance, zoom)
        self.dense = pooled.has_hessian or start.size <= _DENSE_UP_TO
        # A minimum at zero has no size of its own, so there the start gives one.
        self._least_size = tolerance * np.abs(start)
        self._last_length, self._rounding = math.inf, zoom * self._precision.rounding
        self.hessian: Floats | None = None  # at the last point that was examined, if it is dense
        self.diagonal = np.zeros_like(start)  # the size of each coordinate's curvature there
        self._measured: tuple[Floats, Floats] | None = None  # the last place that was probed, and its Hessian

    def examine(self, point: Point) -> Program[Verdict]:
        """Find Newton's step from this point, and whether it is within the tolerance."""
        if self._pooled.has_hessian:
            point = yield from self._with_hessian(point)
            hessian = point.hessian
        else:
            exact = self._pooled.exact
            probed = yield from self._probe(point)
            if self._pooled.exact != exact:
                point = yield from self._pooled.first(point.x)
            if not probed:
                return Verdict(point, np.zeros_like(point.x))
            hessian = self._measured[1] if self._measured else None
        self.hessian = hessian
        self.diagonal = self.probes.diagonal if hessian is None else np.abs(hessian.diagonal())
        if hessian is None:
            step, distance = yield from conjugate_step(self.probes, self._pooled, point)
            return self._verdict(point, step, distance)
        if not self._pooled.standardised:
            if not np.isfinite(hessian).all():
                return Verdict(point, np.zeros_like(point.x))
            hessian = decouple_active_set(self._penalty, point, hessian)
        noise = self._precision.given_noise if self._pooled.has_hessian else self._precision.probed_noise
        step = newton_step(self._penalty, point, hessian, noise)
        verdict = self._verdict(point, step, np.abs(step))
        would_end = verdict.converged or verdict.within_rounding
        if would_end and penalty_is_lost(self._penalty, point, hessian, max(noise, _VAGUE)):
            return Verdict(point, np.zeros_like(step))
        return verdict

    def sizes(self, point: Point, share: float | None = None) -> Floats:
        """Return each coordinate's own size, or this share of the size at which it would matter."""
        share = share or self._precision.negligible
        return np.maximum(self._own_sizes(point), share * np.minimum(1.0, units(point, self.diagonal)))

    def extents(self, point: Point) -> Floats:
        """Return a positive length scale for each coordinate."""
        sizes = self.sizes(point, 1.0)
        return np.where(sizes > 0, sizes, 1.0)

    def _own_sizes(self, point: Point) -> Floats:
        return np.maximum(np.abs(point.x), self._least_size)

    def _with_hessian(self, point: Point) -> Program[Point]:
        if point.hessian is None:
            point = yield from self._pooled.first(point.x, True)
        assert point.hessian is not None
        faint = point.hessian.diagonal() < FAINT
        if faint.any() and (faint & ~self._penalty.active_set(point)).any() and self._pooled.make_exact():
            point = yield from self._pooled.first(point.x, True)
        return point

    def _probe(self, point: Point) -> Program[bool]:
        """Measure the curvature from nearby gradients, and return whether that worked."""
        if self._measured and (np.abs(point.x - self._measured[0]) <= self.probes.widths).all():
            return True
        self._measured = None
        calibrated = yield from self.probes.calibrate(point)
        if not (calibrated and self.dense):
            return calibrated
        if (hessian := (yield from self.probes.hessian())) is not None:
            self._measured = point.x, hessian
        return hessian is not None

    def _verdict(self, point: Point, step: Floats, distance: Floats | None) -> Verdict:
        pooled, slope, diagonal = self._pooled, self._penalty.slope(point.x, point.gradient), self.diagonal
        if distance is None or not (diagonal.all() or (slope[diagonal == 0] == 0).all()):
            return Verdict(point, step)
        if pooled.standardised and pooled.has_hessian:
            # The last step has the true Hessian, and squares this error.
            error_scales = scales = np.maximum(self._own_sizes(point), 1.0)
        else:
            # For a long vector, the last step gains the digits, and another would be costly.
            scales = self.sizes(point, 1.0)
            error_scales = self.sizes(point) if self.dense else scales
        unsettled = ~(distance <= self._tolerance * error_scales)
        scales = scales[unsettled]
        length = largest(distance[unsettled] / scales) if scales.all() else math.inf
        gentle = self._precision.smooth * diagonal
        smooth = pooled.has_hessian or (np.abs(slope) <= gentle * self.probes.widths).all()
        within_rounding = bool(length < self._rounding and smooth)
        converged = not scales.size or (within_rounding and length > self._last_length / 2)
        self._last_length = length
        return Verdict(point, step, distance, converged, within_rounding)
