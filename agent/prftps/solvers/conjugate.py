"""Newton's step for a long vector, by conjugate gradients, which need no matrix."""

from collections.abc import Callable

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.algebra import dot, largest
from prftps.solvers.probes import Probes, units
from prftps.solvers.problem import Point, Pooled

_REDUCTION = 1e-3  # of the residual, which leaves the step about three digits
_MAX_PRODUCTS = 250  # each is an average; enough for a scaled condition number of about 5,000


def conjugate_step(probes: Probes, pooled: Pooled, point: Point) -> Program[tuple[Floats, Floats | None]]:
    """Return Newton's step on the present face, and each coordinate's distance to the minimum if known."""
    penalty, ulps = pooled.penalty, pooled.precision.ulps
    slope = penalty.slope(point.x, point.gradient)
    free = ~penalty.active_set(point) & (probes.diagonal > 0)
    inverse = np.divide(1.0, probes.diagonal, out=np.zeros_like(slope), where=free)
    rounding = ulps * np.maximum(np.abs(point.x), np.minimum(1.0, units(point, probes.diagonal)))
    goal = _REDUCTION * largest(slope * np.sqrt(inverse))

    def is_small(residual: Floats) -> bool:
        # Chasing rounding would only send x along a flat direction.
        within_rounding = bool((np.abs(residual * inverse) <= rounding).all())
        return within_rounding or largest(residual * np.sqrt(inverse)) <= goal

    step, residual = yield from conjugate_solve(probes, -slope, inverse, is_small)
    return step, None if residual is None else np.maximum(np.abs(step), np.abs(residual * inverse))


def conjugate_solve(
    probes: Probes, residual: Floats, inverse: Floats, is_small: Callable[[Floats], bool]
) -> Program[tuple[Floats, Floats | None]]:
    """Solve Hessian @ step = residual where `inverse`, the preconditioner, is not zero.

    Return the step and what is left of the residual. That is None if it stayed large, or if a direction did
    not curve upwards.
    """
    step, direction = np.zeros_like(residual), inverse * residual
    energy = dot(residual, direction)
    for _ in range(_MAX_PRODUCTS):
        if is_small(residual):
            return step, residual
        product = yield from probes.product(direction)
        if product is None or not (curvature := dot(direction, product)) > 0:
            break
        step = step + energy / curvature * direction
        residual = residual - energy / curvature * product
        energy, last_energy = dot(residual, inverse * residual), energy
        direction = inverse * residual + energy / last_energy * direction
    return step if step.any() else direction, None
