"""Crashes, resets and delays at any round, each story replayable from its seed."""

import random
from collections import Counter, defaultdict
from contextlib import suppress
from functools import partial

import numpy as np
import pytest

from memory_network import Network
from prftps.core import encoding, fixed_point, frames, tree
from prftps.core.averaging import Averager, Request
from prftps.core.fixed_point import Scale
from prftps.core.history import Step
from prftps.errors import InputError, PeerError
from support import SCHEDULES, averaging_network, entered, long_run, names, random_digraph, ring, same_bits

STEPS = 4


def chained(readings, mixes):
    """Each input depends on the last mean, so a step that is skipped or repeated shows."""
    x, history = np.array([0.0, 1.0]), []
    for step, reading in enumerate(readings):
        x = x + reading
        scale = Scale(1e6, 2.0**-8) if step == 1 else None
        outcome = yield Request(
            partial(entered, x, scale),
            exact=step == 2,
            scale=scale,
            shown=x if mixes else None,
        )
        history.append(outcome.checked())
        x = (outcome.mixed if mixes else x) / 2 + outcome.mean * step
    return np.concatenate([*history, x])


@pytest.fixture
def opened(monkeypatch):
    """Each step's different means, over all agents and attempts."""
    means, step = defaultdict(set), Averager.step

    def recording(self, context, *rest):
        outcome = yield from step(self, context, *rest)
        means[int.from_bytes(context[:8])].add(outcome.mean.tobytes())
        return outcome

    monkeypatch.setattr(Averager, "step", recording)
    return means


@pytest.fixture
def masks(monkeypatch):
    """Counts the uses of each mask. It should be given once, and taken at most once."""
    uses = Counter()
    for form in (encoding.Narrow, encoding.Wide, fixed_point._Words, fixed_point._HalfColumns):

        def counting(self, own, given, taken, mask=form.mask):
            given, taken = list(given), list(taken)
            uses.update(("given", self.to_bytes(share)) for share in given)
            uses.update(("taken", self.to_bytes(share)) for share in taken)
            return mask(self, own, given, taken)

        monkeypatch.setattr(form, "mask", counting)
    return uses


class Story:
    """Sites that sometimes come back with other readings, and undo their last edit when it is refused."""

    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        count, self.schedule, mixes = rng.randint(2, 6), SCHEDULES[seed % 2], rng.random() < 0.3
        self.edges, self.agents = random_digraph(count, seed), names(count)
        self.edits = {name: [[float(own)] * STEPS] for own, name in enumerate(self.agents)}
        self.programs = {name: lambda own=own: chained(own[-1], mixes) for name, own in self.edits.items()}
        self.refusals, self.frames = 0, []
        self.undisturbed(watch=lambda *frame: self.frames.append(1))
        self.network = Network(self.edges, self.programs, self.schedule, seed)

    def undisturbed(self, **options):
        return Network(self.edges, self.programs, self.schedule, **options).run()

    def do(self, action, *arguments):
        before = {name: self.network.nodes[name] for name in self.network.down}
        try:
            return action(*arguments) or False
        except InputError as error:
            assert "changed over the restart" in str(error)
            (name,) = (name for name in self.network.down if before.get(name) is not self.network.nodes[name])
            self.edits[name].pop()
            self.refusals += 1
            return None

    def disturb(self):
        rng, network = self.rng, self.network
        # Soon after the last fault, anywhere, or just as somebody gets its result.
        moment = rng.choice([rng.randrange(10), rng.randrange(len(self.frames)), None])
        while moment is None and not network.results and self.do(network.deliver):
            pass
        for _ in range(rng.randrange(4 * len(self.agents)) if moment is None else moment):
            if not self.do(network.deliver):
                self.do(network.heartbeat, rng.choice(self.agents))
            if network.down and rng.random() < 0.05:
                self.do(network.boot, rng.choice(network.down))
        for name in rng.sample(self.agents, rng.choice([0, 1, 1, 2, len(self.agents)])):
            network.crash(name)
            if name in network.down and rng.random() < 0.5:
                readings = list(self.edits[name][-1])
                readings[rng.randrange(STEPS)] += rng.randint(1, 99)
                self.edits[name].append(readings)
        for edge in rng.sample(self.edges, rng.choice([0, 1, len(self.edges)])):
            network.reset(edge)


def play(seed, masks, opened):
    """Returns how many edits were refused, and how many stood."""
    story = Story(seed)
    masks.clear(), opened.clear()
    for _ in range(story.rng.randint(1, 6)):
        story.disturb()
    while (found := story.do(story.network.run)) is None:
        pass
    assert max(masks.values()) == 1, "a mask was used twice"
    assert [len(opened[step]) for step in range(STEPS)] == [1] * STEPS, "two sums of one step were opened"
    expected = story.undisturbed()
    assert all(same_bits([found[name], expected[name]]) for name in story.agents), "a wrong result"
    return story.refusals, sum(len(edits) - 1 for edits in story.edits.values())


def play_all(seeds, masks, opened):
    edits = []
    for seed in seeds:
        try:
            edits.append(play(seed, masks, opened))
        except Exception as error:
            raise AssertionError(f"the schedule with seed {seed} failed") from error
    refused, stood = np.sum(edits, axis=0)
    print(f"{refused} edits were refused, and {stood} stood")
    assert min(refused, stood) > len(seeds) / 5


@pytest.mark.parametrize("first", [0, long_run(100), long_run(200)])
def test_faults_and_changed_inputs_leave_one_history(first, masks, opened):
    play_all(range(first, first + 100), masks, opened)


@pytest.mark.soak
@pytest.mark.parametrize("first", range(0, 10_000, 250))
def test_ten_thousand_fault_schedules(first, masks, opened):
    play_all(range(first, first + 250), masks, opened)


def test_a_repeated_keystream_would_be_noticed(masks, opened, monkeypatch):
    stream = tree.EdgeKey.stream
    monkeypatch.setattr(tree.EdgeKey, "stream", lambda key, block, label: stream(key, 0, 0))
    with pytest.raises(AssertionError, match="used twice"):
        play(1, masks, opened)


def test_without_commitments_two_sums_are_opened(masks, opened, monkeypatch):
    monkeypatch.setattr(Step, "seal", lambda step, secret: b"")
    for seed in range(100):
        with suppress(AssertionError):
            play(seed, masks, opened)
        if any(len(means) > 1 for means in opened.values()):
            return
    pytest.fail("no schedule opened two sums")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({}, "repeated"),
        ({"round": 10**9}, "future"),
        ({"attempt": 2**60}, "future"),
        ({"attempt": 0}, "stale"),
        ({"job": b"another"}, "foreign"),
        ({"version": 0}, "malformed"),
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


def test_another_release_is_named():
    network = averaging_network(ring(3), [[[0]], [[1]], [[5]]])
    frame = frames.decode(network.links["agent-0", "agent-1"][0])
    frame.version = 1
    with pytest.raises(PeerError, match="agent-0 runs another release"):
        network.nodes["agent-1"].receive("agent-0", frames.encode(frame))


def test_early_frames_wait_in_bounded_memory():
    inbox, body = frames.Inbox(), bytes(frames.MAX_FRAME_BYTES)
    refusals = [
        inbox.put(frames.Frame(frames.VERSION, b"", 0, 1, frames.Kind.DATA, 0, k, 0, body))
        for k in range(1, 200)
    ]
    assert refusals.count(None) == 48 and set(refusals) == {None, "future"}
