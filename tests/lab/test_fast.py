"""`simulate(fast=True)` against the full simulation: the same bits, errors and rounds."""

import asyncio
import random
from fractions import Fraction
from functools import partial

import networkx as nx
import numpy as np
import pytest

from prftps import AverageError, InputError, PeerError
from prftps.core.averaging import Request
from prftps_coordinator.job import job_of
from prftps_coordinator.topology import generate
from prftps_lab import simulate
from prftps_lab.examples import write_example
from prftps_lab.simulation import play
from support import ROOT, SCHEDULES, long_run, names, random_digraph, require_opendp, ring


def custom(edges, schedule="push-sum", **tables):
    return {
        "graph": {"edges": edges},
        "task": {"kind": "custom"},
        "protocol": {"schedule": schedule},
    } | tables


def bits(value):
    if isinstance(value, dict):
        return {key: bits(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(bits, value))
    return (value.shape, value.dtype, value.tobytes()) if isinstance(value, np.ndarray) else repr(value)


def assert_the_same(run):
    full, fast = run(fast=False), run(fast=True)
    assert bits(fast) == bits(full) and list(fast) == list(full) and fast.rounds == full.rounds
    assert fast.frames == 0 < full.frames
    return fast


async def drawn_calls(seed, name, peer):
    common, own, seen = random.Random(seed), peer.random, []
    for _ in range(12):
        size = common.choice([0, 1, 3, 70])
        values = own.normal(size=size) * 10.0 ** common.choice([-300, -15, 0, 0, 0, 15, 17, 307])
        options = common.choice(
            [{}, {"exact": True}, {"bound": 9, "resolution": 1e-3}, {"bound": 1e16, "resolution": 0.7}]
        )
        if common.random() < 0.4:
            options = options | {"weight": own.integers(0, 3)}
        if common.random() < 0.2 and name == "agent-1":
            values = np.append(values[:-1], np.nan)
        try:
            if common.random() < 0.25:
                seen.append(await peer.exchange(to={own.choice(peer.targets): values}))
            else:
                seen.append(await peer.average(common.choice([values, {"v": values, "n": 1}]), **options))
        except AverageError as error:
            seen.append(str(error))
        seen.append(peer.rounds)
    centre = own.normal(size=2)
    fit = await peer.minimize(
        lambda x: (np.cosh(x - centre).sum(), np.sinh(x - centre)), centre * (seed % 3 == 0)
    )
    return seen, fit.x, fit.value, fit.message, peer.agents, peer.lost


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("seed", [*range(9), *map(long_run, range(9, 150))])
def test_drawn_programs_give_the_same_bits_errors_and_rounds(seed, schedule):
    solver = {"method": "gd", "step": 0.3, "max_iterations": 4} if seed % 3 == 0 else {}
    job = custom(
        random_digraph(3 + seed % 6, seed), schedule, solver=solver, testbed={"loss": 0.3 * (seed % 2)}
    )
    assert_the_same(partial(simulate, job, program=partial(drawn_calls, seed), seed=seed))


def twins():
    """Two pairs whose members only a pair's own agents can tell apart, so that no agent sees every mode."""
    return [
        *(("h", leaf) for leaf in "abcd"),
        *((leaf, "h") for leaf in "abcd"),
        *((leaf, "g") for leaf in "cd"),
        ("g", "h"),
    ]


@pytest.mark.parametrize(
    "edges",
    [
        twins(),
        *(list(generate(kind, names(8)).edges) for kind in ("exponential", "complete", "random")),
        *(
            list(graph.to_directed().edges)
            for graph in (nx.star_graph(5), nx.petersen_graph(), nx.barbell_graph(3, 1))
        ),
    ],
)
@pytest.mark.parametrize("schedule", SCHEDULES)
def test_rounds_are_the_same_where_symmetry_lowers_d_max(edges, schedule):
    assert_the_same(partial(simulate, custom(edges, schedule), program=lambda name, peer: peer.average(1)))


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_long_vectors_take_the_same_rounds(schedule):
    async def program(name, peer):
        values = peer.random.normal(size=140_000)
        short = await peer.average(values[:1500], exact=True)
        return short, await peer.average(values[:40_000]), await peer.average(values, bound=8, resolution=0.1)

    assert_the_same(partial(simulate, custom(ring(3), schedule), program=program))


def test_parts_fail_alone_and_fractions_add_exactly():
    def requests(index):
        own = np.array([1 / 3, np.inf if index else 1, 2, 1.7e308, -5e-324 * index])
        first = yield Request(own.copy, parts=(1, 2, 2), exact=True)
        second = yield Request(own.copy, parts=(1, 2, 1, 1), divisor=1)
        third = yield Request(lambda: np.array([Fraction(index, 7), 0.1], object), exact=True)
        return [np.nan_to_num(outcome.mean, nan=-1) for outcome in (first, second, third)]

    def run(fast):
        parts = {name: lambda driver, at=at: driver.run(requests(at)) for at, name in enumerate(names(3))}
        return play(job_of(custom(ring(3))), parts, fast=fast)

    assert assert_the_same(run)["agent-0"][1].tolist() == [1, -1, -1, -1, 0]


@pytest.mark.parametrize("example", [long_run("paper"), "clinics", "study"])
def test_each_kind_of_job_has_the_same_result(tmp_path, example):
    assert_the_same(partial(simulate, write_example(example, tmp_path)))


def test_an_objective_in_a_job_that_may_lose_members_has_the_same_result(tmp_path):
    (tmp_path / "f.py").write_text(
        "def f(x, rows):\n    return ((x - rows) ** 2).sum(), 2 * (x - rows).sum(0)"
    )
    job = ROOT / "examples" / "dropout" / "job.toml"
    assert assert_the_same(partial(simulate, job, objective=f"{tmp_path}/f.py:f"))["a"]["lost_members"] == []


@pytest.mark.soak
def test_a_private_study_runs(tmp_path):
    require_opendp()
    results = list(simulate(write_example("private", tmp_path), fast=True).values())
    assert results[0]["analyses"] == results[1]["analyses"] and len(results[0]["analyses"]) == 3


async def one_call_more(name, peer):
    for _ in range(1 + (name == "agent-1")):
        await peer.average(1)


async def one_exchange_more(name, peer):
    for _ in range(1 + (name == "agent-1")):
        await peer.exchange(1)


async def another_call(name, peer):
    await (peer.exchange(1) if name == "agent-1" else peer.average(1))


async def leaving(name, peer):
    try:
        await peer.average("text" if name == "agent-1" else 1)
    except InputError:
        await asyncio.sleep(10)


async def sleeping(name, peer):
    await peer.average(1)
    await asyncio.sleep(1000 * (name == "agent-2"))
    await peer.average(1)


async def failing(name, peer):
    if name == "agent-1":
        pytest.fail("as a test in a program would")
    await peer.average(1)


@pytest.mark.parametrize(
    ("program", "kind", "words"),
    [
        (one_call_more, PeerError, "has finished, but this agent asks for another average"),
        (one_exchange_more, PeerError, "asks for an exchange where"),
        (another_call, PeerError, "asks for an exchange where"),
        (leaving, PeerError, "agent-1 left the run"),
        (failing, pytest.fail.Exception, "as a test"),
        (sleeping, InputError, "has run for over 60 s"),
    ],
)
@pytest.mark.parametrize("fast", [False, True])
def test_programs_that_disagree_end_with_the_same_error(program, kind, words, fast):
    with pytest.raises(kind, match=words):
        simulate(custom(ring(3), protocol={"compute_limit": 60}), program=program, fast=fast)


@pytest.mark.parametrize(
    ("testbed", "options", "named"),
    [
        ({"delay": 0.1, "resets": 1}, {}, "`delay`, `resets`"),
        ({"jitter": 0.1, "bandwidth": 1e6}, {}, "`jitter`, `bandwidth`"),
        ({"kills": [{"agent": "agent-0"}]}, {}, "`kills`"),
        ({"cuts": [{"from": "agent-0", "to": "agent-1"}]}, {}, "`cuts`"),
        ({}, {"transcript": "frames.jsonl"}, "a transcript"),
        ({}, {}, "peer.bytes"),
    ],
)
def test_what_needs_frames_is_refused_by_name(testbed, options, named):
    async def program(name, peer):
        return peer.bytes

    with pytest.raises(InputError, match=f"fast=True makes no frames.*{named}"):
        simulate(custom(ring(3), testbed=testbed), program=program, fast=True, **options)
