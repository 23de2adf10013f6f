"""Tells a minimum from the other places where a descent ends, for an objective that may not be convex.

A point is a minimum if its curvature is positive and predicts the gradients around it. Where this curvature
test fails, x is perturbed and the descent restarts. It comes back to a minimum, falls off a saddle or a
maximum, and stays aside where the objective is flat.

The test samples directions, so it is evidence and not proof. It can miss a descent within a very narrow cone,
or one below 1e-10 of the value, which a large constant in the objective makes more likely.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.algebra import dot, largest, norm, solve
from prftps.solvers.conjugate import conjugate_solve
from prftps.solvers.convergence import ConvergenceTest, Verdict
from prftps.solvers.descent import descend
from prftps.solvers.gradient_check import gradient_is_wrong
from prftps.solvers.paper import confirm
from prftps.solvers.precision import Precision
from prftps.solvers.probes import draw_patterns
from prftps.solvers.problem import Fit, Point, Pooled, Watch, with_status
from prftps.solvers.settings import DEFAULT_TOLERANCE, Solver
from prftps.solvers.status import FitStatus

_CURVATURE_TESTS = 2  # a pattern misses a given direction about once in a hundred, so two seldom do
_SOLVED = 0.1  # of the error allowed in that test: conjugate gradients must leave room for others
_NUDGE = 0.3  # of the probes' share; curvature that is only an effect of their width changes with it
_OVER_TOLERANCE = 100  # so that a perturbation is not lost in a loose tolerance
_MAX_PERTURBATION = 0.25  # of the extent, so that no coordinate changes its sign
_BACK = 1e-3  # of a perturbation, which keeps about its size along any direction that does not lead back
_NEARLY_BACK = 0.1  # of a perturbation; a descent may stall this far short of an inflection
_FEWEST_ITERATIONS = 500  # for the way back from a restart, even if the job's own are used up
_FAR = 1e9  # times the start's size: a descent that goes so far and finds no minimum has run away
_DEEP = 1e15  # times the objective's size at the start, which is then lost in rounding


class _End(NamedTuple):
    """Where a descent stopped."""

    fit: Fit
    point: Point
    convergence: ConvergenceTest
    path: Sequence[Floats] = ()  # of a restart, for a watcher: iterates only if this end is taken


class _Perturbation(NamedTuple):
    """How far a restart moves x, and what counts as coming back."""

    widths: Floats
    back: float  # the share of the widths within which x has come back
    tolerance: float
    zoom: float  # the factor on the probes' widths


def find_minimum(pooled: Pooled, start: Floats, solver: Solver, watch: Watch | None = None) -> Program[Fit]:
    """Descend to a local minimum, or say why the end is not one."""
    start = pooled.penalty.clip(start)
    convergence = ConvergenceTest(pooled, solver.strictness, start)
    end = _End(
        *(yield from descend(pooled, start, solver, convergence=convergence, watch=watch)), convergence
    )
    fit, point, *_ = yield from _escape_saddles(pooled, end, solver, watch)
    value, size = pooled.objective_value(point), largest(fit.x)
    far = value < 0 and size > _FAR * max(1.0, largest(start))
    if not fit.converged and (far or value < -_DEEP * max(1.0, pooled.first_size)):
        return with_status(fit, FitStatus.UNBOUNDED, lowest=value, size=size)
    return fit


def _escape_saddles(pooled: Pooled, end: _End, solver: Solver, watch: Watch | None) -> Program[_End]:
    """Go from one end to a better one, for as long as a perturbed restart finds any."""
    stalled_before = False
    while True:
        if (yield from gradient_is_wrong(pooled, end.point, end.convergence)):
            return end._replace(fit=with_status(end.fit, FitStatus.WRONG_GRADIENT))
        if (yield from _passes_curvature_test(pooled, end)):
            break
        fit, stalled = end.fit, end.fit.status is FitStatus.STALLED
        # Among kinks, each restart would only lead to another stall.
        if fit.status is FitStatus.OUT_OF_ITERATIONS or (stalled and stalled_before):
            break
        found = yield from _restart(pooled, end, solver, keep_path=watch is not None)
        if isinstance(found, Fit):
            return end._replace(fit=found)
        iterations = fit.iterations + 1 + found.fit.iterations
        if iterations > solver.max_iterations:
            return end if stalled else end._replace(fit=with_status(fit, FitStatus.NOT_A_MINIMUM))
        if watch:
            for x in found.path:
                watch(x)
        end, stalled_before = found._replace(fit=replace(found.fit, iterations=iterations)), stalled
    return end


def confirm_minimum(pooled: Pooled, x: Floats, fit: Fit, solver: Solver) -> Program[Fit]:
    """Test whether x, the common end of Algorithm 2, is a minimum. The fit keeps its point."""
    fit, verdict, convergence = yield from confirm(pooled, x, fit, solver)
    if (yield from gradient_is_wrong(pooled, verdict.point, convergence)):
        return with_status(fit, FitStatus.WRONG_GRADIENT)
    end = _End(replace(fit, x=pooled.penalty.clip(x + verdict.step)), verdict.point, convergence)
    if not fit.converged or (yield from _passes_curvature_test(pooled, end)):
        return fit
    found = yield from _restart(pooled, end, solver)
    if isinstance(found, Fit):
        return replace(found, x=fit.x)
    return with_status(fit, FitStatus.NOT_A_MINIMUM)


def _free_coordinates(pooled: Pooled, end: _End, widths: Floats) -> NDArray[np.bool_]:
    """Mark the coordinates that no bound or kink holds against the slopes within these widths."""
    penalty, (x, _, gradient, _) = pooled.penalty, end.point
    sway = end.convergence.diagonal * widths
    pushed = (penalty.slope(x, gradient + sway) != 0) | (penalty.slope(x, gradient - sway) != 0)
    balanced = (np.abs(gradient) == penalty.l1) & (penalty.lower < penalty.upper)
    free: NDArray[np.bool_] = ~penalty.at_corner(x) | pushed | balanced
    return free


def _passes_curvature_test(pooled: Pooled, end: _End) -> Program[bool]:
    """Return whether x has converged, and positive curvature predicts the gradients around it.

    The moves solve Hessian @ move = a random vector. So they lie mostly along the flattest directions, where
    a measured Hessian is poorest.
    """
    if not end.fit.converged:
        return False
    penalty, convergence, mismatch = pooled.penalty, end.convergence, pooled.precision.mismatch
    widths = np.minimum(_NUDGE * convergence.probes.share * convergence.extents(end.point), penalty.room)
    free = _free_coordinates(pooled, end, widths)
    if not free.any():
        return True
    if not convergence.diagonal[free].all():
        return False
    roots, moves, expected = np.sqrt(convergence.diagonal), [], []
    for pattern in draw_patterns(free.size)[:_CURVATURE_TESTS]:
        move = yield from _solve_hessian(convergence, pattern * roots * free, free, _SOLVED * mismatch)
        if move is None:
            return False
        length = largest(move[free] / widths[free])
        moves += [move / length, -move / length]
        expected += [(pattern[free], length), (pattern[free], -length)]
    onward = (end.fit.x - end.point.x) * free
    onward /= largest(onward[free] / widths[free]) or 1.0
    inside = np.clip(end.point.x, penalty.lower + widths, penalty.upper - widths)
    centre = penalty.clip(np.where(free, inside, end.point.x))
    points = [centre, *(penalty.clip(centre + move) for move in [onward, -onward, *moves])]
    if (found := (yield from pooled.gradients(points))) is None:
        return False
    ahead, behind, *changes = found[1:] - found[0]
    # Newton's steps also shrink on the way to an inflection, but there the curvature ahead is less.
    steady = abs(dot(onward, ahead + behind)) <= mismatch * dot(onward, ahead - behind)
    return steady and all(
        norm(change[free] * length / roots[free] - pattern) <= mismatch
        for change, (pattern, length) in zip(changes, expected, strict=True)
    )


def _solve_hessian(
    convergence: ConvergenceTest, change: Floats, free: NDArray[np.bool_], error: float
) -> Program[Floats | None]:
    """Return the move that changes the gradient by `change`, or None if the curvature is not positive."""
    move = np.zeros_like(change)
    if convergence.hessian is None:
        inverse = np.divide(1.0, convergence.diagonal, out=move, where=free)
        move, rest = yield from conjugate_solve(
            convergence.probes, change, inverse, lambda rest: norm(rest * np.sqrt(inverse)) <= error
        )
        return None if rest is None else move
    solved = solve(convergence.hessian[np.ix_(free, free)], change[free])
    if solved is None:
        return None
    move[free] = solved
    return move


def _restart(pooled: Pooled, end: _End, solver: Solver, keep_path: bool = False) -> Program[_End | Fit]:
    """Restart from perturbed points, and return a better end, or else the final fit at this one."""
    value, status = pooled.objective_value(end.point), None
    for scale in _perturbations(end, pooled.precision, solver.strictness):
        other = yield from _first_restart_to_stay_away(pooled, end, scale, solver, keep_path)
        if other is end:
            return end.fit
        if other is None:
            continue
        rise = pooled.objective_value(other.point) - value
        noise = pooled.noise(value) + _last_gain(pooled, end) + _last_gain(pooled, other)
        if rise < -noise or (rise <= noise and (yield from _passes_curvature_test(pooled, other))):
            return other
        if other.fit.status is FitStatus.OUT_OF_ITERATIONS:
            status = status or FitStatus.OUT_OF_ITERATIONS
        else:
            status = status or (FitStatus.FLAT if rise <= noise else FitStatus.STALLED)
    return with_status(end.fit, status or FitStatus.STALLED)


def _last_gain(pooled: Pooled, end: _End) -> float:
    """Bound the objective's change over the last Newton step, which was never evaluated."""
    return abs(dot(pooled.penalty.slope(end.point.x, end.point.gradient), end.fit.x - end.point.x))


def _first_restart_to_stay_away(
    pooled: Pooled, end: _End, scale: _Perturbation, solver: Solver, keep_path: bool
) -> Program[_End | None]:
    """Return the end of the first restart that does not come back, or `end` itself if all do.

    Return None if a perturbation leaves the objective's domain.
    """

    def is_back(x: Floats) -> bool:
        return norm((x - end.fit.x) / scale.widths) <= scale.back

    def stop_once_back(verdict: Verdict) -> Program[bool]:
        yield from ()
        return is_back(verdict.point.x)

    def restart_from(pattern: Floats) -> Program[_End | None]:
        x = pooled.penalty.clip(end.fit.x + pattern * scale.widths)
        if (yield from pooled.evaluate(x, pooled.has_hessian)) is None:
            return None
        convergence, path = ConvergenceTest(pooled, scale.tolerance, x, scale.zoom), [x]
        iterations = max(solver.max_iterations - end.fit.iterations - 1, _FEWEST_ITERATIONS)
        again = Solver("newton" if convergence.dense else "lbfgs", None, iterations, scale.tolerance)
        watch = path.append if keep_path else None
        return _End(
            *(yield from descend(pooled, x, again, stop_once_back, convergence, watch)), convergence, path
        )

    first, second = draw_patterns(end.fit.x.size)[-2:] * _free_coordinates(pooled, end, scale.widths)
    for pattern in (first, np.copysign(second, -first)):  # so each coordinate goes both ways
        other = yield from restart_from(pattern)
        if other is None:
            return None
        onward = (end.fit.x - other.fit.x) / scale.widths
        if 0 < largest(onward) <= max(_NEARLY_BACK, scale.back):
            # It came in along the flattest direction. Beyond an inflection, that one goes on falling.
            beyond = yield from restart_from(onward / largest(onward))
            if beyond is None or not is_back(beyond.fit.x):
                return beyond
        if not is_back(other.fit.x):
            return other
    return end


def _perturbations(end: _End, precision: Precision, tolerance: float) -> list[_Perturbation]:
    """List the sizes of perturbation to try.

    The usual one may be too wide for a narrow basin, or too narrow for the rounding around a minimum at zero.
    """
    size = precision.perturbation
    extents = end.convergence.extents(end.point)
    share = min(max(size, _OVER_TOLERANCE * tolerance), _MAX_PERTURBATION)
    back = max(_BACK, precision.attainable(tolerance) / share * math.sqrt(extents.size))
    usual = _Perturbation(share * extents, back, tolerance, 1.0)
    narrow = _Perturbation(size**2 * extents, _BACK, min(tolerance, DEFAULT_TOLERANCE), size)
    wide = usual._replace(widths=np.full_like(extents, share))
    return [usual, narrow, wide] if largest(extents) < size else [usual, narrow]
