"""Ends an average that some survivor may have opened before a member was lost, without opening it again.

Two sums that differ by one member give its input away. So those who hold the whole outcome pass it on, and if
nobody does, the average fails at every survivor. Passing it on is itself an average, of copies and zeros.
"""

from collections.abc import Callable, Sequence

import numpy as np

from prftps.core.averaging import Averager, Outcome, Problem, Request
from prftps.core.encoding import Floats
from prftps.core.exchange import Rounds
from prftps.packing import MalformedError

_PROBLEMS = (None, *Problem)
_HALF_WORD = "<u4"  # whose sum over all agents is exact, unlike a float's


def hand_over(
    averager: Averager,
    position: int,
    held: Outcome | None,
    lost: Sequence[str],
    on_open: Callable[[], None],
) -> Rounds[Outcome]:
    """Return the outcome that some survivor holds, with no `mixed`. `held` is this agent's, if it has it."""

    def total(words: Floats, on_open: Callable[[], None] = lambda: None) -> Rounds[Floats]:
        request = Request(lambda: words, b"handover", divisor=1)
        outcome = yield from averager.step(position.to_bytes(8), request, words, on_open)
        if outcome.problem:
            raise MalformedError("a handover failed")
        return outcome.mean

    header = np.zeros(5 + len(lost))
    if held:
        was_lost = (name in held.lost for name in lost)
        header[:] = 1, _PROBLEMS.index(held.problem), held.agents, held.rounds, held.mean.size, *was_lost
    header = yield from total(header)
    if not (holders := round(header[0])):
        return Outcome(np.empty(0), np.empty(0), Problem.LOST, averager.agents, 0, tuple(lost))
    _, problem, agents, rounds, size, *flags = np.rint(header / holders).astype(int).tolist()
    own = np.ascontiguousarray(held.mean, "<f8").view(_HALF_WORD) if held else np.zeros(2 * size)
    words = yield from total(own.astype(float), on_open)
    mean = np.rint(words / holders).astype(_HALF_WORD).view("<f8")
    names = tuple(name for name, flag in zip(lost, flags, strict=True) if flag)
    return Outcome(mean, np.empty(0), _PROBLEMS[problem], agents, rounds, names)
