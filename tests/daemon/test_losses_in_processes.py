"""Jobs that may lose members, on real processes."""

import asyncio
import signal
import subprocess

import pytest

from processes import Site, assert_refused, prftps, until
from standing import Standing, answer

NAMES = ["a", "b", "c", "d"]
LOST_AFTER = 3
OBJECTIVE = """
import pathlib, time

def objective(x):
    while pathlib.Path({pause!r}).exists():
        time.sleep(0.02)
    return float((x[0] - {centre}) ** 2), 2 * (x - {centre})
"""


class Lossy(Standing):
    """Four sites, whose objectives wait until `release` is called. Site i has its minimum at i squared."""

    def __init__(self, folder):
        super().__init__(folder)
        self.first, self._pause = self.lossy_job("first"), folder / "pause"
        self._pause.touch()
        for at, name in enumerate(NAMES):
            (code := folder / f"{name}.py").write_text(OBJECTIVE.format(pause=str(self._pause), centre=at**2))
            self.sites.append(
                Site(folder, name, f"--objective={code}:objective", "--start=0", "--wait-for-invite=60")
            )

    def lossy_job(self, name, timeout=60):
        (path := self.folder / f"{name}.toml").write_text(
            "graph.kind = 'complete'\ntask.kind = 'custom'\n"
            f"protocol = {{max_lost_members = 1, lost_after = {LOST_AFTER}, timeout = {timeout}}}\n"
            + "".join(f"[agents.{each}]\n" for each in NAMES)
        )
        return path

    def release(self):
        self._pause.unlink()

    async def all_in(self, phase, sites=None):
        await until(lambda: all(s.stored("status.json").get("phase") == phase for s in sites or self.sites))

    async def lose(self, lost):
        await self.all_in("averaging")
        lost.kill()
        await until(lambda: self.jobs()[0]["lost_members"] == [lost.name])


@pytest.fixture
def net(tmp_path):
    net = Lossy(tmp_path)
    yield net
    net.stop()
    for site in net.sites:
        site.kill()


def start(sites, *flags):
    for site in sites:
        site.start("--allow-member-loss", *flags, stdin=subprocess.DEVNULL)


def assert_minimum(sites, x, lost, file="result.json"):
    for site in sites:
        result = site.stored(file)
        assert result["x"] == pytest.approx([x], abs=1e-6) and result["lost_members"] == lost


async def test_a_lost_member_is_named_everywhere_and_told_when_it_comes_back(net):
    *left, lost = net.sites
    net.restart()
    start(net.sites)
    await net.lose(lost)
    start([lost])
    assert await lost.exit_status() != 0 and "declared this site, d, lost" in lost.log
    assert (net.jobs()[0]["state"], net.jobs()[0]["waiting_for"]) == ("running", {})
    assert "lost members: d" in prftps("status", "--state", left[0].state).stdout

    net.release()
    assert [await site.exit_status() for site in left] == [0, 0, 0]
    assert_minimum(left, 5 / 3, ["d"])
    for text in (left[0].log, (left[0].state / "record.txt").read_text()):
        assert "going on without the member d" in text and "the others may work out its part" in text
    assert "cannot reach d" not in left[0].log.partition("going on without")[2]
    await until(lambda: net.jobs()[0]["state"] == "done")
    assert "first has lost the member d" in net.command("jobs").stdout
    assert net.members()["d"]["lost_in"] == ["first"]


@pytest.mark.soak
async def test_after_the_run_it_is_told_too_and_all_can_start_over_at_their_own_times(net):
    *left, lost = net.sites
    net.restart()
    start(net.sites)
    await net.lose(lost)
    net.release()
    assert [await site.exit_status() for site in left] == [0, 0, 0]
    start([lost])
    assert await lost.exit_status() != 0 and "declared this site, d, lost" in lost.log

    start(left, "--start-over")
    await until(lambda: all("waiting for every site to start" in site.log for site in left))
    await asyncio.sleep(2 * LOST_AFTER)
    start([lost], "--start-over")
    assert [await site.exit_status() for site in net.sites] == [0] * 4
    assert_minimum(net.sites, 3.5, [])
    await until(lambda: net.jobs()[0]["lost_members"] == [])


@pytest.mark.soak
async def test_a_site_that_lacks_the_flag_or_is_slow_to_approve_is_waited_for(net):
    *early, late = net.sites
    net.first = net.lossy_job("first", timeout=3 * LOST_AFTER)
    net.release()
    net.restart()
    await until(late.invite.exists)
    assert_refused(prftps(*late.command()), "agree to that with --allow-member-loss")
    (policy := net.folder / "site.toml").write_text("[policy]\nmin_rows = 1\n")
    start([late], f"--site={policy}")
    start(early)
    await until(lambda: early[0].stored("status.json").get("waiting_for") == ["another site's approval"])
    assert net.jobs()[0]["waiting_for"]["d"] == "has yet to approve"
    await asyncio.sleep(4 * LOST_AFTER)  # beyond the timeout
    assert "Up to 1 member may be declared lost, once silent for 3 s" in await answer(late, "approve")
    assert [await site.exit_status() for site in net.sites] == [0] * 4
    assert_minimum(net.sites, 3.5, [])


@pytest.mark.soak
async def test_sites_that_wait_for_the_start_hear_that_one_has_declined(net):
    *early, late = net.sites
    net.restart()
    (policy := net.folder / "site.toml").write_text("[policy]\nmin_rows = 1\n")
    start([late], f"--site={policy}")
    start(early)
    await until(lambda: all("waiting for another site's approval" in site.log for site in early))
    await answer(late, "decline")
    for site in early:
        assert await site.exit_status() != 0 and "was declined or has failed at another site" in site.log


@pytest.mark.soak
@pytest.mark.parametrize("is_back_in_time", [True, False])
async def test_a_serving_site_that_was_given_up_takes_the_next_job(net, is_back_in_time):
    *left, lost = net.sites
    net.restart()
    start(net.sites, "--serve")
    await net.all_in("averaging")
    assert net.command("submit", net.lossy_job("second")).returncode == 0
    if is_back_in_time:
        lost.process.send_signal(signal.SIGSTOP)
        await until(lambda: net.jobs()[0]["lost_members"] == ["d"])
        lost.process.send_signal(signal.SIGCONT)
        assert await net.ended("first", [lost]) == ["failed"]
        net.release()
    else:
        await net.lose(lost)
        net.release()
        await net.ended("first", left)
        start([lost], "--serve")
    assert await net.ended("second") == ["done"] * 4
    assert_minimum(left, 5 / 3, ["d"], "jobs/first/result.json")
    assert_minimum(net.sites, 3.5, [], "jobs/second/result.json")
    assert "lost, and went on without it" in lost.stored("jobs/first/status.json")["error"]
    assert "no memory" not in lost.log


@pytest.mark.soak
async def test_a_coordinator_that_exits_when_served_does_not_wait_for_a_lost_member(net):
    *left, lost = net.sites
    net.release()
    net.restart("--exit-when-served")
    start([lost, *left[1:]])
    await until(lambda: all("waiting for every site to start" in site.log for site in [lost, *left[1:]]))
    await until(lambda: list(net.jobs()[0]["waiting_for"]) == ["a"])
    lost.kill()
    start(left[:1])
    assert [await site.exit_status() for site in left] == [0, 0, 0]
    assert await until(lambda: net.coordinator.poll() == 0)
