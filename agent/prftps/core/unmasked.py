"""`peer.exchange`: unmasked messages to the out-neighbours, with no step that waits for everybody.

They are numbered apart from the averages' frames, and outlast attempts. Each new attempt sends the latest
again, so a lost frame changes nothing. They are never stored, so one agent cannot resume alone.

A target that gets no message gets an empty frame, or it could not tell silence from delay.
"""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from prftps.core.frames import Frame, Heartbeat, Inbox
from prftps.errors import PeerError
from prftps.remedies import Remedy


class UnmaskedMessage(NamedTuple):
    number: int
    position: int  # how many averages came before it
    bodies: Mapping[str, bytes]  # by target


class UnmaskedExchanges:
    def __init__(self, sources: tuple[str, ...]) -> None:
        self.sent = 0
        self.kept: deque[UnmaskedMessage] = deque()
        self.current: UnmaskedMessage | None = None
        self._inboxes = {source: Inbox() for source in sources}
        self._incarnations: dict[str, int] = {}  # of each source that has sent one

    def begin(self, position: int, bodies: Mapping[str, bytes], span: int) -> UnmaskedMessage:
        """Number a message, and keep it. One d edges upstream is at most d behind, and `span` exceeds d."""
        self.current = UnmaskedMessage(self.sent, position, bodies)
        self.sent += 1
        self.kept.append(self.current)
        while len(self.kept) > span:
            self.kept.popleft()
        return self.current

    def put(self, source: str, frame: Frame) -> None:
        self._incarnations.setdefault(source, frame.label)
        self._check_incarnation(source, frame.label)
        self._inboxes[source].put(frame)

    def missing(self) -> list[str]:
        return [name for name, box in self._inboxes.items() if self.current and box.arrived == box.taken]

    def collect(self) -> dict[str, bytes] | None:
        """Return each source's body, once all have come."""
        if self.current is None or self.missing():
            return None
        frames = {source: inbox.take() for source, inbox in self._inboxes.items()}
        for source, frame in frames.items():
            if frame.average != self.current.position:
                raise other_call(source)
        self.current = None
        return {source: frame.body for source, frame in frames.items()}

    def are_lost(self, source: str, heartbeat: Heartbeat, has_finished: bool) -> bool:
        """Tell whether the heartbeat shows a lost message. Raises if the awaited one will never be sent."""
        self._check_incarnation(source, heartbeat.incarnation)
        awaited = self.current
        if (
            awaited
            and heartbeat.unmasked <= awaited.number
            and (has_finished or heartbeat.steps > awaited.position)
        ):
            raise other_call(source)
        return heartbeat.unmasked > self._inboxes[source].arrived

    def _check_incarnation(self, source: str, incarnation: int) -> None:
        if self._incarnations.get(source, incarnation) != incarnation:
            raise PeerError(f"{source} restarted, and exchanges cannot resume at one site: {Remedy.RESUME}")


def other_call(source: str) -> PeerError:
    return PeerError(
        f"this agent asks for an exchange where {source} does not: every site must make the same calls"
    )
