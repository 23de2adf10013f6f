"""The tree's set-up, in rounds proportional to the diameter, with nobody told n or the graph.

Each edge has a random number that its two ends know. An agent's *balance* is the sum over its out-edges less
the sum over its in-edges. Balances sum to zero over a set only if no edge enters or leaves it, so an agent
whose collection sums to zero has heard from everybody. Edges are named by random tokens.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import msgspec

from prftps.core.encoding import MAX_AGENTS
from prftps.core.exchange import Exchange, Neighbours, Rounds, swap
from prftps.core.field import Entropy
from prftps.core.history import ResumeState, different_jobs
from prftps.core.tree import EdgeKey, Tree
from prftps.packing import Count, MalformedError, codec

GREETING = b"tree"  # begins the first frame, so that an agent on the other schedule knows it for what it is

_TOKEN, _SEED, _NUMBER = 12, 32, 16
_MODULUS = 1 << 8 * _NUMBER
_A_DISCOVERY_MESSAGE = b"\x94"


class _FloodMessage(msgspec.Struct, array_like=True):
    entries: dict[bytes, bytes]
    is_last: bool
    resume_state: ResumeState
    farthest: Count  # the most hops that anybody is known to be from anybody


_pack, _unpack = codec(_FloodMessage)


class Grown(NamedTuple):
    tree: Tree
    agents: int
    diameter: int
    resume_state: ResumeState


def set_up_rounds(diameter: int) -> int:
    """Count the rounds for the edges' secrets, two floods, and the root's word, which is no longer."""
    return 1 + 3 * diameter


def grow(neighbours: Neighbours, resume_state: ResumeState, entropy: Entropy) -> Rounds[Grown]:
    sources, targets = neighbours
    given = {target: entropy(_TOKEN + _SEED) + entropy(_NUMBER) for target in targets}
    greetings = yield from swap({target: GREETING + secret for target, secret in given.items()}, sources)
    taken = dict(zip(sources, map(_secret_in, greetings), strict=True))
    out_tokens, in_tokens = (
        {name: secret[:_TOKEN] for name, secret in edges.items()} for edges in (given, taken)
    )
    out_sum, in_sum = (
        sum(int.from_bytes(secret[-_NUMBER:]) for secret in edges.values()) for edges in (given, taken)
    )
    balance = ((out_sum - in_sum) % _MODULUS).to_bytes(_NUMBER)

    flood = _Flood(neighbours, resume_state)
    balances = yield from flood.run(
        {target: {balance: b""} for target in targets},
        lambda seen: sum(map(int.from_bytes, seen)) % _MODULUS == 0,
    )
    root, agents = max(balances), len(balances)
    down_from = [] if root == balance else [flood.largest_from]
    del balances

    # A note is (token of its author's down-edge, token of its first hop). The root has no down-edge.
    name = in_tokens[down_from[0]] if down_from else b""
    own_notes = {target: {name: token if down_from else b""} for target, token in out_tokens.items()}
    notes = yield from flood.run(own_notes, lambda seen: len(seen) == agents)
    down_to = [target for target, token in out_tokens.items() if token in notes]

    # The root took the first copy of each note, which came along a shortest path: so no cycles.
    chosen = (yield from swap({}, down_from))[0] if down_from else b"".join(sorted(notes.values()))
    yield Exchange(dict.fromkeys(down_to, chosen), ())
    up_from, up_to = (
        [name for name, token in tokens.items() if token in chosen] for tokens in (in_tokens, out_tokens)
    )
    if len(up_to) != len(down_from):
        raise MalformedError("the trees do not span the agents")
    given_keys, taken_keys = (
        [EdgeKey(secret[_TOKEN:-_NUMBER]) for secret in edges.values()] for edges in (given, taken)
    )
    tree = Tree(given_keys, taken_keys, up_from, up_to, down_from, down_to)
    return Grown(tree, agents, flood.farthest, flood.resume_state)


def _secret_in(greeting: bytes) -> bytes:
    if greeting.startswith(_A_DISCOVERY_MESSAGE):
        raise different_jobs()
    if len(greeting) != len(GREETING) + _TOKEN + _SEED + _NUMBER:
        raise MalformedError("an edge's seed has the wrong length")
    return greeting.removeprefix(GREETING)


class _Flood:
    """Spreads each agent's entry to all.

    Whoever has every agent's entry has also merged what every agent knew when the flood began.
    """

    def __init__(self, neighbours: Neighbours, resume_state: ResumeState) -> None:
        self.resume_state, self.farthest = resume_state, 0
        self._largest, self.largest_from = b"", ""  # the largest key that came, and who brought it first
        self._neighbours = neighbours

    def run(
        self, first: Mapping[str, dict[bytes, bytes]], is_whole: Callable[[dict[bytes, bytes]], bool]
    ) -> Rounds[dict[bytes, bytes]]:
        """Send `first`, and pass on the first copy of every entry, until they are whole."""
        seen = dict(next(iter(first.values())))
        send = {target: self._batch(entries, False) for target, entries in first.items()}
        talking, done, hops = list(self._neighbours.sources), False, 0
        while talking:
            bodies = dict(zip(talking, (yield from swap(send, talking)), strict=True))
            fresh: dict[bytes, bytes] = {}
            talking, send, hops = [], {}, hops + 1
            for source, body in bodies.items():  # one at a time, since unpacked batches are large
                batch = _unpack(body)
                if not batch.is_last:
                    talking.append(source)
                if not done:
                    fresh |= self._take(source, batch, seen)
            if not done:
                done = is_whole(seen)
                self.farthest = max(self.farthest, hops)
                # Sorted, because the order of arrival would hint at the paths.
                entries = {key: fresh[key] for key in sorted(fresh)}
                send = dict.fromkeys(self._neighbours.targets, self._batch(entries, done))
            if max(hops - 1, len(seen)) > MAX_AGENTS or not (done or talking):
                raise MalformedError("a flood did not end")
        yield Exchange(send, ())
        return seen

    def _take(self, source: str, batch: _FloodMessage, seen: dict[bytes, bytes]) -> dict[bytes, bytes]:
        self.resume_state = self.resume_state.merged(batch.resume_state)
        self.farthest = max(self.farthest, batch.farthest)
        new = {key: value for key, value in batch.entries.items() if key not in seen}
        seen |= new
        if new and max(new) > self._largest:
            self._largest, self.largest_from = max(new), source
        return new

    def _batch(self, entries: dict[bytes, bytes], is_last: bool) -> bytes:
        return _pack(_FloodMessage(entries, is_last, self.resume_state, self.farthest))
