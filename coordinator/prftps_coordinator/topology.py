"""The [graph] table of a job, in its three forms."""

import random
from pathlib import Path
from typing import Literal
from xml.etree.ElementTree import ParseError

import networkx as nx

from prftps.core.exchange import Neighbours
from prftps.errors import InputError
from prftps.schema import Settings
from prftps.text import read_text
from prftps_coordinator.names import listed

Kind = Literal["ring", "exponential", "complete", "random"]
_MOST_EDGES_NAMED = 20  # that one message can hold


class Graph(Settings):
    edges: list[tuple[str | int, str | int]] | None = None
    kind: Kind | None = None
    file: str | None = None
    seed: int = 0
    undirected: bool = False

    def __post_init__(self) -> None:
        if [self.edges, self.kind, self.file].count(None) != 2:
            raise ValueError("give exactly one of edges, kind and file")

    def build(self, agents: list[str], folder: Path) -> nx.DiGraph:
        if self.kind:
            found = generate(self.kind, agents, self.seed)
        else:
            found = _read(folder / self.file) if self.file else nx.DiGraph(self.edges)
        graph = nx.DiGraph()
        graph.add_nodes_from([*agents, *map(str, found)])
        arcs = (found.to_undirected() if self.undirected else found).to_directed().edges()
        graph.add_edges_from((str(source), str(target)) for source, target in arcs if source != target)
        return graph


def generate(kind: Kind, agents: list[str], seed: int = 0) -> nx.DiGraph:
    count = len(agents)
    powers = [1 << bit for bit in range(max(count - 1, 0).bit_length())]
    hops = {"exponential": powers, "complete": list(range(1, count))}.get(kind, [1])
    graph = nx.DiGraph((name, agents[(at + hop) % count]) for at, name in enumerate(agents) for hop in hops)
    if kind == "random":
        # Two rings, one of them shuffled. Only random() gives the same numbers in every Python.
        draw = random.Random(seed).random
        nx.add_cycle(graph, sorted(agents, key=lambda _: draw()))
    return graph


def _read(path: Path) -> nx.Graph:
    text, suffix = read_text(path), path.suffix.lower()
    try:
        if suffix == ".graphml":
            return nx.parse_graphml(text)
        if suffix == ".gml":
            graph = nx.parse_gml(text, label=None)
            labels = nx.get_node_attributes(graph, "label")
            return nx.relabel_nodes(graph, labels) if len(set(labels.values())) == len(graph) else graph
    except (nx.NetworkXError, ParseError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not valid {suffix[1:].upper()}: {error}") from None
    graph = nx.DiGraph()
    for number, line in enumerate(text.splitlines(), 1):
        content = line.partition("#")[0].partition("%")[0].strip()
        separator = next((mark for mark in ",;\t" if mark in content), None)
        ends = [cell.strip(' "') for cell in content.split(separator)][:2]
        is_header = not graph and [end.lower() for end in ends] in (["source", "target"], ["from", "to"])
        if is_header or not any(ends):
            continue
        if len(ends) < 2 or not all(ends):
            raise InputError(f"{path}, line {number}: write a sender and a receiver on each line")
        graph.add_edge(*ends)
    return graph


def neighbours_in(graph: nx.DiGraph, name: str) -> Neighbours:
    return Neighbours(tuple(sorted(graph.pred[name])), tuple(sorted(graph[name])))


def check_connected(graph: nx.DiGraph) -> None:
    if nx.is_strongly_connected(graph):
        return
    (stuck, unreached), grown, edges = _dead_end(graph), graph.copy(), list[str]()
    while not nx.is_strongly_connected(grown) and len(edges) < _MOST_EDGES_NAMED:
        (source, *_), (target, *_) = _dead_end(grown)
        grown.add_edge(source, target)
        edges.append(f"{source} -> {target}")
    more = "" if nx.is_strongly_connected(grown) else ", and then check again"
    raise InputError(
        f"the graph is not strongly connected: {listed(stuck)} cannot reach {listed(unreached)}. It has "
        f"{nx.number_strongly_connected_components(graph)} strongly connected parts. "
        f"Add edges, such as {', '.join(edges)}{more}"
    )


def _dead_end(graph: nx.DiGraph) -> tuple[list[str], list[str]]:
    """Find agents whose frames reach nobody else, and agents whom nobody else's frames reach."""
    parts = nx.condensation(graph)
    sink = next(part for part in parts if parts.out_degree(part) == 0)
    sources = [part for part in parts if parts.in_degree(part) == 0 and part != sink]
    source = min(sources, key=lambda part: nx.has_path(parts, part, sink))  # another chain's saves an edge
    stuck, unreached = (
        [name for name in graph if name in parts.nodes[part]["members"]] for part in (sink, source)
    )
    return stuck, unreached
