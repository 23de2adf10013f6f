"""A simulation's transcript, against the counts of the run and against sums taken from the file alone."""

import json
import stat

import numpy as np
import pytest

from prftps import AverageError, InputError, StorageError
from prftps_lab import seen_by, simulate
from support import SCHEDULES

EDGES = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "a"), ("a", "c")]
INPUTS = {"a": [1.5, -2.0, 3.0], "b": [0.25, 4.0, -7.0], "c": [8.0, 1.0, 0.0], "d": [-1.0, -6.0, 2.0]}
TOTAL = np.sum(list(INPUTS.values()), axis=0)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "frames.jsonl"


def record(path, program, schedule="push-sum", **tables):
    job = {"graph": {"edges": EDGES}, "task": {"kind": "custom"}, "protocol": {"schedule": schedule}}
    found = simulate(job | tables, program=program, transcript=path)
    return found, [json.loads(line) for line in path.read_text().splitlines()]


async def mixed_calls(name, peer):
    await peer.average(INPUTS[name])
    await peer.exchange(to={peer.targets[0]: {"x": np.float32(INPUTS[name])}})
    await peer.average(INPUTS[name], exact=True)
    await peer.average(INPUTS[name], bound=8, resolution=0.25)
    with pytest.raises(AverageError):
        await peer.average(np.zeros(ord(name)))
    await peer.minimize(lambda x: (x @ x, 2 * x), INPUTS[name])
    return peer.rounds


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_it_has_a_line_for_each_frame_in_the_rounds_that_the_run_counts(path, schedule):
    solver = {"method": "gd", "step": 0.1, "max_iterations": 2}
    found, lines = record(path, mixed_calls, schedule, solver=solver)
    assert len(lines) == found.frames and {(line["source"], line["target"]) for line in lines} == set(EDGES)
    assert sorted({line["round"] for line in lines}) == list(range(1, found.rounds + 1))
    own = {"mask", "share"} if schedule == "push-sum" else {"partial-sum", "sum"}
    assert {line["kind"] for line in lines} == {"set-up", "exchange", "no-message", "iterate", *own}
    sent = {line["source"]: line["values"] for line in lines if line["kind"] == "exchange"}
    assert sent == {name: {"x": values} for name, values in INPUTS.items()}
    assert {line["call"] for line in lines if line["kind"] == "exchange"} == {2}
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize(("options", "unit"), [({}, 2**-56), ({"bound": 8, "resolution": 0.25}, 0.25)])
def test_the_trees_sum_is_the_total_in_the_stated_units(path, options, unit):
    _, lines = record(path, lambda name, peer: peer.average(INPUTS[name], **options), "tree")
    sums = [line for line in lines if line["kind"] == "sum"]
    assert [line["values"] for line in sums] == [[int(x / unit) % sums[0]["modulus"] for x in TOTAL]] * 3


def test_exact_sums_come_as_digits_and_push_sums_narrow_words_with_a_modulus_each(path):
    _, lines = record(path, lambda name, peer: peer.average(INPUTS[name], exact=True), "tree")
    digits = np.array(lines[-1]["values"], object).reshape(3, 46)
    assert (digits @ 2 ** (48 * np.arange(46, dtype=object)) % 2**2208).tolist() == [
        (int(4 * x) << 1072) % 2**2208 for x in TOTAL
    ]
    _, lines = record(path, lambda name, peer: peer.average(INPUTS[name], bound=8, resolution=0.25))
    assert len(lines[-1]["values"]) == len(lines[-1]["modulus"]) == 3


def test_a_repeated_frame_keeps_its_call_and_round(path):
    async def program(name, peer):
        for _ in range(6):
            await peer.exchange(await peer.average(INPUTS[name]))

    def places(**testbed):
        lines = record(path, program, testbed=testbed)[1]
        return {(line["call"], line["round"], line["kind"]) for line in lines}, lines[-1]["attempt"]

    (calm, first), (disturbed, last) = places(), places(delay=0.01, resets=0.3)
    assert calm == disturbed and last > first


def test_colluders_see_their_own_links_and_a_tap_sees_what_was_lost_too(path):
    async def program(name, peer):
        return [sorted(await peer.exchange(1)) for _ in range(20)]

    found, lines = record(path, program, testbed={"loss": 0.5})
    seen = seen_by(path, colluders=["b"], links=[["d", "a"]])
    assert {(line["source"], line["target"]) for line in seen} == {("a", "b"), ("b", "c"), ("d", "a")}
    arrived = [line["call"] for line in seen if line["kind"] == "exchange" and line["target"] == "b"]
    assert arrived == [call for call, heard in enumerate(found["b"], 1) if heard] and 0 < len(arrived) < 20
    assert sum(line["kind"] == "exchange" and line["source"] == "d" for line in seen) == 20
    path.write_text(f"\ufeff{path.read_text()}\n")  # as an editor may save it
    assert seen_by(path, links=EDGES) == lines


@pytest.mark.parametrize(
    ("adversary", "words"),
    [
        ({"colluders": ["e"]}, "no frame of 'e'"),
        ({}, "who is looking"),
        ({"colluders": "ab"}, "no frame of 'ab'"),
        ({"links": [("b", "a")]}, "direction"),
        ({"links": ("a", "b")}, "list of pairs"),
    ],
)
def test_a_mistaken_adversary_is_named_and_does_not_pass_for_privacy(path, adversary, words):
    record(path, lambda name, peer: peer.average(1))
    with pytest.raises(InputError, match=words):
        seen_by(path, **adversary)


@pytest.mark.parametrize("content", [b"[1]", b'{"format": 2}', b'{"format": 1}', b'{"sou', b"\xff"])
def test_another_file_is_named(path, content):
    path.write_bytes(content)
    with pytest.raises(InputError, match="not a complete transcript"):
        seen_by(path, colluders=["a"])


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(StorageError, match="missing"):
        record(tmp_path / "missing" / "frames.jsonl", mixed_calls)
