"""One step: a private average of any length, and Algorithm 2's mixing if it is asked for."""

import hashlib
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from prftps.core.encoding import NARROW, WIDE, Floats, Form, Numbers
from prftps.core.exchange import SPOILED, Content, Neighbours, Rounds, Schedule, swap
from prftps.core.field import Entropy
from prftps.core.fixed_point import Scale, Totals
from prftps.errors import AverageError, MemberLostError
from prftps.packing import MalformedError

T = TypeVar("T")

_MAX_BLOCK_BYTES = 1 << 19
_BYTES_IN_FLIGHT = 1 << 25


class Problem(StrEnum):
    UNUSABLE = "unusable"
    MISMATCH = "mismatch"
    LOST = "lost"


@dataclass(frozen=True)
class Request:
    """A program's request for one average. Agents must agree on everything here but the numbers."""

    compute: Callable[[], Numbers]  # the private input
    topic: bytes = b""
    exact: bool = False
    divisor: int | None = None  # in place of n
    shown: Floats | None = None  # sent unmasked to the out-neighbours, for mixing
    about: str = "values that the site's own program gave"  # for the site's record, a line for each kind
    scale: Scale | None = None  # in whose whole steps the values are, for narrower words
    parts: tuple[int, ...] = ()  # sizes. One that is unusable anywhere comes back as NaN, alone.
    unrounded: Callable[[], Floats] | None = None  # under a scale, the values as earlier releases sealed them

    @property
    def form(self) -> Form:
        return WIDE if self.exact else NARROW


class Outcome(NamedTuple):
    pooled: Floats | Totals  # flat
    mixed: Floats  # the mean of `shown` over the in-neighbours and the agent itself
    problem: Problem | None
    agents: int
    rounds: int
    lost: tuple[str, ...] = ()  # the members whose inputs it lacks

    @property
    def mean(self) -> Floats:
        return self.pooled.mean() if isinstance(self.pooled, Totals) else self.pooled

    def checked(self) -> Floats:
        self.check()
        return self.mean

    def check(self) -> None:
        if self.problem is Problem.LOST:
            raise MemberLostError(
                f"{', '.join(self.lost)} went missing when part of this average may already have been "
                "revealed, so it is not repeated. Catch MemberLostError and go on. The same values, "
                "averaged once more, would show the others what the lost member contributed"
            )
        if self.problem is Problem.MISMATCH:
            raise AverageError(
                "the agents asked for different averages: use the same shapes and names, the same `exact`, "
                "`bound` and `resolution`, a `weight` and pandas labels at all sites or none, and the same "
                "order of calls at every site"
            )
        if self.problem is Problem.UNUSABLE:
            raise AverageError(
                "some site's input is NaN, infinite or out of range (beyond the `bound`, or with none, "
                "2^55 or more unless exact=True): each site should check its own values"
            )


# All that a solver or task sees of the network.
Program = Generator[Request, Outcome, T]


def any_sites(flags: Sequence[bool], topic: bytes) -> Program[list[bool]]:
    """Find, for each flag, whether any agent raises it. Noise hides which did, and how many."""
    own, about = np.where(flags, np.nan, 0.0), "whether any site objected"
    outcome = yield Request(lambda: own, topic, divisor=1, about=about, parts=(1,) * own.size)
    return [bool(raised) for raised in outcome.checked() != 0]


def any_site(flag: bool, topic: bytes) -> Program[bool]:
    """Find whether any agent raises the flag. If so it opens nothing, so inputs may change afterwards."""
    about = "whether any site objected"
    request = Request(lambda: np.array([np.nan if flag else 0.0]), topic, divisor=1, about=about)
    while (outcome := (yield request)).problem is Problem.LOST:
        pass
    return outcome.problem is Problem.UNUSABLE or bool(outcome.checked()[0])


def block_values(agents: int, value_bytes: int) -> int:
    """Return the most values in a block.

    A sender can be n - 1 frames ahead, so blocks shrink as n grows and the backlog stays bounded.
    """
    return min(_MAX_BLOCK_BYTES, _BYTES_IN_FLIGHT // agents) // value_bytes


def windows(size: int, most: int, window: int) -> list[list[int]]:
    """Cut a vector into equal blocks, and group those that travel together.

    The first goes alone: until it is back, an agent cannot know that the others have as many.
    """
    count = max(1, -(-size // most))
    first, *rest = [(size + block) // count for block in range(count)]
    return [[first], *(rest[at : at + window] for at in range(0, len(rest), window))]


class Averager:
    def __init__(self, neighbours: Neighbours, schedule: Schedule, agents: int, entropy: Entropy) -> None:
        self._neighbours, self._schedule, self.agents, self._entropy = neighbours, schedule, agents, entropy

    def step(
        self, context: bytes, request: Request, values: Numbers, on_open: Callable[[], None] = lambda: None
    ) -> Rounds[Outcome]:
        """Take one average.

        No sum is opened unless all agents give the same context, and ask for the same.
        """
        schedule, divisor, scale = self._schedule, request.divisor or self.agents, request.scale
        form = scale.form(self.agents, schedule.needs_a_field) if scale else request.form
        label = _label(context, request, values)
        flat, mixed = values.ravel(), np.empty(0)
        if request.parts:
            flat, hidden = _flagged(form, flat, request.parts)
        word = scale.word(self.agents) if scale else float
        usable, head, pooled = form.fits(flat), np.zeros(form.guards, word), np.empty(flat.size, word)
        head[0], canary_due = divisor, self.agents * (divisor if scale else 1)

        def encoded(start: int, end: int) -> Numbers:
            own = form.encode(
                np.concatenate((head, flat[start:end] if usable else np.zeros(end - start, word)))
            )
            if not usable:
                # Noise raises the flag and hides the others' sum, which zeros would give away.
                own[..., 1:] = form.draw(self._entropy, own.shape[-1])[..., 1:]
            elif request.parts and hidden[start:end].any():
                places = form.guards + np.flatnonzero(hidden[start:end])
                own[..., places] = form.draw(self._entropy, places.size)
            return own

        start = rounds = 0
        most = block_values(self.agents if schedule.window == 1 else 1, form.value_bytes)
        for counts in windows(flat.size, most, schedule.window):
            ends = list(accumulate(counts, initial=start))
            totals = yield from schedule.totals(form, map(encoded, ends, ends[1:]), label, on_open)
            rounds += schedule.rounds
            if totals is None:
                return Outcome(np.empty(0), mixed, Problem.MISMATCH, self.agents, rounds)
            for count, total in zip(counts, totals, strict=True):
                decoded = form.decode(total, divisor)
                canary, *flag = decoded[: form.guards].tolist()
                if canary != canary_due:
                    raise MalformedError("an average failed its self-check")
                if any(flag):
                    return Outcome(np.empty(0), mixed, Problem.UNUSABLE, self.agents, rounds)
                pooled[start : start + count] = decoded[form.guards : form.guards + count]
                start += count

        if request.parts:
            flags, pooled = np.split(pooled, [len(request.parts)])
            pooled[np.repeat(flags != 0, request.parts)] = np.nan
        if request.shown is not None:
            size = block_values(self.agents, 8)
            parts = []
            for start in range(0, request.shown.size, size):
                parts.append((yield from self._mix(request.shown[start : start + size], label)))
            mixed, rounds = np.concatenate(parts), rounds + len(parts)
        return Outcome(
            Totals(pooled, divisor, scale.resolution) if scale else pooled, mixed, None, self.agents, rounds
        )

    def _mix(self, own: Floats, label: int) -> Rounds[Floats]:
        """Mix a point with the in-neighbours', by uniform row-stochastic weights.

        It works on differences, so that equal points stay equal to the bit.
        """
        sources, targets = self._neighbours
        pull = np.zeros_like(own)
        sent = dict.fromkeys(targets, own.astype("<f8").tobytes())
        for body in (yield from swap(sent, sources, label, Content.ITERATE)):
            if len(body) != own.nbytes:
                raise MalformedError("an iterate has the wrong length")
            pull += np.frombuffer(body, "<f8") - own
        return own + pull / (1 + len(sources))


def _flagged(form: Form, values: Floats, sizes: tuple[int, ...]) -> tuple[Floats, NDArray[np.bool_]]:
    """Return a flag for each part and then the values, and which of all those to replace by noise."""
    unusable = np.zeros(len(sizes), bool)
    if not form.fits(values):
        unusable[:] = [not form.fits(part) for part in np.split(values, np.cumsum(sizes[:-1], dtype=int))]
    hidden = np.concatenate([unusable, np.repeat(unusable, sizes)])
    return np.where(hidden, 0.0, np.concatenate([np.zeros(len(sizes)), values])), hidden


def terms_of(request: Request, values: Numbers) -> tuple[Any, ...]:
    """Return all that the agents' requests must have in common."""
    shown = None if request.shown is None else request.shown.size
    return values.shape, request.exact, request.divisor, request.scale, shown, request.parts, request.topic


def _label(context: bytes, request: Request, values: Numbers) -> int:
    *terms, parts, topic = terms_of(request, values)
    text = repr((context, *terms)) + repr(parts)
    return max(int.from_bytes(hashlib.blake2b(text.encode() + topic, digest_size=6).digest()), SPOILED + 1)
