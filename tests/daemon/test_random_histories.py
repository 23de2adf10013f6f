"""Months of a network's life, on real processes. `coordinator/test_histories.py` has many more, in memory."""

import asyncio
import random
import shutil
import subprocess
from collections import Counter, defaultdict
from contextlib import suppress
from itertools import groupby

import pytest
from click.testing import CliRunner
from test_life_cycle import ASK, private_job
from test_upgrade import released  # noqa: F401

from firewall import Firewall
from prftps.errors import InputError
from prftps.lifecycle import OPEN
from prftps.site import approval
from prftps.site.budget import load_budget
from prftps_coordinator import operator
from prftps_coordinator.job import load_job
from prftps_coordinator.job_queue import JobQueue
from processes import until
from standing import FIT, NAMES

BUDGET = 3.0  # enough for three of the private jobs, and not for four


class History:
    """Every job has a name and a digest of its own, and every site asks."""

    def __init__(self, network, seed, firewall, earlier_release):
        self.network, self.rng, self.queue = network, random.Random(seed), JobQueue(network.state)
        self.firewall, self.count = firewall, 0
        self.approved, self.declined, self.doomed = {}, set(), set()
        # These have no upgrades, since one in the middle of a job pays again: see test_private_upgrade.py.
        self.is_private = seed % 3 == 0
        network.first = self.job("first", NAMES)
        self.results = defaultdict(list)  # of each single run, whenever it was found to have exited
        self.members = []
        self.restorable = self.add(NAMES[0], "--serve")  # one site: the others then remember its jobs
        self.add(NAMES[1], firewall.flag, *["--serve"] * (seed % 4 in (0, 1)))
        self.add(NAMES[2], *["--serve"] * (seed % 4 in (0, 2)))
        self.releases = dict.fromkeys(self.rng.sample(self.members[1:], seed % 3), earlier_release)

    def add(self, name, *flags):
        policy = f"{ASK}\nepsilon = {BUDGET}" if self.is_private else ASK
        self.members.append(self.network.add(name, *flags, policy=policy))
        return self.members[-1]

    def job(self, name, sites):
        self.count += 1
        if self.is_private:
            return private_job(self.network, name, 1.9 + self.count / 100, sites)
        return self.network.job(name, f"{FIT}\nl2 = {self.count}", sites)

    def submit(self):
        sites = self.rng.sample([site.name for site in self.members], self.rng.randint(3, len(self.members)))
        self.queue.submit(load_job(self.job(f"job-{self.count}", sites)))

    def approve(self):
        for site in self.members:
            with suppress(InputError):  # no job waits, or no longer that one
                question = approval.pending(site.state)
                self.approved[site, question.job] = question.digest
                approval.answer(site.state, question.digest, True)
                self.declined.discard((site, question.job))

    def decline(self):
        with suppress(InputError):
            question = approval.pending((site := self.rng.choice(self.members)).state)
            self.say_no(site, question.job, question.digest)

    def change_mind(self):
        self.approve()
        if self.approved:
            site, job = self.rng.choice(list(self.approved)[-3:])
            with suppress(InputError):  # too late
                self.say_no(site, job, self.approved[site, job])

    def say_no(self, site, job, digest):
        approval.answer(site.state, digest, False)
        self.doomed.add(job)
        if site is not self.restorable and site not in self.releases:  # or it may never learn of it
            self.declined.add((site, job))

    def withdraw(self):
        if names := [job["name"] for job in self.network.jobs() if job["state"] in OPEN]:
            self.doomed.add(name := self.rng.choice(names))
            with suppress(InputError):  # it has just ended
                self.queue.withdraw(name)

    def kill(self):
        self.rng.choice([self.network.stop, *(site.kill for site in self.members)])()

    def upgrade(self):
        if self.releases:
            self.releases.popitem()[0].kill()
            self.come_back()

    def block_a_link(self):
        self.firewall.block(self.rng.choice(self.members[::2]).port)

    def come_back(self):
        """Start whatever has stopped. A single run is started only for an open job, as a person would."""
        if self.network.coordinator.poll() is not None:
            self.network.restart()
        for site in self.members:
            flags = []
            if site.process and site.process.poll() is None:
                continue
            assert not site.process or "Traceback" not in site.log, site.log
            if site.process and "--serve" not in site.flags:
                self.results[site].append(result := site.stored("result.json").get("job"))
                jobs = [job for job in self.network.jobs() if site.name in job["sites"]]
                has_ended = site.process.returncode == 0 or (result and site.process.returncode > 0)
                if not any(job["state"] in OPEN and job["name"] != result for job in jobs) and (
                    has_ended or not result
                ):
                    continue
                flags = ["--start-over"] if result and has_ended else []
            site.start(*flags, stdin=subprocess.DEVNULL, env=self.releases.get(site))

    def back_up(self):
        for folder in (self.network.state, self.restorable.state):
            shutil.rmtree(copy := folder.with_suffix(".backup"), ignore_errors=True)
            with suppress(shutil.Error):  # a draft went meanwhile
                shutil.copytree(folder, copy)

    def restore(self):
        folder, stop = self.rng.choice(
            [(self.network.state, self.network.stop), (self.restorable.state, self.restorable.kill)]
        )
        stop()
        shutil.rmtree(folder)
        shutil.copytree(folder.with_suffix(".backup"), folder)
        self.come_back()

    def join_or_leave(self):
        if len(self.members) == 3:
            name = f"new{len(self.network.sites)}"
            assert CliRunner().invoke(operator.invite, [name, "--state", self.network.state]).exit_code == 0
            self.add(name, "--serve")
        else:
            self.queue.remove(name := self.members.pop().name)
            self.doomed |= {job["name"] for job in self.network.jobs() if name in job["sites"]}
        self.back_up()  # as the manual says to
        self.come_back()

    def is_at_rest(self):
        self.approve()
        self.come_back()
        return not any(job["state"] in OPEN for job in self.network.jobs()) and all(
            site.stored("status.json").get("waiting_for") == ["a job"]
            if "--serve" in site.flags
            else site.process.poll() is not None
            for site in self.members
        )

    def runs_of(self, site, name):
        if "--serve" in site.flags:
            return sum(path.parent.stem == name for path in site.state.glob("jobs/*/result.json"))
        found = [*self.results[site], site.stored("result.json").get("job")]
        return [job for job, _ in groupby(found)].count(name)

    def is_over_budget(self, job):
        refusal = f"budget refuses the job {job['name']}:"
        return any(
            refusal in (site.state / "record.txt").read_text() and len(load_budget(site.state).jobs) >= 3
            for site in self.network.sites
            if site.name in job["sites"]
        )

    def check(self, job, site):
        name, is_done = job["name"], job["state"] == "done"
        runs, paid = self.runs_of(site, name), Counter(each.job for each in load_budget(site.state).jobs)
        may_have_forgotten = is_done and site is self.restorable
        assert is_done or name in self.doomed or self.is_over_budget(job), "lost"
        assert runs <= 1, "run twice"
        assert bool(runs) == is_done or may_have_forgotten
        assert paid[name] <= 1, "paid for twice"
        assert load_budget(site.state).spent.epsilon <= BUDGET
        assert paid[name] or not (runs and self.is_private), "not paid for"
        lines = [
            line for line in (site.state / "record.txt").read_text().splitlines() if f" {name} [" in line
        ]
        sums = [number for number, line in enumerate(lines) if "  opened: " in line]
        assert not sums or (site, name) in self.approved, "run unapproved"
        assert not sums or (site, name) not in self.declined, "run after its approval was taken back"
        assert not sums or not any("withdrawn" in line for line in lines[: sums[-1]]), "run once withdrawn"


@pytest.mark.soak
@pytest.mark.timeout(300)
@pytest.mark.parametrize("released", [3], indirect=True)
@pytest.mark.parametrize("seed", range(20))
async def test_a_random_history(network, released, seed):  # noqa: F811
    async def come_to_rest():
        for _ in range(400):
            if history.is_at_rest():
                return
            await asyncio.sleep(0.25)
        pytest.fail(f"stuck: {network.jobs()}")

    async with Firewall() as firewall:
        history = History(network, seed, firewall, released)
        network.restart()
        history.come_back()
        await until(lambda: history.restorable.stored("review.json"))
        history.back_up()
        rare = ["decline", "change_mind", "withdraw", "kill", "kill", "come_back", "back_up", "restore"]
        rare += ["join_or_leave", "upgrade", "upgrade", "block_a_link"]
        for event in history.rng.sample([*rare, *["submit"] * 4, *["approve"] * 6], 16):
            print(event)
            getattr(history, event)()
            await asyncio.sleep(history.rng.uniform(0, 0.8))
        firewall.blocked.clear()
        while history.releases:
            history.upgrade()
        history.submit()
        await come_to_rest()

    jobs = network.jobs()
    print({job["name"]: job["state"] for job in jobs})
    assert jobs[-1]["state"] == "done" or history.is_over_budget(jobs[-1])
    for job in jobs:
        for site in (site for site in history.members if site.name in job["sites"]):
            history.check(job, site)
