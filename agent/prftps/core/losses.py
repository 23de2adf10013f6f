"""Decides that a link or a member is lost. It has no sockets, and time comes to it in ticks.

The coordinator has checked that the graph stays strongly connected, and its sites private, under any losses
within the job's limits. So an agent only counts them, and needs to know nothing of the graph.

An agent whose source is silent floods a question. If answers come by other ways while the edge stays
silent, the link is lost. If none comes, the member is. Frames carry their sender's losses, and receivers take
the union. Whoever learns of a new loss begins a new attempt, and takes data only from those who agree.

A loss is one agent's claim, with no proof, so a malicious member can have others dropped, up to the limit.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import replace

from prftps.core.exchange import Neighbours
from prftps.errors import Code, PeerError
from prftps.packing import Count, codec
from prftps.remedies import Remedy
from prftps.schema import Name

TOKEN_BYTES = 16
TICKS = 8  # at least, in `lost_after`
_QUESTIONS = 4  # in `lost_after`, so that one lost in a reset costs nothing
_MOST_PROBED_LINKS = 1 << 16  # that are remembered, to flood each probe only once

LinkToken = Annotated[bytes, Meta(min_length=TOKEN_BYTES, max_length=TOKEN_BYTES)]


class Tolerance(NamedTuple):
    """What a job may lose, and what one agent needs in order to say so."""

    max_links: int
    max_members: int
    lost_after: float  # seconds
    name: str
    secrets: Mapping[str, bytes]  # each shared with one neighbour

    def token(self, source: str, target: str) -> bytes:
        """Name one of this agent's links so that only its other end can tell which it is."""
        secret = self.secrets[target if source == self.name else source]
        return hashlib.sha256(secret + source.encode()).digest()[:TOKEN_BYTES]


class Losses(Struct, frozen=True, array_like=True):
    """What is known to be lost.

    A member is lost for good. A link changes no sum, so a new generation can give all links another chance.
    """

    members: tuple[Name, ...] = ()
    generation: Count = 0
    links: tuple[LinkToken, ...] = ()

    def merged(self, other: "Losses", max_links: int) -> "Losses":
        members = tuple(sorted({*self.members, *other.members}))
        generation = max(self.generation, other.generation)
        links = {link for each in (self, other) if each.generation == generation for link in each.links}
        if len(links) > max_links:  # given up at the same moment, by agents who each saw room for one
            return Losses(members, generation + 1)
        return Losses(members, generation, tuple(sorted(links)))


class Probe(Struct, frozen=True, array_like=True, order=True):
    """A receiver's question whether a link's sender is alive, or the answer."""

    link: LinkToken
    question: tuple[Count, Count]  # the receiver's incarnation, and a serial number
    answer: Count = 0  # the sender's incarnation, or zero in a question


NO_LOSSES = Losses()
encode_losses, decode_losses = codec(Losses)
encode_probe, decode_probe = codec(Probe)


@dataclass
class _Silence:
    """One source's silence. Times count from its last frame."""

    seconds: float = 0.0
    asked_at: float = 0.0
    first_question: tuple[int, int] | None = None
    answering_since: float = 0.0  # with no gap, and no restart
    answered_at: float = 0.0
    incarnation: int = 0


class Detector:
    """One agent's losses, and its watch over its sources."""

    def __init__(self, tolerance: Tolerance, neighbours: Neighbours, incarnation: int) -> None:
        self.tolerance, self._neighbours, self._incarnation = tolerance, neighbours, incarnation
        self._in = {source: tolerance.token(source, tolerance.name) for source in neighbours.sources}
        self._out = {target: tolerance.token(tolerance.name, target) for target in neighbours.targets}
        self._silences = {source: _Silence() for source in neighbours.sources}
        self._latest: dict[tuple[bytes, bool], Probe] = {}
        self._serial, self._all_silent = 0, 0.0

    @property
    def is_deaf(self) -> bool:
        """True if no source is heard. The fault is then likelier here, and others may give this agent up."""
        return self._all_silent >= self.tolerance.lost_after / 2

    def remaining(self, losses: Losses) -> Neighbours:
        def of(tokens: Mapping[str, bytes]) -> tuple[str, ...]:
            kept = (name for name in tokens if name not in losses.members)
            return tuple(name for name in kept if tokens[name] not in losses.links)

        return Neighbours(of(self._in), of(self._out))

    def cut(self, losses: Losses) -> list[tuple[str, str]]:
        """List this agent's own links among the lost, by their ends."""
        name = self.tolerance.name
        inward = [(source, name) for source, token in self._in.items() if token in losses.links]
        return inward + [(name, target) for target, token in self._out.items() if token in losses.links]

    def check(self, losses: Losses) -> None:
        """Raise if this agent cannot go on after these losses."""
        tolerance, left = self.tolerance, self.remaining(losses)
        if tolerance.name in losses.members:
            raise given_up(tolerance.name)
        if len(losses.members) > tolerance.max_members:
            raise PeerError(
                f"{', '.join(losses.members)} were lost, and the job may lose only {tolerance.max_members}: "
                f"see that they run and can reach the others, and {Remedy.START_OVER}",
                code=Code.LOST,
            )
        if losses != NO_LOSSES and not (all(left) and len(left.names) > 1):
            raise PeerError(
                "the losses leave this site too few neighbours to keep its input private, which the "
                "coordinator should have ruled out: ask its operator for `prftps check`",
                code=Code.LOST,
            )

    def hear(self, source: str, is_deaf: bool = False) -> None:
        """Note a frame, or a piece of one. A deaf source is alive, but of no more use than a silent one."""
        self._all_silent = 0.0
        if not is_deaf and self._silences[source].seconds:
            self._silences[source] = _Silence()

    def hear_probe(self, probe: Probe) -> Probe | None:
        """Take in a probe, and return what must be sent on to every target."""
        if not probe.answer and probe.link in self._out.values():
            probe = replace(probe, answer=self._incarnation)
        if not self._remember(probe):
            return None
        for source, token in self._in.items():
            if token == probe.link and probe.answer:
                self._hear_answer(self._silences[source], probe)
                return None
        return probe

    def tick(self, seconds: float, losses: Losses) -> tuple[Losses, list[Probe]]:
        """Let time pass. Returns the losses with any that this agent now declares, and its new questions."""
        lost_after, questions = self.tolerance.lost_after, list[Probe]()
        seconds = min(seconds, lost_after / _QUESTIONS)  # a longer step is this agent's own stall
        self._all_silent += seconds
        watched = () if self.is_deaf else self.remaining(losses).sources
        for source, silence in self._silences.items():
            if source not in watched:
                self._silences[source] = _Silence()
                continue
            silence.seconds += seconds
            losses = self._judged(source, silence, losses)
            if silence.seconds - silence.asked_at >= lost_after / _QUESTIONS:
                self._serial += 1
                probe = Probe(self._in[source], (self._incarnation, self._serial))
                self._remember(probe)
                silence.asked_at = silence.seconds
                silence.first_question = silence.first_question or probe.question
                questions.append(probe)
        return losses, questions

    def _remember(self, probe: Probe) -> bool:
        """Keep a probe if it is its link's latest question or latest answer. Returns whether it is."""
        key = probe.link, bool(probe.answer)  # apart, or on a slow path each question would void an answer
        if key in self._latest and probe <= self._latest[key]:
            return False
        if len(self._latest) >= _MOST_PROBED_LINKS:
            self._latest.clear()
        self._latest[key] = probe
        return True

    def _hear_answer(self, silence: _Silence, probe: Probe) -> None:
        if silence.first_question is None or probe.question < silence.first_question:
            return
        missed_a_question = silence.seconds - silence.answered_at > 2 * self.tolerance.lost_after / _QUESTIONS
        if probe.answer != silence.incarnation or missed_a_question:
            silence.answering_since = silence.seconds
        silence.answered_at, silence.incarnation = silence.seconds, probe.answer

    def _judged(self, source: str, silence: _Silence, losses: Losses) -> Losses:
        """Add the source or its link to the losses if it is due, and the limits have room for it."""
        max_links, max_members, lost_after, *_ = self.tolerance
        is_gone = silence.seconds - silence.answered_at >= lost_after
        if is_gone and len(losses.members) < max_members:
            return losses.merged(Losses((source,)), max_links)
        # A sender that has only just restarted or woken has had no time to dial again.
        could_dial = not is_gone and silence.answered_at - silence.answering_since >= lost_after / 3
        if could_dial and silence.seconds >= lost_after and len(losses.links) < max_links:
            return losses.merged(Losses((), losses.generation, (self._in[source],)), max_links)
        return losses


def given_up(name: str) -> PeerError:
    return PeerError(
        f"the others declared this site, {name}, lost, and went on without it. It cannot rejoin this run: "
        f"ask them for the result. To take part in the next, {Remedy.NEW_RUN}",
        code=Code.LOST,
    )
