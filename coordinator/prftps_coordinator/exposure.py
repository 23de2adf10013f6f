"""Who can learn what. Remove the colluders and the tapped edges, and ignore direction: the adversary
learns the sum over each connected group that is left, and nothing finer.
"""

from collections.abc import Callable, Collection, Sequence

import networkx as nx

from prftps.errors import InputError
from prftps_coordinator.names import listed

Edge = tuple[str, str]
_MAX_SUGGESTIONS = 10
_MAX_SEARCH = 100_000  # agents times edges


def groups(
    graph: nx.DiGraph, colluders: Collection[str] = (), tapped: Collection[Edge] = ()
) -> list[list[str]]:
    for name in colluders:
        if name not in graph:
            raise InputError(f"--colluders names {name!r}, which is not an agent of this job")
    for edge in tapped:
        if not graph.has_edge(*edge):
            raise InputError(f"--tapped names {':'.join(edge)}, which is not an edge: write SENDER:RECEIVER")
    hidden = nx.restricted_view(graph, colluders, tapped)
    return sorted(sorted(group) for group in nx.weakly_connected_components(hidden))


def exposed(found: Sequence[Sequence[str]]) -> list[str]:
    return [group[0] for group in found if len(group) == 1]


def exposing_coalitions(graph: nx.DiGraph) -> dict[str, list[str]]:
    """Find for each agent the smallest coalition that learns its input: its neighbours."""
    return {name: sorted(set(nx.all_neighbors(graph, name))) for name in graph}


def cut_vertices(graph: nx.DiGraph) -> list[str]:
    return sorted(nx.articulation_points(graph.to_undirected()))


def is_searchable(graph: nx.DiGraph) -> bool:
    """Tell whether the graph is small enough to search in full, which could take many minutes."""
    return bool(len(graph) * graph.number_of_edges() <= _MAX_SEARCH)


def splitting_coalition(graph: nx.DiGraph) -> list[str] | None:
    """Find the fewest agents who learn more than the honest agents' total. None if no coalition does."""
    links = graph.to_undirected()
    if links.number_of_edges() == len(links) * (len(links) - 1) // 2:
        return None
    if cuts := cut_vertices(graph):
        return cuts[:1]
    loneliest = min(exposing_coalitions(graph).values(), key=len)
    return sorted(nx.minimum_node_cut(links)) if len(loneliest) > 2 and is_searchable(graph) else loneliest


def helpful_edges(graph: nx.DiGraph, coalition: list[str] | None) -> list[Edge]:
    """Suggest edges that join groups which this coalition, or the next one of its size, could split."""
    grown, size = graph.copy(), len(coalition or ())
    suggested: list[Edge] = []
    while coalition and len(coalition) == size and len(suggested) < _MAX_SUGGESTIONS:
        sides = [min(group, key=grown.degree) for group in sorted(groups(grown, coalition), key=len)]
        suggested.append((sides[0], sides[1]))
        grown.add_edge(*suggested[-1])
        if size > 1 and len(graph) * graph.number_of_edges() > _MAX_SEARCH / _MAX_SUGGESTIONS:
            break  # each further edge would cost a whole search
        coalition = splitting_coalition(grown)
    return suggested


def check_shared_noise(graph: nx.DiGraph, shares_noise: Callable[[str], bool]) -> None:
    """Refuse a graph on which one member sees the sum of some sites, with only their shares of the noise."""
    for member in cut_vertices(graph):
        for group in groups(graph, [member]):
            if all(map(shares_noise, group)):
                edges = helpful_edges(graph, [member])
                more = ", and then check again" if len(edges) == _MAX_SUGGESTIONS else ""
                raise InputError(
                    f"{member} alone links {listed(group)} to the rest, so it would see their sums with too "
                    f"little of the shared noise: add the edges {', '.join(map(' -> '.join, edges))}{more}. "
                    'Or set noise = "own" in [disclosure], which makes the answers noisier'
                )


def warnings(graph: nx.DiGraph) -> list[str]:
    return [
        f"{coalition[0]} alone can learn {name}'s input: give {name} a second neighbour (see `prftps check`)"
        for name, coalition in exposing_coalitions(graph).items()
        if len(coalition) == 1
    ]
