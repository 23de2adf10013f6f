"""`prftps.join`, over real sockets."""

import asyncio
import gc
import threading
import time
from contextlib import AsyncExitStack

import numpy as np
import psutil
import pytest
import zmq

import prftps
from prftps import storage
from prftps.bootstrap import Hello, Refusal, decode_reply
from prftps.cli.progress import describe
from prftps.core import frames
from prftps.net.address import Address
from prftps.net.outlink import OutLink
from prftps.net.sockets import KeyPair, dial
from prftps.packing import pack
from prftps.state.folder import Membership, own_keys
from prftps.state.status import Status
from prftps_lab.testbed import Relay, coordinate, free_port
from processes import until
from support import SCHEDULES, kinds, names, ring, same_bits


@pytest.mark.parametrize("schedule", SCHEDULES)
async def test_averages_of_any_shape_and_a_minimisation(cluster, schedule):
    async def work(index, peer):
        grid, scalar = await asyncio.gather(peer.average(np.full((2, 3), index)), peer.average(2 * index))
        exact = await peer.average([[1e300, 1.0, -1e300][index]], exact=True)
        fit = await peer.minimize(lambda x: (np.sum((x - index) ** 2), 2 * (x - index)), [index, 5])
        return (
            grid.tolist(),
            scalar.tolist(),
            exact.tolist(),
            fit.x.round(9).tolist(),
            fit.converged,
            peer.agents,
        )

    results = await cluster(work, tables={"protocol": {"schedule": schedule}})
    assert results == [([[1.0] * 3] * 2, 2.0, [1 / 3], [1.0, 1.0], True, 3)] * 3


@pytest.mark.parametrize("schedule", SCHEDULES)
async def test_a_million_values(cluster, schedule):
    values = np.arange(1e6)
    results = await cluster(
        lambda index, peer: peer.average(values + index), tables={"protocol": {"schedule": schedule}}
    )
    assert same_bits([*results, values + 1])


@pytest.mark.parametrize("odd", [[np.nan], [1e17], [1, 2], np.ma.array([1.0], mask=[True])])
async def test_a_bad_value_raises_everywhere_and_a_corrected_program_resumes(cluster, odd):
    async def work(index, peer):
        return [await peer.average([index]), await peer.average(odd if index else [0])]

    assert kinds(await cluster(work)) == [prftps.AverageError] * 3
    odd = [3]
    assert await cluster(work) == [[1, 2]] * 3


async def test_a_finished_program_runs_anew_on_the_same_folders(cluster):
    for scale in (1, 5):
        assert await cluster(lambda index, peer, scale=scale: peer.average(index * scale)) == [scale] * 3


async def test_two_agents_must_opt_in(cluster):
    def work(index, peer):
        return peer.average(index)

    refused = await cluster(work, 2, options=lambda index: {"allow_two_agents": index == 0})
    assert kinds(refused) == [prftps.PeerError, prftps.InputError] and "two agents" in str(refused[1])
    assert await cluster(work, 2, options=lambda index: {"allow_two_agents": True}) == [0.5] * 2


async def test_an_agent_that_fails_says_that_it_left_but_not_why_and_all_resume(cluster, tmp_path):
    async def work(index, peer):
        first = await peer.average(index + shift)
        if index == 0 and broken:
            raise KeyError("private")
        return first, await peer.average(2 * index)

    broken, shift = True, 0
    own, *others = await cluster(work)
    assert isinstance(own, KeyError) and kinds(others) == [prftps.PeerError] * 2
    assert "agent-0 left" in str(others[0]) and "private" not in str(others)
    status = (tmp_path / "agent-0" / "status.json").read_text()
    assert '"error": "KeyError"' in status and "private" not in status
    broken, shift = False, 1
    assert all("changed over the restart" in str(error) for error in await cluster(work))
    shift = 0
    assert await cluster(work) == [(1, 2)] * 3


async def test_a_slow_gradient_is_not_a_dead_agent(cluster):
    def slow_once(x):
        time.sleep(delays.pop() if delays else 0)
        return x @ x, 2 * x

    delays = [5]
    fits = await cluster(
        lambda index, peer: peer.minimize(slow_once, [1.0]), tables={"protocol": {"timeout": 2}}
    )
    assert not delays and [fit.converged for fit in fits] == [True] * 3


@pytest.mark.parametrize("where", ["minimize", "between calls"])
async def test_a_computation_that_never_ends_is_shown_and_can_be_limited(cluster, tmp_path, where):
    def endless(x):
        released.wait(60)

    async def work(index, peer):
        if index:
            return await peer.minimize(lambda x: (x @ x, 2 * x), [1.0])
        if where == "minimize":
            return await peer.minimize(endless, [1.0])
        await until(lambda: peer._driver.failure)
        return await peer.average(0)

    released, status = threading.Event(), tmp_path / "agent-0" / "status.json"
    by_job = where == "minimize"
    running = asyncio.ensure_future(
        cluster(
            work,
            tables={"protocol": {"compute_limit": 2.5}} if by_job else {},
            options=lambda index: {} if by_job else {"compute_limit": 2.5},
        )
    )
    await until(lambda: status.exists() and '"computing_seconds": 2' in status.read_text())
    assert "computing for 2 s" in describe(storage.load(status, Status))
    results = await running
    released.set()
    assert kinds(results) == [prftps.InputError, prftps.PeerError, prftps.PeerError]
    assert "over 2.5 s" in str(results[0]) and "agent-0 left" in str(results[1])


async def test_stalled_and_reset_links_change_no_result(cluster):
    async def work(index, peer):
        means = []
        for step in range(30):
            if index == 0 and step % 10 == 5:
                relays[1].flowing.clear()
                asyncio.get_running_loop().call_later(0.3, relays[1].reset if step < 20 else int)
                asyncio.get_running_loop().call_later(0.4, relays[1].flowing.set)
            means.append(float(await peer.average(index * step)))
        return means, peer._driver.node.restarts > 0

    ports = [free_port() for _ in range(3)]
    async with AsyncExitStack() as stack:
        relays = [await stack.enter_async_context(Relay(port)) for port in ports]
        results = await cluster(
            work,
            options=lambda i: {"bind": f"127.0.0.1:{ports[i]}", "advertise": f"localhost:{relays[i].port}"},
        )
    assert results == [(list(range(30)), True)] * 3


async def test_a_bad_advertised_address_is_diagnosed(cluster):
    wrong = f"127.0.0.1:{free_port()}"
    results = await cluster(
        lambda index, peer: peer.average(0),
        options=lambda i: {"advertise": wrong, "timeout": 2} if i == 1 else {},
    )
    assert kinds(results) == [prftps.PeerError] * 3
    assert "nothing heard from agent-0" in str(results[1])
    assert f"reach {wrong} (--advertise" in str(results[1])


async def test_a_slice_holds_only_neighbours_and_the_coordinator_no_secret_key(cluster, tmp_path):
    assert await cluster(lambda index, peer: peer.average(index), 6) == [2.5] * 6
    stored = storage.load(tmp_path / "agent-0" / "membership.json", Membership)
    assert (list(stored.assignment.sources), list(stored.assignment.targets)) == (["agent-5"], ["agent-1"])
    for name in names(5)[2:]:
        assert name.encode() not in stored.packed_assignment
        assert own_keys(tmp_path / name).public not in stored.packed_assignment
    secret = storage.load(tmp_path / "agent-0" / "key.json", dict)["secret"].encode()
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert [path.name for path in files if secret in path.read_bytes()] == ["key.json"]
    assert {path.stat().st_mode & 0o777 for path in files} == {0o600}


async def test_frames_travel_only_along_edges_and_differ_between_runs(cluster, tmp_path, monkeypatch):
    send, sent = OutLink.send, []
    monkeypatch.setattr(OutLink, "send", lambda link, data: sent.append((link, data)) or send(link, data))
    shares = []
    for _ in range(2):
        sent.clear()
        assert await cluster(lambda index, peer: peer.average(index), 5, edges=ring(5, (1, 3))) == [2] * 5
        shares.append({frame.body for _, data in sent if (frame := frames.decode(data)).label and frame.body})
    name_of = {own_keys(tmp_path / name).public: name for name in names(5)}
    assert {(name_of[link._keys.public], name_of[link.target.key]) for link, _ in sent} == set(
        ring(5, (1, 3))
    )
    assert len(shares[0]) > 40 and not shares[0] & shares[1]


async def test_strangers_are_refused_and_a_neighbour_cannot_pose_as_another(cluster, tmp_path):
    """agent-0 hears from agent-3 and agent-4, and sends to agent-1."""
    port, attacked = free_port(), asyncio.Event()

    async def work(index, peer):
        if index == 0:
            driver = peer._driver
            goodbye = frames.Frame(
                frames.VERSION,
                cluster.coordinator.invites["agent-0"].job[:8],
                0,
                1,
                frames.Kind.LEAVE,
                0,
                0,
                0,
                b"",
            )
            with zmq.Context() as context:
                for keys in (
                    KeyPair.generate(),
                    own_keys(tmp_path / "agent-1"),
                    own_keys(tmp_path / "agent-3"),
                ):
                    with context.socket(zmq.PUSH) as push:
                        push.routing_id, refused = b"agent-4", driver._links.strangers
                        dial(push, keys, Address("127.0.0.1", port), own_keys(tmp_path / "agent-0").public)
                        push.send(b"\xc1 not msgpack")
                        push.send(frames.encode(goodbye))
                        await until(
                            lambda refused=refused: driver._links.strangers > refused or driver.node._left
                        )
            attacked.set()
            return driver._links.strangers >= 2, list(driver.node._left), dict(driver.node.dropped)
        await attacked.wait()

    results = await cluster(
        work, 5, edges=ring(5, (1, 2)), options=lambda i: {} if i else {"bind": f"127.0.0.1:{port}"}
    )
    assert results[0] == (True, ["agent-3"], {"malformed": 1})


async def test_pins_must_match_the_neighbours_exactly(cluster, tmp_path):
    for name in names(3):
        (tmp_path / name).mkdir()
    right = {name: own_keys(tmp_path / name).public.hex() for name in names(3)[1:]}

    async def first_result(pins):
        results = await cluster(
            lambda index, peer: peer.average(index),
            options=lambda i: {"timeout": 2, "pins": {} if i else pins},
        )
        return str(results[0])

    assert await first_result(right) == "1.0"
    assert "not the pinned one" in await first_result(right | {"agent-1": "00" * 32})
    assert "agent-2 is not pinned" in await first_result({"agent-1": right["agent-1"]})
    assert "no such neighbour" in await first_result(right | {"agent-9": "00" * 32})


async def test_the_coordinator_drops_junk_and_binds_an_invite_to_its_first_key(tmp_path):
    async def ask(keys, secret, junk=(), named=None):
        with zmq.Context() as context, context.socket(zmq.DEALER) as line:
            dial(line, keys, invite.coordinator, invite.coordinator_key, 1 << 20)
            hello = Hello(1, "agent-0", secret, named or keys.public, Address("0.0.0.0", 9))
            for parts in (*junk, [pack(hello)]):
                line.send_multipart(parts)
            await until(lambda: line.poll(0))
            return decode_reply(line.recv())

    first = KeyPair.generate()
    with coordinate(ring(3), tmp_path, {}) as coordinator:
        invite = coordinator.invites["agent-0"]
        assert isinstance(await ask(first, bytes(16), [[b""], [b"\xc1"], [b"a", b"b"]]), Refusal)
        assert coordinator.dropped == {"malformed": 3, "uninvited": 1}
        assert (await ask(first, invite.secret)).address == Address("127.0.0.1", 9)
    with coordinate(ring(3), tmp_path, {}) as coordinator:
        assert coordinator.invites["agent-0"] == invite
        assert "already used with another key" in (await ask(KeyPair.generate(), invite.secret)).reason
        posing = await ask(KeyPair.generate(), invite.secret, named=first.public)
        assert "another key than the one with which it connected" in posing.reason
        assert (await ask(first, invite.secret)).missing == ["agent-2", "agent-1"]
    with pytest.raises(prftps.InputError, match="job changed"), coordinate(ring(4), tmp_path, {}):
        pass


@pytest.mark.soak
@pytest.mark.timeout(900)
@pytest.mark.parametrize("schedule", SCHEDULES)
async def test_memory_and_open_files_stay_flat_over_ten_thousand_averages(cluster, schedule):
    async def work(index, peer):
        readings = []
        for step in range(10_001):
            assert await peer.average([index + step]) == 1 + step
            if step in (1000, 10_000):
                gc.collect()
                readings.append((process.memory_info().rss, process.num_fds(), len(gc.get_objects())))
        await peer.average([])
        return np.subtract(readings[1], readings[0])

    process = psutil.Process()
    growth = (await cluster(work, tables={"protocol": {"schedule": schedule}}))[0]
    print(f"three agents grew by {growth[0]} bytes, {growth[1]} files and {growth[2]} objects")
    assert growth[0] < 1 << 20 and growth[1] <= 0 and growth[2] < 500


@pytest.mark.parametrize(
    "odd",
    [
        {"values": "text"},
        {"values": 1j},
        {"values": [[1], [2, 3]]},
        {"bound": None},
        {"bound": "8"},
        {"bound": 1.7e308, "resolution": 1e308},
        {"resolution": 1e-18},
        {"exact": True},
    ],
    ids=str,
)
async def test_one_sites_mistake_cannot_put_the_calls_out_of_step(cluster, odd):
    async def work(index, peer):
        usual = {"values": 1, "bound": 8, "resolution": 0.5}
        if index == 0:
            with pytest.raises(prftps.InputError, match=r"real numbers|resolution"):
                await peer.average(**usual | odd)
        return await peer.average(**usual)

    assert kinds(await cluster(work)) == [prftps.PeerError] * 3
