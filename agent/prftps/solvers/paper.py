"""Algorithm 2, PrFTPS-GD: x_i(t + 1) = sum_j a_ij x_j(t) - step y(t), where y is the average gradient.

Agents may stand at different points here, so they vote on when to stop.
"""

from dataclasses import replace

import numpy as np

from prftps.core.averaging import Problem, Program, Request
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.solvers.algebra import largest
from prftps.solvers.convergence import Judge, Verdict
from prftps.solvers.precision import DOUBLE
from prftps.solvers.problem import SHORT, Fit, Pooled, Watch, digest, make_fit, with_status
from prftps.solvers.settings import Solver
from prftps.solvers.status import FitStatus

_RUNAWAY = 1e15  # times the first gradient, which is then lost in rounding
_GROWN = 10  # times the first gradient: a run that ends above this was diverging
_SLACK = 100  # times the tolerance, since the vote rests on an estimate
_STRICTEST = 1e-6  # and its estimate is of the largest coordinate, which leaves a small one fewer digits
_CANCELLED = 1e-3  # of a coordinate; a measured step is at least this accurate
_PARTED = (
    "this site's policy refuses unequal starts under a fixed step, since they let one member work out every "
    "site's own sums: have all start at one point, or accept that with site_totals = true in [policy]"
)
_FINGERPRINT_BYTES = 5  # so that the mean over the most agents is still exact


def prftps_gd(
    pooled: Pooled, x: Floats, solver: Solver, allows_unequal_starts: bool = True, watch: Watch | None = None
) -> Program[Fit]:
    """Run Algorithm 2. Sums at different points can be told apart by site, so a site may refuse them."""
    step, penalty, tolerance = solver.step, pooled.penalty, pooled.precision.attainable(solver.strictness)
    assert step is not None
    last_x, last_slope, first_size, size = x, np.zeros_like(x), 0.0, 0.0
    moving, apart, mixing, same_start = True, _fingerprint(x), True, False

    for iteration in range(solver.max_iterations):
        outcome = yield from pooled.vote(x, [moving, apart], mixing)
        if outcome.problem is Problem.UNUSABLE and iteration:
            return make_fit(FitStatus.DIVERGED, last_x, iteration, step=step)
        mean = outcome.checked()
        size = largest(mean[1:-2])
        first_size = first_size or size
        if size > _RUNAWAY * max(first_size, 1.0):
            return make_fit(FitStatus.DIVERGED, x, iteration, step=step)
        converged, same_start = mean[-2] == 0, same_start or (iteration == 0 and mean[-1] == 0)
        if converged and solver.tolerance:
            # Agents that started apart are now within the tolerance. Give them the same bits.
            return make_fit(
                FitStatus.CONVERGED, x if same_start else penalty.clip((yield from agree(x))), iteration
            )

        mixed = outcome.mixed if mixing else x
        if not allows_unequal_starts and not (np.array_equal(mixed, x) and (iteration or mean[-1] == apart)):
            raise InputError(_PARTED)
        gradient = pooled.point(x, mean).gradient
        slope = penalty.slope(x, gradient)
        last_x, x = x, penalty.shrink(mixed - step * gradient, step)
        if watch:
            watch(x)

        reach, steepness = tolerance * max(1.0, largest(x)), largest(slope)
        # The slope's change over one step gives the curvature, and so the distance that is left.
        near = iteration > 0 and step * steepness <= reach * (largest(slope - last_slope) / (steepness or 1))
        frozen = largest(x - last_x) <= DOUBLE.ulps * largest(x) and steepness <= tolerance * max(
            1.0, first_size
        )
        moving = not (near or frozen) or largest(mixed - last_x) > reach
        # Once all stand at the same point they stay together, and the mixing round can go.
        apart, mixing, last_slope = not np.array_equal(mixed, last_x), bool(mean[-1]), slope

    failure = FitStatus.DIVERGED if size > _GROWN * first_size else FitStatus.OUT_OF_ITERATIONS
    return make_fit(FitStatus.CONVERGED if converged else failure, x, solver.max_iterations, step=step)


def _fingerprint(start: Floats) -> float:
    """Zero for a start at zero. It equals its own mean only if all start alike."""
    return float(int.from_bytes(digest(start + 0.0)[:_FINGERPRINT_BYTES])) if start.any() else 0.0


def confirm(pooled: Pooled, x: Floats, fit: Fit, solver: Solver) -> Program[tuple[Fit, Verdict, Judge]]:
    """A crawl can pass for a standstill in the vote, so the judge has the last word. It moves nothing.

    `x` is the common end of the fit, in the coordinates of `pooled`.
    """
    allowed = max(_STRICTEST, _SLACK * pooled.precision.attainable(solver.tolerance))
    point = yield from pooled.first(x, pooled.has_hessian)
    fit = replace(fit, value=pooled.height(point))
    judge = Judge(pooled, solver.strictness, np.zeros_like(x))
    verdict = yield from judge.examine(point)
    if verdict.distance is not None:
        # A minimum at zero is never reached in relative terms.
        at_zero = (verdict.distance <= allowed) & (np.abs(x + verdict.step) <= _CANCELLED * np.abs(x))
        if (at_zero | (verdict.distance <= allowed * judge.sizes(verdict.point))).all():
            return fit, verdict, judge
    return with_status(fit, FitStatus.STEP_TOO_SMALL), verdict, judge


def agree(x: Floats) -> Program[Floats]:
    """The mean of the agents' points. Equal short ones come back unchanged."""
    outcome = yield Request(lambda: x, b"point", exact=x.size <= SHORT, about="the mean of the sites' points")
    return outcome.checked()
