"""What a solver is given: a smooth function pooled over the agents, and a public penalty."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Outcome, Problem, Program, Request
from prftps.core.encoding import Floats
from prftps.solvers.algebra import dot, largest, symmetric
from prftps.solvers.precision import DOUBLE, SINGLE, is_single
from prftps.solvers.status import MESSAGES, FitStatus

# (x, with a Hessian?) -> this agent's value, gradient and upper half of the Hessian, in one vector
Local = Callable[[Floats, bool], Floats]

# Takes the average that these points go into, or refuses to.
Screen = Callable[[Request, Floats], Program[Outcome]]

# Is shown x after each iteration, and never a probe or a trial. It must not change x.
Watch = Callable[[Floats], object]

SHORT = 1024  # values; beyond this, exact averages cost more than the rounds do
FAINT = 2.0**-20  # a gradient or curvature this small would keep few digits on the grid


@dataclass(frozen=True)
class Fit:
    """The result of a minimisation.

    Attributes:
        x: The last point, in the shape of the start.
        converged: Whether that is a local minimum, to within the tolerance.
        iterations: How many the solver took.
        message: Why it stopped, and what to do if it did not converge.
        value: The mean of the agents' functions at x, with any penalties. It is NaN if a fixed step ended
            before that was computed.
    """

    x: Floats
    converged: bool
    iterations: int
    message: str
    value: float = math.nan

    if TYPE_CHECKING:
        status: FitStatus = field(default=FitStatus.OTHER, kw_only=True)
    else:
        # Not a field, since stored fits hold exactly the five above. `dataclasses.replace` still keeps it.
        status: InitVar[FitStatus] = field(default=FitStatus.OTHER, kw_only=True)

        def __post_init__(self, status: FitStatus) -> None:
            if self.converged:
                status = FitStatus.CONVERGED
            elif status is FitStatus.CONVERGED:
                status = FitStatus.OTHER
            object.__setattr__(self, "status", status)


def make_fit(status: FitStatus, x: Floats, iterations: int, value: float = math.nan, **details: float) -> Fit:
    """Return a fit with this status, and with its message filled in from `details`."""
    message = MESSAGES[status].format(**details)
    return Fit(x, status is FitStatus.CONVERGED, iterations, message, value, status=status)


def with_status(fit: Fit, status: FitStatus, **details: float) -> Fit:
    """Return the same fit with another status and its message."""
    return make_fit(status, fit.x, fit.iterations, fit.value, **details)


class Point(NamedTuple):
    """An iterate, with the pooled value and derivatives there."""

    x: Floats
    value: float  # of the smooth part, with the L2 penalty
    gradient: Floats
    hessian: Floats | None


class Penalty:
    """l1 |x| + l2 x^2 / 2 within a box, for each coordinate."""

    def __init__(self, l1: Floats, l2: Floats, lower: Floats, upper: Floats) -> None:
        self.l1, self.l2, self.lower, self.upper = l1, l2, lower, upper
        self.smooth = not (l1.any() or np.isfinite(lower).any() or np.isfinite(upper).any())

    @property
    def room(self) -> Floats:
        """Return how far each coordinate can be from both of its bounds."""
        return (self.upper - self.lower) / 2

    def clip(self, x: Floats) -> Floats:
        return x if self.smooth else np.minimum(np.maximum(x, self.lower), self.upper)

    def prox(self, x: Floats, step: float) -> Floats:
        """Apply the proximal map of the L1 term and the box."""
        return x if self.smooth else self.clip(x - np.clip(x, -step * self.l1, step * self.l1))

    def l1_change(self, before: Floats, after: Floats) -> float:
        return 0.0 if self.smooth else dot(self.l1, np.abs(after) - np.abs(before))

    def slope(self, x: Floats, gradient: Floats) -> Floats:
        """Return the shortest subgradient, which is zero at the minimum and only there."""
        if self.smooth:
            return gradient
        rightward = np.where(x < self.upper, gradient + np.where(x < 0, -self.l1, self.l1), 0)
        leftward = np.where(x > self.lower, gradient + np.where(x > 0, self.l1, -self.l1), 0)
        slope: Floats = np.minimum(rightward, 0) + np.maximum(leftward, 0)
        return slope

    def at_corner(self, x: Floats) -> NDArray[np.bool_]:
        """Mark the coordinates that are on a bound, or on the kink of the L1 term."""
        corner: NDArray[np.bool_] = (x <= self.lower) | (x >= self.upper) | ((x == 0) & (self.l1 > 0))
        return corner

    def active_set(self, point: Point) -> NDArray[np.bool_]:
        """Mark the coordinates that rest in a corner, with no slope that leads out of it."""
        held: NDArray[np.bool_] = self.at_corner(point.x) & (self.slope(point.x, point.gradient) == 0)
        return held

    def change(self, before: Floats, after: Floats, gradient: Floats) -> float:
        """Return the whole objective's change, given the smooth part's mean gradient on the way."""
        return dot(gradient, after - before) + self.l1_change(before, after)

    def face(self, x: Floats, direction: Floats) -> tuple[Floats, Floats]:
        """Return the box around x, on the side of `direction`, within which the penalty is smooth."""
        side = np.sign(np.where(x == 0, direction, x)) * (self.l1 > 0)
        lower = np.where(side > 0, np.maximum(self.lower, 0), self.lower)
        return lower, np.where(side < 0, np.minimum(self.upper, 0), self.upper)


def unscreened(request: Request, points: Floats) -> Program[Outcome]:
    return (yield request)


class Pooled:
    """The agents' local functions, averaged, or just summed if they are `standardised` to be of order one.

    Any other function has an unknown scale, so it is averaged exactly wherever that is cheap or needed.
    """

    def __init__(
        self,
        local: Local,
        penalty: Penalty,
        *,
        has_hessian: bool = False,
        standardised: bool = False,
        screen: Screen = unscreened,
        noise: float = 1e-13,  # in the value of a standardised function
        longest_step: float | None = None,  # in any coordinate
    ) -> None:
        self.penalty, self.has_hessian, self.standardised = penalty, has_hessian, standardised
        self._noise_floor = noise if standardised else 0.0
        self._local, self._screen, self.longest_step = local, screen, longest_step
        self._divisor = 1 if standardised else None
        self.exact = not standardised and penalty.l1.size <= SHORT
        self._scale_known = standardised or self.exact
        self.precision = DOUBLE
        self.first_size = 0.0  # of the objective: its first value, and the change that its slope promised

    def agree_on_precision(self, start: Floats) -> Program[None]:
        """Use single precision if any site has it. Noise hides which do, and how many."""
        start = self.penalty.clip(start)

        def flag() -> Floats:
            single = is_single(lambda x: self._local(x, False), start, self.penalty.clip)
            return np.array([math.nan if single else 0.0])

        about = "whether any site's objective has single precision"
        outcome = yield from self._screen(Request(flag, b"precision", divisor=1, about=about), start)
        if outcome.problem is Problem.UNUSABLE or outcome.checked()[0]:
            self.precision = SINGLE

    def evaluate(self, x: Floats, hessian: bool = False) -> Program[Point | None]:
        """Pool the function at x. Return None if it is not finite there for some agent."""
        # With x in the topic, agents that had drifted apart would get an error, not a wrong number.
        outcome = yield from self._average(x, lambda: self._local(x, hessian), digest(x))
        return None if outcome.problem is Problem.UNUSABLE else self.point(x, outcome.checked(), hessian)

    def first(self, x: Floats, hessian: bool = False) -> Program[Point]:
        """Pool the function at a point where it must be finite, and note its size."""
        outcome = yield from self._average(x, lambda: self._local(x, hessian), digest(x))
        point = self.point(x, outcome.checked(), hessian)
        change = largest(point.gradient) * max(1.0, largest(x))
        self.first_size = self.first_size or abs(point.value) + change
        self._noise_floor = max(self._noise_floor, self.precision.first_noise * abs(point.value))
        return point

    def gradients(self, points: list[Floats]) -> Program[Floats | None]:
        """Pool a gradient for each point, in one average. Return None if some agent's is not finite."""
        stacked = np.array(points)

        def compute() -> Floats:
            return np.concatenate([self._local(x, False)[1:] for x in stacked])

        outcome = yield from self._average(stacked, compute, digest(stacked))
        if outcome.problem is Problem.UNUSABLE:
            return None
        return outcome.checked().reshape(stacked.shape) + self.penalty.l2 * stacked

    def along(self, centre: Floats, moves: Floats, times: Floats) -> Program[Floats | None]:
        """Pool the value and slope, with no penalty, at centre + time * move for each move and time."""

        def at(move: Floats, time: float) -> tuple[float, float]:
            found = self._local(self.penalty.clip(centre + time * move), False)
            return found[0], dot(found[1:], move)

        def compute() -> Floats:
            return np.array([at(move, time) for move in moves for time in times]).ravel()

        about = "the objective and its slope, along lines through the last point"
        request = Request(compute, digest(centre) + digest(moves), True, self._divisor, about=about)
        outcome = yield from self._screen(request, centre)
        return None if outcome.problem is Problem.UNUSABLE else outcome.checked().reshape(len(moves), -1, 2)

    def make_exact(self) -> bool:
        """Make all later averages exact, and return whether that is a change."""
        changed, self.exact = not self.exact, True
        return changed

    def objective_value(self, point: Point) -> float:
        """Return the whole objective, with its L1 term."""
        return point.value + dot(self.penalty.l1, np.abs(point.x))

    def noise(self, value: float) -> float:
        """Return the largest change of this value that may be rounding."""
        return max(self.precision.value_noise * abs(value), self._noise_floor)

    def vote(self, x: Floats, votes: list[float], mix: bool) -> Program[Outcome]:
        """Average at each agent's own x, with some votes after the gradient."""
        own = np.array(votes, float)
        return (yield from self._average(x, lambda: np.append(self._local(x, False), own), b"own", mix))

    def _average(
        self, x: Floats, compute: Callable[[], Floats], topic: bytes, mix: bool = False
    ) -> Program[Outcome]:
        shown = x if mix else None
        about = (
            f"the objective and its gradient{' and Hessian' if self.has_hessian else ''}, at each iteration"
        )
        outcome = yield from self._screen(Request(compute, topic, self.exact, self._divisor, shown, about), x)
        if not self._scale_known:
            self._scale_known = True
            if largest(outcome.mean[1 : 1 + x.size]) < FAINT:
                self.exact = True
                outcome = yield from self._average(x, compute, topic, mix)
        return outcome

    def point(self, x: Floats, mean: Floats, hessian: bool = False) -> Point:
        """Unpack an average taken at x, and add the L2 penalty."""
        ridge = self.penalty.l2 * x
        matrix = symmetric(mean[1 + x.size :], x.size) + np.diag(self.penalty.l2) if hessian else None
        return Point(x, float(mean[0]) + dot(ridge, x) / 2, mean[1 : 1 + x.size] + ridge, matrix)


def digest(x: Floats) -> bytes:
    return hashlib.sha256(x.astype("<f8").tobytes()).digest()


def no_penalty(size: int) -> Penalty:
    return Penalty(*(np.broadcast_to(value, size) for value in (0, 0, -math.inf, math.inf)))
