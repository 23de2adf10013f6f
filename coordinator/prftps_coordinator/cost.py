"""What an average costs on a given graph, without running it."""

from dataclasses import dataclass
from functools import reduce
from operator import or_

import networkx as nx

from prftps.core import frames
from prftps.core.averaging import block_values, windows
from prftps.core.encoding import NARROW
from prftps.core.field import COLUMN_BYTES
from prftps.core.tree import WINDOW
from prftps.core.tree_set_up import set_up_rounds


@dataclass(frozen=True)
class Cost:
    set_up_rounds: int
    rounds: int
    frames: int
    bytes: int


def diameter(graph: nx.DiGraph) -> int:
    """Count the hops in which everybody hears of everybody. Each agent's knowledge is a set of bits."""
    number = {name: at for at, name in enumerate(graph)}
    sources = [[number[source] for source in graph.pred[name]] for name in graph]
    known, everybody = [1 << at for at in range(len(graph))], (1 << len(graph)) - 1
    for hops in range(len(graph)):
        if min(known) == everybody:
            return hops
        known = [
            reduce(or_, map(known.__getitem__, own), mine) for own, mine in zip(sources, known, strict=True)
        ]
    raise ValueError("the graph is not strongly connected")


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
