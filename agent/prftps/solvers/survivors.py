"""Keeps a minimisation going when a member is lost, which changes the function under the solver."""

import dataclasses
from collections.abc import Callable

from msgspec.structs import replace

from prftps.core.averaging import Outcome, Problem, Program, Request
from prftps.core.encoding import Floats
from prftps.core.program import intercept
from prftps.solvers.problem import Fit, Watch
from prftps.solvers.settings import Solver

Solve = Callable[[Floats, Solver, Watch], Program[Fit]]


class _MembersChangedError(Exception):
    """An average is over other members than the solver's earlier ones."""


def among_survivors(solve: Solve, start: Floats, solver: Solver, watch: Watch | None) -> Program[Fit]:
    """Solve, and after each loss begin again from the last iterate, with no memory of the old function."""
    x, iterations = start, 0
    lost: tuple[str, ...] | None = None

    def note(iterate: Floats) -> None:
        nonlocal x, iterations
        x, iterations = iterate.copy(), iterations + 1
        if watch:
            watch(iterate)

    def take(request: Request) -> Program[Outcome]:
        nonlocal lost
        outcome = yield request
        if outcome.problem is Problem.LOST or lost not in (None, outcome.lost):
            raise _MembersChangedError
        lost = outcome.lost
        return outcome

    while True:
        lost, earlier = None, iterations
        rest = replace(solver, max_iterations=max(0, solver.max_iterations - earlier))
        try:
            fit = yield from intercept(solve(x.reshape(start.shape), rest, note), take)
        except _MembersChangedError:
            continue
        return dataclasses.replace(fit, iterations=earlier + fit.iterations)
