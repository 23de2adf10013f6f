"""How many losses a graph can spare, against networkx and against trying every set of losses."""

import json
import random
from itertools import combinations

import networkx as nx
import pytest
from click.testing import CliRunner

from prftps.errors import InputError
from prftps_coordinator.cli import check
from prftps_coordinator.job import job_of
from prftps_coordinator.resilience import spare_losses
from prftps_coordinator.topology import generate
from support import long_run, names


def dense_digraph(seed, most):
    """Two dense halves with fewer edges between them, so that the degrees do not give the answer."""
    rng = random.Random(seed)
    agents, within, between = names(rng.randint(3, most)), rng.uniform(0.6, 1), rng.uniform(0.1, 1)
    graph = generate("ring", agents)
    pairs = ((a, b) for a in range(len(agents)) for b in range(len(agents)) if a != b)
    for a, b in pairs:
        if rng.random() < (within if (2 * a < len(agents)) == (2 * b < len(agents)) else between):
            graph.add_edge(agents[a], agents[b])
    return graph


def smallest_cut(graph):
    """The fewest agents whose loss splits the rest, by trying every set."""
    is_whole = nx.is_strongly_connected if graph.is_directed() else nx.is_connected
    for size in range(len(graph) - 1):
        if not all(is_whole(graph.subgraph(set(graph) - set(cut))) for cut in combinations(graph, size)):
            return size
    return len(graph) - 1


def survives_any(graph, count):
    for lost in combinations([*graph, *graph.edges], count):
        left = graph.copy()
        left.remove_edges_from(each for each in lost if isinstance(each, tuple))
        left.remove_nodes_from(lost)
        if not (len(left) > 2 and nx.is_strongly_connected(left) and nx.is_biconnected(left.to_undirected())):
            return False
    return True


def tables(count, kind, **protocol):
    agents = {name: {} for name in names(count)}
    return {"task": {"kind": "custom"}, "graph": {"kind": kind}, "agents": agents, "protocol": protocol}


@pytest.mark.parametrize(
    ("kind", "count", "spare"),
    [
        ("ring", 8, 0),
        ("complete", 3, 0),
        ("complete", 7, 4),
        ("exponential", 5, 2),
        ("exponential", 8, 2),
        ("exponential", 16, 3),
        ("exponential", 32, 4),
        ("exponential", 1000, 9),
    ],
)
def test_generated_graphs(kind, count, spare):
    assert spare_losses(generate(kind, names(count)), 16) == spare


@pytest.mark.parametrize("seeds", [range(40), long_run(range(40, 1000))])
def test_the_count_follows_from_the_smallest_cuts(seeds):
    for seed in seeds:
        graph = dense_digraph(seed, 9)
        spare = max(0, min(smallest_cut(graph) - 1, smallest_cut(graph.to_undirected()) - 2))
        assert [spare_losses(graph, most) for most in (1, 2, 9)] == [min(spare, 1), min(spare, 2), spare]


@pytest.mark.parametrize("seeds", [range(15), long_run(range(15, 200))])
def test_paths_that_must_be_rerouted_are_counted(seeds):
    for seed in seeds:
        graph = nx.relabel_nodes(nx.random_regular_graph(4 + seed % 2, 24, seed), str)
        graph.remove_edges_from(random.Random(seed).sample(sorted(graph.edges), seed % 3))
        assert spare_losses(graph.to_directed(), 9) == max(0, nx.node_connectivity(graph) - 2)


@pytest.mark.parametrize("seeds", [range(12), long_run(range(12, 200))])
def test_any_mix_of_that_many_losses_is_safe_and_one_more_is_not(seeds):
    for seed in seeds:
        graph = dense_digraph(seed, 5)
        spare = spare_losses(graph, 9)
        assert spare == 0 or survives_any(graph, spare)
        assert not survives_any(graph, spare + 1)


@pytest.mark.parametrize(
    ("count", "protocol", "remedy", "mended"),
    [
        (8, {"max_lost_links": 1, "max_lost_members": 1}, 'use kind = "exponential"', (8, "exponential")),
        (8, {"max_lost_links": 3}, 'use kind = "complete"', (8, "complete")),
        (4, {"max_lost_links": 2}, 'at least 5 agents, with kind = "complete"', (5, "complete")),
        (8, {"max_lost_members": 4}, "less than half of the 8 agents", (9, "complete")),
    ],
)
def test_a_job_that_asks_for_more_is_refused_with_a_graph_that_would_do(count, protocol, remedy, mended):
    with pytest.raises(InputError, match=remedy):
        job_of(tables(count, "ring", **protocol))
    assert job_of(tables(*mended, **protocol)).plan.protocol.max_losses == sum(protocol.values())


def test_check_prints_its_report_before_it_refuses(tmp_path):
    agents = "".join(f"[agents.{name}]\n" for name in names(8))
    (path := tmp_path / "job.toml").write_text(
        f'[protocol]\nmax_lost_links = 3\n[graph]\nkind = "exponential"\n{agents}'
    )
    text, data = (CliRunner().invoke(check, [str(path), *flags]) for flags in ([], ["--json"]))
    assert "with its sites still private: 2 (the job allows 3)" in text.stdout
    assert json.loads(data.stdout)["spare_losses"] == 2
    assert "tolerates 2 losses" in str(text.exception)


def test_whoever_runs_every_agent_agrees_to_lost_members_for_them():
    for key, flags in (("max_lost_members", ["--allow-member-loss"]), ("max_lost_links", [])):
        assert job_of(tables(5, "complete", **{key: 1})).agent_flags("agent-0", None, False) == flags
