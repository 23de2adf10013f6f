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
from prftps.tasks.given import Bounds, Unknowns, as_floats
from prftps_studies.cohort import Cohort
from prftps_studies.computation import Setting, Task
from prftps_studies.section import Result, Section, Stored, Tabular, aligned, short

Objective = Callable[[Floats], Sequence[Any]]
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
            "the number of sites, the mean of their starts, whether any computes in float32, and the result",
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


def minimise(
    fun: Objective,
    x0: ArrayLike,
    task: Custom,
    solver: Solver,
    may_part: bool = True,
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
    pooled: Pooled, start: Floats, solver: Solver, may_part: bool, watch: Watch | None
) -> Program[Fit]:
    # With no tolerance, Algorithm 2 never asks whether to stop, and takes only the paper's rounds.
    needs_precision_first = solver.step is None or solver.tolerance > 0
    if needs_precision_first:
        yield from pooled.agree_on_precision(start.ravel())
    if solver.step is None:
        return (yield from find_minimum(pooled, (yield from agree(start)), solver, watch))
    fit = yield from prftps_gd(pooled, start.ravel(), solver, may_part, watch)
    if not fit.converged:
        return fit
    if not needs_precision_first:
        yield from pooled.agree_on_precision(start.ravel())
    x = fit.x if solver.tolerance else pooled.penalty.clip((yield from agree(fit.x)))
    return (yield from confirm_minimum(pooled, x, fit, solver))
