"""The descent loop of every solver that finds its own step."""

from collections.abc import Callable

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.convergence import ConvergenceTest, Verdict
from prftps.solvers.line_search import LineSearch, take_step
from prftps.solvers.problem import Fit, Point, Pooled, Watch, make_fit
from prftps.solvers.quasi_newton import QuasiNewton
from prftps.solvers.settings import Solver
from prftps.solvers.status import FitStatus

# Sees each point that has been examined, and returns whether to stop there.
Inspector = Callable[[Verdict], Program[bool]]

_RESCALE_EVERY = 50  # iterations; rescaling costs a few, and L-BFGS seldom needs more in the right scales
_NEWTON_STEPS = 10  # about as many as Newton's method needs


def descend(
    pooled: Pooled,
    x: Floats,
    solver: Solver,
    inspect: Inspector | None = None,
    convergence: ConvergenceTest | None = None,
    watch: Watch | None = None,
) -> Program[tuple[Fit, Point]]:
    """Descend from x, and return the fit and the last point that was evaluated.

    A method that uses only gradients may expect a minimum, but the convergence test decides. Where that
    fails, Newton's method takes over. A long vector, for which that would be costly, takes one such step and
    goes on in the scales that were measured.
    """
    point = yield from pooled.first(pooled.penalty.clip(x), solver.method == "newton" and pooled.has_hessian)
    descent = _Descent(pooled, point, solver, convergence)
    return (yield from descent.run(inspect, watch))


class _Descent:
    """The state of one descent. A tolerance of zero asks for every iteration, even after it has stalled."""

    def __init__(
        self, pooled: Pooled, point: Point, solver: Solver, convergence: ConvergenceTest | None
    ) -> None:
        self._pooled, self._point, self._solver = pooled, point, solver
        self._tolerance = pooled.precision.attainable(solver.strictness)
        self._convergence = convergence or ConvergenceTest(pooled, self._tolerance, point.x)
        self._method: QuasiNewton | None = None  # None while Newton's method leads
        if solver.method != "newton":
            self._method = QuasiNewton(pooled.penalty, point.x.size, solver.method == "lbfgs")
        self._search = LineSearch(pooled, self._method.patience if self._method else 1)
        self._converged = self._stalled = False

    def run(self, inspect: Inspector | None, watch: Watch | None) -> Program[tuple[Fit, Point]]:
        """Iterate until the descent converges, stalls, runs out of iterations or is stopped by `inspect`."""
        for iteration in range(self._solver.max_iterations + 1):
            if watch and iteration:
                watch(self._point.x)
            is_last = iteration == self._solver.max_iterations
            if not is_last and (yield from self._iterate_without_test(iteration)):
                continue
            verdict = yield from self._test_convergence()
            if inspect and (yield from inspect(verdict)):
                return self._interrupted_fit(iteration), self._point
            if is_last or self._is_finished():
                break
            yield from self._take_newton_step(verdict)
            if self._is_finished():
                break
        return self._final_fit(iteration, verdict.step), self._point

    def _is_finished(self) -> bool:
        return self._solver.tolerance > 0 and (self._converged or self._stalled)

    def _iterate_without_test(self, iteration: int) -> Program[bool]:
        """Take an iteration that needs no convergence test, and return whether there was one to take."""
        if self._stalled:
            yield from self._pooled.first(self._point.x, self._point.hessian is not None)
            return True
        if self._method is None:
            return False
        if self._solver.method == "lbfgs" and iteration and iteration % _RESCALE_EVERY == 0:
            yield from self._rescale(self._method)
        if self._is_test_due(self._method, iteration):
            return False
        trial = yield from self._search.along(self._point, self._method)
        self._point = trial or self._point
        return trial is not None

    def _rescale(self, method: QuasiNewton) -> Program[None]:
        """Measure the coordinates' scales again, unless they are standardised."""
        probes = self._convergence.probes
        if not self._pooled.standardised and (yield from probes.calibrate(self._point)):
            method.rescale(probes.diagonal)

    def _is_test_due(self, method: QuasiNewton, iteration: int) -> bool:
        """Return whether the method expects a minimum here, or has cost more than Newton's method would."""
        if not self._solver.tolerance:
            return False
        probing = 0 if self._pooled.has_hessian else _NEWTON_STEPS * self._point.x.size
        may_switch = self._solver.method == "lbfgs" and self._convergence.dense
        is_slow = may_switch and iteration >= 2 * _RESCALE_EVERY + probing
        return is_slow or method.expects_minimum(self._point, self._tolerance)

    def _test_convergence(self) -> Program[Verdict]:
        verdict = yield from self._convergence.examine(self._point)
        self._point = verdict.point
        self._converged = verdict.converged or (self._stalled and verdict.within_rounding)
        return verdict

    def _take_newton_step(self, verdict: Verdict) -> Program[None]:
        """Search along the step that the test found. The descent has stalled if that finds no lower point."""
        if self._convergence.dense:
            self._method = None
        elif self._method:
            self._method.rescale(self._convergence.probes.diagonal)
        trial = yield from self._search.newton(self._point, verdict.step, on_face=not self._convergence.dense)
        if trial is None:
            self._converged, self._stalled = self._converged or verdict.within_rounding, True
        else:
            self._point = trial

    def _interrupted_fit(self, iterations: int) -> Fit:
        value = self._pooled.objective_value(self._point)
        return make_fit(FitStatus.OUT_OF_ITERATIONS, self._point.x, iterations, value)

    def _final_fit(self, iterations: int, step: Floats) -> Fit:
        """Return the fit. A converged one takes Newton's last step, which adds digits for no average."""
        x, status = self._point.x, FitStatus.STALLED if self._stalled else FitStatus.OUT_OF_ITERATIONS
        if self._converged:
            x, status = take_step(self._pooled, x, step, not self._convergence.dense), FitStatus.CONVERGED
        return make_fit(status, x, iterations, _value_after(self._pooled, self._point, x))


def _value_after(pooled: Pooled, point: Point, x: Floats) -> float:
    """Predict the objective after a Newton step to x, which gains half of what the slope promises.

    Rounding must not make a loss negative.
    """
    value = pooled.objective_value(point)
    after = value + pooled.penalty.change(point.x, x, point.gradient) / 2
    return max(after, 0.0) if value >= 0 else after
