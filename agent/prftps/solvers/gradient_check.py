"""Tests the pooled gradient against the pooled values, since a descent ends wherever the gradient is zero.

Across a short line through x, the value must change by the integral of the slope. What a wrong gradient
leaves over is proportional to the line's length. Rounding does not shrink with the line, and the error of
Gauss's two-point rule shrinks far faster, so neither is taken for it.
"""

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.algebra import dot
from prftps.solvers.convergence import ConvergenceTest
from prftps.solvers.probes import draw_patterns
from prftps.solvers.problem import Point, Pooled

_LINES = 2  # an error is seldom at right angles to both
# Each length's ends are the nodes of Gauss's rule for the one before. None is at x, which may be on a kink.
_LENGTHS = np.cumprod([1.0, *[3**-0.5] * 4])
_PROPORTIONAL = 0.25  # the share within which the slopes' errors must agree, as four of noise hardly ever do
_SHIFT = 16  # ulps of x; rounding within the function can shift its gradient's zero by so much


def gradient_is_wrong(pooled: Pooled, point: Point, convergence: ConvergenceTest) -> Program[bool]:
    """Return whether the gradient contradicts the values near this point, by one average.

    The penalties are left out, since they are the solver's own.
    """
    penalty, precision, extents = pooled.penalty, pooled.precision, convergence.extents(point)
    widths = np.minimum(precision.perturbation * extents, penalty.room)
    centre = penalty.clip(np.minimum(np.maximum(point.x, penalty.lower + widths), penalty.upper - widths))
    moves = draw_patterns(centre.size)[:_LINES] * widths
    lines = yield from pooled.along(centre, moves, np.concatenate([_LENGTHS, -_LENGTHS]))
    if lines is None:
        return False
    shifted = _SHIFT * precision.ulps * dot(convergence.diagonal * extents, widths)
    noise = precision.value_noise * abs(lines[0, 0, 0]) + shifted
    return any(_disagree(line[:, 0], line[:, 1], noise) for line in lines)


def _disagree(values: Floats, slopes: Floats, noise: float) -> bool:
    """Return whether one line's values and slopes disagree by more than noise.

    Both are given ahead of the centre by each length, and then behind it.
    """
    (ahead, behind), (slope_ahead, slope_behind) = values.reshape(2, -1), slopes.reshape(2, -1)
    errors = ((ahead - behind) / _LENGTHS)[:-1] / 2 - (slope_ahead + slope_behind)[1:] / 2
    size = abs(errors[0])
    return bool(size > noise and (np.abs(errors - errors[0]) <= _PROPORTIONAL * size).all())
