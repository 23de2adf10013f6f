"""Whom the survivors name, and what a leave message keeps to itself."""

import numpy as np
import pytest

from prftps.core import frames
from prftps.core.averaging import Request
from prftps.errors import PeerError
from prftps.packing import pack
from support import SCHEDULES, averaging_network, names, random_digraph, ring


def under_way(edges, schedule="push-sum", count=5):
    network = averaging_network(edges, [[[index]] * 3 for index in range(count)], schedule)
    for _ in range(20):
        network.deliver()
    return network


def say_goodbye(network, name):
    network.nodes[name].leave()
    network._send(name)
    network.crash(name)


def last_words(network):
    """Each agent that fails says leave message, as its driver would. Those that wait in vain time out."""
    said = {}
    while waiting := [name for name in network.nodes if name not in network.down]:
        try:
            while network.deliver():
                pass
            name, gone = next(
                (name, gone)
                for name in waiting
                if (gone := [s for s in network.nodes[name].neighbours.sources if s in network.down])
            )
            with network._acting(name):
                network.nodes[name].give_up_on(gone)
                raise PeerError(f"nothing heard from {gone[0]}")
        except PeerError as error:
            said[network.down[-1]] = str(error)
            say_goodbye(network, network.down[-1])
    return said


def goodbyes(network):
    bodies = []

    def watch(source, target, data):
        if (frame := frames.decode(data)).kind is frames.Kind.LEAVE:
            bodies.append(frame.body)

    network._watch = watch
    return bodies


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("seed", range(10))
def test_every_survivor_names_the_silent_agent_and_no_other(schedule, seed):
    network = under_way(random_digraph(7, seed), schedule, 7)
    bodies = goodbyes(network)
    network.crash("agent-0")
    said = last_words(network)
    assert len(said) == 6
    assert all([name for name in names(7) if name in text] == ["agent-0"] for text in said.values())
    assert set(bodies) == {pack(["silent", "agent-0"])}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("seed", range(10))
def test_one_that_left_for_its_own_reason_is_never_passed_on(schedule, seed):
    network = under_way(random_digraph(7, seed), schedule, 7)
    bodies = goodbyes(network)
    say_goodbye(network, "agent-0")
    said = last_words(network)
    assert len(said) == 6 and all("left the run" in text for text in said.values())
    assert set(bodies) == {b""}


def test_another_release_is_named_at_every_site():
    network = under_way(ring(5))
    network.crash("agent-0")
    old = frames.Frame(2, bytes(8), 0, 1, frames.Kind.HEARTBEAT, 0, 0, 0, b"")
    with pytest.raises(PeerError, match="agent-0 runs another release"):
        network.nodes["agent-1"].receive("agent-0", frames.encode(old))
    say_goodbye(network, "agent-1")
    said = last_words(network)
    assert len(said) == 3 and all("agent-0 runs another release" in text for text in said.values())


@pytest.mark.parametrize(
    "body", [b"\xc1", pack(["silent", "a\x1b[2J"]), pack(["silent", "a" * 64]), pack(["data", "agent-3"])]
)
def test_an_unreadable_cause_is_neither_shown_nor_passed_on(body):
    network = under_way(ring(5))
    bodies = goodbyes(network)
    network.nodes["agent-0"]._send("agent-1", frames.Kind.LEAVE, body=body)
    network._send("agent-0")
    network.crash("agent-0")
    assert last_words(network)["agent-1"].startswith("agent-0 left the run")
    assert set(bodies[1:]) == {b""}


@pytest.mark.parametrize("call", ["submit", "exchange", "close"])
def test_a_goodbye_that_came_before_a_call_ends_that_call_at_once(call):
    """No later frame comes from the leaver, so only the timeout would make the agent look again."""
    network = averaging_network(ring(3), [[]] * 3)
    network._serve = lambda name: None  # so that no program makes a call
    while network.deliver():
        pass
    say_goodbye(network, "agent-0")
    while network.deliver():
        pass
    arguments = {"submit": [Request(lambda: np.ones(1)), np.ones(1)], "exchange": [{}]}.get(call, [])
    with pytest.raises(PeerError, match="agent-0 left the run"):
        getattr(network.nodes["agent-1"], call)(*arguments)
