"""Three methods from the literature, written on `peer.exchange`. Nothing here is masked.

    prftps run examples/methods/job.toml --program examples/methods/program.py:gossip

The others are `one_peer` and `compressed_tracking`.
"""

import numpy as np

UNKNOWNS = 200


async def gossip(name, peer, rounds=80):
    """Random push gossip: half of the mass and the weight goes to one target, drawn anew in each round."""
    state = np.array([float(name[1:]) ** 2, 1.0])
    for _ in range(rounds):
        half, target = state / 2, peer.targets[peer.random.integers(len(peer.targets))]
        state = sum((await peer.exchange(to={target: half})).values(), half)
    return state[0] / state[1]


async def one_peer(name, peer, rounds=12):
    """A time-varying graph: round k uses only the links i -> i + 2^k. It is exact after log2(n) rounds."""
    index, path = int(name[1:]), [peer.random.normal()]
    for k in range(rounds):
        target = f"a{(index + 2 ** (k % len(peer.targets))) % peer.agents}"
        (heard,) = (await peer.exchange(to={target: path[-1]})).values()
        path.append((path[-1] + heard) / 2)
    return path


def own_quadratic(random):
    """Draw the curvatures and the centre of one agent's function."""
    return random.uniform(1, 2, UNKNOWNS), random.normal(size=UNKNOWNS)


async def compressed_tracking(name, peer, rounds=200, step=0.1):
    """Gradient tracking with 8-bit messages.

    Each holds the change since the last one, so the error of rounding shrinks as the iterates settle.
    """
    curvature, centre = own_quadratic(peer.random)
    x = np.zeros(UNKNOWNS)
    y = slope = curvature * (x - centre)
    shown = neighbours = np.zeros((2, UNKNOWNS))  # x and y as others know them, and the sum of the sources'
    for _ in range(rounds):
        change = np.stack([x, y]) - shown
        scale = np.abs(change).max(axis=1, keepdims=True, initial=1e-300) / 127
        levels = np.rint(change / scale).astype(np.int8)
        heard = (await peer.exchange({"levels": levels, "scale": scale})).values()
        shown = shown + levels * scale
        neighbours = neighbours + sum(each["levels"] * each["scale"] for each in heard)
        pull_x, pull_y = (neighbours - len(heard) * shown) / (1 + len(heard))
        x = x + pull_x - step * y
        before, slope = slope, curvature * (x - centre)
        y = y + pull_y + slope - before
    return x
