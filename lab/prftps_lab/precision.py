"""Why Algorithm 1 runs in a prime field: the error of an average, against the number of agents."""

from collections.abc import Iterator
from fractions import Fraction

import networkx as nx
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from prftps.api.peer import Peer
from prftps.core.encoding import Floats
from prftps_lab.simulation import simulate

SIZES = (3, 5, 7, 10, 15, 20, 30)
_TRIALS = 3
_RANK_THRESHOLDS = (1e-10, 1e-13, 1e-15)


def averaging_errors(seed: int) -> dict[str, dict[int, float]]:
    """Measure the worst agent's error on a directed ring, for standard normal inputs.

    It is the median of a few trials.
    """
    random = np.random.default_rng(seed)
    errors: dict[str, dict[int, float]] = {"push-sum": {}, "float64": {}, "prftps": {}}
    for size in SIZES:
        ring = nx.cycle_graph(map(str, range(size)), nx.DiGraph)
        medians = np.median(list(_trials(ring, random)), axis=0)
        for curve, error in zip(errors.values(), medians.tolist(), strict=True):
            curve[size] = error
    return errors


def _trials(graph: nx.DiGraph, random: np.random.Generator) -> Iterator[list[float]]:
    """Run the trials in one average of a vector, since discovery takes most of the time."""
    inputs = random.normal(size=(len(graph), _TRIALS))

    async def average(name: str, peer: Peer) -> tuple[Floats, int]:
        set_up_rounds = peer.rounds
        return await peer.average(inputs[int(name)]), peer.rounds - set_up_rounds

    job = {"graph": {"edges": graph.edges}, "task": {"kind": "custom"}}
    means, rounds = zip(
        *simulate(job, program=average, seed=int(random.integers(2**32))).values(), strict=True
    )
    hears = nx.to_numpy_array(graph).T + np.eye(len(graph))
    mixed = np.linalg.matrix_power(hears / hears.sum(axis=0), rounds[0])
    for values, ours in zip(inputs.T, np.transpose(means), strict=True):
        printed = min(_error(_as_printed(graph, values, limit, random), values) for limit in _RANK_THRESHOLDS)
        yield [_error(mixed @ values / mixed.sum(axis=1), values), printed, _error(ours, values)]


def _error(estimates: Floats, inputs: Floats) -> float:
    mean = sum(map(Fraction, inputs.tolist()), Fraction()) / len(inputs)
    return max(float(abs(Fraction(x) - mean)) if np.isfinite(x) else np.inf for x in estimates.tolist())


@np.errstate(all="ignore")
def _as_printed(graph: nx.DiGraph, inputs: Floats, threshold: float, random: np.random.Generator) -> Floats:
    """Run Algorithm 1 in float64, with the Hankel matrices' rank judged by their singular values."""
    size, own = len(graph), np.eye(len(graph))
    links = nx.to_numpy_array(graph).T + own
    weights = 1 / (1 + links.sum(axis=0))
    update = np.block([[links * weights, own / 2], [own * weights, own / 2]])
    # After round 0, the totals are spread at random over all the substates.
    state = random.normal(size=(2 * size, 2))
    state += (np.array([inputs.sum(), size]) - state.sum(axis=0)) / (2 * size)
    history = []
    for _ in range(4 * size + 2):
        history.append(state[:size])
        state = update @ state

    estimates = []
    for series in np.stack(history, axis=1):
        differences = np.diff(series[:, 0])
        for order in range(1, 2 * size + 1):
            _, singular, rows = np.linalg.svd(sliding_window_view(differences[: 2 * order - 1], order))
            if singular[-1] <= threshold * singular[0]:
                break
        value, weight = rows[-1] @ series[:order]
        estimates.append(value / weight)
    return np.array(estimates)
