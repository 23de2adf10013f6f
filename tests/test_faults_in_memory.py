"""Crashes, resets and delays at any round, each story replayable from its seed."""

import random
from collections import Counter

import numpy as np
import pytest

from prftps.core import encoding, frames, tree
from prftps.core.averaging import Request
from prftps_lab.network import Network
from support import SCHEDULES, averaging_network, names, random_digraph, ring, same_bits

STEPS = 4


def chained(own, mixes):
    """Each input depends on the last mean, so a step that is skipped or repeated shows."""
    x, history = np.array([own, 1.0]), []
    for step in range(STEPS):
        outcome = yield Request(x.copy, exact=step == 2, shown=x if mixes else None, audited=True)
        history.append(outcome.checked())
        x = (outcome.mixed if mixes else x) / 2 + outcome.mean * (own + step)
    return np.concatenate([*history, x])


@pytest.fixture
def masks(monkeypatch):
    """Counts the uses of each mask. It should be given once, and taken at most once."""
    uses = Counter()
    for form in (encoding.Narrow, encoding.Wide):

        def counting(self, own, given, taken, mask=form.mask):
            given, taken = list(given), list(taken)
            uses.update(("given", self.to_bytes(share)) for share in given)
            uses.update(("taken", self.to_bytes(share)) for share in taken)
            return mask(self, own, given, taken)

        monkeypatch.setattr(form, "mask", counting)
    return uses


def play(seed, masks):
    rng = random.Random(seed)
    count, schedule, mixes = rng.randint(2, 6), SCHEDULES[seed % 2], rng.random() < 0.3
    edges, agents = random_digraph(count, seed), names(count)
    programs = {name: lambda own=own: chained(own, mixes) for own, name in enumerate(agents)}
    sent = []
    expected = Network(edges, programs, schedule, seed, watch=lambda *frame: sent.append(1)).run()

    masks.clear()
    network = Network(edges, programs, schedule, seed)
    for _ in range(rng.randint(1, 6)):
        # Soon after the last fault, anywhere, or just as somebody gets its result.
        moment = rng.choice([rng.randrange(10), rng.randrange(len(sent)), None])
        while moment is None and not network.results and network.deliver():
            pass
        for _ in range(rng.randrange(4 * count) if moment is None else moment):
            if not network.deliver():
                network.pulse(rng.choice(agents))
            if network.down and rng.random() < 0.05:
                network.boot(rng.choice(network.down))
        for name in rng.sample(agents, rng.choice([0, 1, 1, 2, count])):
            network.crash(name)
        for edge in rng.sample(edges, rng.choice([0, 1, len(edges)])):
            network.reset(edge)
    found = network.run()
    assert all(same_bits([found[name], expected[name]]) for name in agents), "a wrong result"
    assert max(masks.values()) == 1, "a mask was used twice"


def play_all(seeds, masks):
    for seed in seeds:
        try:
            play(seed, masks)
        except Exception as error:
            raise AssertionError(f"the schedule with seed {seed} failed") from error


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_faults_change_no_result(first, masks):
    play_all(range(first, first + 100), masks)


@pytest.mark.soak
@pytest.mark.parametrize("first", range(0, 10_000, 250))
def test_ten_thousand_fault_schedules(first, masks):
    play_all(range(first, first + 250), masks)


def test_a_repeated_keystream_would_be_noticed(masks, monkeypatch):
    stream = tree.EdgeKey.stream
    monkeypatch.setattr(tree.EdgeKey, "stream", lambda key, block, label: stream(key, 0, 0))
    with pytest.raises(AssertionError, match="used twice"):
        play(1, masks)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({}, "repeated"),
        ({"round": 10**9}, "future"),
        ({"attempt": 2**60}, "future"),
        ({"attempt": 0}, "stale"),
        ({"job": b"another"}, "foreign"),
        ({"version": 2}, "malformed"),
        ({"body": bytes(frames.MAX_FRAME_BYTES)}, "oversized"),
    ],
)
def test_stray_frames_are_dropped_and_counted(change, reason):
    network = averaging_network(ring(3), [[[0]], [[1]], [[5]]])
    genuine = network.links["agent-0", "agent-1"][0]
    node, frame = network.nodes["agent-1"], frames.decode(genuine)
    for name, value in change.items():
        setattr(frame, name, value)
    for _ in range(30):
        network.deliver()
    node.receive("agent-0", frames.encode(frame))
    assert [outcomes[0].mean for outcomes in network.run().values()] == [2.0] * 3
    assert node.dropped == {reason: 1} and node.restarts == 0


def test_early_frames_wait_in_bounded_memory():
    inbox, body = frames.Inbox(), bytes(frames.MAX_FRAME_BYTES)
    refusals = [inbox.put(frames.Frame(1, b"", 0, 1, frames.Kind.DATA, 0, k, 0, body)) for k in range(1, 200)]
    assert refusals.count(None) == 48 and set(refusals) == {None, "future"}
