"""Algorithm 1 at t = 0: find the kernel, D_max and n, and stop in the same round as everybody else.

Three channels run through equation (2), and none depends on private data:

probe   random, so that its Hankel matrices reveal the agent's minimal polynomial
weight  the paper's x_2: every agent enters 1
unit    only the agent with the largest random tag enters 1. Everybody starts as if it were that
        agent, and drops the mass that belongs to a tag once it has seen a larger one.
"""

from dataclasses import dataclass
from operator import mul

import msgspec
import numpy as np

from prftps.core import field
from prftps.core.encoding import MAX_AGENTS
from prftps.core.exchange import Neighbours, Rounds, swap
from prftps.core.field import PRIMES, Combination, Entropy, Residues
from prftps.core.kernel import KernelSearch
from prftps.core.pushsum import Substates, paper_weight
from prftps.packing import Count, MalformedError, pack, unpack

_PROBE, _WEIGHT, _UNIT = range(3)
_CHANNELS = 3
_MAX_ROUNDS = 8 * MAX_AGENTS


class _Message(msgspec.Struct, array_like=True):
    theta: Count
    tag: bytes
    oldest: Count
    share: bytes


@dataclass(frozen=True)
class Discovery:
    kernel: Combination  # scaled so that the final value is the sum over all agents
    d_max: int
    agents: int
    rounds: int
    oldest: int  # the fewest averages that any agent has finished
    toward_root: str | None  # the in-neighbour that first brought the largest tag; None at its holder


class _Termination:
    """The counters c, theta and r of equations (3) and (4)."""

    def __init__(self) -> None:
        self.d_max: int | None = None
        self._c = self._theta = self._r = 0

    def offer(self) -> int:
        return max(self._theta, self._c)

    def advance(self, offers: list[int], d_own: int | None) -> None:
        theta = max(self.offer(), *offers)
        self._r = self._r + 1 if theta == self._theta else 0
        self._theta = theta
        self._c = self._c + 1 if d_own is None else 2 * (d_own + 1) + 1
        # D_j + 1 exceeds every distance to this agent, so a larger count would have arrived by now.
        if d_own is not None and self._r >= d_own + 1:
            self.d_max = (theta - 1) // 2 - 1

    def is_over(self, rounds: int) -> bool:
        return self.d_max is not None and rounds >= 4 * (self.d_max + 1)


def discover(neighbours: Neighbours, finished: int, entropy: Entropy) -> Rounds[Discovery]:
    sources, targets = neighbours
    alpha, beta = field.uniform(entropy, _CHANNELS), field.uniform(entropy, _CHANNELS)
    alpha[:, _WEIGHT:], beta[:, _WEIGHT:] = 1, 0
    state = Substates(alpha, beta, paper_weight(neighbours))
    tag, toward_root, oldest = entropy(16), None, finished
    searches = [KernelSearch(prime) for prime in PRIMES]
    history: list[Residues] = []
    termination = _Termination()
    d_own, rounds = None, 0

    while not termination.is_over(rounds):
        rounds += 1
        if rounds > _MAX_ROUNDS:
            raise MalformedError("discovery did not end")
        if d_own is None:
            history.append(state.alpha.copy())
            for search, value in zip(searches, state.alpha[:, _PROBE].tolist(), strict=True):
                search.observe(value)
            if all(search.kernel for search in searches):
                d_own = max(len(search.kernel or ()) for search in searches) - 1

        body = pack(_Message(termination.offer(), tag, oldest, state.push()))
        heard = [unpack(data, _Message) for data in (yield from swap(dict.fromkeys(targets, body), sources))]
        termination.advance([message.theta for message in heard], d_own)
        oldest = min(oldest, *(message.oldest for message in heard))

        own_tag = tag
        for source, message in zip(sources, heard, strict=True):
            if message.tag > tag:
                tag, toward_root = message.tag, source
        shares = [field.parse(message.share, _CHANNELS) for message in heard]
        state.pull(
            share if message.tag == tag else _without_unit(share)
            for share, message in zip(shares, heard, strict=True)
        )
        if tag != own_tag:
            state.alpha[:, _UNIT] = field.subtract(state.alpha, state.beta)[:, _UNIT]
            state.beta = _without_unit(state.beta)
            history = [_without_unit(past) for past in history]

    assert termination.d_max is not None and d_own is not None
    kernel, agents = _normalise([search.kernel or [] for search in searches], d_own, history)
    return Discovery(kernel, termination.d_max, agents, rounds, oldest, toward_root)


def _without_unit(channels: Residues) -> Residues:
    kept = channels.copy()
    kept[:, _UNIT] = 0
    return kept


def _normalise(kernels: list[list[int]], d_own: int, history: list[Residues]) -> tuple[Combination, int]:
    """Fold the final-value formula's denominator into the kernel, and read off n."""
    scaled, counts = [], set()
    for kernel, prime, channels in zip(kernels, PRIMES, np.stack(history, axis=-1).tolist(), strict=True):
        unit, weight = (sum(map(mul, kernel, channels[channel])) % prime for channel in (_UNIT, _WEIGHT))
        inverse = pow(unit, -1, prime) if unit else 0
        counts.add(weight * inverse % prime)
        scaled.append([beta * inverse % prime for beta in kernel] + [0] * (d_own + 1 - len(kernel)))
    agents = counts.pop()
    if counts or not 1 < agents <= MAX_AGENTS:
        raise MalformedError("discovery found no consistent number of agents")
    return Combination(scaled), agents
