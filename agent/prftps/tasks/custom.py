"""A site's own objective. The agents minimise the mean of theirs."""

import math
import traceback
from collections import deque
from collections.abc import Callable, Sequence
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
from prftps.studies.cohort import Cohort
from prftps.studies.computation import Setting, Task
from prftps.studies.section import Result, Section, Stored, Tabular, aligned, short

Objective = Callable[[Floats], Sequence[Any]]
Bounds = tuple[ArrayLike | None, ArrayLike | None]  # lower and upper
_Limit = float | Annotated[list[float], Meta(min_length=1, max_length=MAX_COLUMNS)]  # or one for each unknown

_SHOWN_OF_X = 20


class Custom(Task, tag="custom"):
    result_key = "x"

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
            "the number of sites, the mean of their starts, and the result",
            "the pooled value, gradient and curvature of the function at each trial point, in up to "
            f"{solver.max_iterations:,} iterations",
        ]

    def run(self, cohort: Cohort, setting: Setting) -> Program[Result]:
        function, solver = setting.objective, setting.solver.resolved()
        assert function is not None
        rows = [np.column_stack(list(cohort.columns.values()))] if self.columns else []
        start = np.zeros(self.size or 0) if setting.start is None else setting.start
        fit = yield from minimise(
            lambda x: function(x, *rows), start, self, solver, setting.may_part, watch=setting.watch
        )
        return {
            "converged": fit.converged,
            "message": fit.message,
            "iterations": fit.iterations,
            "x": fit.x.tolist(),
        }

    @staticmethod
    def printed(result: Stored) -> list[str]:
        table = aligned([(f"x[{at}]", repr(x)) for at, x in enumerate(result["x"][:_SHOWN_OF_X])])
        return ["", "", table, *(["(the rest is in result.json)"] if len(result["x"]) > _SHOWN_OF_X else [])]

    @staticmethod
    def sections(result: Stored) -> dict[str, Section]:
        table: Tabular = [("index", "x"), *((at, short(value, 6)) for at, value in enumerate(result["x"]))]
        method = "x minimises the mean of the sites' own functions."
        section = Section([], [table], [], {"": [("index", "x"), *enumerate(result["x"])]}, [method])
        return {"minimum": section.noting_failure(result)}


def as_floats(values: ArrayLike, what: str) -> Floats:
    """A private copy. Refuses what numpy would convert with silent loss."""
    try:
        array = np.asanyarray(values)
        if array.dtype.kind in "biufO":
            filled = np.ma.filled(array.astype(float), np.nan) if hasattr(array, "mask") else array
            return np.array(filled, float)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{what} must be an array of real numbers")


def minimise(
    fun: Objective,
    start: Floats,
    task: Custom,
    solver: Solver,
    may_part: bool = True,
    *,
    bounds: Bounds | None = None,
    watch: Watch | None = None,
) -> Program[Fit]:
    shape, size = start.shape, start.size
    if size == 0 or task.size not in (None, size):
        raise InputError(f"the start has {size} values, but the job needs {task.size or 'at least 1'}")
    if solver.method == "newton" and size > MAX_WITH_HESSIAN:
        raise InputError(f'method = "newton" is limited to {MAX_WITH_HESSIAN:,} unknowns: use "lbfgs"')

    faults: deque[ArithmeticError] = deque(maxlen=1)

    def local(x: Floats, hessian: bool) -> Floats:
        sizes = [1, size, size * size][: 2 + hessian]
        faults.clear()
        try:
            returned = fun(x.reshape(shape).copy())
        except ArithmeticError as error:  # an overflow at a trial point is a reason to backtrack
            faults.append(error)
            returned = [np.full(count, np.nan) for count in sizes]
        listed = returned[: len(sizes)] if isinstance(returned, tuple | list) else ()
        parts = [as_floats(part, "each part of the objective's result").ravel() for part in listed]
        if [part.size for part in parts] != sizes:
            wanted = '(value, gradient, hessian) for method = "newton"' if hessian else "(value, gradient)"
            raise InputError(f"the objective must return {wanted}, with a gradient of shape {shape}")
        if hessian:
            parts[2] = upper_half(parts[2].reshape(size, size))
        return np.concatenate(parts)

    lower, upper, topic = _box(task, bounds, shape)

    def screen(request: Request, points: Floats) -> Program[Outcome]:
        outcome = yield replace(request, topic=request.topic + topic)
        if outcome.problem is Problem.MISMATCH:
            raise AverageError(
                "the agents asked for different averages in a minimisation: use the same `bounds`, the same "
                "shape of x0, and the same order of calls at every site"
            )
        return outcome

    penalty = Penalty(np.broadcast_to(task.l1, size), np.broadcast_to(task.l2, size), lower, upper)
    pooled = Pooled(local, penalty, has_hessian=solver.method == "newton", screen=screen)
    shaped = None if watch is None else lambda x: watch(x.reshape(shape).copy())
    try:
        fit = yield from _solve(pooled, start, solver, may_part, shaped)
    except AverageError:
        if not faults:
            raise
        place = traceback.extract_tb(faults[0].__traceback__)[-1]  # its text could hold private values
        raise AverageError(
            f"this site's objective raised {type(faults[0]).__name__} at {place.filename}, line "
            f"{place.lineno}, where the solver cannot step back: fix that code, or start elsewhere"
        ) from None
    return replace(fit, x=fit.x.reshape(shape).copy())


def _box(task: Custom, bounds: Bounds | None, shape: tuple[int, ...]) -> tuple[Floats, Floats, bytes]:
    """Where the job's bounds and the call's both hold, and a digest of what the call's add to the job's."""
    size = math.prod(shape)
    if any(isinstance(side, list) and len(side) != size for side in task.bounds):
        raise InputError(f"the start has {size} values, but the job has bounds for another number")
    low, high = (np.broadcast_to(side, size) for side in task.bounds)
    if bounds is None:
        return low, high, b""
    try:
        lower, upper = (
            np.broadcast_to(as_floats(default if side is None else side, "a bound"), shape).ravel()
            for side, default in zip(bounds, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"give bounds=(lower, upper), each a number, None or an array of x0's shape, {shape}"
        ) from None
    lower, upper = np.maximum(lower, low) + 0.0, np.minimum(upper, high) + 0.0  # -0.0 would digest apart
    if (empty := ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf))).any():
        raise InputError(
            f"the bounds, with any of the job's, leave no value for x[{empty.argmax()}]: give (lower, upper) "
            "with lower <= upper, and inf for no bound"
        )
    is_the_jobs = np.array_equal(lower, low) and np.array_equal(upper, high)
    return lower, upper, b"" if is_the_jobs else digest(lower) + digest(upper)


def _solve(
    pooled: Pooled, start: Floats, solver: Solver, may_part: bool, watch: Watch | None
) -> Program[Fit]:
    if solver.step is None:
        return (yield from find_minimum(pooled, (yield from agree(start)), solver, watch))
    fit = yield from prftps_gd(pooled, start.ravel(), solver, may_part, watch)
    if not fit.converged:
        return fit
    x = fit.x if solver.tolerance else pooled.penalty.clip((yield from agree(fit.x)))
    return (yield from confirm_minimum(pooled, x, fit, solver))
