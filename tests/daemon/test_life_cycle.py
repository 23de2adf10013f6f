"""Months of a network's life, on real processes. `coordinator/test_histories.py` has many more, in memory."""

import asyncio
import random
import shutil
import subprocess
import threading
import time
from contextlib import closing, suppress

import pytest
from click.testing import CliRunner

from prftps.daemon.worker import Worker
from prftps.errors import InputError
from prftps.site import approval
from prftps.state.status import Status, load_status, save_status
from prftps_coordinator import operator
from prftps_coordinator.job import load_job
from prftps_coordinator.job_queue import JobQueue
from processes import stored, until
from standing import FIT, NAMES, answer

ASK, OPEN = "approval = 'ask'", ("queued", "running")


def submit(network, name, sites=NAMES, task=FIT):
    JobQueue(network.state).submit(load_job(network.job(name, task, sites)))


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
        assert not any(stored(network.state / "presence.json")["reports"].values())


def test_the_status_can_tell_of_a_disk_with_no_room_for_a_new_file(tmp_path):
    save_status(tmp_path, Status("north", phase="idle"))
    (tmp_path / ".status.json.draft").mkdir()  # so that no draft can be written
    save_status(tmp_path, paused := Status("north", phase="paused", error="No space left on device"))
    assert load_status(tmp_path) == paused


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


class History:
    """Every job has a name and a digest of its own, and every site asks."""

    def __init__(self, network, seed):
        self.network, self.rng, self.queue = network, random.Random(seed), JobQueue(network.state)
        self.approved, self.doomed, self.count = set(), set(), 0
        self.members = [network.add(name, "--serve", policy=ASK) for name in NAMES]
        self.restorable = self.members[0].state  # one site: the others then remember its jobs

    def answer(self, site, approved):
        with suppress(InputError):  # no job waits, or no longer that one
            question = approval.pending(site.state)
            if approved:
                self.approved.add((site.name, question.job))
            else:
                self.doomed.add(question.job)
            approval.answer(site.state, question.digest, approved)

    def submit(self):
        self.count += 1
        sites = self.rng.sample([site.name for site in self.members], self.rng.randint(3, len(self.members)))
        submit(self.network, f"job-{self.count}", sites, f"{FIT}\nl2 = {self.count}")

    def approve(self):
        for site in self.members:
            self.answer(site, True)

    def decline(self):
        self.answer(self.rng.choice(self.members), False)

    def withdraw(self):
        if names := [job["name"] for job in self.network.jobs() if job["state"] in OPEN]:
            self.doomed.add(name := self.rng.choice(names))
            with suppress(InputError):  # it has just ended
                self.queue.withdraw(name)

    def kill(self):
        self.rng.choice([self.network.stop, *(site.kill for site in self.members)])()

    def come_back(self):
        if self.network.coordinator.poll() is not None:
            self.network.restart()
        for site in self.members:
            if site.process is None or site.process.poll() is not None:
                start(site)

    def back_up(self):
        for folder in (self.network.state, self.restorable):
            shutil.rmtree(copy := folder.with_suffix(".backup"), ignore_errors=True)
            with suppress(shutil.Error):  # a draft went meanwhile
                shutil.copytree(folder, copy)

    def restore(self):
        folder, stop = self.rng.choice(
            [(self.network.state, self.network.stop), (self.restorable, self.members[0].kill)]
        )
        stop()
        shutil.rmtree(folder)
        shutil.copytree(folder.with_suffix(".backup"), folder)
        self.come_back()

    def join_or_leave(self):
        if len(self.members) == 3:
            name = f"new{len(self.network.sites)}"
            assert CliRunner().invoke(operator.invite, [name, "--state", self.network.state]).exit_code == 0
            self.members.append(self.network.add(name, "--serve", policy=ASK))
        else:
            self.queue.remove(name := self.members.pop().name)
            self.doomed |= {job["name"] for job in self.network.jobs() if name in job["sites"]}
        self.back_up()  # as the manual says to
        self.come_back()

    def is_at_rest(self):
        time.sleep(0.2)
        self.approve()
        is_idle = all(site.stored("status.json").get("waiting_for") == ["a job"] for site in self.members)
        return is_idle and not any(job["state"] in OPEN for job in self.network.jobs())


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(20))
async def test_a_random_history(network, seed):
    history = History(network, seed)
    network.restart()
    history.come_back()
    await until(lambda: all(site.stored("review.json") for site in history.members))
    history.back_up()
    rare = ["decline", "withdraw", "kill", "kill", "come_back", "back_up", "restore", "join_or_leave"]
    for event in history.rng.sample([*rare, *["submit"] * 3, *["approve"] * 5], 16):
        getattr(history, event)()
        await asyncio.sleep(history.rng.uniform(0, 0.6))
    history.come_back()
    history.submit()
    await until(history.is_at_rest, 120)

    jobs = network.jobs()
    print([job["state"] for job in jobs])
    assert jobs[-1]["state"] == "done"
    for job in jobs:
        name, state = job["name"], job["state"]
        assert state == "done" or name in history.doomed, "lost"
        for site in (site for site in history.members if site.name in job["sites"]):
            results = list(site.state.glob(f"jobs/{name}/result.json")) + list(
                site.state.glob(f"jobs/{name}.*/result.json")
            )
            assert len(results) <= 1, "run twice"
            assert not results or (site.name, name) in history.approved, "run unapproved"
            assert bool(results) == (state == "done") or (
                state == "done" and site.state == history.restorable
            )
