"""The tree schedule: masked inputs go up an in-tree to a root, and their sum comes down an out-tree.

Edges are known by random tokens, so the trees are found without anybody learning the graph.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from prftps.core import field
from prftps.core.discovery import Discovery
from prftps.core.encoding import Form, Numbers
from prftps.core.exchange import SPOILED, Exchange, Neighbours, Rounds, swap
from prftps.core.field import Entropy, Residues
from prftps.packing import MalformedError, codec

_TOKEN, _SEED = 12, 32
_pack, _unpack = codec(dict[bytes, bytes])


class EdgeKey:
    """AES-256-CTR. The seed is new in each attempt and the nonce in each block, so no stream repeats."""

    def __init__(self, seed: bytes) -> None:
        self._cipher = Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor()

    def stream(self, block: int, label: int) -> Entropy:
        self._cipher.reset_nonce(block.to_bytes(6) + label.to_bytes(6) + bytes(4))
        return lambda size: self._cipher.update(bytes(size))


@dataclass
class Tree:
    """Sums a block in two sweeps of n - 1 frames each."""

    given_keys: list[EdgeKey]
    taken_keys: list[EdgeKey]
    up_from: list[str]
    up_to: list[str]  # like down_from: one neighbour, or none at the root
    down_from: list[str]
    down_to: list[str]
    rounds: int = 2
    blocks: int = 0

    def total(self, form: Form, own: Numbers, label: int) -> Rounds[Residues | None]:
        count = own.shape[-1]
        width = count * form.columns
        self.blocks += 1
        given, taken = (
            (form.draw(key.stream(self.blocks, label), count) for key in keys)
            for keys in (self.given_keys, self.taken_keys)
        )
        total = form.mask(own, given, taken)

        received = yield Exchange({}, self.up_from, label)
        for body in received or ():
            total = field.add(total, field.parse(body, width))
        body, label = (b"", SPOILED) if received is None else (total.tobytes(), label)
        received = yield Exchange(dict.fromkeys(self.up_to, body), self.down_from, label)
        if self.down_from:
            body, label = (b"", SPOILED) if received is None else (received[0], label)
        yield Exchange(dict.fromkeys(self.down_to, body), (), label)
        return None if label == SPOILED else field.parse(body, width)


def set_up_rounds(d_max: int, agents: int) -> int:
    return 1 + 2 * _flood_rounds(d_max, agents)


def _flood_rounds(d_max: int, agents: int) -> int:
    return min(d_max, agents - 1)  # both bound the diameter


def grow(neighbours: Neighbours, found: Discovery, entropy: Entropy) -> Rounds[Tree]:
    sources, targets = neighbours
    rounds = _flood_rounds(found.d_max, found.agents)
    given = {target: entropy(_TOKEN + _SEED) for target in targets}
    taken = dict(zip(sources, (yield from swap(given, sources)), strict=True))
    if any(len(secret) != _TOKEN + _SEED for secret in taken.values()):
        raise MalformedError("an edge's seed has the wrong length")
    out_tokens, in_tokens = ({name: s[:_TOKEN] for name, s in edges.items()} for edges in (given, taken))

    # A note is (token of its author's down-edge, token of its first hop). The first names the note.
    down_from = [] if found.toward_root is None else [found.toward_root]
    own_notes = {target: {in_tokens[s]: token for s in down_from} for target, token in out_tokens.items()}
    notes = yield from _flood(neighbours, own_notes, rounds)
    # The root took the first copy of each note, which came along a shortest path: so no cycles.
    verdict = {} if down_from else {b"down": b"".join(sorted(notes)), b"up": b"".join(sorted(notes.values()))}
    verdict = yield from _flood(neighbours, dict.fromkeys(targets, verdict), rounds)

    def chosen(tokens: dict[str, bytes], direction: bytes) -> list[str]:
        listed = verdict.get(direction, b"")
        wanted = {listed[at : at + _TOKEN] for at in range(0, len(listed), _TOKEN)}
        return [name for name, token in tokens.items() if token in wanted]

    up_to = chosen(out_tokens, b"up")
    if len(up_to) != len(down_from):
        raise MalformedError("the trees do not span the agents")
    given_keys, taken_keys = (
        [EdgeKey(secret[_TOKEN:]) for secret in edges.values()] for edges in (given, taken)
    )
    return Tree(
        given_keys, taken_keys, chosen(in_tokens, b"up"), up_to, down_from, chosen(out_tokens, b"down")
    )


def _flood(
    neighbours: Neighbours, first: Mapping[str, dict[bytes, bytes]], rounds: int
) -> Rounds[dict[bytes, bytes]]:
    """Send `first`, then pass on the first copy of every entry. Returns all the entries seen."""
    seen = {key: value for entries in first.values() for key, value in entries.items()}
    send = {target: _pack(entries) for target, entries in first.items()}
    for _ in range(rounds):
        fresh: dict[bytes, bytes] = {}
        for body in (yield from swap(send, neighbours.sources)):
            for key, value in _unpack(body).items():
                if key not in seen:
                    seen[key] = fresh[key] = value
        # Sorted, because the order of arrival would hint at the paths.
        send = dict.fromkeys(neighbours.targets, _pack(dict(sorted(fresh.items()))))
    return seen
