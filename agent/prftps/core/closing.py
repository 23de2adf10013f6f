"""The closing barrier, as gossip that survives lost frames and restarts.

Level k says: every agent within k - 1 hops upstream has finished. The span is more than the diameter. So at
that level all have finished ("settled"), and at twice that all know it, and nobody can need anybody any more.
"""

from prftps.errors import PeerError


class Barrier:
    def __init__(self, sources: tuple[str, ...]) -> None:
        self.level = 0
        self._heard = dict.fromkeys(sources, 0)
        self._span = 0

    def enter(self, span: int, settled: bool) -> None:
        self._span, self.level = span, 1
        if settled:
            self.settle()

    def begin_again(self, sources: tuple[str, ...]) -> None:
        """Forget the levels of a graph that has lost something. The next set-up brings the new span."""
        self._heard, self._span, self.level = dict.fromkeys(sources, 0), 0, min(self.level, 1)

    def settle(self) -> None:
        """Take a neighbour's word that everybody has finished."""
        self._span = self._span or 1
        self.level = max(self.level, self._span)

    def hear(self, source: str, level: int) -> None:
        self._heard[source] = max(self._heard[source], level)

    def rise(self) -> bool:
        """Take the highest level that the sources allow. Returns whether there is news to pass on."""
        before = self.level
        if before and self._span:
            best = max(self._heard.values())
            # Both milestones are facts about everybody, so one witness is enough.
            witnessed = best - best % self._span
            self.level = min(max(before, witnessed, min(self._heard.values()) + 1), 2 * self._span)
        return self.level > before

    def release(self) -> None:
        self.settle()
        self.level = 2 * self._span

    @property
    def settled(self) -> bool:
        return 0 < self._span <= self.level

    @property
    def passed(self) -> bool:
        return 0 < 2 * self._span <= self.level

    def behind(self) -> list[str]:
        return [source for source, level in self._heard.items() if level < self.level]


def one_average_more(source: str) -> PeerError:
    return PeerError(
        f"{source} has finished, but this agent asks for another average: every site must make the same calls"
    )
