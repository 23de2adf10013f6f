"""What an average costs on a given graph, without running it."""

import random
from dataclasses import dataclass

import networkx as nx

from prftps.core import frames
from prftps.core.averaging import block_values, windows
from prftps.core.encoding import NARROW
from prftps.core.field import COLUMN_BYTES, PRIMES
from prftps.core.kernel import KernelSearch
from prftps.core.tree import WINDOW
from prftps.core.tree_set_up import set_up_rounds

_MAX_WORK = 3e7  # for finding D_max; beyond this, its bound stands in


@dataclass(frozen=True)
class Cost:
    set_up_rounds: int
    rounds: int
    frames: int
    bytes: int


def largest_degree(graph: nx.DiGraph) -> tuple[int, bool]:
    """Find D_max by running discovery's probe in one place, and whether it is exact or a bound."""
    count, prime = len(graph), PRIMES[0]
    if 8 * count**3 > _MAX_WORK:
        return 2 * count - 1, False
    draw, half = random.Random(0).randrange, pow(2, -1, prime)
    weights = {name: pow(2 + graph.out_degree(name), -1, prime) for name in graph}
    alpha, beta = ({name: draw(prime) for name in graph} for _ in range(2))
    searches = {name: KernelSearch(prime) for name in graph}
    while not all(search.kernel for search in searches.values()):
        for name, search in searches.items():
            search.observe(alpha[name])
        shares = {name: alpha[name] * weights[name] for name in graph}
        beta = {name: (shares[name] + beta[name] * half) % prime for name in graph}
        alpha = {
            name: (beta[name] + sum(shares[source] for source in graph.pred[name])) % prime for name in graph
        }
    return max(len(search.kernel or ()) for search in searches.values()) - 1, True


def diameter(graph: nx.DiGraph) -> int:
    from scipy.sparse.csgraph import shortest_path

    # Dense, as the distances are, since scipy 1.13 refuses the indices of networkx's sparse arrays.
    return int(shortest_path(nx.to_numpy_array(graph), unweighted=True).max())


def costs(graph: nx.DiGraph, d_max: int, values: int) -> dict[str, Cost]:
    """Work out one average of `values` on each schedule, summed over all agents, before encryption."""

    def cost(set_up_rounds: int, rounds: int, frames_a_block: int, most: int, window: int) -> Cost:
        cut = windows(values, most, window)
        sizes = [_frame_bytes(count) for counts in cut for count in counts]
        return Cost(
            set_up_rounds, len(cut) * rounds, len(sizes) * frames_a_block, sum(sizes) * frames_a_block
        )

    agents, rounds = len(graph), d_max + 1
    return {
        "push-sum": cost(
            4 * rounds, rounds, graph.number_of_edges() * rounds, block_values(agents, COLUMN_BYTES), 1
        ),
        "tree": cost(
            set_up_rounds(diameter(graph)), 2, 2 * (agents - 1), block_values(1, COLUMN_BYTES), WINDOW
        ),
    }


def _frame_bytes(values: int) -> int:
    body = bytes(COLUMN_BYTES * (values + NARROW.guards))
    return len(frames.encode((frames.VERSION, bytes(8), 0, 1, frames.Kind.DATA, 0, 0, 2**47, body)))
