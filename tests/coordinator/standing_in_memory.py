"""A standing network without processes: the product's job queue and job states, and what befalls them."""

import random
from collections import Counter
from contextlib import nullcontext
from functools import cache
from pathlib import Path

import networkx as nx
import pytest
from msgspec.structs import replace
from sites_in_memory import LAST_RELEASE, NETWORK, THIS_RELEASE, ServingSite, SingleRunSite

from prftps import lifecycle
from prftps.daemon.consent import RUN_BEFORE
from prftps.daemon.serving_state import FORGOTTEN
from prftps.errors import InputError
from prftps.lifecycle import Why
from prftps.site import approval
from prftps.site.budget import load_budget
from prftps.site.policy import Policy
from prftps_coordinator.job import Job, SiteFiles
from prftps_coordinator.job_queue import JobQueue
from prftps_coordinator.job_states import JobStates
from prftps_coordinator.members import OUT_OF_REACH, STATE, CoordinatorState, Presence
from support import make_plan

COORDINATOR = Path("/nowhere/coordinator")
FOUNDERS = ["a", "b", "c", "d"]
RESTORABLE = FOUNDERS[:2]  # fewer than any job has: if every party forgets a job, nothing can know of it
STUDY = {
    "kind": "study",
    "analyses": [{"name": "x", "kind": "describe", "columns": ["x"]}],
    "ranges": {"x": [0, 1]},
}


def copy_of(state):
    return replace(state, records=dict(state.records), outcomes=dict(state.outcomes))


@cache
def plan_of(name, costs):
    if costs:
        return make_plan(STUDY, name=name, disclosure={"epsilon": 1.0})
    return make_plan({"kind": "custom"}, name=name)


def job_of(name, sites, costs=False):
    graph = nx.cycle_graph(sites, nx.DiGraph)
    return Job(plan_of(name, costs), graph, dict.fromkeys(sites, SiteFiles()), Path(), None)


class World:
    """By default all sites serve, run this release, and ask a person. With `is_varied` the seed decides."""

    def __init__(self, seed, disk, is_varied=False, single_runs=()):
        disk.clear()
        self.rng, self.disk, self.now, self.queue = random.Random(seed), disk, 0.0, JobQueue(COORDINATOR)
        self.runs, self.approved, self.doomed, self.backups = Counter(), {}, set(), {}
        self.seen = Counter()  # what this history has exercised
        self.unwarned = set()  # sites that have lost a result, and whose people do not know it yet
        self.heard_withdrawn, self.taken_back = set(), set()  # of a site's name and a job's id
        self.latest_approval, self.blocked, self.single_runs = {}, set(), single_runs
        draw = self.rng.choice if is_varied else min
        self.has_budgets, self.has_old_sites = draw([False, True]), draw([False, False, True])
        self.share_of_single_runs, self.share_of_automatic = draw([0, 0, 0.4, 0.4, 1]), draw([0, 0.5, 1])
        disk[COORDINATOR / STATE] = CoordinatorState(b"", NETWORK, None, {})
        self.queue.begin(job_of("first", FOUNDERS, self.has_budgets), {}, False)
        self.entries = {job.id: job for job in self.queue.entries()}
        self.agents = {name: self.new_site(name, secret) for name, secret in self.queue.require().items()}
        self.presence = Presence()
        self.start_coordinator()

    def new_site(self, name, secret):
        is_single = name in self.single_runs or self.rng.random() < self.share_of_single_runs
        policy = Policy(
            approval="automatic" if self.rng.random() < self.share_of_automatic else "manual",
            min_rows=1,
            epsilon=self.rng.choice([2.0, 100.0, 100.0]) if self.has_budgets else None,
        )
        client = LAST_RELEASE if self.has_old_sites and name in FOUNDERS else THIS_RELEASE
        return (SingleRunSite if is_single else ServingSite)(self, name, secret, policy, client)

    def start_coordinator(self):
        self.state = self.disk[COORDINATOR / STATE] = copy_of(self.disk[COORDINATOR / STATE])
        self.presence = Presence(clients=self.presence.clients, other_release=self.presence.other_release)
        self.job_states = JobStates(self.state, self.presence)
        self.follow()

    def follow(self):
        if self.job_states:
            new = self.queue.entries(len(self.job_states.jobs))
            self.job_states.follow(new, self.queue.marked(), self.queue.require())

    def members(self):
        roster = self.queue.require()
        return [agent for agent in self.agents.values() if roster.get(agent.name) == agent.secret]

    def reaches(self, source, target):
        return (source, target) not in self.blocked and self.agents[target].is_up

    def has_a_new_job_for(self, name):
        jobs = self.job_states.open_jobs if self.job_states else ()
        return any(name in job.secrets and not self.agents[name].has_result(job.id) for job in jobs)

    def step(self, share=1.0):
        self.now += 1
        for agent in self.rng.sample(members := self.members(), len(members)):
            if agent.is_up and self.rng.random() < share:
                agent.call()
                if agent.is_up:
                    agent.work()
        self.run_ready_jobs()

    def run_ready_jobs(self):
        """The protocol needs no coordinator. A job takes two steps, so that much can happen in between."""
        ready = [a for a in self.members() if a.is_up and a.is_linked and a.tracker.stage == "ready"]
        for job in [self.entries[each] for each in dict.fromkeys(agent.assignment.id for agent in ready)]:
            sites = [a for a in ready if a.is_in(job.id) and not a.finds_result(job.id)]
            if len(sites) < len(job.secrets) or self.blocked.intersection(job.edges):
                continue
            if len({agent.client for agent in sites}) > 1:  # single runs may try again a job that has failed
                assert job.id in self.doomed, "lost between two releases"
                sites[0].leave(Why.NETWORK)
                continue
            if all(agent.is_computing for agent in sites):
                self.finish(job, sites)
            for agent in sites:
                if agent.is_in(job.id) and not agent.is_computing:
                    agent.send_first_sum()
                if agent.is_computing:
                    self.check_consent(agent, job)

    def check_consent(self, agent, job):
        """Judge a site that has sent sums, by what its people said and by what is on its disk."""
        key, digest = (agent.name, job.id), job.plan.digest
        risks = self.approved.get(key, ())
        assert key in self.approved or agent.policy.approval == "automatic", "run unapproved"
        assert key not in self.taken_back, "run after its approval was taken back"
        assert key not in self.heard_withdrawn, "run after its site heard that it was withdrawn"
        is_meant = RUN_BEFORE in risks or FORGOTTEN in risks
        payments = [each.run for each in load_budget(agent.folder).jobs if each.digest == digest]
        assert is_meant or job.id.encode() not in payments[1:], "paid for twice"
        results = (each for each in self.runs if each != job.id and agent.has_result(each))
        assert is_meant or all(self.entries[each].plan.digest != digest for each in results), "run again"
        self.seen["paid again on a person's word"] += agent.has_result(job.id) and len(payments) > 1
        self.seen["run again on a person's word"] += agent.has_result(job.id) and RUN_BEFORE in risks

    def finish(self, job, sites):
        self.runs[job.id] += 1
        assert self.runs[job.id] == 1, "run twice"
        self.seen["run out of order"] += any(
            self.entries[other].number > job.number and self.entries[other].secrets.keys() & job.secrets
            for other in self.runs
        )
        self.seen["run in both modes"] += len({agent.serves for agent in sites}) == 2
        for agent in sites:
            if FORGOTTEN in self.approved.get((agent.name, job.id), ()):
                self.unwarned.discard(agent.name)
                self.seen["warned"] += 1
            assert agent.name not in self.unwarned, "run with no word of a forgotten job"
            agent.store_result(job.id)

    # What happens.

    def submit(self, name=None, sites=None):
        names = [agent.name for agent in self.members()]
        sites = sites or self.rng.sample(names, self.rng.randint(3, len(names)))
        name = name or f"job-{self.rng.randrange(8)}"
        taken = any(
            job.name == name and state in ("queued", "running", "done") for job, state in self.shown()
        )
        with pytest.raises(InputError, match="submitted before") if taken else nullcontext():
            self.queue.submit(job_of(name, sites, self.has_budgets))
        self.entries |= {job.id: job for job in self.queue.entries()}
        self.follow()

    def withdraw(self):
        if open_jobs := [job for job, state in self.shown() if state in lifecycle.OPEN]:
            self.queue.withdraw((job := self.rng.choice(open_jobs)).name)
            self.doomed.add(job.id)

    def call_off_and_repeat(self):
        """Withdraw a job whose first sums have left, and submit it again."""
        for job, state in self.shown():
            if state in lifecycle.OPEN and any(a.is_in(job.id) and a.is_computing for a in self.members()):
                self.queue.withdraw(job.name)
                self.doomed.add(job.id)
                self.submit(job.name, list(job.secrets))

    def approve(self):
        for agent in self.agents.values():
            if self.rng.random() < 0.8:
                agent.answer(True)

    def decline(self):
        self.someone().answer(False)

    def take_back(self):
        agent = self.someone()
        if (job := self.latest_approval.get(agent.name)) and not agent.question:
            try:
                approval.answer(agent.folder, job.plan.digest, False)
            except InputError:
                self.seen["too late to take back"] += 1
            else:
                self.seen["taken back"] += 1
                self.taken_back.add((agent.name, job.id))
                self.doomed.add(job.id)

    def block_a_link(self):
        if edges := [edge for job, state in self.shown() if state in lifecycle.OPEN for edge in job.edges]:
            self.blocked.add(self.rng.choice(edges))
            for _ in range(self.rng.choice([0, int(OUT_OF_REACH) + 2])):
                self.step()

    def upgrade(self):
        if self.job_states and (old := [a for a in self.members() if a.client is LAST_RELEASE]):
            agent = self.rng.choice(old)
            agent.client = THIS_RELEASE
            agent.start()

    def interrupt(self):
        if (agent := self.someone()).is_up:
            agent.leave(self.rng.choice([Why.RESTART, Why.STOP, Why.NETWORK, Why.CRASH]))

    def go_away(self):
        self.someone().is_up = False
        self.now += self.rng.choice([0, OUT_OF_REACH, 86400])

    def come_back(self):
        self.blocked.clear()
        if not self.job_states:
            self.start_coordinator()
        for agent in self.members():
            agent.is_broken = False
            if not agent.is_up:
                agent.start()

    def kill(self):
        self.someone().start()

    def break_a_file(self):
        self.someone().is_broken = True

    def stop_coordinator(self):
        self.job_states = None

    def back_up(self):
        for folder in (COORDINATOR, *(self.agents[name].folder for name in RESTORABLE)):
            self.backups[folder] = self.files_in(folder)
            if folder == COORDINATOR:
                self.backups[folder][folder / STATE] = copy_of(self.state)

    def restore_coordinator(self):
        before = self.queue.entries()
        if self.restore(COORDINATOR):
            self.start_coordinator()
            self.unwarned.clear()  # it may have been the only one to know
            for job in before[len(self.job_states.jobs) :]:
                if self.rng.random() < 0.7 and job.secrets.keys() <= self.state.records.keys():
                    self.submit(job.name, list(job.secrets))

    def restore_site(self):
        agent = self.agents[self.rng.choice(RESTORABLE)]
        reported = self.state.records[agent.name].reported
        had = [job for job in self.queue.entries() if job.number in reported and agent.has_result(job.id)]
        if agent.serves and self.restore(agent.folder):
            agent.start()
            self.latest_approval.pop(agent.name, None)
            for words in (self.heard_withdrawn, self.taken_back):
                words -= {(agent.name, job) for job in self.entries}
            if not all(agent.has_result(job.id) for job in had):
                self.unwarned.add(agent.name)
            self.seen["site restored"] += 1

    def join(self):
        name = f"new{len(self.agents)}"
        self.agents[name] = self.new_site(name, self.queue.invite(name, False))
        self.follow()

    def leave(self):
        if len(names := [agent.name for agent in self.members()]) > 3:
            self.queue.remove(name := self.rng.choice(names[len(RESTORABLE) :]))
            self.agents[name].is_up = False
            self.doomed |= {job.id for job in self.entries.values() if name in job.secrets}

    def someone(self):
        return self.rng.choice(self.members())

    def files_in(self, folder):
        return {path: value for path, value in self.disk.items() if path.parts[2] == folder.name}

    def restore(self, folder):
        if folder in self.backups:
            for path in self.files_in(folder):
                del self.disk[path]
            self.disk.update(self.backups[folder])
        return folder in self.backups

    def shown(self):
        """As `prftps jobs` works it out."""
        job_states = JobStates(copy_of(self.state), Presence())
        job_states.follow(self.queue.entries(), self.queue.marked(), self.queue.require())
        return [(job, job_states.state(job, self.now)) for job in job_states.jobs]
