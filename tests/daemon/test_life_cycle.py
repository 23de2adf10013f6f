"""A job's life on real processes, with and without --serve. `test_random_histories.py` mixes the events."""

import shutil
import subprocess
import threading
import time
from contextlib import closing

import pandas as pd
import pytest

from firewall import Firewall
from prftps.daemon.consent import RUN_BEFORE
from prftps.daemon.worker import Worker
from prftps.site import approval
from prftps.state.status import Status, load_status, save_status
from prftps_coordinator.job import load_job
from prftps_coordinator.job_queue import JobQueue
from processes import PRFTPS, assert_refused, prftps, stored, until
from standing import FIT, NAMES, answer
from support import long_run

ASK = "approval = 'ask'"


def submit(network, name, sites=NAMES, task=FIT):
    JobQueue(network.state).submit(load_job(network.job(name, task, sites)))


def private_job(network, name, epsilon, sites=NAMES):
    task = 'kind = "study"\nranges.x = [-4, 4]\nanalyses = [{name = "t", kind = "describe", columns = ["x"]}]'
    path = network.job(name, task, sites)
    path.write_text(path.read_text().replace("[disclosure]", f"[disclosure]\nepsilon = {epsilon}"))
    return path


def start(site):
    site.start(stdin=subprocess.DEVNULL)


async def test_a_short_history_of_a_typo_a_withdrawal_absence_and_a_restore(network):
    async def latest(state, **waits):
        def agrees():
            job = network.jobs()[-1]
            return job["state"] == state and all(
                why in job["waiting_for"].get(n, "") for n, why in waits.items()
            )

        await until(agrees)

    await network.start()
    north, south, east = network.sites
    await until(lambda: not north.stored("serving.json")["job"])
    shutil.copytree(
        north.state, backup := network.folder / "backup", ignore=shutil.ignore_patterns("*.draft")
    )
    good = (file := network.folder / "north.toml").read_text()
    file.write_text(f"{good}\nmin_row = 5")
    submit(network, "second")
    await latest("queued", north="paused")
    assert "min_row" in north.stored("status.json")["error"]
    assert network.command("withdraw", "second").returncode == 0
    assert await network.ended("second") == ["failed"] * 3
    assert all("withdrawn" in site.stored("jobs/second/status.json")["error"] for site in network.sites)

    file.write_text(good)
    east.kill()
    submit(network, "second", task=f"{FIT}\n[protocol]\ntimeout = 1")
    await latest("queued", south="cannot reach east")  # which takes longer than that timeout
    start(east)
    await latest("done")
    assert await network.ended("second") == ["done"] * 3
    assert south.stored("jobs/second.failed/status.json")["phase"] == "failed"

    north.kill()
    shutil.rmtree(north.state)
    backup.rename(north.state)
    start(north)
    submit(network, "third")
    await latest("queued", north="approve")
    question = await until(lambda: north.stored("review.json"))
    assert "no memory of a job" in question["risks"][0]
    approval.answer(north.state, question["digest"], False)
    await latest("failed")
    assert [job["state"] for job in network.jobs()] == ["done", "withdrawn", "done", "failed"]


async def test_a_job_passes_one_that_waits_for_another_site_and_an_approval_is_kept(network):
    network.first = network.job("first", order=[*NAMES, "west"])
    network.restart()
    sites = [network.add(name, "--serve", policy=ASK) for name in [*NAMES, "west"]]
    *willing, west = sites
    for site in sites:
        start(site)
    await until(lambda: west.stored("review.json") and "approve" in network.jobs()[0]["waiting_for"]["west"])
    for site in willing:
        await answer(site, "approve", "first")
    submit(network, "without-west")
    for site in willing:
        await answer(site, "approve", "without-west")
    assert await network.ended("without-west", willing) == ["done"] * 3

    for site in willing:  # the first approval did not cover this risk
        assert "members may have changed since the job without-west" in await answer(site, "approve", "first")
    submit(network, "again", task=f"{FIT}\nl2 = 1")
    await until(lambda: all(site.stored("review.json").get("job") == "again" for site in willing))
    await answer(willing[-1], "decline", "again")
    await answer(west, "approve", "first")
    assert await network.ended("first") == ["done"] * 4
    assert west.stored("jobs/first/result.json")["agents"] == 4
    assert "approved: earlier; in spite of" in (willing[0].state / "record.txt").read_text()
    assert "paused" not in west.log
    await until(lambda: [job["state"] for job in network.jobs()] == ["done", "done", "failed"])


async def test_single_runs_tell_failed_alike_whoever_is_at_fault_and_then_done(network):
    def all_report_alike():
        reports = stored(network.state / "presence.json")["reports"]
        return reports == {name: {"job": "0-", "stage": "stopped"} for name in NAMES}

    network.restart()
    sites = [network.add(name) for name in NAMES]
    good = (file := network.folder / "south.csv").read_text()
    for text, statuses, state in (
        (good.replace("y", "w", 1), [3, 2, 3], "failed"),
        (good, [0, 0, 0], "done"),
    ):
        file.write_text(text)
        for site in sites:
            start(site)
        assert [await site.exit_status() for site in sites] == statuses
        await until(lambda state=state: network.jobs()[0]["state"] == state)
        records = stored(network.state / "coordinator.json")["seats"].values()
        assert len({(member["served"], member["at"], *member["told"]) for member in records}) == 1
        await until(all_report_alike)


async def test_a_withdrawal_reaches_single_runs_and_the_same_command_takes_the_next_job(network):
    network.restart()
    sites = [network.add("north", policy=ASK), network.add("south"), network.add("east")]
    for site in sites:
        start(site)
    await until(lambda: sites[0].stored("review.json"))
    await until(lambda: network.jobs()[0]["waiting_for"] == {"north": "has yet to approve"})
    JobQueue(network.state).withdraw("first")
    assert [await site.exit_status() for site in sites] == [3] * 3
    assert all("has withdrawn this job: the same command takes the next" in site.log for site in sites)
    assert not any(site.stored("review.json") or site.stored("result.json") for site in sites)

    submit(network, "second")
    for site in sites:
        start(site)
    await answer(sites[0], "approve", "second")
    assert [await site.exit_status() for site in sites] == [0] * 3
    assert {site.stored("result.json")["job"] for site in sites} == {"second"}
    await until(lambda: [job["state"] for job in network.jobs()] == ["withdrawn", "done"])


@pytest.mark.parametrize("flags", [["--serve"], long_run([])], ids=["serving", "single"])
async def test_an_approval_can_be_taken_back_until_the_first_sum_has_left(network, flags):
    network.restart()
    north, south = (network.add(name, *flags, policy=ASK) for name in NAMES[:2])
    network.add("east", *flags)
    for site in network.sites:
        start(site)
    await answer(north, "approve")
    await until(lambda: not north.stored("review.json") and south.stored("review.json"))
    approval.answer(north.state, network.jobs()[0]["digest"], False)
    await until(lambda: "declined the job first" in north.log and not south.stored("review.json"))
    assert "opened" not in (north.state / "record.txt").read_text()
    await until(lambda: network.jobs()[0]["state"] == "failed")

    submit(network, "endless", task=f"{FIT}\n[solver]\ntolerance = 0\nmax_iterations = 1000000")
    for site in [] if flags else network.sites:
        await site.exit_status()
        start(site)
    for site in (north, south):
        await answer(site, "approve", "endless")
    await until(lambda: "opened" in (north.state / "record.txt").read_text())
    assert_refused(prftps("decline", network.jobs()[1]["digest"], "--state", north.state), "too late")


async def test_a_job_that_a_restored_coordinator_repeats_needs_a_person_at_every_site(network):
    second = load_job(network.job("second", FIT))
    network.restart()
    network.add("north", "--serve")
    network.add("south", "--serve", f"--accept={second.plan.digest}")
    network.add("east").flags = ["--serve", "--data", network.folder / "east.csv", "--wait-for-invite=60"]
    for site in network.sites:
        start(site)
    assert await network.ended("first") == ["done"] * 3
    await until(lambda: network.jobs()[0]["state"] == "done")
    backup = network.folder / "backup"
    shutil.copytree(network.state, backup, ignore=shutil.ignore_patterns("*.draft"))
    JobQueue(network.state).submit(second)
    assert await network.ended("second") == ["done"] * 3

    network.stop()
    shutil.rmtree(network.state)
    backup.rename(network.state)
    JobQueue(network.state).submit(second)
    network.restart()
    await until(lambda: all(site.stored("review.json") for site in network.sites))
    for site in network.sites:
        assert site.stored("review.json")["risks"] == [RUN_BEFORE]
        await answer(site, "approve")
    assert await network.ended("second.2") == ["done"] * 3


async def test_a_serving_agent_pauses_at_its_start_for_a_missing_or_mistyped_file(network):
    network.restart()
    north, south, _ = (network.add(name, "--serve") for name in NAMES)
    away = (network.folder / "north.csv").rename(network.folder / "away.csv")
    good = (file := network.folder / "south.toml").read_text()
    file.write_text(f"{good}\nmin_row = 5")
    for site in network.sites:
        start(site)
    for site, cause in ((north, "north.csv"), (south, "min_row")):
        await until(lambda site=site, cause=cause: cause in (site.stored("status.json").get("error") or ""))
        await until(lambda site=site: "is paused" in network.jobs()[0]["waiting_for"][site.name])
    away.rename(network.folder / "north.csv")
    file.write_text(good)
    assert await network.ended("first") == ["done"] * 3


@pytest.mark.soak
async def test_a_job_that_is_stuck_on_a_link_lets_one_pass_that_does_not_use_it(network):
    async with Firewall() as firewall:
        network.restart()
        network.add("north", "--serve", firewall.flag)
        south, _ = (network.add(name, "--serve") for name in NAMES[1:])
        firewall.block(south.port)
        for site in network.sites:
            start(site)
        await until(lambda: south.stored("jobs/first/membership.json"))
        await until(lambda: network.jobs()[0]["waiting_for"] == {"north": "cannot reach south"})
        submit(network, "backwards", NAMES[::-1])
        assert await network.ended("backwards") == ["done"] * 3
        assert network.jobs()[0]["state"] == "queued"
        firewall.blocked.clear()
        assert await network.ended("first") == ["done"] * 3


@pytest.mark.soak
async def test_of_single_runs_only_the_dead_one_is_out_of_reach(network):
    network.first = network.job("first", f"{FIT}\n[solver]\ntolerance = 0\nmax_iterations = 1000000")
    network.restart()
    north, _, east = sites = [network.add(name) for name in NAMES]
    for site in sites:
        start(site)
    await until(lambda: north.commitments > 20)
    east.kill()
    await until(lambda: not network.members()["east"]["in_reach"])
    assert [name for name, member in network.members().items() if member["in_reach"]] == NAMES[:2]
    assert network.jobs()[0]["waiting_for"] == {"south": "cannot reach east", "east": "is out of reach"}


async def test_a_job_is_submitted_without_a_site_and_the_review_warns_of_the_difference(network):
    network.first = network.job("first", order=[*NAMES, "west"])
    network.restart()
    *others, west = [network.add(name, "--serve") for name in [*NAMES, "west"]]
    for site in network.sites:
        start(site)
    assert await network.ended("first") == ["done"] * 4
    west.kill()
    second = network.job("second", order=["north", "west", "south", "east"])
    assert network.command("submit", second, "--without", "west").returncode == 0
    for site in others:
        assert "Comparing the two results would show the sums of a site" in await answer(site, "approve")
    assert await network.ended("second", others) == ["done"] * 3
    rows = pd.concat(pd.read_csv(network.folder / f"{name}.csv") for name in NAMES)
    assert others[0].stored("jobs/second/result.json")["mean"] == pytest.approx(dict(rows[["x", "y"]].mean()))


def test_the_status_can_tell_of_a_disk_with_no_room_for_a_new_file(tmp_path):
    save_status(tmp_path, Status("north", phase="idle"))
    (tmp_path / ".status.json.draft").mkdir()  # so that no draft can be written
    save_status(tmp_path, paused := Status("north", phase="paused", error="No space left on device"))
    assert load_status(tmp_path) == paused


@pytest.mark.soak
async def test_a_private_job_that_is_withdrawn_within_opendp_does_not_crash_the_agent(network, monkeypatch):
    held = network.folder / "held"
    slow = f"""
import pathlib, time, opendp.mod
from prftps import cli
search, held = opendp.mod.binary_search, pathlib.Path({str(held)!r})
def hold():
    held.touch()
    while held.exists():
        time.sleep(0.01)
opendp.mod.binary_search = lambda test, **more: search(lambda x: (once and once.pop()()) or test(x), **more)
once = [hold]
cli.main()
"""
    network.first = private_job(network, "first", 1.0)
    network.restart()
    north, *others = (
        network.add(name, "--serve", policy="approval = 'automatic'\nepsilon = 3.0") for name in NAMES
    )
    with monkeypatch.context() as patch:
        patch.setattr("processes.PRFTPS", [PRFTPS[0], "-c", slow])
        start(north)
    for site in others:
        start(site)
    await until(held.exists)
    JobQueue(network.state).submit(load_job(private_job(network, "second", 1.1)))
    JobQueue(network.state).withdraw("first")
    assert await network.ended("first", [north]) == ["failed"]
    held.unlink()
    assert await network.ended("second") == ["done"] * 3


async def test_the_function_of_an_abandoned_job_is_stopped():
    def endless():
        while True:
            began.set()
            time.sleep(0.01)

    began = threading.Event()
    with closing(Worker()) as worker:
        call = worker.submit(endless)
        await until(began.is_set)
        worker.interrupt()
        await until(call.done, 10)
    assert isinstance(call.exception(), SystemExit)
