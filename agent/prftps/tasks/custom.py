"""A site's own objective. The agents minimise the mean of theirs."""

import math
import traceback
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, field
from numpy.typing import ArrayLike

from prftps.core.averaging import Outcome, Problem, Program, Request
from prftps.core.encoding import Floats
from prftps.errors import AverageError, InputError
from prftps.schema import MAX_COLUMNS, MAX_WITH_HESSIAN, Amount, Text, check_interval, check_names
from prftps.solvers.algebra import upper_half
from prftps.solvers.minimum import confirm_minimum, find_minimum
from prftps.solvers.paper import agree, prftps_gd
from prftps.solvers.problem import Fit, Penalty, Pooled, Watch, digest
from prftps.solvers.settings import Solver
from prftps.solvers.survivors import among_survivors
from prftps.tasks import kinds
from prftps.tasks.given import Bounds, Unknowns, as_floats
from prftps.tasks.inputs import Inputs, Result
from prftps.tasks.protection import Disclosure, Protection
from prftps.tasks.solved import Solved, in_headline, solver_shortfalls
from prftps.tasks.task import Shortfall, Task
from prftps.text import aligned

Objective = Callable[[Floats], Sequence[Any]]
_Limit = float | Annotated[list[float], Meta(min_length=1, max_length=MAX_COLUMNS)]  # or one for each unknown

_SHOWN_OF_X = 20


class CustomResult(Solved):
    x: list[float]


class Custom(Task, tag="custom"):
    needs_objective = uses_solver = may_lose_members = True

    size: Annotated[int, Meta(gt=0, le=10**8)] | None = None
    columns: list[Text] = field(default_factory=list)
    l1: Amount = 0.0
    l2: Amount = 0.0
    bounds: tuple[_Limit, _Limit] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        check_names(self.columns, "column")
        lengths = {len(side) for side in self.bounds if isinstance(side, list)}
        if len(lengths | ({self.size} if self.size else set())) > 1:
            raise ValueError("bounds must be [lower, upper], each a number or a list of `size` numbers")
        for at, (lower, upper) in enumerate(np.broadcast(*self.bounds)):
            check_interval(f"x[{at}]" if lengths else "x", lower, upper)

    def in_words(self) -> list[str]:
        given = f", which is given the columns {', '.join(self.columns)}" if self.columns else ""
        return [f"the minimum of the mean of each site's own function{given}"]

    def reveals(self, solver: Solver) -> list[str]:
        return [
            "the number of sites, the mean of their starts, whether any computes in float32, and the result",
            "the pooled value, gradient and curvature of the function at each iteration, in up to "
            f"{solver.max_iterations:,} iterations",
        ]

    def protection(self, solver: Solver, disclosure: Disclosure | None) -> Protection:
        without_rows = super().protection(solver, disclosure)
        return kinds.load(kinds.CUSTOM_ON_ROWS)(self, solver) if self.columns else without_rows

    def check_inputs(self, job: str, solver: Solver, inputs: Inputs) -> None:
        if inputs.objective is None:
            raise InputError(f"the job {job} is custom: give --objective MODULE:FUNCTION, or use prftps.join")
        if inputs.start is None and self.size is None:
            raise InputError("the job gives no size for x: give --start, or have `size` set in [task]")
        if bool(self.columns) != (inputs.data is not None):
            raise InputError("a custom job takes --data if, and only if, its [task] lists columns")

    def program(self, solver: Solver, inputs: Inputs) -> Program[Result]:
        assert inputs.objective is not None
        start = np.zeros(self.size or 0) if inputs.start is None else inputs.start
        return _as_result(
            minimise(
                inputs.objective(),
                start,
                self,
                solver.resolved(),
                inputs.allows_unequal_starts,
                watch=inputs.watch,
            )
        )

    def unknowns(self) -> Sequence[str]:
        return ()

    def typical_length(self, solver: Solver) -> int:
        return solver.average_length(self.size or super().typical_length(solver))

    @staticmethod
    def printed(result: CustomResult, of_agents: Mapping[str, Any]) -> list[str]:
        table = aligned([(f"x[{at}]", repr(x)) for at, x in enumerate(result["x"][:_SHOWN_OF_X])])
        rest = ["(the rest is in result.json)"] if len(result["x"]) > _SHOWN_OF_X else []
        return [in_headline(result), "", table, *rest]

    @staticmethod
    def shortfalls(result: CustomResult) -> list[Shortfall]:
        return solver_shortfalls(result)


def _as_result(solving: Program[Fit]) -> Program[CustomResult]:
    fit = yield from solving
    return CustomResult(
        converged=fit.converged, message=fit.message, iterations=fit.iterations, x=fit.x.tolist()
    )


def minimise(
    fun: Objective,
    x0: ArrayLike,
    task: Custom,
    solver: Solver,
    allows_unequal_starts: bool = True,
    *,
    bounds: Bounds | None = None,
    watch: Watch | None = None,
) -> Program[Fit]:
    unknowns = Unknowns(x0)
    start, shape, size = unknowns.start, unknowns.shape, unknowns.size
    if size == 0 or task.size not in (None, size):
        raise InputError(f"the start has {size} values, but the job needs {task.size or 'at least 1'}")
    if solver.method == "newton" and size > MAX_WITH_HESSIAN:
        raise InputError(f'method = "newton" is limited to {MAX_WITH_HESSIAN:,} unknowns: use "lbfgs"')

    faults: deque[ArithmeticError] = deque(maxlen=1)

    def local(x: Floats, hessian: bool) -> Floats:
        faults.clear()
        try:
            returned = fun(x.reshape(shape).copy())
        except ArithmeticError as error:  # an overflow at a trial point is a reason to backtrack
            faults.append(error)
            returned = [math.nan, np.full(size, math.nan), np.broadcast_to(math.nan, (size, size))]
        return _flattened(returned, unknowns, hessian)

    lower, upper, topic = _box(task, bounds, unknowns)

    def screen(request: Request, points: Floats) -> Program[Outcome]:
        labels = repr(unknowns.labels).encode() if unknowns.labels else b""
        outcome = yield replace(request, topic=request.topic + topic + labels)
        if outcome.problem is Problem.MISMATCH:
            raise AverageError(
                "the agents asked for different averages in a minimisation: use the same `bounds`, the same "
                "shape of x0, the same labels in one order on any Series or data frame, and the same order "
                "of calls at every site"
            )
        return outcome

    penalty = Penalty(np.broadcast_to(task.l1, size), np.broadcast_to(task.l2, size), lower, upper)
    shaped = None if watch is None else lambda x: watch(x.reshape(shape).copy())

    def solve(start: Floats, solver: Solver, watch: Watch | None) -> Program[Fit]:
        pooled = Pooled(local, penalty, has_hessian=solver.method == "newton", screen=screen)
        return _solve(pooled, start, solver, allows_unequal_starts, watch)

    try:
        fit = yield from among_survivors(solve, start, solver, shaped)
    except AverageError:
        if not faults:
            raise
        place = traceback.extract_tb(faults[0].__traceback__)[-1]  # its text could hold private values
        raise AverageError(
            f"this site's objective raised {type(faults[0]).__name__} at {place.filename}, line "
            f"{place.lineno}, where the solver cannot step back: fix that code, or start elsewhere"
        ) from None
    return replace(fit, x=fit.x.reshape(shape).copy())


def _flattened(returned: Any, unknowns: Unknowns, hessian: bool) -> Floats:
    """An objective's value, gradient and upper half of the Hessian, in one vector."""
    is_complete = isinstance(returned, tuple | list) and len(returned) >= 2 + hessian
    if not is_complete or (value := as_floats(returned[0], "the objective's value")).size != 1:
        wanted = '(value, gradient, hessian) for method = "newton"' if hessian else "(value, gradient)"
        raise InputError(f"the objective must return {wanted}, with a gradient of shape {unknowns.shape}")
    parts = [value.ravel(), unknowns.gradient(returned[1])]
    if hessian:
        parts.append(upper_half(unknowns.hessian(returned[2])))
    return np.concatenate(parts)


def _box(task: Custom, bounds: Bounds | None, unknowns: Unknowns) -> tuple[Floats, Floats, bytes]:
    """Where the job's bounds and the call's both hold, and a digest of what the call's add to the job's."""
    size = unknowns.size
    if any(isinstance(side, list) and len(side) != size for side in task.bounds):
        raise InputError(f"the start has {size} values, but the job has bounds for another number")
    low, high = (np.broadcast_to(side, size) for side in task.bounds)
    if bounds is None:
        return low, high, b""
    lower, upper = unknowns.box(bounds)
    lower, upper = np.maximum(lower, low) + 0.0, np.minimum(upper, high) + 0.0  # -0.0 would digest apart
    if (empty := ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf))).any():
        raise InputError(
            f"the bounds, with any of the job's, leave no value for x[{empty.argmax()}]: give (lower, upper) "
            "with lower <= upper, and inf for no bound"
        )
    is_the_jobs = np.array_equal(lower, low) and np.array_equal(upper, high)
    return lower, upper, b"" if is_the_jobs else digest(lower) + digest(upper)


def _solve(
    pooled: Pooled, start: Floats, solver: Solver, allows_unequal_starts: bool, watch: Watch | None
) -> Program[Fit]:
    # With no tolerance, Algorithm 2 never asks whether to stop, and takes only the paper's rounds.
    needs_precision_first = solver.step is None or solver.tolerance > 0
    if needs_precision_first:
        yield from pooled.agree_on_precision(start.ravel())
    if solver.step is None:
        return (yield from find_minimum(pooled, (yield from agree(start)), solver, watch))
    fit = yield from prftps_gd(pooled, start.ravel(), solver, allows_unequal_starts, watch)
    if not fit.converged:
        return fit
    if not needs_precision_first:
        yield from pooled.agree_on_precision(start.ravel())
    x = fit.x if solver.tolerance else pooled.penalty.clip((yield from agree(fit.x)))
    return (yield from confirm_minimum(pooled, x, fit, solver))
