"""`exchange`: a message for each target, in the values' own type."""

import numpy as np
import pandas as pd
import pytest

from prftps import InputError
from prftps_lab import simulate

TRIANGLE = {"graph": {"edges": ["ab", "bc", "ca"], "undirected": True}, "task": {"kind": "custom"}}
TRIANGLE["graph"]["edges"] = [list(edge) for edge in TRIANGLE["graph"]["edges"]]


def test_each_target_gets_its_own_message_or_none():
    plans = {"a": {"b": [1], "c": {"x": 2}}, "b": {"c": np.zeros(0), "a": None}, "c": {}}

    async def program(name, peer):
        return await peer.exchange(to=plans[name]), await peer.exchange(ord(name)), peer.rounds

    found = simulate(TRIANGLE, program=program)
    assert found["a"][0] == {} and found["b"][0] == {"a": [1]}
    assert found["c"][0]["a"] == {"x": 2} and found["c"][0]["b"].shape == (0,)
    assert found["a"][1] == {"b": 98, "c": 99}
    assert len({rounds for *_, rounds in found.values()}) == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "either"),
        ({"values": 1, "to": {}}, "either"),
        ({"to": ["b"]}, "either"),
        ({"to": {"d": 1}}, "no link to 'd': choose from peer.targets"),
    ],
)
def test_a_mistaken_call_is_named(arguments, words):
    with pytest.raises(InputError, match=words):
        simulate(TRIANGLE, program=lambda name, peer: peer.exchange(**arguments))


def sent(values):
    """Return the bytes that one message of these values takes, and what arrives."""

    async def program(name, peer):
        before = peer.bytes
        heard = await peer.exchange(values)
        return (peer.bytes - before) / len(peer.targets), next(iter(heard.values()))

    return simulate(TRIANGLE, program=program)["a"]


@pytest.mark.parametrize("code", ["?", "i1", "u1", "i2", "u2", ">i4", "u4", "i8", "f2", "f4", "f8"])
def test_values_travel_in_their_own_type_and_arrive_as_float64(code):
    own = np.random.default_rng(0).uniform(0, 127, (100, 100)).astype(code)
    if own.dtype.kind in "iu" and own.itemsize < 8:
        own[0, :2] = np.iinfo(code).min, np.iinfo(code).max
    size, heard = sent(own)
    assert own.nbytes < size < own.nbytes + 100
    np.testing.assert_array_equal(heard, own.astype(float), strict=True)


def test_each_named_array_has_its_own_type():
    levels = pd.Series(np.arange(-100, 100, dtype=np.int8))
    size, heard = sent({"levels": levels, "scale": 0.1, "rows": [np.ones(50, np.float32)] * 2})
    assert 608 < size < 708 and heard["scale"] == 0.1
    np.testing.assert_array_equal(heard["levels"], np.arange(-100.0, 100), strict=True)


def test_a_masked_whole_number_arrives_as_nan():
    _, heard = sent(np.ma.array([1, 2], np.int8, mask=[False, True]))
    np.testing.assert_array_equal(heard, [1, np.nan])


def test_each_agent_has_a_generator_of_its_own_from_the_testbeds_seed():
    async def program(name, peer):
        first = peer.random.random()
        await peer.average(1)
        return first, peer.random.random()

    def draws(seed, order):
        found = simulate(TRIANGLE | {"testbed": {"seed": seed}}, program=program, seed=order)
        return [draw for own in found.values() for draw in own]

    assert draws(0, 0) == draws(0, 1)
    assert len({*draws(0, 0), *draws(1, 0), *draws(-1, 0)}) == 18


@pytest.mark.parametrize("loss", [0, 0.1, 1])
def test_the_testbed_drops_its_share_of_messages_on_each_link_alone(loss):
    async def program(name, peer):
        heard = [await peer.exchange(1) for _ in range(400)]
        assert await peer.average(ord(name)) == 98
        return [[source not in each for each in heard] for source in peer.sources]

    def dropped(seed):
        found = simulate(TRIANGLE | {"testbed": {"loss": loss, "seed": seed}}, program=program)
        return np.vstack(list(found.values()))

    first = dropped(0)
    assert abs(first.mean() - loss) <= 4 * (loss * (1 - loss) / first.size) ** 0.5
    if 0 < loss < 1:
        assert np.abs(np.corrcoef(np.vstack([first, dropped(1)])) - np.eye(12)).max() < 0.25
