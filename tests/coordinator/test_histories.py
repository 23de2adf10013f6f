"""Months of a network's life from a seed, and single episodes of it."""

from collections import Counter
from contextlib import nullcontext

import pytest
from standing_in_memory import COORDINATOR, FOUNDERS, RESTORABLE, Agent, World, job_of

from prftps import lifecycle, storage
from prftps.net.address import Address
from prftps.net.client_info import ClientInfo
from prftps.net.outlink import Target
from prftps_coordinator.job_queue import Roster
from prftps_coordinator.job_states import OUT_OF_REACH, JobStates
from prftps_coordinator.members import Presence
from support import long_run


@pytest.fixture
def disk(monkeypatch):
    def load(path, kind):
        found = files.get(path)
        return Roster(dict(found.secrets)) if found and kind is Roster else found  # the job queue edits it

    files = {}
    monkeypatch.setattr(storage, "save", files.__setitem__)
    monkeypatch.setattr(storage, "load", load)
    monkeypatch.setattr(storage, "claim", lambda _: nullcontext())
    return files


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
            jobs = [job for job in world.job_states.jobs if without.name not in job.secrets]
            return not any(world.job_states.state(job, world.now) in lifecycle.OPEN for job in jobs)
        is_told = all(member.at == len(world.job_states.jobs) for member in world.state.records.values())
        return is_told and not any(a.serving.stored.job or a.serving.stored.aside for a in willing)

    for _ in range(6 * len(world.job_states.jobs) + 2 * int(OUT_OF_REACH)):  # a job takes a few calls of each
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
            ended = agent.serving.stored.ended.get(job.id, "failed" if agent.name in RESTORABLE else None)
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
    world.queue.submit(job_of("theirs", others := list(world.agents)[4:]))
    world.queue.submit(job_of("later", FOUNDERS[:3]))
    world.follow()
    first, theirs, later = world.job_states.jobs
    world.entries[theirs.id], d.is_up, c.is_broken = theirs, False, True
    world.step()
    for agent in (a, *map(world.agents.get, others)):
        agent.answer(True)
    for _ in range(4):
        world.step()
    assert world.job_states.waits(first, world.now) == {
        "b": "has yet to approve",
        "c": "is paused, and `prftps status` there says why",
        "d": "has not registered",
    }
    assert world.job_states.waits(later, world.now)[b.name] == "is in the earlier job first"
    assert world.job_states.waits(first, world.now + OUT_OF_REACH)["a"] == "is out of reach"
    assert [state for _, state in world.shown()] == ["queued", "done", "queued"]
    assert len({job.members for job in world.job_states.jobs}) == 3  # on which the review's warning rests


def test_two_copies_are_named_and_get_no_job_but_a_restart_is_not(disk):
    world = World(0, disk)
    old, copy = world.agents["a"], Agent(world, "a", b"")
    copy.holder = Target(old.holder.key, Address("elsewhere", 1))
    for agent in (old, old, copy, copy):
        agent.call(world.job_states)
    assert not copy.serving.duplicates
    for agent in (old, copy):
        agent.call(world.job_states)
    assert old.serving.duplicates == copy.serving.duplicates == ("a:1", "elsewhere:1")
    assert "runs twice" in world.job_states.waits(world.job_states.jobs[0], world.now)["a"]
    world.now += OUT_OF_REACH
    copy.call(world.job_states)
    assert not copy.serving.duplicates and world.state.records["a"].holder == copy.holder


def test_a_serving_site_behind_a_dead_proxy_is_named_to_the_others_and_the_operator(disk):
    world = World(0, disk)
    world.job_states = JobStates(world.state, Presence(clients={"a": ClientInfo(has_proxy=True)}))
    world.follow()
    world.step()
    assert world.job_states.answer("c", world.now).dead_proxy is None
    world.agents["a"].is_up = world.agents["b"].is_up = False
    world.now += OUT_OF_REACH
    world.step()
    assert world.agents["c"].assignment.dead_proxy == world.agents["d"].assignment.dead_proxy == "a"
    waits = world.job_states.waits(world.job_states.jobs[0], world.now)
    assert (waits["a"], waits["b"]) == ("is out of reach, and its proxy may be down", "is out of reach")


def test_a_backup_with_the_end_of_a_job_but_not_the_job_skips_none(disk):
    world = World(0, disk)
    world.queue.submit(job_of("second", FOUNDERS))
    world.entries |= {job.id: job for job in world.queue.entries()}
    world.follow()
    settle(world)
    del disk[COORDINATOR / "ledger" / "1.json"]  # it was copied before that job, and the rest after
    world.start_coordinator()
    world.queue.submit(job_of("third", FOUNDERS))
    world.follow()
    assert [(job.name, state) for job, state in world.shown()] == [("first", "done"), ("third", "queued")]
