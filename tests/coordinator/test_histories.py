"""Months of a network's life from a seed: the product's ledger, board and standing, on disks in memory."""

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
from prftps.daemon.standing import Standing
from prftps.errors import InputError
from prftps.net.address import Address
from prftps.net.card import Card
from prftps.net.outlink import Target
from prftps.site import approval
from prftps.state.place import SERVING, Place
from prftps_coordinator.board import OUT_OF_REACH, Board
from prftps_coordinator.job import Job, Site
from prftps_coordinator.ledger import Ledger, Roster
from prftps_coordinator.seats import STATE, Presence, State
from support import long_run, make_plan

NETWORK, COORDINATOR = bytes(16), Path("/nowhere/coordinator")
FOUNDERS = ["a", "b", "c", "d"]
RESTORABLE = FOUNDERS[:2]  # fewer than any job has: if every party forgets a job, nothing can know of it


@pytest.fixture
def disk(monkeypatch):
    def load(path, kind):
        found = files.get(path)
        return Roster(dict(found.secrets)) if found and kind is Roster else found  # the ledger edits it

    files = {}
    monkeypatch.setattr(storage, "save", files.__setitem__)
    monkeypatch.setattr(storage, "load", load)
    monkeypatch.setattr(storage, "claim", lambda _: nullcontext())
    return files


def copy_of(state):
    return replace(state, seats=dict(state.seats), outcomes=dict(state.outcomes))


def job_of(name, sites):
    plan = make_plan({"kind": "custom"})
    plan.name = name
    return Job(plan, nx.cycle_graph(sites, nx.DiGraph), dict.fromkeys(sites, Site()), Path(), None)


class Agent:
    """The loop of `serving.py`, with a step for each of its waits."""

    def __init__(self, world, name, secret):
        self.world, self.name, self.secret, self.folder = world, name, secret, Path("/nowhere", name)
        self.holder = Target(name.encode().ljust(32), Address(name, 1))
        self.is_broken = False
        self.start()

    def start(self):
        place = self.world.disk.get(self.folder / SERVING) or Place(NETWORK)
        save = partial(storage.save, self.folder / SERVING)
        self.standing = Standing(place, self.world.rng.randbytes(8), save, new_folder=str)
        self.is_up, self.slice, self.question = True, None, None

    def has_result(self, job):
        return self.folder / job in self.world.disk

    def call(self, board):
        standing, now = self.standing, self.world.now
        board.hear(self.name, self.holder, 0, False, standing.report(), now)
        if offer := standing.hear(board.answer(self.name, now)):
            self.slice = offer

    def work(self):
        standing, job = self.standing, self.standing.place.job
        if job and (standing.over or self.has_result(job.id)):
            return self.end("done" if self.has_result(job.id) else "failed")
        if standing.is_overtaken:
            self.move_answer(self.folder, self.folder / "aside" / job.id)
            standing.set_aside()
            self.slice = self.question = None
            self.world.seen["set aside"] += 1
        if job is None or self.slice is None:
            return
        self.move_answer(self.folder / "aside" / job.id, self.folder)
        subject = subject_of(NETWORK, self.slice)
        self.question = approval.Question(job.name, job.digest, subject, "", standing.risks())
        answer = approval.answer_to(self.folder, self.question)
        standing.stage = "paused" if self.is_broken else "ready" if answer else "approval"
        if answer is False:
            self.end("failed")

    def move_answer(self, source, target):
        if answer := self.world.disk.pop(source / approval.ANSWER, None):
            self.world.disk[target / approval.ANSWER] = answer

    def end(self, outcome):
        self.standing.end(outcome)
        self.slice = self.question = None

    def answer(self, approved):
        if self.is_up and self.question and self.standing.stage == "approval":
            storage.save(self.folder / approval.ANSWER, self.question.answered(approved))
            if approved:
                self.world.approved[self.name, self.slice.id] = self.question.risks
            else:
                self.world.doomed.add(self.slice.id)


class World:
    def __init__(self, seed, disk):
        disk.clear()
        self.rng, self.disk, self.now, self.ledger = random.Random(seed), disk, 0.0, Ledger(COORDINATOR)
        self.runs, self.approved, self.doomed, self.backups = Counter(), {}, set(), {}
        self.seen = Counter()  # what this history has exercised
        self.unwarned = set()  # sites that have lost a result, and whose people do not know it yet
        disk[COORDINATOR / STATE] = State(b"", NETWORK, None, {})
        self.ledger.begin(job_of("first", FOUNDERS), {}, False)
        self.entries = {job.id: job for job in self.ledger.entries()}
        self.agents = {name: Agent(self, name, secret) for name, secret in self.ledger.require().items()}
        self.start_coordinator()

    def start_coordinator(self):
        self.state = self.disk[COORDINATOR / STATE] = copy_of(self.disk[COORDINATOR / STATE])
        self.board = Board(self.state, Presence())
        self.follow()

    def follow(self):
        if self.board:
            new = self.ledger.entries(len(self.board.jobs))
            self.board.follow(new, self.ledger.marked(), self.ledger.require())

    def members(self):
        roster = self.ledger.require()
        return [agent for agent in self.agents.values() if roster.get(agent.name) == agent.secret]

    def step(self, share=1.0):
        self.now += 1
        for agent in self.rng.sample(members := self.members(), len(members)):
            if agent.is_up and self.rng.random() < share:
                if self.board:
                    agent.call(self.board)
                agent.work()
        self.run_ready_jobs()

    def run_ready_jobs(self):
        """The protocol needs no coordinator, and knows a job by its number and plan."""
        ready = [a for a in self.agents.values() if a.is_up and a.slice and a.standing.stage == "ready"]
        for job in {agent.slice.id: self.entries[agent.slice.id] for agent in ready}.values():
            sites = [a for a in ready if a.slice.id == job.id and not a.has_result(job.id)]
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
            self.ledger.submit(job_of(name, sites))
        self.entries |= {job.id: job for job in self.ledger.entries()}

    def withdraw(self):
        if open_jobs := [job for job, state in self.shown() if state in lifecycle.OPEN]:
            self.ledger.withdraw((job := self.rng.choice(open_jobs)).name)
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
        if not self.board:
            self.start_coordinator()

    def kill(self):
        self.someone().start()

    def break_a_file(self):
        self.someone().is_broken = True

    def stop_coordinator(self):
        self.board = None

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
        told = self.state.seats[agent.name].told
        had = [job for job in self.ledger.entries() if job.number in told and agent.has_result(job.id)]
        if self.restore(agent.folder):
            agent.start()
            if not all(agent.has_result(job.id) for job in had):
                self.unwarned.add(agent.name)
            self.seen["site restored"] += 1

    def join(self):
        name = f"new{len(self.agents)}"
        self.agents[name] = Agent(self, name, self.ledger.invite(name, False))

    def leave(self):
        if len(names := [agent.name for agent in self.members()]) > 3:
            self.ledger.remove(name := self.rng.choice(names[len(RESTORABLE) :]))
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
        board = Board(copy_of(self.state), Presence())
        board.follow(self.ledger.entries(), self.ledger.marked(), self.ledger.require())
        return [(job, board.state(job, self.now)) for job in board.jobs]


EVENTS = {
    World.submit: 6,
    World.approve: 12,
    World.come_back: 6,
    World.back_up: 2,
    **dict.fromkeys([World.withdraw, World.decline, World.go_away, World.kill, World.break_a_file], 1),
    **dict.fromkeys([World.stop_coordinator, World.restore_coordinator, World.restore_site], 1),
    **dict.fromkeys([World.join, World.leave], 0.5),
}


def live(world):
    for event in world.rng.choices(list(EVENTS), list(EVENTS.values()), k=40):
        event(world)
        world.follow()
        for _ in range(world.rng.randrange(3)):
            world.step(share=0.8)
    world.come_back()
    laggard = world.rng.choice(world.members())
    laggard.is_up = world.rng.random() < 0.5  # away, or else it never answers
    settle(world, without=laggard)
    world.come_back()
    settle(world)


def settle(world, without=None):
    """Everybody else answers, until every job has ended that does not need this one."""
    willing = [agent for agent in world.members() if agent is not without]

    def is_at_rest():
        if without:
            jobs = [job for job in world.board.jobs if without.name not in job.secrets]
            return not any(world.board.state(job, world.now) in lifecycle.OPEN for job in jobs)
        is_told = all(seat.at == len(world.board.jobs) for seat in world.state.seats.values())
        return is_told and not any(a.standing.place.job or a.standing.place.aside for a in willing)

    for _ in range(6 * len(world.board.jobs) + 2 * int(OUT_OF_REACH)):  # a job takes a few calls of each
        for agent in willing:
            agent.answer(True)
        world.step()
        if is_at_rest():
            return
    raise AssertionError(f"held up by {without.name}" if without else "a site is stuck")


def check(world):
    members = {agent.name: agent for agent in world.members()}
    for job, state in world.shown():
        world.seen[state] += 1
        assert state not in lifecycle.OPEN, "never ended"
        assert world.runs[job.id] or job.id in world.doomed, "lost"
        sites = [members[name] for name in job.secrets if name in members]
        for agent in sites:
            ended = agent.standing.place.ended.get(job.id, "failed" if agent.name in RESTORABLE else None)
            assert ended == ("done" if agent.has_result(job.id) else "failed")
        assert world.runs[job.id] if state == "done" else not any(a.has_result(job.id) for a in sites)


@pytest.mark.parametrize("histories", [125, long_run(500)])
def test_in_random_histories_no_job_is_lost_or_run_twice_or_unapproved(disk, histories):
    seen = Counter()
    for seed in range(histories):
        try:
            live(world := World(seed, disk))
            check(world)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}") from error
        seen += world.seen
    print(dict(seen))
    kinds = ("done", "failed", "withdrawn", "site restored", "warned", "set aside", "run out of order")
    assert min(seen[each] for each in kinds) >= 20


def test_jobs_says_for_whom_and_for_what_and_others_are_not_held_up(disk):
    world = World(0, disk)
    a, b, c, d = world.agents.values()
    for _ in range(3):
        world.join()
    world.ledger.submit(job_of("theirs", others := list(world.agents)[4:]))
    world.ledger.submit(job_of("later", FOUNDERS[:3]))
    world.follow()
    first, theirs, later = world.board.jobs
    world.entries[theirs.id], d.is_up, c.is_broken = theirs, False, True
    world.step()
    for agent in (a, *map(world.agents.get, others)):
        agent.answer(True)
    for _ in range(4):
        world.step()
    assert world.board.waits(first, world.now) == {
        "b": "has yet to approve",
        "c": "is paused, and `prftps status` there says why",
        "d": "has not registered",
    }
    assert world.board.waits(later, world.now)[b.name] == "is in the earlier job first"
    assert world.board.waits(first, world.now + OUT_OF_REACH)["a"] == "is out of reach"
    assert [state for _, state in world.shown()] == ["queued", "done", "queued"]
    assert len({job.members for job in world.board.jobs}) == 3  # on which the review's warning rests


def test_two_copies_are_named_and_get_no_job_but_a_restart_is_not(disk):
    world = World(0, disk)
    old, copy = world.agents["a"], Agent(world, "a", b"")
    copy.holder = Target(old.holder.key, Address("elsewhere", 1))
    for agent in (old, old, copy, copy):
        agent.call(world.board)
    assert not copy.standing.twins
    for agent in (old, copy):
        agent.call(world.board)
    assert old.standing.twins == copy.standing.twins == ("a:1", "elsewhere:1")
    assert "runs twice" in world.board.waits(world.board.jobs[0], world.now)["a"]
    world.now += OUT_OF_REACH
    copy.call(world.board)
    assert not copy.standing.twins and world.state.seats["a"].holder == copy.holder


def test_a_serving_site_behind_a_dead_proxy_is_named_to_the_others_and_the_operator(disk):
    world = World(0, disk)
    world.board = Board(world.state, Presence(cards={"a": Card(has_proxy=True)}))
    world.follow()
    world.step()
    assert world.board.answer("c", world.now).dead_proxy is None
    world.agents["a"].is_up = world.agents["b"].is_up = False
    world.now += OUT_OF_REACH
    world.step()
    assert world.agents["c"].slice.dead_proxy == world.agents["d"].slice.dead_proxy == "a"
    waits = world.board.waits(world.board.jobs[0], world.now)
    assert (waits["a"], waits["b"]) == ("is out of reach, and its proxy may be down", "is out of reach")


def test_a_backup_with_the_end_of_a_job_but_not_the_job_skips_none(disk):
    world = World(0, disk)
    world.ledger.submit(job_of("second", FOUNDERS))
    world.entries |= {job.id: job for job in world.ledger.entries()}
    world.follow()
    settle(world)
    del disk[COORDINATOR / "ledger" / "1.json"]  # it was copied before that job, and the rest after
    world.start_coordinator()
    world.ledger.submit(job_of("third", FOUNDERS))
    world.follow()
    assert [(job.name, state) for job, state in world.shown()] == [("first", "done"), ("third", "queued")]
