"""How many links and members a graph can lose, and still keep its sites private.

With vertex connectivity k, any two agents are joined by k paths that share no other agent and no link. So
each loss, of either kind, cuts at most one of them. One directed path must be left, for the frames. Two
undirected ones must be left, or one curious member could split the others.
"""

import random
from collections import deque
from collections.abc import Collection, Mapping
from itertools import permutations

import networkx as nx

from prftps.errors import InputError
from prftps.plan import Protocol
from prftps_coordinator.topology import generate

_FEWEST_LEFT = 3  # of two agents, each would learn the other's input
_Edges = Mapping[str, Collection[str]]


def spare_losses(graph: nx.DiGraph, most: int) -> int:
    """Count the losses that the graph can spare, whichever they are. The search stops at `most`."""
    if graph.number_of_edges() == len(graph) * (len(graph) - 1):
        return max(0, min(most, len(graph) - _FEWEST_LEFT))
    targets, sources = ({name: list(ends[name]) for name in graph} for ends in (graph.succ, graph.pred))
    neighbours = {name: list(dict.fromkeys(targets[name] + sources[name])) for name in graph}
    spare = _connectivity([targets, sources], most + 1) - 1
    return max(0, _connectivity([neighbours], spare + 2) - 2)


def check_losses(graph: nx.DiGraph, protocol: Protocol) -> None:
    """Refuse a job that may lose more than its graph can spare, and name a graph that would do."""
    asked, members, count = protocol.max_losses, protocol.max_lost_members or 0, len(graph)
    if 2 * members >= count:
        raise InputError(
            f"max_lost_members must be less than half of the {count} agents, or two halves could both go "
            f"on: set it to at most {(count - 1) // 2}, or add agents"
        )
    if not asked or (spare := spare_losses(graph, asked)) == asked:
        return
    remedy = f'have at least {asked + _FEWEST_LEFT} agents, with kind = "complete" in [graph]'
    if count >= asked + _FEWEST_LEFT:
        is_enough = spare_losses(generate("exponential", list(graph)), asked) == asked
        remedy = f'use kind = "{"exponential" if is_enough else "complete"}" in [graph]'
    raise InputError(
        f"max_lost_links and max_lost_members add up to {asked}, but the graph tolerates {spare or 'no'} "
        f"loss{'' if spare < 2 else 'es'} with its sites still connected and private: {remedy}, or allow "
        "fewer losses"
    )


def _connectivity(directions: list[_Edges], most: int) -> int:
    """Find the vertex connectivity, up to `most`, by Even's test (SIAM J. Comput. 4, 1975).

    Each agent needs only a short search, for paths to those before it. networkx searches the whole graph
    for each, which takes minutes at a thousand agents.
    """
    forward = directions[0]
    order = random.Random(0).sample(list(forward), len(forward))  # any is right, but this keeps paths short
    most = min(most, *(len(ends) for edges in directions for ends in edges.values()))
    before, later = set(order[:most]), order[most:]
    for start, end in permutations(order[:most], 2):
        if end not in forward[start]:
            most = _disjoint_paths(forward, start, set(directions[-1][end]), most)
    for name in later:
        for edges in directions:
            most = _disjoint_paths(edges, name, before, most)
        before.add(name)
    return most


def _disjoint_paths(edges: _Edges, start: str, ends: Collection[str], most: int) -> int:
    """Count the paths from `start` to `ends` that share no other agent, up to `most`."""
    previous = {name: start for name in edges[start] if name in ends}  # of each agent that is on a path
    for count in range(len(previous), most):
        if not _add_path(edges, start, ends, previous):
            return count
    return most


def _add_path(edges: _Edges, start: str, ends: Collection[str], previous: dict[str, str]) -> bool:
    """Find an augmenting path. Where it meets a path, it takes over the rest, and reroutes the beginning."""
    steps, queue = {start: (start, start)}, deque([start])
    while queue:
        here = queue.popleft()
        for there in (*edges[here], here):  # a step to itself takes an agent off its path
            if there in ends and there not in previous:
                previous[there] = here
                while here != start:
                    here, there = steps[here]
                    if here == there:
                        del previous[there]
                    else:
                        previous[there] = here
                return True
            if (onward := previous.get(there, there)) not in steps:
                steps[onward] = here, there
                queue.append(onward)
    return False
