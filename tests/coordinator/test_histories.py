"""Months of a network's life from a seed, and single episodes of it."""

from collections import Counter

import pytest
from sites_in_memory import THIS_RELEASE, ServingSite, keep_files_in_memory
from standing_in_memory import COORDINATOR, FOUNDERS, RESTORABLE, World, job_of

from prftps import lifecycle
from prftps.daemon.consent import RUN_BEFORE
from prftps.lifecycle import Why
from prftps.net.address import Address
from prftps.net.client_info import ClientInfo
from prftps.net.outlink import Target
from prftps.site.policy import Policy
from prftps_coordinator.job_states import OUT_OF_REACH
from support import long_run


@pytest.fixture
def disk(monkeypatch):
    return keep_files_in_memory(monkeypatch)


EVENTS = {
    World.submit: 6,
    World.approve: 14,
    World.come_back: 8,
    World.upgrade: 4,
    World.call_off_and_repeat: 4,
    World.back_up: 2,
    **dict.fromkeys([World.withdraw, World.decline, World.take_back, World.block_a_link], 1),
    **dict.fromkeys([World.go_away, World.kill, World.interrupt, World.break_a_file], 1),
    **dict.fromkeys([World.stop_coordinator, World.restore_coordinator, World.restore_site], 1),
    **dict.fromkeys([World.join, World.leave], 0.5),
}


def live(world):
    for event in world.rng.choices(list(EVENTS), list(EVENTS.values()), k=50):
        event(world)
        world.follow()
        for _ in range(world.rng.randrange(4)):
            world.step(share=0.8)
    world.come_back()
    while any(agent.client is not THIS_RELEASE for agent in world.members()):
        world.upgrade()
        world.step()
    world.submit("stuck", names := [agent.name for agent in world.members()])
    world.submit("free", names[:0:-1] if len(names) > 3 else names[::-1])
    if world.rng.random() < 0.5:
        world.blocked.add((names[0], names[1]))
        settle(world)
    else:
        laggard = world.rng.choice(world.members())
        laggard.is_up &= world.rng.random() < 0.5  # away, or else it never answers
        settle(world, without=laggard)
    world.come_back()
    world.submit("last", names)  # only on its way to a job does a single run tell of earlier ones
    settle(world)


def settle(world, without=None):
    """Everybody else answers, until every job has ended that needs neither this one nor a blocked link."""
    willing = [agent for agent in world.members() if agent is not without]

    def is_at_rest():
        held, kept = [], {without.name} if without else set()
        for job in world.job_states.open_jobs:
            if kept & job.secrets.keys() or world.blocked.intersection(job.edges):
                held.append(job)
                kept |= {name for name in job.secrets if not world.agents[name].serves}  # it has one job
        if without or world.blocked:
            return all(job in held or world.runs[job.id] for job in world.job_states.open_jobs)
        serving = [(a.tracker.stored, world.state.records[a.name]) for a in willing if a.serves]
        count = len(world.job_states.jobs)
        is_busy = any(stored.job or stored.aside or member.at < count for stored, member in serving)
        return not (is_busy or world.job_states.open_jobs)

    runs = world.runs.total()
    for _ in range(8 * len(world.job_states.jobs) + 4 * int(OUT_OF_REACH)):  # a job takes a few calls of each
        for agent in willing:
            if agent.is_up and not agent.serves and agent.tracker.job and agent.tracker.job.is_over:
                agent.leave(Why.NETWORK)  # its timeout, in a job that the others do not try again
            if not agent.is_up:
                agent.start()
            agent.answer(True)
        world.step()
        if is_at_rest():
            world.seen["passed a stuck job"] += bool(world.blocked) and world.runs.total() > runs
            return
    raise AssertionError(f"held up by {without.name if without else world.blocked or 'nothing'}")


def check(world):
    members = {agent.name: agent for agent in world.members()}
    for job, state in world.shown():
        world.seen[state] += 1
        assert state not in lifecycle.OPEN, "never ended"
        assert world.runs[job.id] or job.id in world.doomed, "lost"
        sites = [members[name] for name in job.secrets if name in members]
        for agent in (agent for agent in sites if agent.serves):
            ended = agent.tracker.ended.get(job.id, "failed" if agent.name in RESTORABLE else None)
            assert ended == ("done" if agent.has_result(job.id) else "failed")
        if state == "done":
            assert world.runs[job.id]
        else:  # a single run that ends while the coordinator is away, or that it forgets, tells nobody again
            assert not any(agent.has_result(job.id) for agent in sites if agent.serves)


EXERCISED = [
    *("done", "failed", "withdrawn", "site restored", "warned", "set aside", "run out of order"),
    *("run in both modes", "single run withdrawn", "held back for an upgrade", "passed a stuck job"),
    *("taken back", "too late to take back", "over budget"),
    *("run again on a person's word", "paid again on a person's word"),
]


@pytest.mark.parametrize("histories", [60, long_run(500)])
def test_in_random_histories_no_job_is_lost_or_run_twice_or_unapproved(disk, histories):
    seen = Counter()
    for seed in range(histories):
        try:
            live(world := World(seed, disk, is_varied=True))
            check(world)
        except AssertionError as error:
            raise AssertionError(f"seed {seed}") from error
        seen += world.seen
    print(dict(seen))
    assert [each for each in EXERCISED if seen[each] < histories // 20] == []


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
    old, copy = world.agents["a"], ServingSite(world, "a", b"", None)
    copy.holder = Target(old.holder.key, Address("elsewhere", 1))
    for agent in (old, old, copy, copy):
        agent.call()
    assert not copy.tracker.duplicates
    for agent in (old, copy):
        agent.call()
    assert old.tracker.duplicates == copy.tracker.duplicates == ("a:1", "elsewhere:1")
    assert "runs twice" in world.job_states.waits(world.job_states.jobs[0], world.now)["a"]
    world.now += OUT_OF_REACH
    copy.call()
    assert not copy.tracker.duplicates and world.state.records["a"].holder == copy.holder


def test_a_serving_site_behind_a_dead_proxy_is_named_to_the_others_and_the_operator(disk):
    world = World(0, disk)
    world.agents["a"].client = ClientInfo(frames=THIS_RELEASE.frames, has_proxy=True)
    world.step()
    assert world.job_states.answer("c", world.now).dead_proxy is None
    world.agents["a"].is_up = world.agents["b"].is_up = False
    world.now += OUT_OF_REACH
    world.step()
    assert [world.job_states.answer(name, world.now).dead_proxy for name in "cd"] == ["a", "a"]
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


def test_a_paid_job_that_was_set_aside_is_not_paid_for_again_after_a_restore(disk):
    world = World(0, disk)
    world.has_budgets = True
    settle(world)
    for agent in world.members():
        agent.policy = Policy(approval="automatic", epsilon=100.0)
    world.back_up()
    world.submit("paid", FOUNDERS)
    while not all(agent.is_computing for agent in world.members()):
        world.step()
    world.blocked.add(("a", "b"))
    world.submit("other", FOUNDERS[::-1])
    while not all(agent.tracker.stored.aside for agent in world.members()):
        world.step()
    world.restore(COORDINATOR)
    world.start_coordinator()
    world.come_back()
    world.submit("paid", FOUNDERS)
    for _ in range(10):
        world.step()
    assert [agent.question.risks for agent in world.members()] == [[RUN_BEFORE]] * len(FOUNDERS)
