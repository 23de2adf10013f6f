"""Links that are slow, swallowed, forwarded or named, and what the agents say about them."""

import asyncio
import random
import socket
import threading
import time
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from functools import partial

import numpy as np
import pytest
import zmq
import zmq.asyncio

import prftps
from prftps import storage
from prftps.bootstrap import Hello, decode_reply
from prftps.net import names as host_names
from prftps.net import outlink, pieces
from prftps.net.address import Address
from prftps.net.links import Links
from prftps.net.outlink import Target
from prftps.net.probing import has_another_key
from prftps.net.sockets import KeyPair, Reader, dial
from prftps.packing import pack
from prftps_lab.testbed import Relay, coordinate, free_port
from processes import until
from support import names, ring, same_bits

HERE = Address("127.0.0.1", 0)


class Ear:
    """Stands where the driver does."""

    def __init__(self):
        self.frames, self.pieces, self.errors = [], 0, []
        self.fail = self.errors.append

    def on_frame(self, source, data):
        self.frames.append(bytes(data))

    def on_piece(self, source):
        self.pieces += 1

    def heartbeat(self):
        pass


@asynccontextmanager
async def end(keys, sources=(), targets=(), timeout=300, at=HERE):
    links, ear = Links(keys, at, timeout), Ear()
    try:
        links.open(dict(sources), dict(targets), ear)
        yield links, ear
    finally:
        await links.close()
    assert not ear.errors


def behind(relay, port, index=1):
    return lambda at: (
        {"bind": f"127.0.0.1:{port}", "advertise": f"127.0.0.1:{relay.port}"} if at == index else {}
    )


@pytest.mark.parametrize("both_ways", [True, False])
async def test_a_connection_that_carries_nothing_is_redialled(cluster, both_ways):
    async def work(index, peer):
        await peer.average(0)
        if index == 0:
            relay.swallow(both_ways)
        return await peer.average(np.full(20_000, index))

    async with Relay(port := free_port()) as relay:
        results = await cluster(work, tables={"protocol": {"timeout": 6}}, options=behind(relay, port))
    assert same_bits([*results, np.ones(20_000)]) and relay.accepted >= 2


async def test_a_slow_link_keeps_its_connection_and_is_shown_up(cluster):
    """One frame takes longer than the timeout."""

    async def work(index, peer):
        mean = asyncio.ensure_future(peer.average(np.full(32_000, index)))
        while index == 1 and not mean.done():
            silent.extend(peer._driver.silent(2))
            await asyncio.sleep(0.05)
        return await mean

    silent = []
    async with Relay(port := free_port(), bytes_per_second=120_000) as relay:
        tables = {"protocol": {"timeout": 4, "schedule": "tree"}}
        results = await cluster(work, tables=tables, options=behind(relay, port))
    assert same_bits([*results, np.ones(32_000)]) and relay.accepted == 1 and not silent


async def test_a_receiver_whose_loop_is_held_up_loses_nothing():
    sender, receiver = KeyPair.generate(), KeyPair.generate()
    async with (
        end(receiver, {"a": sender.public}, timeout=1.5) as (far, ear),
        end(sender, targets={"b": Target(receiver.public, far.address)}, timeout=1.5) as (near, _),
    ):
        await until(lambda: not near.out["b"].down_since)
        sent = [random.randbytes(300_000) for _ in range(30)]
        for frame in sent:
            near.out["b"].send(frame)
        time.sleep(2)
        await until(lambda: len(ear.frames) == len(sent), 10)
    assert ear.frames == sent


async def test_a_held_up_loop_lets_no_events_pile_up():
    """A forwarder with nobody behind it once made libzmq redial until the monitor's queue blocked it."""

    def hang_up():
        with suppress(OSError):
            while True:
                forwarder.accept()[0].close()
                calls.append(1)

    calls = []
    with socket.create_server(("127.0.0.1", 0)) as forwarder:
        forwarder.settimeout(3)
        threading.Thread(target=hang_up, daemon=True).start()
        target = Target(KeyPair.generate().public, Address(*forwarder.getsockname()))
        async with end(KeyPair.generate(), targets={"b": target}):
            await until(lambda: calls)
            before = len(calls)
            time.sleep(1.5)
            assert len(calls) <= before + 1


async def test_a_link_that_keeps_coming_up_is_redialled_without_backing_off(monkeypatch):
    pauses, own, other = [], KeyPair.generate(), KeyPair.generate()
    monkeypatch.setattr(outlink, "next_pause", lambda last: pauses.append(last) or 2 * last)
    async with (
        end(other, {"a": own.public}) as (far, _),
        Relay(far.address.port) as relay,
        end(own, targets={"b": Target(other.public, Address("127.0.0.1", relay.port))}) as (near, _),
    ):
        for resets in range(4):
            await until(lambda resets=resets: len(pauses) == resets and not near.out["b"].down_since)
            relay.reset()
    assert pauses[:3] == [outlink.FIRST_PAUSE] * 3


async def test_each_diagnosis_is_true():
    own, other = KeyPair.generate(), KeyPair.generate()
    async with end(other, {"z": KeyPair.generate().public}) as (far, _), Relay(free_port()) as forwarder:
        targets = {
            "firewall": Target(other.public, Address("127.0.0.1", free_port())),
            "no agent is running behind": Target(other.public, Address("127.0.0.1", forwarder.port)),
            "not with its key": Target(KeyPair.generate().public, far.address),
            "does not admit this site's key": Target(other.public, far.address),
        }
        async with end(own, targets={str(at): target for at, target in enumerate(targets.values())}) as (
            near,
            _,
        ):
            await until(
                lambda: all(
                    words in link.diagnosis for words, link in zip(targets, near.out.values(), strict=True)
                ),
                10,
            )


def test_a_frame_with_a_piece_missing_or_foreign_is_never_delivered():
    first, second = (random.Random(seed).randbytes(100_000) for seed in (0, 1))
    old, new, assembler = pieces.split(first), pieces.split(second), pieces.Assembler()
    arrivals = [*old[:2], *new[2:], old[0], *old[2:], old[0], *new[:2], old[1], old[2], *new[2:], b"\x90"]
    assert [bytes(frame) for piece in arrivals if (frame := assembler.add(memoryview(piece)))] == [
        second,
        b"\x90",
    ]


@pytest.fixture
def resolver(monkeypatch):
    """Knows names that no real one does, and falls mute when `answering` is cleared."""
    known, answering, real = {}, threading.Event(), socket.getaddrinfo

    def answer(host, *arguments, **options):
        if host.endswith(".test"):
            answering.wait(60)
            if host not in known:
                raise socket.gaierror
        return real(known.get(host, host), *arguments, **options)

    answering.set()
    monkeypatch.setattr(socket, "getaddrinfo", answer)
    yield known, answering
    answering.set()


async def test_a_mute_name_server_holds_up_no_other_link_and_no_exit(resolver):
    (known, answering), own, other = resolver, KeyPair.generate(), KeyPair.generate()
    known["south.test"] = "127.0.0.1"
    async with end(other, {"a": own.public}) as (far, ear), Relay(far.address.port) as relay:
        targets = {
            name: Target(other.public, Address(f"{name}.test", relay.port)) for name in ("south", "west")
        }
        async with end(own, targets=targets) as (near, _):
            await until(lambda: not near.out["south"].down_since)
            answering.clear()
            relay.reset()
            await until(lambda: relay.accepted == 2 and not near.out["south"].down_since, 10)
            near.out["south"].send(b"by its last address")
            await until(lambda: ear.frames, 10)
            assert "does not resolve" in near.out["west"].diagnosis
    assert not answering.is_set()


async def test_a_mute_name_server_does_not_hold_an_agent_past_its_timeout(resolver, tmp_path):
    resolver[1].clear()
    with coordinate(ring(3), tmp_path, {}, advertise=Address("operator.test", 0)) as coordinator:
        invite = coordinator.invites["agent-0"].to_text()
    with pytest.raises(prftps.PeerError, match="was silent"):
        async with prftps.join(invite, state=tmp_path / "a", timeout=1):
            pass
    assert any(thread.name == "prftps-names" for thread in threading.enumerate())


@pytest.mark.parametrize(
    ("bind", "found", "listens"),
    [
        ("south", "127.0.1.1", "0.0.0.0"),
        (socket.gethostname().partition(".")[0] + ".example", "127.0.0.1", "0.0.0.0"),
        ("south", "127.0.0.12", "127.0.0.12"),
        ("127.0.1.1", "127.0.1.1", "127.0.1.1"),
        ("localhost", "127.0.0.1", "127.0.0.1"),
    ],
)
def test_a_machines_own_name_does_not_mean_loopback(bind, found, listens):
    assert host_names.interface(Address(bind, 7701), [found]) == Address(listens, 7701)


async def hello(coordinator, dialled, bound):
    keys, invite = KeyPair.generate(), coordinator.invites["agent-0"]
    with zmq.Context() as context, context.socket(zmq.DEALER) as line:
        dial(line, keys, Address(dialled, invite.coordinator.port), invite.coordinator_key, 1 << 20)
        line.send(pack(Hello(1, "agent-0", invite.secret, keys.public, Address(bound, 9))))
        await until(lambda: line.poll(0))
        return decode_reply(line.recv())


async def test_a_site_on_the_operators_machine_is_advertised_as_that_machine(tmp_path):
    with coordinate(ring(3), tmp_path, {}, advertise=Address("operator.test", 0)) as coordinator:
        assert (await hello(coordinator, "127.0.0.1", "0.0.0.0")).address == Address("operator.test", 9)


async def test_an_agent_that_comes_over_ipv6_is_advertised_where_it_listens(tmp_path):
    async def site(index, name):
        async with prftps.join(
            coordinator.invites[name].to_text(), state=tmp_path / name, bind="*:0"
        ) as peer:
            return await peer.average(index)

    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    with coordinate(ring(3), tmp_path, {"protocol": {"timeout": 10}}, bind=Address("::1", 0)) as coordinator:
        assert "listens only on IPv4" in (await hello(coordinator, "::1", "0.0.0.0")).reason
        assert await asyncio.gather(*map(site, range(3), names(3))) == [1] * 3


async def test_a_far_coordinator_learns_that_all_are_served(tmp_path):
    async def site(name):
        async with prftps.join(coordinator.invites[name].to_text(), state=tmp_path / name) as peer:
            return await peer.average(1)

    async with Relay(port := free_port(), delay=0.4) as relay:
        addresses = {"bind": Address("127.0.0.1", port), "advertise": Address("127.0.0.1", relay.port)}
        with coordinate(ring(3), tmp_path, {}, **addresses) as coordinator:
            assert await asyncio.gather(*map(site, names(3))) == [1] * 3
            await asyncio.wait_for(coordinator.all_served.wait(), 10)


async def test_a_hello_that_comes_while_the_coordinator_writes_is_answered(tmp_path, monkeypatch):
    def greet(name):
        invite, keys = coordinator.invites[name], KeyPair.generate()
        dial(
            line := stack.enter_context(context.socket(zmq.DEALER)),
            keys,
            invite.coordinator,
            invite.coordinator_key,
        )
        return line, pack(Hello(1, name, invite.secret, keys.public, Address("127.0.0.1", 9), False))

    def save_slowly(*_):
        monkeypatch.undo()
        second.send(later)
        time.sleep(0.2)

    with (
        coordinate([("a", "b"), ("b", "c"), ("c", "a")], tmp_path, {}) as coordinator,
        zmq.Context() as context,
        ExitStack() as stack,
    ):
        (first, sooner), (second, later) = greet("a"), greet("b")
        await asyncio.sleep(0.2)  # for both handshakes
        monkeypatch.setattr(storage, "save", save_slowly)
        first.send(sooner)
        await until(lambda: second.poll(0), seconds=5)


async def test_an_invite_from_another_coordinator_is_named_long_before_the_timeout(tmp_path):
    at = Address("127.0.0.1", free_port())
    with coordinate(ring(3), tmp_path / "old", {}, at) as old:
        invite = old.invites["agent-0"].to_text()
    with (
        coordinate(ring(3), tmp_path / "new", {}, at),
        pytest.raises(prftps.PeerError, match="another network"),
    ):
        async with prftps.join(invite, state=tmp_path / "state", timeout=60):
            pass


async def test_only_a_server_with_another_key_is_taken_for_one(tmp_path):
    keys = KeyPair.generate()
    with coordinate(ring(3), tmp_path, {}) as coordinator, zmq.asyncio.Context() as context:
        knock, right = partial(has_another_key, context, keys), coordinator.invites["agent-0"].coordinator_key
        assert await knock(coordinator.address, keys.public)
        assert not await knock(coordinator.address, right)
        async with Relay(free_port()) as forwarder:
            for port in (forwarder.port, free_port()):
                assert not await knock(Address("127.0.0.1", port), right)


async def test_a_reader_goes_on_after_a_message_that_went_between_the_poll_and_the_read():
    def read_one():
        if not found:
            found.append(None)
            raise zmq.Again
        found.append(pull.recv())

    found = []
    with zmq.Context() as context, context.socket(zmq.PUSH) as push:
        (pull := context.socket(zmq.PULL)).bind("inproc://frames")
        push.connect("inproc://frames")
        push.send(b"frame")
        with closing(Reader(pull, read_one)) as reader:
            reader.drain()
    assert found == [None, b"frame"]
