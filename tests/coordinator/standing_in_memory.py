"""A standing network without processes: the product's job queue, board and standing, on disks in memory."""

import random
from collections import Counter
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import networkx as nx
import pytest
from msgspec.structs import replace

from prftps import lifecycle, storage
from prftps.daemon.consent import subject_of
from prftps.daemon.serving_state import ServingState
from prftps.errors import InputError
from prftps.net.address import Address
from prftps.net.outlink import Target
from prftps.site import approval
from prftps.state.serving_file import SERVING, StoredServingState
from prftps_coordinator.job import Job, SiteFiles
from prftps_coordinator.job_queue import JobQueue
from prftps_coordinator.job_states import OUT_OF_REACH, JobStates
from prftps_coordinator.members import STATE, CoordinatorState, Presence
from support import make_plan

NETWORK, COORDINATOR = bytes(16), Path("/nowhere/coordinator")
FOUNDERS = ["a", "b", "c", "d"]
RESTORABLE = FOUNDERS[:2]  # fewer than any job has: if every party forgets a job, nothing can know of it


def copy_of(state):
    return replace(state, records=dict(state.records), outcomes=dict(state.outcomes))


def job_of(name, sites):
    plan = make_plan({"kind": "custom"})
    plan.name = name
    return Job(plan, nx.cycle_graph(sites, nx.DiGraph), dict.fromkeys(sites, SiteFiles()), Path(), None)


class Agent:
    """The loop of `serving.py`, with a step for each of its waits."""

    def __init__(self, world, name, secret):
        self.world, self.name, self.secret, self.folder = world, name, secret, Path("/nowhere", name)
        self.holder = Target(name.encode().ljust(32), Address(name, 1))
        self.is_broken = False
        self.start()

    def start(self):
        stored = self.world.disk.get(self.folder / SERVING) or StoredServingState(NETWORK)
        save = partial(storage.save, self.folder / SERVING)
        self.serving = ServingState(stored, self.world.rng.randbytes(8), save, new_folder=str)
        self.is_up, self.assignment, self.question = True, None, None

    def has_result(self, job):
        return self.folder / job in self.world.disk

    def call(self, job_states):
        serving, now = self.serving, self.world.now
        job_states.hear(self.name, self.holder, 0, False, serving.report(), now)
        if offer := serving.hear(job_states.answer(self.name, now)):
            self.assignment = offer

    def work(self):
        serving, job = self.serving, self.serving.stored.job
        if job and (serving.over or self.has_result(job.id)):
            return self.end("done" if self.has_result(job.id) else "failed")
        if serving.is_overtaken:
            self.move_answer(self.folder, self.folder / "aside" / job.id)
            serving.set_aside()
            self.assignment = self.question = None
            self.world.seen["set aside"] += 1
        if job is None or self.assignment is None:
            return
        self.move_answer(self.folder / "aside" / job.id, self.folder)
        subject = subject_of(NETWORK, self.assignment)
        self.question = approval.Question(job.name, job.digest, subject, "", serving.risks())
        answer = approval.answer_to(self.folder, self.question)
        serving.stage = "paused" if self.is_broken else "ready" if answer else "approval"
        if answer is False:
            self.end("failed")

    def move_answer(self, source, target):
        if answer := self.world.disk.pop(source / approval.ANSWER, None):
            self.world.disk[target / approval.ANSWER] = answer

    def end(self, outcome):
        self.serving.end(outcome)
        self.assignment = self.question = None

    def answer(self, approved):
        if self.is_up and self.question and self.serving.stage == "approval":
            storage.save(self.folder / approval.ANSWER, self.question.answered(approved))
            if approved:
                self.world.approved[self.name, self.assignment.id] = self.question.risks
            else:
                self.world.doomed.add(self.assignment.id)


class World:
    def __init__(self, seed, disk):
        disk.clear()
        self.rng, self.disk, self.now, self.queue = random.Random(seed), disk, 0.0, JobQueue(COORDINATOR)
        self.runs, self.approved, self.doomed, self.backups = Counter(), {}, set(), {}
        self.seen = Counter()  # what this history has exercised
        self.unwarned = set()  # sites that have lost a result, and whose people do not know it yet
        disk[COORDINATOR / STATE] = CoordinatorState(b"", NETWORK, None, {})
        self.queue.begin(job_of("first", FOUNDERS), {}, False)
        self.entries = {job.id: job for job in self.queue.entries()}
        self.agents = {name: Agent(self, name, secret) for name, secret in self.queue.require().items()}
        self.start_coordinator()

    def start_coordinator(self):
        self.state = self.disk[COORDINATOR / STATE] = copy_of(self.disk[COORDINATOR / STATE])
        self.job_states = JobStates(self.state, Presence())
        self.follow()

    def follow(self):
        if self.job_states:
            new = self.queue.entries(len(self.job_states.jobs))
            self.job_states.follow(new, self.queue.marked(), self.queue.require())

    def members(self):
        roster = self.queue.require()
        return [agent for agent in self.agents.values() if roster.get(agent.name) == agent.secret]

    def step(self, share=1.0):
        self.now += 1
        for agent in self.rng.sample(members := self.members(), len(members)):
            if agent.is_up and self.rng.random() < share:
                if self.job_states:
                    agent.call(self.job_states)
                agent.work()
        self.run_ready_jobs()

    def run_ready_jobs(self):
        """The protocol needs no coordinator, and knows a job by its number and plan."""
        ready = [a for a in self.agents.values() if a.is_up and a.assignment and a.serving.stage == "ready"]
        for job in {agent.assignment.id: self.entries[agent.assignment.id] for agent in ready}.values():
            sites = [a for a in ready if a.assignment.id == job.id and not a.has_result(job.id)]
            if len(sites) < len(job.secrets):
                continue
            self.runs[job.id] += 1
            assert self.runs[job.id] == 1, "run twice"
            self.seen["run out of order"] += any(
                self.entries[other].number > job.number and self.entries[other].secrets.keys() & job.secrets
                for other in self.runs
                if self.runs[other]
            )
            for agent in sites:
                assert (agent.name, job.id) in self.approved, "run unapproved"
                if self.approved[agent.name, job.id]:
                    self.unwarned.discard(agent.name)
                    self.seen["warned"] += 1
                assert agent.name not in self.unwarned, "run with no word of a forgotten job"
                self.disk[agent.folder / job.id] = "result"

    # What happens.

    def submit(self):
        names = [agent.name for agent in self.members()]
        sites = self.rng.sample(names, self.rng.randint(3, len(names)))
        name = f"job-{self.rng.randrange(8)}"
        taken = any(
            job.name == name and state in ("queued", "running", "done") for job, state in self.shown()
        )
        with pytest.raises(InputError, match="submitted before") if taken else nullcontext():
            self.queue.submit(job_of(name, sites))
        self.entries |= {job.id: job for job in self.queue.entries()}

    def withdraw(self):
        if open_jobs := [job for job, state in self.shown() if state in lifecycle.OPEN]:
            self.queue.withdraw((job := self.rng.choice(open_jobs)).name)
            self.doomed.add(job.id)

    def approve(self):
        for agent in self.agents.values():
            if self.rng.random() < 0.8:
                agent.answer(True)

    def decline(self):
        self.someone().answer(False)

    def go_away(self):
        self.someone().is_up = False
        self.now += self.rng.choice([0, OUT_OF_REACH, 86400])

    def come_back(self):
        for agent in self.agents.values():
            agent.is_broken = False
            if not agent.is_up:
                agent.start()
        if not self.job_states:
            self.start_coordinator()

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
        if self.restore(COORDINATOR):
            self.start_coordinator()
            self.unwarned.clear()  # it may have been the only one to know

    def restore_site(self):
        agent = self.agents[self.rng.choice(RESTORABLE)]
        reported = self.state.records[agent.name].reported
        had = [job for job in self.queue.entries() if job.number in reported and agent.has_result(job.id)]
        if self.restore(agent.folder):
            agent.start()
            if not all(agent.has_result(job.id) for job in had):
                self.unwarned.add(agent.name)
            self.seen["site restored"] += 1

    def join(self):
        name = f"new{len(self.agents)}"
        self.agents[name] = Agent(self, name, self.queue.invite(name, False))

    def leave(self):
        if len(names := [agent.name for agent in self.members()]) > 3:
            self.queue.remove(name := self.rng.choice(names[len(RESTORABLE) :]))
            self.doomed |= {job.id for job in self.entries.values() if name in job.secrets}

    def someone(self):
        return self.rng.choice(list(self.agents.values()))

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
