"""`prftps.connect`, for code with no asyncio."""

import asyncio
import inspect
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing

import numpy as np
import pytest

import prftps
from prftps_lab.testbed import coordinate
from processes import stored, until
from support import kinds, names, ring

PATIENCE = 100  # seconds, which only a failing test uses up
INTERRUPTED = """
import sys, time, prftps

def stuck(x=None):
    print("stuck", flush=True)
    time.sleep(200)

try:
    with prftps.connect(sys.argv[1], state=sys.argv[2]) as peer:
        peer.average(0)
        stuck() if sys.argv[3] == "between calls" else peer.minimize(stuck, [0])
except KeyboardInterrupt:
    print("left")
"""


@pytest.fixture
async def invites(tmp_path):
    with coordinate(ring(3), tmp_path, {}) as coordinator:
        yield [coordinator.invites[name].to_text() for name in names(3)]


def in_threads(work, invites, folder, indices=range(3), **options):
    def site(index):
        with prftps.connect(invites[index], state=folder / str(index), **options) as peer:
            return work(index, peer)

    async def in_notebook(index):
        return site(index)

    threads = [
        asyncio.to_thread(site, i) if i else asyncio.to_thread(asyncio.run, in_notebook(0)) for i in indices
    ]
    return asyncio.wait_for(asyncio.gather(*threads, return_exceptions=True), PATIENCE)


async def test_it_has_a_peers_calls_and_heartbeats_while_the_code_computes(invites, tmp_path):
    def work(index, peer):
        peers.append(peer)
        sent, deadline = peer.frames, time.monotonic() + PATIENCE
        while index == 0 and peer.frames == sent:  # with no call under way, only a heartbeat can end it
            assert time.monotonic() < deadline
        mean = peer.average({"w": [index], "b": 1}, weight=index + 1)
        fit = peer.minimize(lambda x: (np.sum((x - index) ** 2), 2 * (x - index)), [0], bounds=(None, 0.5))
        (heard,) = peer.exchange(index).values()
        assert heard == (index - 1) % 3 and peer.agents == 3 and peer.bytes > peer.frames > 0
        assert list(mean) == ["w", "b"]
        return [*mean["w"], *fit.x]

    peers = []
    assert await in_threads(work, invites, tmp_path) == [pytest.approx([4 / 3, 0.5])] * 3
    assert "prftps" not in [thread.name for thread in threading.enumerate()]
    for name, _ in inspect.getmembers(prftps.Peer, inspect.iscoroutinefunction):
        with pytest.raises(prftps.PeerError, match="block ended"):
            getattr(peers[0], name)(0)


@pytest.mark.parametrize("fault", [KeyError, SystemExit, prftps.InputError])
async def test_a_failure_leaves_at_once_and_all_resume(invites, tmp_path, fault):
    def work(index, peer):
        def see(x):
            if fault is prftps.InputError:
                peer.average(x)  # which would wait for the call that it is in
            elif fault:
                raise fault

        return peer.minimize(lambda x: (x @ x, 2 * x), [3], callback=None if index else see).converged

    def caught(index, peer):
        try:
            return work(index, peer)
        except SystemExit:
            raise RuntimeError from None  # or it would end the test's own loop

    own = RuntimeError if fault is SystemExit else fault
    assert kinds(await in_threads(caught, invites, tmp_path)) == [own, prftps.PeerError, prftps.PeerError]
    fault = None
    assert await in_threads(work, invites, tmp_path) == [True] * 3


@pytest.mark.parametrize(
    "place",
    [
        "in a call",
        *(pytest.param(place, marks=pytest.mark.soak) for place in ("between calls", "while joining")),
    ],
)
async def test_ctrl_c_says_goodbye(invites, tmp_path, place):
    def work(index, peer):
        peer.average(0)
        peer.minimize(lambda x: (x @ x, 2 * x), [0])

    state, has_others = tmp_path / "0", place != "while joining"
    others = asyncio.ensure_future(in_threads(work, invites, tmp_path, [1, 2] if has_others else []))
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED, invites[0], state, place],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            if has_others:
                assert await asyncio.to_thread(process.stdout.readline) == b"stuck\n"
            await until(lambda: stored(state / "status.json"))
            process.send_signal(signal.SIGINT)
            assert (await asyncio.to_thread(process.communicate, timeout=PATIENCE))[0] == b"left\n"
        finally:
            process.kill()
    assert stored(state / "status.json")["phase"] == "stopped"
    assert kinds(await others) == [prftps.PeerError] * 2 * has_others


def test_a_bad_invite_is_named_and_leaves_no_thread(tmp_path):
    with (
        pytest.raises(prftps.InputError, match="cannot read nonsense"),
        prftps.connect("nonsense", state=tmp_path),
    ):
        pass
    assert "prftps" not in [thread.name for thread in threading.enumerate()]


async def test_it_works_across_a_notebooks_cells_with_no_with(invites, tmp_path):
    def cell(work):
        return asyncio.wait_for(asyncio.gather(*(asyncio.to_thread(work, peer) for peer in peers)), PATIENCE)

    for run in range(2):  # once closed, the same folders begin afresh
        peers = [prftps.connect(invites[i], state=tmp_path / str(i), seed=run) for i in range(3)]
        with pytest.raises(prftps.StorageError, match="a peer that is still open"):
            prftps.connect(invites[0], state=tmp_path / "0")
        assert await cell(lambda peer: peer.agents) == [3] * 3
        draws = await cell(lambda peer: peer.random.random())
        inputs = dict(zip(peers, draws, strict=True))
        assert (
            await cell(lambda peer, own=inputs: peer.average(own[peer]))
            == [pytest.approx(np.mean(draws))] * 3
        )
        await cell(lambda peer: (peer.close(), peer.close()))
        assert stored(tmp_path / "0" / "status.json")["phase"] == "done"
        with pytest.raises(prftps.PeerError, match="it was closed"):
            peers[0].average(0)
    assert "prftps" not in [thread.name for thread in threading.enumerate()]


async def test_closing_before_the_others_have_joined_does_not_wait_for_them(invites, tmp_path):
    peer = prftps.connect(invites[0], state=tmp_path / "0")
    await asyncio.wait_for(asyncio.to_thread(peer.close), PATIENCE)
    with pytest.raises(prftps.PeerError, match="before the others had joined"):
        peer.average(0)
    with pytest.raises(prftps.InputError, match="cannot read nonsense"):
        prftps.connect("nonsense", state=tmp_path / "0")
    assert "prftps" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize(("last_line", "phase"), [("pass", "done"), ("1 / 0", "failed")])
async def test_a_script_that_never_closes_ends_as_a_with_block_would(invites, tmp_path, last_line, phase):
    script = f"import sys, prftps; prftps.connect(sys.argv[1], state=sys.argv[2]).average(0); {last_line}"
    others = in_threads(lambda index, peer: peer.average(index), invites, tmp_path, [1, 2])
    command = [sys.executable, "-c", script, invites[0], tmp_path / "0"]
    own = asyncio.to_thread(subprocess.run, command, capture_output=True, timeout=PATIENCE)
    means, done = await asyncio.gather(others, own)
    assert means == [1, 1] and stored(tmp_path / "0" / "status.json")["phase"] == phase
    assert done.stderr.count(b"Traceback") == done.returncode == (phase == "failed")


async def test_a_forked_child_is_told_that_the_peer_is_not_its_own(invites, tmp_path, monkeypatch):
    with closing(prftps.connect(invites[0], state=tmp_path / "0")) as peer, monkeypatch.context() as child:
        child.setattr("os.getpid", lambda: 0)
        with pytest.raises(prftps.InputError, match="belongs to the process"):
            peer.average(0)
