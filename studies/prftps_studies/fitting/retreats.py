"""A descent that takes shorter steps where the guard refuses a point that it has only overshot to.

A refused point's sums stay secret, but every member learns that some site objects there. With the accepted
points, that bounds the heaviest row's linear predictor against the next rows'. MAX_RETREATS limits this
search, but a member whose own rows steer the fit in short steps gets a tighter bound, and each analysis has
its own allowance.
"""

from dataclasses import dataclass, replace
from typing import Self

from msgspec import structs

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.algebra import largest
from prftps.solvers.descent import Inspector, descend
from prftps.solvers.problem import Fit, Point, Pooled, Watch
from prftps.solvers.settings import Solver
from prftps_studies.guard.rules import MAX_RETREATS, RefusalError

_CAUTIOUS_STEP = 0.25  # in spreads of the predictor: a row ten spreads out then grows 12 times heavier


class Screened(Pooled):
    """An objective that remembers an iterate that the guard refuses. A start or a probe has no way back."""

    refused: Floats | None = None
    on_accept: Watch | None = None

    def watched_by(self, watch: Watch) -> Self:
        """Have each accepted iterate shown to `watch`."""
        self.on_accept = watch
        return self

    def evaluate(self, x: Floats, hessian: bool = False) -> Program[Point | None]:
        try:
            return (yield from super().evaluate(x, hessian))
        except RefusalError:
            self.refused = x
            raise


@dataclass
class Retreats:
    """A fit's allowance of refusals, which its stages share, since each tells of some heavy row."""

    left: int = MAX_RETREATS

    def descend(
        self,
        pooled: Screened,
        x: Floats,
        solver: Solver,
        inspect: Inspector | None = None,
    ) -> Program[tuple[Fit, Point]]:
        """Minimise. After a refusal, go on from the last accepted point, in steps at most half as long."""
        iterations = 0

        def accept(reached: Floats) -> None:
            nonlocal x, iterations
            x, iterations = reached, iterations + 1
            if pooled.on_accept:
                pooled.on_accept(reached)

        while True:
            done, pooled.refused = iterations, None
            rest = structs.replace(solver, max_iterations=solver.max_iterations - done)
            try:
                fit, point = yield from descend(pooled, x, rest, inspect, watch=accept)
            except RefusalError:
                if pooled.refused is None or not self.left:
                    raise
                self.left -= 1
                pooled.longest_step = min(_CAUTIOUS_STEP, largest(pooled.refused - x) / 2)
            else:
                return replace(fit, iterations=done + fit.iterations), point
