"""The tree schedule: masked inputs go up an in-tree to a root, and their sum comes down an out-tree."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from prftps.core.encoding import Form, Numbers
from prftps.core.exchange import SPOILED, Content, Exchange, Rounds
from prftps.core.field import Entropy

WINDOW = 32  # blocks, or 16 MB. One window going up and one coming down fit in an inbox.

_zeros = lru_cache(maxsize=2)(bytes)  # fresh ones would cost as much as the cipher, in page faults
_LONG_STREAM = 1 << 14  # bytes, from which a copy costs more than making a buffer
_AES_BLOCK = 16  # bytes, which the cipher wants to spare


class EdgeKey:
    """An edge's stream of masks, by AES-256-CTR.

    The seed is new in each attempt and the nonce in each block, so no stream repeats.
    """

    def __init__(self, seed: bytes) -> None:
        self._cipher = Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor()

    def stream(self, block: int, label: int) -> Entropy:
        self._cipher.reset_nonce(block.to_bytes(6) + label.to_bytes(6) + bytes(4))
        return self._next

    def _next(self, size: int) -> bytes:
        if size < _LONG_STREAM:
            return self._cipher.update(_zeros(size))
        buffer = np.empty(size + _AES_BLOCK, np.uint8).data  # `update` would fill one, and then copy it
        self._cipher.update_into(_zeros(size), buffer)
        return cast(bytes, buffer[:size])


# OpenSSL loads its ciphers on first use. In set-up, every other agent would wait for that.
EdgeKey(bytes(32))


@dataclass
class Tree:
    """Sums each block in two sweeps of n - 1 frames each."""

    given_keys: list[EdgeKey]
    taken_keys: list[EdgeKey]
    up_from: list[str]
    up_to: list[str]  # like down_from: one neighbour, or none at the root
    down_from: list[str]
    down_to: list[str]
    rounds: int = 2
    window: int = WINDOW
    needs_a_field: bool = False
    blocks: int = 0

    def totals(
        self, form: Form, blocks: Iterable[Numbers], label: int, on_open: Callable[[], None]
    ) -> Rounds[list[Numbers] | None]:
        """Sum each block over all agents.

        All the blocks go up before the first comes down, so that the links' delay is paid once.
        """
        counts, bodies = [], []
        for own in blocks:
            counts.append(count := own.shape[-1])
            self.blocks += 1
            given, taken = (
                (form.draw(key.stream(self.blocks, label), count) for key in keys)
                for keys in (self.given_keys, self.taken_keys)
            )
            total = form.mask(own, given, taken)
            received = yield Exchange({}, self.up_from, label, Content.PARTIAL_SUM)
            for body in received or ():
                total = form.add(total, form.parse_total(body, count))
            body, label = (b"", SPOILED) if received is None else (total.tobytes(), label)
            bodies.append(b"" if self.up_to else body)
            if bodies[-1]:
                on_open()
            yield Exchange(dict.fromkeys(self.up_to, body), (), label, Content.PARTIAL_SUM, form)
        for at in range(len(bodies)):
            if self.down_from:
                received = yield Exchange({}, self.down_from, label, Content.SUM)
                bodies[at], label = (b"", SPOILED) if received is None else (received[0], label)
                on_open()
            yield Exchange(dict.fromkeys(self.down_to, bodies[at]), (), label, Content.SUM, form)
        return None if label == SPOILED else list(map(form.parse_total, bodies, counts))
