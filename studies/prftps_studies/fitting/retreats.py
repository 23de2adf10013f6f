"""A descent that takes shorter steps where the guard refuses a point that it has only overshot to."""

from dataclasses import dataclass, replace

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
    """Remembers a trial point that the guard refuses. From a start or a probe, there is no way back."""

    refused: Floats | None = None

    def evaluate(self, x: Floats, hessian: bool = False) -> Program[Point | None]:
        try:
            return (yield from super().evaluate(x, hessian))
        except RefusalError:
            self.refused = x
            raise


@dataclass
class Retreats:
    """All stages of a fit share one allowance, since each refusal tells the members of some heavy row."""

    left: int = MAX_RETREATS

    def descend(
        self,
        pooled: Screened,
        x: Floats,
        solver: Solver,
        inspect: Inspector | None = None,
        watch: Watch | None = None,
    ) -> Program[tuple[Fit, Point]]:
        """After a refusal, it goes on from the last accepted point, in steps of at most half that length."""
        iterations = 0

        def accept(reached: Floats) -> None:
            nonlocal x, iterations
            x, iterations = reached, iterations + 1
            if watch:
                watch(reached)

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
