"""How protocol code talks: it is a generator that yields exchanges and is sent what arrived."""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple, Protocol, TypeVar

from msgspec import Struct

from prftps.core.encoding import Form, Numbers
from prftps.packing import MalformedError

T = TypeVar("T")

SET_UP = 0  # the label of discovery and of building the trees
SPOILED = 1  # the label that spreads the news that requests differ


class Neighbours(NamedTuple):
    """All that an agent knows of the graph."""

    sources: tuple[str, ...]
    targets: tuple[str, ...]

    @property
    def names(self) -> set[str]:
        return {*self.sources, *self.targets}


class Content(StrEnum):
    """What the bodies of an exchange hold. It is for transcripts, and never sent."""

    SET_UP = "set-up"
    MASK = "mask"
    SHARE = "share"
    PARTIAL_SUM = "partial-sum"
    SUM = "sum"
    ITERATE = "iterate"


class Exchange(Struct, frozen=True, gc=False):
    """Send these bodies, then wait for the next one from each of `expect`."""

    send: Mapping[str, bytes]
    expect: Sequence[str]
    label: int = SET_UP
    content: Content = Content.SET_UP
    form: Form | None = None


# The reply lists the bodies in the order of `expect`. It is None if any came under another label.
Rounds = Generator[Exchange, list[bytes] | None, T]


class Schedule(Protocol):
    """A way to sum some blocks over all agents. The sums are None, everywhere, if labels differed."""

    rounds: int
    window: int  # blocks that can be under way together
    needs_a_field: bool

    def totals(
        self, form: Form, blocks: Iterable[Numbers], label: int, on_open: Callable[[], None]
    ) -> Rounds[list[Numbers] | None]:
        """Sum the blocks, and call `on_open` as soon as this agent holds a sum."""


def swap(
    send: Mapping[str, bytes], expect: Sequence[str], label: int = SET_UP, content: Content = Content.SET_UP
) -> Rounds[list[bytes]]:
    """Take an exchange in which labels cannot differ between agents that follow the protocol."""
    received = yield Exchange(send, expect, label, content)
    if received is None:
        raise MalformedError("a frame has the wrong label")
    return received
