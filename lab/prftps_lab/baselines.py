"""The methods that PrFTPS-GD is compared with, as one agent runs them. All that they send is unmasked.

Each yields the agent's point after every round. While steps are tuned, `step` is a column of candidates, and
`x` has a row for each. A user's method has the same form, but gets one step at a time.
"""

from collections.abc import AsyncIterator, Callable
from itertools import count
from typing import Any

import numpy as np
from numpy.random import Generator

from prftps.api.peer import Peer
from prftps.core.encoding import Floats

SD_NOISE = 0.01
DPGT_NOISE = 1e-4  # at ten times this, the noise halts it near 7e-3 on the paper's problem


Gradient = Callable[[Floats], Floats]
Step = float | Floats
Points = AsyncIterator[Floats]
Baseline = Callable[[Peer, Gradient, Floats, Step, Generator], Points]


async def _heard(peer: Peer, own: dict[str, Floats]) -> list[Any]:
    return list((await peer.exchange(own)).values())


async def mix(
    peer: Peer, x: Floats, y: Floats, x_noise: Step = 0.0, y_noise: Step = 0.0
) -> tuple[Floats, Floats]:
    """Take one round: this agent's rows of R x and C y, with uniform weights.

    Only what it sends has the noise.
    """
    shares = 1 + len(peer.targets)
    heard = await _heard(peer, {"x": x + x_noise, "y": (y + y_noise) / shares})
    pulled = sum((each["x"] for each in heard), x) / (1 + len(heard))
    return pulled, sum((each["y"] for each in heard), y / shares)


async def push_pull(peer: Peer, gradient: Gradient, x: Floats, step: Step, random: Generator) -> Points:
    """Gradient tracking."""
    y = slope = gradient(x)
    while True:
        x, y = await mix(peer, x - step * y, y)
        before, slope = slope, gradient(x)
        y = y + slope - before
        yield x


async def dgd(peer: Peer, gradient: Gradient, x: Floats, step: Step, random: Generator) -> Points:
    """Subgradient-push, with a diminishing step."""
    u, w, shares = x, np.ones(1), 1 + len(peer.targets)
    for k in count(1):
        own = {"u": (u - step / np.sqrt(k) * gradient(x)) / shares, "w": w / shares}
        heard = await _heard(peer, own)
        u, w = (sum((each[key] for each in heard), own[key]) for key in own)
        x = u / w
        yield x


async def sd_push_pull(peer: Peer, gradient: Gradient, x: Floats, step: Step, random: Generator) -> Points:
    """A reconstruction of arXiv 2107.04370, with both decomposition weights 1/2.

    The new shared substate goes out with x, so that an iteration takes one round.
    """
    shared = hidden = pushed = np.zeros_like(x)
    while True:
        before, shared = shared, (pushed + hidden) / 2 + random.laplace(0, SD_NOISE, x.shape)
        hidden = (before + hidden) / 2 + gradient(x)
        x, pushed = await mix(peer, x - step * (shared - before), shared)
        yield x


async def dpgt(peer: Peer, gradient: Gradient, x: Floats, step: Step, random: Generator) -> Points:
    """A reconstruction of arXiv 2202.01113, with the decay rates that the PrFTPS paper gives."""
    y = slope = gradient(x)
    for k in count():
        decay, gamma_1, gamma_2 = (1 / (1 + 0.1 * k**power) for power in (1, 0.9, 0.8))
        x_noise, y_noise = random.laplace(0, DPGT_NOISE * (1 + 0.1 * k**0.1), (2, *x.shape))
        pulled, pushed = await mix(peer, x, y, x_noise, y_noise)
        x = x + gamma_1 * (pulled - x) - step * decay * y
        before, slope = slope, gradient(x)
        y = (1 - 0.02 * decay) * (y - before) + gamma_2 * (pushed - y) + slope
        yield x


BASELINES: dict[str, Baseline] = {
    "dgd": dgd,
    "push-pull": push_pull,
    "sd-push-pull": sd_push_pull,
    "dpgt": dpgt,
}

# The methods of the paper's figure, with the steps that it gives.
PAPERS_STEPS = {"prftps-gd": 0.1, "sd-push-pull": 0.1, "dpgt": 0.02}
