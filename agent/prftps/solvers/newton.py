"""Newton's step. Under an L1 penalty or bounds, it goes to the minimum of a penalised quadratic."""

import numpy as np

from prftps.core.encoding import Floats
from prftps.solvers.algebra import damped, matvec, solve
from prftps.solvers.problem import Penalty, Point

_DAMPING = 1e-8  # the root of the rounding error, so that noise moves x little along a flat direction
_FILTERS = 4  # each leaves a share of _DAMPING of what is not flat
_BALANCED = 1e-6  # of a penalty's slope; far above what the filters leave
_SPARE_SWEEPS = 20


def newton_step(penalty: Penalty, point: Point, hessian: Floats, noise: float) -> Floats:
    """Return Newton's step, damped if a pivot is below `noise` times its diagonal entry."""
    hessian = _without_empty_rows(penalty, point, hessian)
    step = solve(hessian, -point.gradient, noise)
    if step is None:
        hessian = damped(hessian, _DAMPING)
        step = solve(hessian, -point.gradient)
        assert step is not None
    return step if penalty.smooth else _minimise_model(penalty, point, hessian) - point.x


def decouple_active_set(penalty: Penalty, point: Point, hessian: Floats) -> Floats:
    """Set apart the coordinates held by a bound or kink, if the Hessian is not positive definite.

    A minimum may curve downwards across a bound, and damping that would shorten the whole step.
    """
    active = penalty.active_set(point)
    if not active.any() or solve(hessian, point.gradient) is not None:
        return hessian
    return np.where(active | active[:, None], np.diag(np.abs(hessian.diagonal())), hessian)


def penalty_is_lost(penalty: Penalty, point: Point, hessian: Floats, noise: float) -> bool:
    """Return whether the penalty still slopes along a direction that rounding has made flat.

    Only the penalty says how repeated columns share a coefficient, and a damped step hardly feels it.
    """
    free = ~penalty.at_corner(point.x)
    slope = (penalty.l2 * point.x + penalty.l1 * np.sign(point.x))[free]
    block = _without_empty_rows(penalty, point, hessian)[np.ix_(free, free)]
    if not slope.any() or solve(block, slope, noise) is not None:
        return False
    shifted, flat_part = damped(block, _DAMPING), slope
    for _ in range(_FILTERS):
        solved = solve(shifted, flat_part)
        assert solved is not None
        flat_part = (shifted - block).diagonal() * solved
    return bool((np.abs(flat_part) > _BALANCED * np.abs(slope))[slope != 0].any())


def _without_empty_rows(penalty: Penalty, point: Point, hessian: Floats) -> Floats:
    """Give each coordinate with no curvature enough for a step of its own size, or of one."""
    if hessian.diagonal().all():
        return hessian + 0.0  # a copy with no negative zeros, as below
    slope = np.abs(penalty.slope(point.x, point.gradient))
    filling = np.where(slope > 0, slope / np.maximum(1.0, np.abs(point.x)), 1.0)
    filled: Floats = hessian + np.diag(np.where(hessian.diagonal() == 0, filling, 0.0))
    return filled


def _minimise_model(penalty: Penalty, point: Point, hessian: Floats) -> Floats:
    """Minimise the penalised quadratic: coordinate descent finds the corners, and a solve does the rest."""
    z, corners = point.x.copy(), None
    for _ in range(_SPARE_SWEEPS + 2 * z.size):
        _sweep(penalty, z, point.gradient + matvec(hessian, z - point.x), hessian)
        for _ in range(z.size + 1):  # a slide that stops short puts one more coordinate in a corner
            if _slide(penalty, z, point.gradient + matvec(hessian, z - point.x), hessian):
                break
        found = np.where(penalty.at_corner(z), z, np.copysign(np.inf, z))
        if corners is not None and np.array_equal(found, corners):
            break
        corners = found
    return z


def _sweep(penalty: Penalty, z: Floats, gradient: Floats, hessian: Floats) -> None:
    """Take one pass of coordinate descent, in place."""
    for at, row in enumerate(hessian):
        free, threshold = z[at] - gradient[at] / row[at], penalty.l1[at] / row[at]
        best = min(max(free - min(max(free, -threshold), threshold), penalty.lower[at]), penalty.upper[at])
        gradient += (best - z[at]) * row
        z[at] = best


def _slide(penalty: Penalty, z: Floats, gradient: Floats, hessian: Floats) -> bool:
    """Head for the minimum on the present face. Returns False if a new corner stopped that."""
    free = ~penalty.at_corner(z)
    solved = solve(hessian[np.ix_(free, free)], -penalty.slope(z, gradient)[free])
    if solved is None:
        return True
    step = np.zeros_like(z)
    step[free] = solved
    lower, upper = penalty.face(z, step)
    wall = np.where(step < 0, lower, upper)
    room = np.divide(wall - z, step, out=np.full(z.size, np.inf), where=step != 0)
    first = int(room.argmin())
    z[:] = np.clip(z + min(room[first], 1.0) * step, lower, upper)
    if room[first] < 1:
        z[first] = wall[first]
    return not room[first] < 1
