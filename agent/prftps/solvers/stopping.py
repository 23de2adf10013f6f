"""When Algorithm 2 stops. The paper fixes the number of iterations; here the agents vote.

Agents may stand at different points, so each average carries two votes after the gradient: whether this
agent is still moving, and whether its neighbours stand elsewhere. A mean of zero is a unanimous no.
"""

import numpy as np

from prftps.core.averaging import Outcome, Problem
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.solvers.algebra import largest
from prftps.solvers.precision import DOUBLE
from prftps.solvers.problem import Fit, Pooled, digest, make_fit
from prftps.solvers.settings import Solver
from prftps.solvers.status import FitStatus

_RUNAWAY = 1e15  # times the first gradient, which is then lost in rounding
_GROWN = 10  # times the first gradient: a run that ends above this was diverging
_FINGERPRINT_BYTES = 5  # so that the mean over the most agents is still exact
_UNEQUAL_STARTS = (
    "this site's policy refuses unequal starts under a fixed step, since they let one member work out every "
    "site's own sums: have all start at one point, or accept that with site_totals = true in [policy]"
)


class StoppingRule:
    """Casts one agent's votes, and reads convergence or divergence from each average."""

    def __init__(self, pooled: Pooled, start: Floats, solver: Solver, allows_unequal_starts: bool) -> None:
        assert solver.step is not None
        self._penalty, self._solver, self._step = pooled.penalty, solver, solver.step
        self._tolerance = pooled.precision.attainable(solver.strictness)
        self._allows_unequal_starts = allows_unequal_starts
        self.votes = [1.0, _fingerprint(start)]  # still moving, and apart from the neighbours
        self.needs_mixing = True  # until all stand at one point, after which they stay together
        self._any_moving = self._any_apart = True
        self._same_start = False
        self._last_x, self._last_slope = start, np.zeros_like(start)
        self._gradient_size = self._first_gradient_size = 0.0
        self._early_fit: Fit | None = None

    def should_stop(self, iteration: int, x: Floats, outcome: Outcome) -> bool:
        """Read the average taken at x, and return whether the run has diverged or converged."""
        if outcome.problem is Problem.UNUSABLE and iteration:
            return self._stop(FitStatus.DIVERGED, self._last_x, iteration)
        mean = outcome.checked()
        self._gradient_size = largest(mean[1:-2])
        self._first_gradient_size = self._first_gradient_size or self._gradient_size
        if self._gradient_size > _RUNAWAY * max(self._first_gradient_size, 1.0):
            return self._stop(FitStatus.DIVERGED, x, iteration)
        self._any_moving, self._any_apart = bool(mean[-2]), bool(mean[-1])
        if iteration == 0:
            self._same_start = not self._any_apart
        if not self._any_moving and self._solver.tolerance:
            return self._stop(FitStatus.CONVERGED, x, iteration)
        if not self._allows_unequal_starts:
            self._refuse_unequal_points(iteration, x, outcome)
        return False

    def update_votes(
        self, iteration: int, x: Floats, mixed: Floats, gradient: Floats, next_x: Floats
    ) -> None:
        """Decide the next votes from the step that led from x, by way of `mixed`, to `next_x`."""
        slope = self._penalty.slope(x, gradient)
        allowed, steepness = self._tolerance * max(1.0, largest(next_x)), largest(slope)
        # The slope's change over one step gives the curvature, and so the distance that is left.
        contraction = largest(slope - self._last_slope) / (steepness or 1)
        is_near = iteration > 0 and self._step * steepness <= allowed * contraction
        is_level = steepness <= self._tolerance * max(1.0, self._first_gradient_size)
        is_frozen = is_level and largest(next_x - x) <= DOUBLE.ulps * largest(next_x)
        is_moving = not (is_near or is_frozen) or largest(mixed - x) > allowed
        self.votes = [is_moving, not np.array_equal(mixed, x)]
        self.needs_mixing, self._last_x, self._last_slope = self._any_apart, x, slope

    def fit(self, x: Floats) -> Fit:
        """Return the fit at which the run stopped, or the one at x if it took every iteration."""
        if self._early_fit:
            return self._early_fit
        if not self._any_moving:
            status = FitStatus.CONVERGED
        elif self._gradient_size > _GROWN * self._first_gradient_size:
            status = FitStatus.DIVERGED
        else:
            status = FitStatus.OUT_OF_ITERATIONS
        return make_fit(status, x, self._solver.max_iterations, step=self._step)

    def converged_from_apart(self) -> bool:
        """Return whether the vote stopped agents whose points may still differ, within the tolerance."""
        return self._early_fit is not None and self._early_fit.converged and not self._same_start

    def _stop(self, status: FitStatus, x: Floats, iteration: int) -> bool:
        self._early_fit = make_fit(status, x, iteration, step=self._step)
        return True

    def _refuse_unequal_points(self, iteration: int, x: Floats, outcome: Outcome) -> None:
        neighbours_differ = self.needs_mixing and not np.array_equal(outcome.mixed, x)
        starts_differ = iteration == 0 and outcome.mean[-1] != self.votes[-1]
        if neighbours_differ or starts_differ:
            raise InputError(_UNEQUAL_STARTS)


def _fingerprint(start: Floats) -> float:
    """Hash a start to a number that equals its own mean only if all start alike. Zero hashes to zero."""
    return float(int.from_bytes(digest(start + 0.0)[:_FINGERPRINT_BYTES])) if start.any() else 0.0
