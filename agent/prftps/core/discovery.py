"""Algorithm 1 at t = 0: find the kernel, D_max and n, and stop in the same round as everybody else.

Three channels run through equation (2), and none depends on private data:

probe   random, so that its Hankel matrices reveal the agent's minimal polynomial
weight  the paper's x_2: every agent enters 1
unit    only the agent with the largest random tag enters 1. Everybody starts as if it were that
        agent, and drops the mass that belongs to a tag once it has seen a larger one.
"""

from dataclasses import dataclass

import msgspec

from prftps.core import field
from prftps.core.encoding import MAX_AGENTS
from prftps.core.exchange import Neighbours, Rounds, swap
from prftps.core.field import PRIMES, Entropy
from prftps.core.history import ResumeState, different_jobs
from prftps.core.kernel import KernelSearch
from prftps.core.substates import ShortSubstates
from prftps.core.tree_set_up import GREETING
from prftps.packing import Count, MalformedError, codec

_PROBE, _WEIGHT, _UNIT = range(3)
_CHANNELS = 3
_MAX_ROUNDS = 8 * MAX_AGENTS


class _Message(msgspec.Struct, array_like=True):
    theta: Count
    tag: bytes
    resume_state: ResumeState
    share: bytes


_encode, _decode = codec(_Message)


@dataclass(frozen=True)
class Discovery:
    kernels: list[list[int]]  # one for each prime, scaled so that the final value is the sum over all agents
    d_max: int
    agents: int
    rounds: int
    resume_state: ResumeState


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


def discover(neighbours: Neighbours, resume_state: ResumeState, entropy: Entropy) -> Rounds[Discovery]:
    sources, targets = neighbours
    alpha, beta = field.uniform(entropy, _CHANNELS), field.uniform(entropy, _CHANNELS)
    alpha[:, _WEIGHT:], beta[:, _WEIGHT:] = 1, 0
    state = ShortSubstates(alpha, beta, len(targets))
    tag = entropy(16)
    searches = [KernelSearch(prime) for prime in PRIMES]
    termination = _Termination()
    d_own, rounds = None, 0

    while not termination.is_over(rounds):
        rounds += 1
        if rounds > _MAX_ROUNDS:
            raise MalformedError("discovery did not end")
        if d_own is None:
            for search, row in zip(searches, state.rows, strict=True):
                search.observe(row.alpha & row.lanes.mask(_PROBE))
            if all(search.kernel for search in searches):
                d_own = max(len(search.kernel or ()) for search in searches) - 1

        body = _encode(_Message(termination.offer(), tag, resume_state, state.push()))
        heard = [_message_in(data) for data in (yield from swap(dict.fromkeys(targets, body), sources))]
        termination.advance([message.theta for message in heard], d_own)

        own_tag = tag
        for message in heard:
            resume_state, tag = resume_state.merged(message.resume_state), max(tag, message.tag)
        state.pull([m.share if m.tag == tag else _without_unit(m.share) for m in heard])
        if tag != own_tag:
            for row in state.rows:
                row.drop_own_mass(_UNIT)

    assert termination.d_max is not None and d_own is not None
    kernels = [search.kernel or [] for search in searches]
    # The primes' orders can differ.
    kernels = [kernel + [0] * (d_own + 1 - len(kernel)) for kernel in kernels]
    scaled, agents = _normalise(kernels, state.final_value(kernels).tolist())
    return Discovery(scaled, termination.d_max, agents, rounds, resume_state)


def _message_in(data: bytes) -> _Message:
    if data.startswith(GREETING):
        raise different_jobs()
    return _decode(data)


def _without_unit(share: bytes) -> bytes:
    kept = field.parse(share, _CHANNELS).copy()
    kept[:, _UNIT] = 0
    return kept.tobytes()


def _normalise(kernels: list[list[int]], finals: list[list[int]]) -> tuple[list[list[int]], int]:
    """Fold the final-value formula's denominator into the kernel, and read off n."""
    scaled, counts = [], set()
    for kernel, prime, final in zip(kernels, PRIMES, finals, strict=True):
        inverse = pow(final[_UNIT], -1, prime) if final[_UNIT] else 0
        counts.add(final[_WEIGHT] * inverse % prime)
        scaled.append([beta * inverse % prime for beta in kernel])
    agents = counts.pop()
    if counts or not 1 < agents <= MAX_AGENTS:
        raise MalformedError("discovery found no consistent number of agents")
    return scaled, agents
