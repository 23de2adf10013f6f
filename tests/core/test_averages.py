"""Algorithm 1 and the tree schedule, against exact fractions."""

import random
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prftps.core import field, frames
from prftps.core.averaging import Problem
from prftps.core.encoding import GRID, LIMIT
from prftps.core.exchange import SET_UP, Neighbours
from prftps.core.fixed_point import Scale
from prftps.core.node import Node
from prftps.errors import AverageError, InputError, PeerError
from prftps_lab.memory_journal import MemoryJournal
from support import SCHEDULES, averaging_network, exact_mean, long_run, names, random_digraph, ring, same_bits


def means(network, step=0):
    return [outcomes[step].checked() for outcomes in network.run().values()]


def assert_exact(found, rows):
    expected = exact_mean(rows)
    assert same_bits(found)
    assert np.all(np.abs(found[0] - expected) <= 2 * np.spacing(np.abs(expected)) + GRID)


@pytest.mark.parametrize("count", [*range(2, 21), *map(long_run, range(21, 40)), 40])
def test_both_schedules_give_every_agent_the_same_bits_of_the_exact_mean(count):
    rng = np.random.default_rng(count)
    rows = rng.normal(size=(count, 40)) * 10.0 ** np.linspace(-20, 15.5, 40)
    edges = random_digraph(count, count)
    networks = [averaging_network(edges, rows[:, None], schedule, count) for schedule in SCHEDULES]
    assert_exact([mean for network in networks for mean in means(network)], rows)
    assert {node.agents for network in networks for node in network.nodes.values()} == {count}


@pytest.mark.parametrize("seed", range(60))
def test_all_agents_leave_discovery_in_round_four_times_d_max_plus_one(seed):
    count = 2 + seed % 12
    sent = {}

    def watch(source, target, data):
        frame = frames.decode(data)
        if frame.kind is frames.Kind.DATA and frame.label == SET_UP:
            sent[source, target] = frame.round + 1

    results = averaging_network(
        random_digraph(count, seed), np.ones((count, 1, 1)), seed=seed, watch=watch
    ).run()
    (step_rounds,) = {outcomes[0].rounds for outcomes in results.values()}
    assert set(sent.values()) == {4 * step_rounds}
    assert step_rounds <= 2 * count


@pytest.mark.parametrize("hops", [(1,), (1, 2), (1, 7), tuple(range(1, 8))])
def test_regular_graphs_are_not_degenerate(hops):
    rows = np.random.default_rng(0).normal(size=(8, 3))
    assert_exact(means(averaging_network(ring(8, hops), rows[:, None])), rows)


@pytest.mark.parametrize("count", [70, long_run(200)])
def test_long_rings(count):
    rows = np.random.default_rng(0).normal(size=(count, 3))
    assert_exact(means(averaging_network(ring(count), rows[:, None])), rows)


@pytest.mark.parametrize("size", [1, 2, 62, 63])
def test_many_in_neighbours_on_either_side_of_the_short_vector_limit(size):
    rows = np.random.default_rng(0).normal(size=(20, size))
    hub = [(name, "agent-0") for name in names(19)[1:]]
    assert_exact(means(averaging_network(ring(20) + hub, rows[:, None])), rows)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("size", [0, 70_001])
def test_empty_and_long_vectors(schedule, size):
    rows = np.random.default_rng(0).integers(-1000, 1000, (4, size)) / 8
    found = means(averaging_network(ring(4), rows[:, None], schedule))
    assert same_bits([*found, rows.sum(axis=0) / 4])


finite = st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(st.tuples(finite, finite, finite), min_size=1, max_size=4), st.sampled_from(SCHEDULES))
def test_exact_means_are_correctly_rounded(columns, schedule):
    rows = np.array([(1e300, 1.0, -1e300), (1.7e308,) * 3, (5e-324, 5e-324, 0.0), *columns]).T
    found = means(averaging_network(ring(3), rows[:, None], schedule, exact=True))
    assert same_bits(found) and found[0].tolist() == exact_mean(rows).tolist()
    assert found[0][0] == 1 / 3


@given(st.lists(st.floats(-LIMIT, LIMIT, exclude_min=True, exclude_max=True), min_size=3, max_size=3))
def test_the_whole_range_is_accurate(column):
    rows = np.array([column, [np.nextafter(LIMIT, 0)] * 3, [np.nextafter(-LIMIT, 0)] * 3]).T
    assert_exact(means(averaging_network(ring(3), rows[:, None])), rows)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    ("odd", "problem"),
    [
        ([np.nan, 0], Problem.UNUSABLE),
        ([0, -np.inf], Problem.UNUSABLE),
        ([LIMIT, 0], Problem.UNUSABLE),
        ([1, 2, 3], Problem.MISMATCH),
        ([[1, 2]], Problem.MISMATCH),
        (np.zeros(100_000), Problem.MISMATCH),
    ],
)
def test_a_bad_input_fails_everywhere_and_the_next_average_works(schedule, odd, problem):
    for seed in range(7):
        inputs = [[odd if index == seed else [1, 2], [index]] for index in range(7)]
        for failed, following in (
            averaging_network(random_digraph(7, seed), inputs, schedule, seed).run().values()
        ):
            assert failed.problem is problem and failed.mean.size == 0
            with pytest.raises(AverageError):
                failed.checked()
            assert following.checked() == [3.0]


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_asking_for_more_averages_than_the_others_is_an_error(schedule):
    with pytest.raises(PeerError, match="same calls"):
        averaging_network(ring(3), [[[1], [2]], [[1]], [[1]]], schedule).run()


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_corrupted_share_is_never_returned_as_a_mean(schedule):
    network = averaging_network(ring(4), [[[index]] for index in range(4)], schedule)
    corrupted = False
    while not corrupted and network.deliver():
        for link in network.links.values():
            if link and not corrupted and (frame := frames.decode(link[0])).label > 1:
                frame.body = field.uniform(random.Random(0).randbytes, 3).tobytes()
                link[0], corrupted = frames.encode(frame), True
    assert corrupted and same_bits([*means(network), [1.5]])
    assert sum(node.dropped["malformed"] for node in network.nodes.values())


def test_the_tree_needs_two_frames_for_each_agent_but_the_root():
    kinds = []
    edges, watch = random_digraph(20, 1), lambda source, target, data: kinds.append(frames.decode(data))
    averaging_network(edges, np.ones((20, 1, 1)), "tree", watch=watch).run()
    assert sum(frame.kind is frames.Kind.DATA and frame.label != SET_UP for frame in kinds) == 2 * 19


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("seed", range(5))
def test_no_frame_names_an_agent(schedule, seed):
    seen = []
    edges, watch = random_digraph(9, seed), lambda source, target, data: seen.append(data)
    averaging_network(edges, np.ones((9, 1, 1)), schedule, watch=watch).run()
    assert seen and not any(name.encode() in data for data in seen for name in names(9))


@pytest.mark.parametrize("seed", range(5))
def test_field_arithmetic_matches_python_integers(seed):
    rng = random.Random(seed)

    def residues(prime):
        return [rng.choice([0, 1, prime - 1, rng.randrange(prime)]) for _ in range(64)]

    coefficients = [residues(prime) for prime in field.PRIMES]
    vectors = [np.array([residues(prime) for prime in field.PRIMES], field.WORD) for _ in range(64)]
    combined, divided = field.Combination(coefficients)(0, vectors), field.Divider(seed + 3)(vectors[0])
    for row, prime in enumerate(field.PRIMES):
        exact = sum(
            c * vector[row].astype(object) for c, vector in zip(coefficients[row], vectors, strict=True)
        )
        assert combined[row].tolist() == (exact % prime).tolist()
        assert divided[row].tolist() == [
            x * pow(seed + 3, -1, prime) % prime for x in vectors[0][row].tolist()
        ]


@pytest.mark.parametrize(
    "edges",
    [ring(150), ring(100, (1, 2, 4, 8, 16, 32, 64)), *(random_digraph(2 + seed, seed) for seed in range(30))],
)
def test_the_tree_is_set_up_and_closed_in_rounds_proportional_to_the_diameter(edges):
    graph, sent = nx.DiGraph(edges), []
    rows, diameter = np.random.default_rng(0).normal(size=(len(graph), 2)), nx.diameter(graph)
    network = averaging_network(
        edges, rows[:, None], "tree", watch=lambda *frame: sent.append(frames.decode(frame[2]))
    )
    assert_exact(means(network), rows)
    assert {(node.agents, node.set_up_rounds) for node in network.nodes.values()} == {
        (len(graph), 1 + 3 * diameter)
    }
    assert (
        max(frame.round for frame in sent if frame.kind is frames.Kind.DATA and frame.label == SET_UP)
        <= 2 * diameter + 3
    )
    assert max(frame.label for frame in sent if frame.kind is frames.Kind.HEARTBEAT) == 2 * (diameter + 1)


def test_agents_on_different_schedules_name_the_different_jobs():
    nodes = [
        Node(bytes(8), Neighbours(("a",), ("a",)), schedule, MemoryJournal(), b"") for schedule in SCHEDULES
    ]
    for node in nodes:
        node.start()
    for node, other in (nodes, nodes[::-1]):
        with pytest.raises(InputError, match="different jobs"):
            node.receive("a", other.outbox[0][1])


def test_blocks_overlap_on_the_tree_in_bounded_windows():
    size, held = 2_200_000, []

    def watch(*frame):
        held.append(max(sum(map(len, link)) for link in network.links.values()) if network else 0)

    network = None
    network = averaging_network(
        ring(3), [[np.full(size, own)] for own in (1.0, 2.0, 6.0)], "tree", watch=watch
    )
    (outcome,) = network.run()["agent-0"]
    assert (outcome.mean == 3).all() and outcome.rounds == 8  # one block alone, and then 67 in three windows
    assert 15e6 < max(held) < 35e6


@pytest.mark.parametrize("seed", [*range(10), *map(long_run, range(10, 25))])
def test_narrow_words_hold_the_exact_sum_of_the_rounded_values(seed):
    rng, count = np.random.default_rng(seed), 2 + seed
    scale = Scale(bound := 10.0 ** rng.uniform(-30, 30), bound / 10.0 ** rng.uniform(0, 16))
    rows = np.c_[rng.uniform(-bound, bound, (count, seed)), np.full((count, 2), [bound, -bound])]
    edges = ring(count) if seed % 5 == 0 else random_digraph(count, seed)
    found = [
        mean
        for schedule in SCHEDULES
        for mean in means(averaging_network(edges, rows[:, None], schedule, scale=scale))
    ]
    assert same_bits(found)
    assert np.abs(found[0] - exact_mean(rows)).max() <= scale.resolution / 2 + 2.0**-50 * bound
    steps = [
        Fraction(sum(int(step) for step in np.rint(column / scale.resolution)), count) for column in rows.T
    ]
    np.testing.assert_allclose(
        found[0], [float(step * Fraction(scale.resolution)) for step in steps], rtol=2.0**-51
    )


@pytest.mark.parametrize(
    ("schedule", "bound", "word"),
    [
        ("tree", 2**29 - 1, 4),
        ("tree", 2**29, 8),
        ("tree", 2**58, 8),
        ("push-sum", 1, 8),
        ("push-sum", 2**58, 8),
    ],
)
def test_the_narrowest_word_that_holds_the_sum_is_sent(schedule, bound, word):
    sent, values = [], np.resize([bound, -bound], 1001)
    network = averaging_network(
        ring(4),
        [[values]] * 4,
        schedule,
        scale=Scale(bound, 1),
        watch=lambda *frame: sent.append(len(frame[2])),
    )
    assert same_bits([*means(network), values * 1.0]) and max(sent) // 1000 == word


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("odd", [8.000001, -8.000001, np.nan])
def test_a_value_beyond_the_bound_fails_everywhere_and_is_never_clipped(schedule, odd):
    inputs = [[[0, own], [8, -8]] for own in (1, odd, 2)]
    for failed, following in averaging_network(ring(3), inputs, schedule, scale=Scale(8, 0.5)).run().values():
        assert failed.problem is Problem.UNUSABLE and following.checked().tolist() == [8, -8]
