"""Newton directions. Under an L1 penalty or bounds, each is the minimum of a penalised quadratic."""

import math

import numpy as np

from prftps.core.encoding import Floats
from prftps.solvers.algebra import damped, largest, matvec, solve
from prftps.solvers.problem import Penalty, Point

_SINGULAR = 1e-14
_DAMPING = 1e-8
_ROUNDING = 1e-7  # a step this short that no longer shrinks is rounding noise


class Newton:
    needs_hessian = True
    patience = 1

    def __init__(self, penalty: Penalty) -> None:
        self._penalty = penalty
        self._last_length = math.inf

    def direction(self, point: Point) -> tuple[Floats, float]:
        hessian = point.hessian
        assert hessian is not None
        while (direction := solve(hessian, -point.gradient, _SINGULAR)) is None:
            typical = largest(hessian.diagonal()[self._penalty.l2 == 0]) or 1.0
            hessian = damped(hessian, _DAMPING * typical)
        if not self._penalty.smooth:
            direction = self._minimise_model(point, hessian) - point.x
        length, last = largest(direction), self._last_length
        self._last_length = length
        return direction, 0.0 if last / 2 < length < _ROUNDING * max(1.0, largest(point.x)) else length

    def move(self, x: Floats, step: Floats) -> Floats:
        return self._penalty.clip(x + step)

    def learn(self, point: Point, trial: Point, accepted: bool) -> None:
        """The next Hessian says it all."""

    def forget(self) -> bool:
        return False

    def distance_at_stall(self, point: Point, estimate: float) -> float:
        return 0.0 if estimate < _ROUNDING * max(1.0, largest(point.x)) else estimate

    def _minimise_model(self, point: Point, hessian: Floats) -> Floats:
        """Coordinate descent finds the corners, and a linear solve finishes the other coordinates."""
        z, corners = point.x.copy(), None
        for _ in range(20 + 2 * z.size):
            self._sweep(z, point.gradient + matvec(hessian, z - point.x), hessian)
            while not self._slide(z, point.gradient + matvec(hessian, z - point.x), hessian):
                pass
            found = np.where(self._penalty.at_corner(z), z, np.copysign(np.inf, z))
            if corners is not None and np.array_equal(found, corners):
                break
            corners = found
        return z

    def _sweep(self, z: Floats, gradient: Floats, hessian: Floats) -> None:
        penalty = self._penalty
        for at, row in enumerate(hessian):
            free, reach = z[at] - gradient[at] / row[at], penalty.l1[at] / row[at]
            best = min(max(free - min(max(free, -reach), reach), penalty.lower[at]), penalty.upper[at])
            gradient += (best - z[at]) * row
            z[at] = best

    def _slide(self, z: Floats, gradient: Floats, hessian: Floats) -> bool:
        """Head for the minimum on the present face. Returns False if a new corner stopped that."""
        free = ~self._penalty.at_corner(z)
        solved = solve(hessian[np.ix_(free, free)], -self._penalty.slope(z, gradient)[free])
        if solved is None:
            return True
        step = np.zeros_like(z)
        step[free] = solved
        lower, upper = self._penalty.face(z, step)
        wall = np.where(step < 0, lower, upper)
        room = np.divide(wall - z, step, out=np.full(z.size, np.inf), where=step != 0)
        first = int(room.argmin())
        z[:] = np.clip(z + min(room[first], 1.0) * step, lower, upper)
        if room[first] < 1:
            z[first] = wall[first]
        return not room[first] < 1
