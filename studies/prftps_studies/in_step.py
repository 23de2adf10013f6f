"""Advances several programs together, so that they share their averages and the rounds that those take."""

import hashlib
import math
from collections import deque
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from prftps.core.averaging import Outcome, Problem, Program, Request
from prftps.errors import InputError

T = TypeVar("T")
U = TypeVar("U")


def in_step(
    programs: Sequence[Program[T]], costs: Sequence[float] | None = None, budget: float = math.inf
) -> Program[list[T | InputError]]:
    """Run programs in shared averages.

    Return each one's result or error, with the bits that it would have alone.

    Those that run at once cost no more than the budget, unless one does so alone. Costs must be public.
    """
    costs = costs or [0] * len(programs)
    waiting = deque(range(len(programs)))
    asking: dict[int, Request] = {}
    ends: dict[int, T | InputError] = {}
    exact = False

    def advance(at: int, outcome: Outcome | None) -> None:
        try:
            asking[at] = next(programs[at]) if outcome is None else programs[at].send(outcome)
        except StopIteration as stop:
            ends[at] = stop.value
        except InputError as error:
            ends[at] = error.with_traceback(None)  # which would keep the program's matrices

    while waiting or asking:
        if waiting and (not asking or sum(costs[at] for at in (*asking, waiting[0])) <= budget):
            advance(waiting.popleft(), None)
            continue
        # One average has one form. It is kept while any asks for it, so that programs fall into step.
        if not any(request.exact == exact for request in asking.values()):
            exact = not exact
        batch = {at: asking.pop(at) for at in sorted(asking) if asking[at].exact == exact}
        for at, outcome in zip(batch, (yield from _in_one_average(list(batch.values()))), strict=True):
            advance(at, outcome)
    return [ends[at] for at in range(len(programs))]


def together(first: Program[T], second: Program[U]) -> Program[tuple[T, U]]:
    """Run two programs in shared averages, and fail if either does."""
    ends: list[Any] = yield from all_of([first, second])
    return ends[0], ends[1]


def all_of(programs: Sequence[Program[T]]) -> Program[list[T]]:
    ends = []
    for end in (yield from in_step(programs)):
        if isinstance(end, InputError):
            raise end
        ends.append(end)
    return ends


def _in_one_average(requests: list[Request]) -> Program[list[Outcome]]:
    if len(requests) == 1:
        return [(yield requests[0])]
    assert all(request.divisor == 1 and request.shown is None for request in requests)
    inputs = [request.compute().ravel() for request in requests]
    parts = [
        size for request, own in zip(requests, inputs, strict=True) for size in request.parts or [own.size]
    ]
    topic = b"".join(hashlib.sha256(request.topic).digest() for request in requests)
    about = "\n".join(dict.fromkeys(request.about for request in requests))
    outcome = yield Request(
        lambda: np.concatenate(inputs), topic, requests[0].exact, 1, about=about, parts=tuple(parts)
    )
    means = np.split(outcome.checked(), np.cumsum([own.size for own in inputs[:-1]]))
    failed = outcome._replace(pooled=np.empty(0), problem=Problem.UNUSABLE)
    return [
        failed if np.isnan(mean).any() and not request.parts else outcome._replace(pooled=mean)
        for request, mean in zip(requests, means, strict=True)
    ]
