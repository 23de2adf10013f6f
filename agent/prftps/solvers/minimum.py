"""Tells a minimum from the other places where a descent ends, for an objective that may not be convex.

A point is a minimum if its curvature is positive and predicts the gradients around it. Where that is in
doubt, x is kicked aside and descends again. It comes back to a minimum, falls off a saddle or a maximum, and
stays aside where the objective is flat.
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
from prftps.solvers.convergence import Judge, Verdict
from prftps.solvers.descent import descend
from prftps.solvers.gradient_check import gradient_is_wrong
from prftps.solvers.paper import confirm
from prftps.solvers.precision import Precision
from prftps.solvers.probes import draw_patterns
from prftps.solvers.problem import Fit, Point, Pooled, Watch, with_status
from prftps.solvers.settings import DEFAULT_TOLERANCE, Solver
from prftps.solvers.status import FitStatus

_PULLS = 2  # a pattern misses a given direction about once in a hundred, so two seldom do
_SOLVED = 0.1  # of the error allowed in a pull: conjugate gradients must leave room for others
_NUDGE = 0.3  # of the probes' share; curvature that is only an effect of their width changes with it
_OVER_TOLERANCE = 100  # so that a kick is not lost in a loose tolerance
_WIDEST_KICK = 0.25  # of the extent, so that no coordinate changes its sign
_BACK = 1e-3  # of a kick; a random one has about its whole size along any direction that does not lead back
_NEARLY_BACK = 0.1  # of a kick; a descent may stall this far short of an inflection
_FEWEST_ITERATIONS = 500  # for the way back from a kick, even if the job's own are used up
_FAR = 1e9  # times the start's size: a descent that goes so far and finds no minimum has run away
_DEEP = 1e15  # times the objective's size at the start, which is then lost in rounding


class _End(NamedTuple):
    """Where a descent stopped."""

    fit: Fit
    point: Point
    judge: Judge
    path: Sequence[Floats] = ()  # from a kick, for a watcher. They are iterates only if this end is taken.


class _Magnitudes(NamedTuple):
    """How a kick is given and judged."""

    widths: Floats
    back: float  # the share of the widths within which x has come back
    tolerance: float
    zoom: float  # the factor on the probes' widths


def find_minimum(pooled: Pooled, start: Floats, solver: Solver, watch: Watch | None = None) -> Program[Fit]:
    start = pooled.penalty.clip(start)
    judge = Judge(pooled, solver.strictness, start)
    end = _End(*(yield from descend(pooled, start, solver, judge=judge, watch=watch)), judge)
    fit, point, *_ = yield from _settle(pooled, end, solver, watch)
    height, size = pooled.height(point), largest(fit.x)
    far = height < 0 and size > _FAR * max(1.0, largest(start))
    if not fit.converged and (far or height < -_DEEP * max(1.0, pooled.first_size)):
        return with_status(fit, FitStatus.UNBOUNDED, lowest=height, size=size)
    return fit


def _settle(pooled: Pooled, end: _End, solver: Solver, watch: Watch | None) -> Program[_End]:
    """Goes from one end to a better one, for as long as a kick finds any."""
    stalled_before = False
    while True:
        if (yield from gradient_is_wrong(pooled, end.point, end.judge)):
            return end._replace(fit=with_status(end.fit, FitStatus.WRONG_GRADIENT))
        if (yield from _is_firm(pooled, end)):
            break
        fit, stalled = end.fit, end.fit.status is FitStatus.STALLED
        # Among kinks, each kick would only lead to another stall.
        if fit.status is FitStatus.OUT_OF_ITERATIONS or (stalled and stalled_before):
            break
        found = yield from _kick(pooled, end, solver, keep_path=watch is not None)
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
    """Says what the end of Algorithm 2 is, and does not move it. `x` is that end, common to all agents."""
    fit, verdict, judge = yield from confirm(pooled, x, fit, solver)
    if (yield from gradient_is_wrong(pooled, verdict.point, judge)):
        return with_status(fit, FitStatus.WRONG_GRADIENT)
    end = _End(replace(fit, x=pooled.penalty.clip(x + verdict.step)), verdict.point, judge)
    if not fit.converged or (yield from _is_firm(pooled, end)):
        return fit
    found = yield from _kick(pooled, end, solver)
    if isinstance(found, Fit):
        return replace(found, x=fit.x)
    return with_status(fit, FitStatus.NOT_A_MINIMUM)


def _loose(pooled: Pooled, end: _End, widths: Floats) -> NDArray[np.bool_]:
    """The coordinates that no corner holds against the slopes within these widths."""
    penalty, (x, _, gradient, _) = pooled.penalty, end.point
    sway = end.judge.diagonal * widths
    pushed = (penalty.slope(x, gradient + sway) != 0) | (penalty.slope(x, gradient - sway) != 0)
    balanced = (np.abs(gradient) == penalty.l1) & (penalty.lower < penalty.upper)
    loose: NDArray[np.bool_] = ~penalty.at_corner(x) | pushed | balanced
    return loose


def _is_firm(pooled: Pooled, end: _End) -> Program[bool]:
    """Whether x has converged, and would yield to any small pull as positive curvature says it should.

    A pull moves x most along the flattest directions, which is where a measured Hessian is poorest.
    """
    if not end.fit.converged:
        return False
    penalty, judge, mismatch = pooled.penalty, end.judge, pooled.precision.mismatch
    widths = np.minimum(_NUDGE * judge.probes.share * judge.extents(end.point), penalty.room)
    loose = _loose(pooled, end, widths)
    if not loose.any():
        return True
    if not judge.diagonal[loose].all():
        return False
    roots, moves, expected = np.sqrt(judge.diagonal), [], []
    for pattern in draw_patterns(loose.size)[:_PULLS]:
        move = yield from _yield_to(judge, pattern * roots * loose, loose, _SOLVED * mismatch)
        if move is None:
            return False
        length = largest(move[loose] / widths[loose])
        moves += [move / length, -move / length]
        expected += [(pattern[loose], length), (pattern[loose], -length)]
    onward = (end.fit.x - end.point.x) * loose
    onward /= largest(onward[loose] / widths[loose]) or 1.0
    inside = np.clip(end.point.x, penalty.lower + widths, penalty.upper - widths)
    centre = penalty.clip(np.where(loose, inside, end.point.x))
    points = [centre, *(penalty.clip(centre + move) for move in [onward, -onward, *moves])]
    if (found := (yield from pooled.gradients(points))) is None:
        return False
    ahead, behind, *changes = found[1:] - found[0]
    # Newton's steps also shrink on the way to an inflection, but there the curvature ahead is less.
    steady = abs(dot(onward, ahead + behind)) <= mismatch * dot(onward, ahead - behind)
    return steady and all(
        norm(change[loose] * length / roots[loose] - pattern) <= mismatch
        for change, (pattern, length) in zip(changes, expected, strict=True)
    )


def _yield_to(judge: Judge, pull: Floats, loose: NDArray[np.bool_], error: float) -> Program[Floats | None]:
    """The move whose change of gradient is `pull`, or None if the curvature is not positive."""
    move = np.zeros_like(pull)
    if judge.hessian is None:
        inverse = np.divide(1.0, judge.diagonal, out=move, where=loose)
        move, rest = yield from conjugate_solve(
            judge.probes, pull, inverse, lambda rest: norm(rest * np.sqrt(inverse)) <= error
        )
        return None if rest is None else move
    solved = solve(judge.hessian[np.ix_(loose, loose)], pull[loose])
    if solved is None:
        return None
    move[loose] = solved
    return move


def _kick(pooled: Pooled, end: _End, solver: Solver, keep_path: bool = False) -> Program[_End | Fit]:
    """A better end, or else the last word on this one."""
    height, status = pooled.height(end.point), None
    for scale in _scales(end, pooled.precision, solver.strictness):
        other = yield from _first_to_stay_away(pooled, end, scale, solver, keep_path)
        if other is end:
            return end.fit
        if other is None:
            continue
        rise = pooled.height(other.point) - height
        noise = pooled.noise(height) + _last_gain(pooled, end) + _last_gain(pooled, other)
        if rise < -noise or (rise <= noise and (yield from _is_firm(pooled, other))):
            return other
        if other.fit.status is FitStatus.OUT_OF_ITERATIONS:
            status = status or FitStatus.OUT_OF_ITERATIONS
        else:
            status = status or (FitStatus.FLAT if rise <= noise else FitStatus.STALLED)
    return with_status(end.fit, status or FitStatus.STALLED)


def _last_gain(pooled: Pooled, end: _End) -> float:
    """The most that the last Newton step, which was never evaluated, can have changed the objective."""
    return abs(dot(pooled.penalty.slope(end.point.x, end.point.gradient), end.fit.x - end.point.x))


def _first_to_stay_away(
    pooled: Pooled, end: _End, scale: _Magnitudes, solver: Solver, keep_path: bool
) -> Program[_End | None]:
    """`end` itself if x comes back from every kick, and None if one leaves the objective's domain."""

    def is_back(x: Floats) -> bool:
        return norm((x - end.fit.x) / scale.widths) <= scale.back

    def stop_once_back(verdict: Verdict) -> Program[bool]:
        yield from ()
        return is_back(verdict.point.x)

    def kicked(pattern: Floats) -> Program[_End | None]:
        x = pooled.penalty.clip(end.fit.x + pattern * scale.widths)
        if (yield from pooled.evaluate(x, pooled.has_hessian)) is None:
            return None
        judge, path = Judge(pooled, scale.tolerance, x, scale.zoom), [x]
        iterations = max(solver.max_iterations - end.fit.iterations - 1, _FEWEST_ITERATIONS)
        again = Solver("newton" if judge.dense else "lbfgs", None, iterations, scale.tolerance)
        watch = path.append if keep_path else None
        return _End(*(yield from descend(pooled, x, again, stop_once_back, judge, watch)), judge, path)

    first, second = draw_patterns(end.fit.x.size)[-2:] * _loose(pooled, end, scale.widths)
    for pattern in (first, np.copysign(second, -first)):  # so each coordinate goes both ways
        other = yield from kicked(pattern)
        if other is None:
            return None
        onward = (end.fit.x - other.fit.x) / scale.widths
        if 0 < largest(onward) <= max(_NEARLY_BACK, scale.back):
            # It came in along the flattest direction. Beyond an inflection, that one goes on falling.
            beyond = yield from kicked(onward / largest(onward))
            if beyond is None or not is_back(beyond.fit.x):
                return beyond
        if not is_back(other.fit.x):
            return other
    return end


def _scales(end: _End, precision: Precision, tolerance: float) -> list[_Magnitudes]:
    """A kick may be too wide for a narrow basin, or too narrow for the rounding around a minimum at zero."""
    kick = precision.kick
    extents, share = end.judge.extents(end.point), min(max(kick, _OVER_TOLERANCE * tolerance), _WIDEST_KICK)
    back = max(_BACK, precision.attainable(tolerance) / share * math.sqrt(extents.size))
    usual = _Magnitudes(share * extents, back, tolerance, 1.0)
    narrow = _Magnitudes(kick**2 * extents, _BACK, min(tolerance, DEFAULT_TOLERANCE), kick)
    wide = usual._replace(widths=np.full_like(extents, share))
    return [usual, narrow, wide] if largest(extents) < kick else [usual, narrow]
