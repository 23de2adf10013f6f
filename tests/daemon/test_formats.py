"""What the decoders do with anything at all, and that stored files keep opening."""

import base64
import shutil
import zlib
from contextlib import closing, suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from prftps import storage
from prftps.bootstrap import Assignment, Hello, Invite, Refusal, decode_reply
from prftps.core import frames
from prftps.core.averaging import Outcome
from prftps.core.journal import Milestone, Record
from prftps.errors import InputError, PrftpsError, StorageError
from prftps.net.address import Address
from prftps.net.outlink import Target
from prftps.packing import MalformedError, pack, unpack
from prftps.state.checkpoint import FileJournal
from prftps.state.folder import Membership, own_keys, stored_result
from prftps_coordinator.members import CoordinatorState
from support import ROOT, SCHEDULES, averaging_network, make_plan, ring

ADDRESS, KEY, TOKEN = Address("host", 1), bytes(32), bytes(16)
INVITE = Invite(ADDRESS, KEY, TOKEN, "north", TOKEN, 300.0)
PLAN = make_plan(
    {
        "kind": "regression",
        "target": "y",
        "features": ["x"],
        "levels": {"x": [1, 2]},
        "bounds": {"x=2": [0, 1]},
    }
)

leaves = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary()
anything = st.recursive(
    leaves,
    lambda inner: st.lists(inner) | st.dictionaries(st.text() | st.integers(0, 9), inner),
    max_leaves=6,
)


@st.composite
def mangled(draw, valid):
    """Arbitrary bytes, or a valid message with some bytes or one value replaced."""

    def change(value):
        if isinstance(value, list | dict) and value and draw(st.integers(0, 9)):
            at = draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
            value[at] = change(value[at])
            return value
        return draw(anything)

    data, how = pack(valid), draw(st.integers(0, 3))
    if how > 1:
        return msgpack.packb(change(msgpack.unpackb(data)))
    at = draw(st.integers(0, len(data)))
    return data[:at] + draw(st.binary(max_size=3)) + data[at + 1 :] if how else draw(st.binary())


def as_invite(body):
    return Invite.from_text(
        "prftps1:" + base64.urlsafe_b64encode(body + zlib.crc32(body).to_bytes(4)).decode()
    )


DECODERS = {
    "frame": (
        frames.Frame(frames.VERSION, b"job", 0, 1, frames.Kind.DATA, 0, 0, 0, b"x"),
        frames.decode,
        MalformedError,
    ),
    "hello": (Hello(1, "north", TOKEN, KEY, ADDRESS), lambda data: unpack(data, Hello), MalformedError),
    "slice": (
        Assignment(PLAN, ADDRESS, {"a": KEY}, {"b": Target(KEY, ADDRESS)}),
        decode_reply,
        MalformedError,
    ),
    "refusal": (Refusal("no"), decode_reply, MalformedError),
    "invite": (INVITE, as_invite, InputError),
}


@pytest.mark.parametrize("name", DECODERS)
@settings(max_examples=400)
@given(data=st.data())
def test_a_decoder_gives_a_typed_message_or_its_documented_error(name, data):
    valid, decode, error = DECODERS[name]
    assert decode(pack(valid)) == valid
    with suppress(error):
        assert type(decode(data.draw(mangled(valid)))) is type(valid)


@pytest.mark.parametrize("name", DECODERS)
@pytest.mark.parametrize(
    "data",
    [b"\x91" * 100_000, b"\xdd\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\x81\x90\x00"],
    ids=range(4),
)
def test_deep_nesting_and_false_lengths(name, data):
    _, decode, error = DECODERS[name]
    with pytest.raises(error):
        decode(data)


@given(st.text(), st.integers(0, 120))
def test_a_mistyped_invite_is_refused_without_being_echoed(typo, at):
    text = INVITE.to_text()
    try:
        assert Invite.from_text(text[:at] + typo + text[at:]) == INVITE
    except InputError as error:
        assert text[-12:] not in str(error)


@given(st.sampled_from(SCHEDULES), st.integers(0, 200), st.data())
def test_a_neighbours_ill_formed_body_never_crashes_an_agent(schedule, moment, data):
    network = averaging_network(ring(3), [[[0]], [[1]], [[5]]], schedule)
    for _ in range(moment):
        network.deliver()
    for link in filter(None, network.links.values()):
        frame = frames.decode(link[0])
        frame.body = data.draw(st.binary(max_size=20) | anything.map(msgpack.packb))
        link[0] = frames.encode(frame)
    with suppress(PrftpsError):
        assert [outcomes[0].checked() for outcomes in network.run().values()] == [2.0] * 3


def test_a_journal_cut_or_damaged_anywhere_keeps_its_whole_records(tmp_path):
    with closing(FileJournal(tmp_path, KEY)) as journal:
        for step in range(3):
            journal.append(Record(Milestone(), Outcome(np.full(2, step + 0.5), np.empty(0), None, 3, 6)))
    whole = (tmp_path / "journal.bin").read_bytes()
    size = (len(whole) - 25) // 3
    for at in range(25, len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            (tmp_path / "journal.bin").write_bytes(damaged)
            with closing(FileJournal(tmp_path, KEY)) as journal:
                means = [journal.read(index).outcome.mean[0] for index in range(len(journal))]
            assert means == [0.5, 1.5][: (at - 25) // size]


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("checkpoint.json", '{"format": 6}', "upgrade"),
        ("checkpoint.json", "{", "damaged"),
        ("journal.bin", "prftps journal 6\n", "upgrade"),
        ("commitments.bin", "prftps commitments 6\n", "upgrade"),
    ],
)
def test_later_formats_and_damage_are_refused_and_left_alone(tmp_path, file, content, message):
    (tmp_path / file).write_text(content)
    with pytest.raises(StorageError, match=message):
        FileJournal(tmp_path, KEY)
    assert (tmp_path / file).read_text() == content


def test_files_of_format_1_open_whole(tmp_path):
    """Written by release 0.1.0, with made-up keys. Never regenerate them."""
    folder = shutil.copytree(ROOT / "tests" / "daemon" / "format-1", tmp_path / "state")
    assert Invite.find(folder / "invite") == INVITE
    assert own_keys(folder).secret == KEY
    assert storage.load(folder / "membership.json", Membership).assignment == DECODERS["slice"][0]
    assert storage.load(folder / "coordinator.json", CoordinatorState).records["north"].holder == Target(
        KEY, ADDRESS
    )
    assert stored_result(folder)["coefficients"]["age"] == pytest.approx(0.0364976, abs=1e-7)
    for _ in range(2):  # as it is migrated, and afterwards
        with closing(FileJournal(folder, KEY)) as journal:
            assert (journal.marks.attempt, journal.is_under_way, len(journal)) == (7, True, 0)
            assert journal.is_bound_to("digest") and not journal.is_bound_to("other")
    assert "digest" not in (folder / "checkpoint.json").read_text()
