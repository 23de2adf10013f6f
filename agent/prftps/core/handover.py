"""Ends an average that some survivor may have opened before a member was lost, without opening it again.

Two sums that differ by one member give its input away. So those who hold the whole outcome pass it on, and if
nobody does, the average fails at every survivor. Passing it on is itself an average, of copies and zeros.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from prftps.core.averaging import Averager, Outcome, Problem, Request
from prftps.core.encoding import Floats
from prftps.core.exchange import Rounds
from prftps.core.frames import Inbox
from prftps.packing import MalformedError

_PROBLEMS = (None, *Problem)
_HALF_WORD = "<u4"  # whose sum over all agents is exact, unlike a float's


class Openings:
    """Counts the steps whose sums this agent holds, or could work out from what it was sent."""

    def __init__(self, steps: int) -> None:
        self._steps = steps
        self._told_by: dict[str, int] = {}  # the steps in which a source's frames went beyond the harmless
        self._watched: list[tuple[str, int, Inbox, int]] = []

    def note(self, position: int) -> None:
        """Note that this agent holds a sum of this step."""
        self._steps = max(self._steps, position + 1)

    def watch(self, position: int, inboxes: Mapping[str, Inbox], harmless: int) -> None:
        """Begin a step in which only each source's first frames are sure to hide its input."""
        self._count()
        self._watched = [(source, position, box, box.taken + harmless) for source, box in inboxes.items()]

    def steps_with(self, members: Iterable[str]) -> int:
        """Count the steps that must not be taken again without these members."""
        self._count()
        return max([self._steps, *(self._told_by.get(name, 0) for name in members)])

    def _count(self) -> None:
        for source, position, inbox, last_harmless in self._watched:
            if inbox.arrived > last_harmless:
                self._told_by[source] = max(self._told_by.get(source, 0), position + 1)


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
