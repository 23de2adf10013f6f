"""Theorem 2 on the real core, and `prftps check` against it.

Each agent's randomness is a tape. To show that a view hides the inputs, we change the inputs within
a group, move the difference along hidden edges by editing the tapes, and get the same view, byte for byte.
"""

import itertools
import json
import random
from functools import partial

import networkx as nx
import numpy as np
import pytest
from click.testing import CliRunner

from memory_network import Network
from prftps.cli import main
from prftps.core import encoding, field, frames, tree_set_up
from prftps.core.averaging import Request
from prftps.core.encoding import NARROW, WIDE
from prftps.core.exchange import Neighbours
from prftps.core.fixed_point import Scale
from prftps.core.node import Node
from prftps_coordinator import exposure
from prftps_coordinator.job import load_job
from prftps_lab import baselines
from prftps_lab.examples import write_example
from prftps_lab.memory_journal import MemoryJournal
from prftps_lab.problem import Benchmark
from support import SCHEDULES, averaging_network, entered, names, random_digraph, ring, shared

SIZE = 2
COUNT = SIZE + 2  # with the canary and the flag
FORMS = {
    "narrow": {},
    "wide": {"exact": True},
    "short words": {"scale": Scale(1e5, 0.125)},
    "long words": {"scale": Scale(1e15, 0.125)},
}


def form_of(kind, agents, schedule):
    scale = FORMS[kind].get("scale")
    return scale.form(agents, schedule == "push-sum") if scale else WIDE if kind == "wide" else NARROW


class Story:
    """A random graph and adversary, and runs of one average on it."""

    def __init__(self, seed, schedule, kind, monkeypatch):
        rng = random.Random(seed)
        self.count = rng.randint(4, 9)
        self.edges = random_digraph(self.count, seed)
        self.graph = nx.DiGraph(self.edges)
        self.colluders = rng.sample(names(self.count), rng.randint(1, self.count // 3))
        self.tapped = rng.sample(self.edges, rng.randint(0, len(self.edges) // 2))
        self.seen = {edge for edge in self.edges if edge in self.tapped or set(edge) & set(self.colluders)}
        self.groups = exposure.groups(self.graph, self.colluders, self.tapped)
        self.inputs = {
            name: np.array([rng.randrange(-800, 800) / 8 for _ in range(SIZE)]) for name in names(self.count)
        }
        self.form = form_of(kind, self.count, schedule)
        self._settings, self._monkeypatch = (schedule, seed, kind), monkeypatch

    def run(self, inputs, shifts=None):
        """`shifts` adds to the mask of some edges. Returns the adversary's view and everybody's frames."""
        schedule, seed, kind = self._settings
        form, head = self.form, [0.0] * self.form.guards
        nothing = form.encode(np.zeros(SIZE + form.guards))
        tapes, frames_sent, self.seeds = {name: [] for name in inputs}, [], {}
        shifts = shifts or {}

        def shifted(data, edge):
            if edge not in shifts:
                return data
            # The form's own masking adds the change to the share, in whatever it counts modulo.
            share = form.draw(lambda size: data, nothing.shape[-1])
            change = form.encode(entered(np.append(head, shifts[edge]), FORMS[kind].get("scale")))
            return form.to_bytes(share + change if kind == "wide" else form.mask(change, [], [share]))

        def tape(name):
            draw, targets = random.Random(f"{seed} {name}").randbytes, iter(self.graph[name])

            def entropy(size):
                data = draw(size)
                if size == 44:  # an edge's token and seed, on the tree schedule
                    self.seeds[data[12:]] = name, next(targets)
                elif size == len(form.to_bytes(nothing)):
                    data = shifted(data, (name, next(targets, None)))
                tapes[name].append(data)
                return data

            return entropy

        class IdealCipher:
            """The tree's hiding is computational: this stands for AES as a random function of the seed."""

            def __init__(cipher, key):
                cipher.key = key

            def stream(cipher, block, label):
                draw = random.Random(cipher.key).randbytes
                return lambda size: shifted(draw(size), self.seeds[cipher.key])

        self._monkeypatch.setattr(tree_set_up, "EdgeKey", IdealCipher)
        rows = [[inputs[name]] for name in names(self.count)]
        results = averaging_network(
            self.edges,
            rows,
            schedule,
            seed,
            **FORMS[kind],
            entropy=tape,
            watch=lambda *frame: frames_sent.append(frame),
        ).run()
        view = [frame for frame in frames_sent if frame[:2] in self.seen]
        own = [
            (inputs[name].tolist(), tapes[name], results[name][0].mean.tolist()) for name in self.colluders
        ]
        return view, own

    def other_inputs(self):
        """New inputs with the same group sums, and the mask shifts that hide the change."""
        inputs, shifts, rng = dict(self.inputs), {}, np.random.default_rng(0)
        for source, target in self.edges:
            if (source, target) not in self.seen:
                shifts[source, target] = change = rng.integers(1, 1000, SIZE) / 4
                inputs[source], inputs[target] = inputs[source] + change, inputs[target] - change
        return inputs, shifts


def check_view_is_reproduced(story):
    inputs, shifts = story.other_inputs()
    for group in story.groups:
        assert np.array_equal(sum(inputs[name] for name in group), sum(story.inputs[name] for name in group))
        assert all(np.array_equal(inputs[name], story.inputs[name]) == (len(group) == 1) for name in group)
    assert story.run(inputs, shifts) == story.run(story.inputs), "the views differ"


@pytest.mark.parametrize("kind", FORMS)
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("seed", range(15))
def test_theorem_2_other_inputs_with_the_same_group_sums_give_the_same_view(
    seed, schedule, kind, monkeypatch
):
    check_view_is_reproduced(Story(seed, schedule, kind, monkeypatch))


@pytest.mark.parametrize("kind", ["narrow", "short words"])
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_without_masking_that_test_fails(schedule, kind, monkeypatch):
    form = type(form_of(kind, 3, schedule))
    monkeypatch.setattr(form, "mask", lambda self, own, given, taken, mask=form.mask: mask(self, own, [], []))
    with pytest.raises(AssertionError, match="the views differ"):
        check_view_is_reproduced(Story(1, schedule, kind, monkeypatch))


def test_equal_blocks_of_one_long_vector_get_different_masks(monkeypatch):
    masks, mask = [], encoding.Narrow.mask

    def recording(form, own, given, taken):
        given = list(given)
        masks.extend(share[:, :4].tobytes() for share in given)
        return mask(form, own, given, taken)

    monkeypatch.setattr(encoding.Narrow, "mask", recording)
    averaging_network(ring(3), np.zeros((3, 1, 70_000)), "tree").run()
    assert len(set(masks)) == len(masks) == 9


@pytest.mark.parametrize("kind", FORMS)
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_an_unusable_input_hides_the_others_sum(schedule, kind, monkeypatch):
    form, opened = type(form_of(kind, 3, schedule)), set()
    decode = form.decode

    def recording(*arguments):
        opened.add(decode(*arguments)[form.guards + 1])
        return decode(*arguments)

    monkeypatch.setattr(form, "decode", recording)
    averaging_network(ring(3), [[[np.nan, 0]], [[1, 3]], [[1, 6]]], schedule, **FORMS[kind]).run()
    assert len(opened) == 1 and abs(opened.pop()) > 1e6


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_requests_on_different_topics_open_no_sum(schedule):
    def program(topic):
        return (yield Request(partial(np.ones, 2), topic))

    programs = dict(
        zip(names(3), (partial(program, topic) for topic in (b"age", b"age", b"pay")), strict=True)
    )
    outcomes = Network(ring(3), programs, schedule).run().values()
    assert [(outcome.problem, outcome.mean.size) for outcome in outcomes] == [("mismatch", 0)] * 3


def test_a_balance_is_drawn_apart_from_the_seeds():
    def balances(change):
        def entropy(name):
            draw = random.Random(name).randbytes
            return lambda size: draw(size)[::-1] if size == change else draw(size)

        sent = []
        averaging_network(
            ring(4),
            np.ones((4, 1, 1)),
            "tree",
            entropy=entropy,
            watch=lambda *frame: sent.append(frames.decode(frame[2])),
        ).run()
        return {frame.body for frame in sent if frame.kind is frames.Kind.DATA and frame.round == 1}

    token_and_seed, number = 44, 16  # their sizes
    assert balances(None) == balances(token_and_seed) != balances(number)


def test_masks_come_from_the_operating_system(monkeypatch):
    def first_frame():
        random.seed(0), np.random.seed(0)
        node = Node(bytes(8), Neighbours(("a",), ("b",)), "push-sum", MemoryJournal(), b"")
        node.start()
        return node.outbox[0]

    assert first_frame() != first_frame()
    monkeypatch.setattr(random, "_urandom", lambda size: bytes(size - 1) + b"\1")  # what `secrets` reads
    assert first_frame() == first_frame()


def recover(view, victim):
    """An agent's input, from the push-sum frames on its own edges and nothing else."""
    sent, received = {}, {}
    for source, target, data in view:
        frame = frames.decode(data)
        if frame.kind is frames.Kind.DATA and frame.label and victim in (source, target):
            edges = sent.setdefault(target, []) if source == victim else received.setdefault(source, [])
            edges.append(field.parse(frame.body, COUNT).astype(object))
    share, weight = next(iter(sent.values())), 2 + len(sent)
    heard = [sum(frames_in[k] for frames_in in received.values()) for k in (0, 1)]
    # share(k) = alpha(k)/weight, and alpha(2) = share(1) + beta(1)/2 + what came in.
    beta = 2 * (weight * share[2] - share[1] - heard[1])
    own = weight * share[1] + beta + sum(frames_out[0] for frames_out in sent.values()) - heard[0]
    return NARROW.decode((own % np.array(field.PRIMES, object)[:, None]).astype(np.uint64), 1)[2:]


def test_where_check_says_exposed_the_input_is_recovered(monkeypatch):
    recovered = 0
    for seed in range(60):
        story = Story(seed, "push-sum", "narrow", monkeypatch)
        view, _ = story.run(story.inputs)
        for name in exposure.exposed(story.groups):
            assert recover(view, name).tolist() == story.inputs[name].tolist()
            recovered += 1
    assert recovered >= 10


async def test_one_neighbour_recovers_a_gradient_from_push_pull_but_not_from_prftps(tmp_path):
    problem = Benchmark.of(load_job(write_example("paper", tmp_path)))
    assert exposure.exposed(exposure.groups(problem.job.graph, ["a2"])) == []
    sent, own = [], problem.functions["a1"]

    class Tapped:
        targets = tuple(problem.job.graph["a1"])

        async def exchange(self, values):
            sent.append(values)
            return {}

    await anext(baselines.push_pull(Tapped(), own.gradient, problem.starts["a1"], 0.05, None))
    # On the edge from a1 to a2, the first message is x - step y, where x = 0 and y is a1's gradient there.
    pulled, pushed, glm, columns = sent[0]["x"], sent[0]["y"], own.glm, own.columns
    np.testing.assert_allclose(-pulled / 0.05, -2 * columns.matrix.T @ glm.response.y, rtol=1e-12)
    np.testing.assert_allclose(3 * pushed, -2 * columns.matrix.T @ glm.response.y, rtol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_the_smallest_coalitions_match_a_search_and_the_suggested_edges_help(seed):
    graph = nx.DiGraph(random_digraph(7, seed))
    coalitions = [chosen for size in range(7) for chosen in itertools.combinations(graph, size)]
    splitting = exposure.splitting_coalition(graph)
    assert len(exposure.groups(graph, splitting)) > 1
    assert len(splitting) == next(
        len(chosen) for chosen in coalitions if len(exposure.groups(graph, chosen)) > 1
    )
    for name, coalition in exposure.exposing_coalitions(graph).items():
        assert coalition == sorted(
            next(chosen for chosen in coalitions if [name] in exposure.groups(graph, chosen))
        )
    graph.add_edges_from(exposure.helpful_edges(graph, splitting))
    assert len(exposure.splitting_coalition(graph) or graph) > len(splitting)


def check(tmp_path, graph, *flags):
    job = tmp_path / "job.toml"
    job.write_text(f"[graph]\n{graph}\n")
    return CliRunner().invoke(main, ["check", str(job), *flags])


@pytest.mark.parametrize(("file", "cuts", "d_max"), [("Geant2012.graphml", 8, 74), ("grenoble.edges", 1, 95)])
def test_check_on_real_networks(tmp_path, file, cuts, d_max):
    report = json.loads(check(tmp_path, f"file = '{shared('graphs/' + file)}'", "--json").stdout)
    assert (len(report["cut_vertices"]), report["d_max"]) == (cuts, d_max)


def test_check_explains_why_the_high_school_cannot_run(tmp_path):
    result = check(tmp_path, f"file = '{shared('graphs/highschool.edges')}'")
    assert result.exit_code == 2
    assert "not strongly connected" in result.stderr
    assert "cannot reach" in result.stderr


def test_check_lists_groups_and_draws(tmp_path):
    ring = partial(check, tmp_path, "edges = [['a','b'],['b','c'],['c','d'],['d','e'],['e','a']]")
    report = json.loads(
        ring("--colluders", "a", "--tapped", "b:c", "--json", "--draw", tmp_path / "g.png").stdout
    )
    assert (report["groups"], report["exposed"]) == ([["b"], ["c", "d", "e"]], ["b"])
    assert (tmp_path / "g.png").read_bytes().startswith(b"\x89PNG")
    assert "Exposed: b" in ring("--colluders", "a,c").stdout
    assert [
        ring(*flags).exit_code for flags in (["--colluders", "z"], ["--tapped", "b:a"], ["--tapped", "b"])
    ] == [2] * 3
