"""Two ways to drive a program, which is a generator of requests, other than over a network."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from prftps.core.averaging import Outcome, Problem, Program, Request

T = TypeVar("T")


def intercept(program: Program[T], take: Callable[[Request], Program[Outcome]]) -> Program[T]:
    """Run a program, with `take` in the place of each of its averages."""
    try:
        request = next(program)
    except StopIteration as stop:
        result: T = stop.value
        return result
    while True:
        outcome = yield from take(request)
        try:
            request = program.send(outcome)
        except StopIteration as stop:
            result = stop.value
            return result


@np.errstate(all="ignore")
def run_locally(program: Program[T]) -> T:
    """Run a program as if this agent were the only one. Nothing leaves it."""

    def alone(request: Request) -> Program[Outcome]:
        yield from ()
        return _outcome_alone(request)

    try:
        next(intercept(program, alone))
    except StopIteration as stop:
        result: T = stop.value
        return result
    raise AssertionError("a local program asked the network")


def _outcome_alone(request: Request) -> Outcome:
    values = request.compute().ravel()
    mean = values.astype(float) / (request.divisor or 1)
    mixed = np.empty(0) if request.shown is None else request.shown
    if not request.parts:
        is_usable = request.form.fits(values)
        return Outcome(
            mean if is_usable else np.empty(0), mixed, None if is_usable else Problem.UNUSABLE, 1, 0
        )
    for part in np.split(mean, np.cumsum(request.parts[:-1], dtype=int)):
        if not request.form.fits(part):
            part[:] = np.nan
    return Outcome(mean, mixed, None, 1, 0)
