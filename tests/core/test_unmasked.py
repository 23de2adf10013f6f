"""`exchange`, on the bare core under lost frames and crashes, and over sockets."""

import asyncio
import random

import numpy as np
import pytest

from memory_network import Network
from prftps import InputError, PeerError
from prftps.api import messages
from prftps.core.averaging import Request
from prftps.core.frames import Kind, decode
from prftps.packing import MalformedError
from support import SCHEDULES, kinds, names, random_digraph, ring


class Hopping(Network):
    """Its programs may yield bytes, to exchange them."""

    def _serve(self, name):
        node = self.nodes[name]
        while name in self._running and node.ready and node.wants_request:
            try:
                call = self._running[name].send(node.__dict__.get("answer", lambda: None)())
            except StopIteration as stop:
                self.results[name] = stop.value
                del self._running[name]
                node.close()
                break
            if isinstance(call, bytes):
                node.exchange(dict.fromkeys(node.neighbours.targets, call))
                node.answer = lambda: node.exchanged
            else:
                node.submit(call, call.compute())
                node.answer = lambda: node.outcome.mean.tolist()
        if node.barrier.passed:
            node.retire()
            self._retired.add(name)


def hopping(edges, calls, schedule="push-sum", seed=0, **options):
    """calls[i] has an e for each of agent i's exchanges, and an a for each average."""

    def program(name, own):
        found = []
        for at, call in enumerate(own):
            found.append((yield f"{name} {at}".encode() if call == "e" else Request(lambda: np.ones(1))))
        return found

    programs = {
        name: lambda name=name, own=own: program(name, own)
        for name, own in zip(names(len(calls)), calls, strict=True)
    }
    return Hopping(edges, programs, schedule, seed, **options)


def expected(edges, name, calls):
    return [
        {source: f"{source} {at}".encode() for source, target in edges if target == name}
        if call == "e"
        else [1]
        for at, call in enumerate(calls)
    ]


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_lost_frames_change_nothing(schedule):
    restarts = 0
    for seed in range(40):
        rng = random.Random(seed)
        count, calls = rng.randint(3, 6), rng.choices("ea", [8, 1], k=25)
        edges = ring(count) if seed % 2 else random_digraph(count, seed)
        network = hopping(edges, [calls] * count, schedule, seed)
        for _ in range(600):
            if rng.random() < 0.01:
                network.reset(rng.choice(edges))
            if not network.deliver():
                network.heartbeat(rng.choice(names(count)))
        assert network.run() == {name: expected(edges, name, calls) for name in names(count)}
        restarts += network.nodes["agent-0"].restarts
    assert restarts > 20


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_sender_that_is_as_far_ahead_as_can_be_still_has_what_was_lost(schedule):
    edges, calls = ring(5), "e" * 12
    network = hopping(edges, [calls] * 5, schedule)
    while network.deliver():
        if network.nodes["agent-1"].unmasked.sent:
            network.reset(edges[0])
    assert network.nodes["agent-0"].unmasked.sent == network.nodes["agent-1"].unmasked.sent + 4
    assert network.run() == {name: expected(edges, name, calls) for name in names(5)}


def test_an_exchange_costs_one_frame_on_each_edge():
    edges, counts = ring(5, (1, 2)), []
    for calls in "", "eee":
        sent = []
        hopping(edges, [calls] * 5, watch=lambda source, target, data, sent=sent: sent.append(data)).run()
        counts.append(sum(decode(frame).kind is not Kind.HEARTBEAT for frame in sent))
    assert counts[1] - counts[0] == 3 * len(edges)


@pytest.mark.parametrize("odd", ["ea", "e", "eee", "aee", "eae"])
def test_other_calls_are_named(odd):
    with pytest.raises(PeerError, match="the same calls"):
        hopping(ring(3), ["ee", "ee", odd]).run()


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_a_crash_is_named_and_all_then_resume_together(schedule):
    edges, calls = ring(3), "eeaeeaeeee"
    network = hopping(edges, [calls] * 3, schedule)
    while network.nodes["agent-0"].unmasked.sent < 4:
        network.deliver()
    network.crash("agent-0")
    with pytest.raises(PeerError, match="agent-0 restarted"):
        network.run()
    for name in names(3):
        network.crash(name)
    for edge in edges:
        network.reset(edge)
    assert network.run() == {name: expected(edges, name, calls) for name in names(3)}


async def test_arrays_travel_with_their_bits_and_the_record_says_unmasked(cluster, tmp_path):
    async def work(index, peer):
        lone = await peer.exchange([index / 3, np.nan][: 1 + index % 2])
        named = await peer.exchange({"w": np.full((2, 1), index), "b": 0.5})
        return peer.sources, peer.targets, lone, named

    sources, targets, lone, named = (await cluster(work))[2]
    assert (sources, targets) == (("agent-1",), ("agent-0",))
    np.testing.assert_array_equal(lone["agent-1"], [1 / 3, np.nan], strict=True)
    assert named["agent-1"]["w"].tolist() == [[1], [1]] and named["agent-1"]["b"] == 0.5
    assert "unmasked" in next((tmp_path / "agent-2").glob("record*")).read_text()


async def test_it_waits_for_the_in_neighbours_alone(cluster):
    done = asyncio.Event()

    async def work(index, peer):
        if index == 0:
            await asyncio.wait_for(done.wait(), 20)
        heard = await peer.exchange(index)
        if index == 2:
            done.set()
        return list(heard.values())

    assert await cluster(work) == [[2], [0], [1]]


async def test_too_many_values_are_refused_by_name(cluster):
    ends = await cluster(lambda index, peer: peer.exchange(np.zeros(124_000 + 2000 * (index == 0))))
    assert kinds(ends[:2]) == [InputError, PeerError] and "several calls" in str(ends[0])


@pytest.mark.parametrize(
    "layout", [(None, ((3,),)), (None, ((1,), (1,))), (("a",), ()), (None, ((2**62, 2**62), (1,)))]
)
def test_values_that_do_not_fit_their_shapes_are_malformed(layout):
    with pytest.raises(MalformedError):
        messages.from_bytes(messages._encode((layout, bytes(16))))


@pytest.mark.parametrize("types", [("O",), ("f4",), ("f8", "f8"), ("",)])
def test_types_that_do_not_fit_the_values_are_malformed(types):
    with pytest.raises(MalformedError):
        messages.from_bytes(messages._encode(((None, ((2,),)), bytes(16), types)))
