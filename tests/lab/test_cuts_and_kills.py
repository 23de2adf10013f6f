"""[testbed] cuts and kills, in `simulate` and on real processes."""

import runpy
import subprocess
from fractions import Fraction

import psutil
import pytest

from prftps import InputError, PeerError
from prftps_coordinator.job import job_of
from prftps_lab import simulate
from processes import PRFTPS, assert_refused, prftps, stored, until
from support import SCHEDULES, long_run

NAMES = "abcde"  # each sends to the first, second and fourth after it
PROGRAM = """
import asyncio
import prftps

async def program(name, peer, pause=0):
    means = []
    for call in range(4):
        await asyncio.sleep(pause)
        try:
            means.append(float(await peer.average(ord(name) ** 2 + call, exact=True)))
        except prftps.MemberLostError:
            means.append(None)
    return means

async def slow(name, peer):
    return await program(name, peer, 1)
"""


def job(schedule="tree", cuts=(), kills=(), **protocol):
    return {
        "agents": {name: {} for name in NAMES},
        "graph": {"kind": "exponential"},
        "task": {"kind": "custom"},
        "protocol": {"schedule": schedule, "timeout": 40, **protocol},
        "testbed": {
            "cuts": [{"from": source, "to": target, "after": after} for source, target, after in cuts],
            "kills": [{"agent": name, "after": after} for name, after in kills],
        },
    }


def mean(names, call):
    return float(Fraction(sum(ord(name) ** 2 for name in names), len(names)) + call)


def assert_means(means, survivors, whole):
    """The first calls are over all, and the later ones over the survivors. Only the one between may fail."""
    expected = [mean(NAMES if call < whole else survivors, call) for call in range(4)]
    assert means in (expected, [None if call == whole else each for call, each in enumerate(expected)])


@pytest.fixture
def program(tmp_path):
    (tmp_path / "mine.py").write_text(PROGRAM)
    return runpy.run_path(tmp_path / "mine.py")["program"]


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("after", [0, 2, 4])
def test_the_survivors_have_results_and_the_killed_is_named(schedule, after, program):
    found = simulate(job(schedule, kills=[("c", after)], max_lost_members=1), program=program)
    assert (list(found), found.lost_members, found.lost_links) == (list("abde"), ["c"], [])
    assert all(means == found["a"] for means in found.values())
    assert_means(found["a"], "abde", after)


def test_a_loss_is_logged_once(program, caplog):
    simulate(job(kills=[("c", 1)], max_lost_members=1), program=program)
    assert caplog.messages == ["going on without the member c"]


@pytest.mark.parametrize("lost_after", [0.2, 10])
def test_a_loss_takes_about_lost_after(lost_after, program):
    found = simulate(job(kills=[("c", 1)], max_lost_members=1, lost_after=lost_after), program=program)
    assert lost_after <= found.seconds <= 1.3 * lost_after


@pytest.mark.parametrize("cuts", [["cb", "cd", "ce"], ["ac", "bc", "dc"]], ids=["mute", "deaf"])
def test_a_member_that_is_cut_off_is_given_up(cuts, program):
    found = simulate(job(cuts=[(*edge, 0) for edge in cuts], max_lost_members=1), program=program)
    assert (list(found), found.lost_members) == (list("abde"), ["c"])
    assert_means(found["a"], "abde", 0)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cuts": [("a", "b", 1)]}, "in 40 s: the .testbed. cuts a -> b, and max_lost_links is 0"),
        ({"kills": [("c", 0)]}, "kills c, and max_lost_members is 0"),
        ({"kills": [("c", 4)]}, "kills c, and max_lost_members is 0"),
        ({"kills": [("c", 1)], "max_lost_links": 1}, "kills c, and max_lost_members is 0"),
        ({"kills": [(name, 1) for name in NAMES], "max_lost_members": 1}, "lost a, b, c, d, e"),
        ({"kills": [("c", 1), ("d", 1)], "max_lost_members": 1}, "c, d"),
        ({"kills": [("c", 1), ("d", 3)], "max_lost_members": 1}, "after the loss of the member c: .*c, d"),
        ({"cuts": [("a", "b", 0), ("c", "d", 0)], "max_lost_links": 1}, "a -> b, c -> d, and .* is 1"),
    ],
)
def test_losses_beyond_the_limits_end_the_job(schedule, settings, message, program):
    if schedule == "tree" and settings == {"cuts": [("a", "b", 1)]}:  # the tree may have no use for it
        settings = {"cuts": [("a", "b", 0)]}
    with pytest.raises(PeerError, match=message):
        simulate(job(schedule, **settings), program=program)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cuts": [("a", "d", 0)]}, "a -> d, which is not an edge: a sends to b, c, e"),
        ({"cuts": [("z", "a", 0)]}, "z is not an agent"),
        ({"kills": [("z", 0)]}, "kills z, who is not an agent"),
        ({"kills": [("a", 0), ("a", 1)]}, "lists a more than once"),
        ({"kills": [("a", -1)]}, "after"),
    ],
)
def test_a_mistaken_fault_is_refused_by_name(settings, message):
    with pytest.raises(InputError, match=message):
        job_of(job(**settings))


def test_faults_are_no_part_of_the_digest():
    assert job_of(job(cuts=[("a", "b", 0)], kills=[("c", 1)])).digest() == job_of(job()).digest()


def write_job(folder, protocol, testbed=""):
    agents = "".join(f"agents.{name} = {{start = [{at}.0]}}\n" for at, name in enumerate(NAMES))
    rest = f"protocol = {{{protocol}}}\ntestbed = {{{testbed}}}"
    (folder / "job.toml").write_text(f"{agents}graph.kind = 'exponential'\ntask.kind = 'custom'\n{rest}")


def values(folder):
    return {path.parent.name: stored(path) for path in sorted(folder.glob("out/*/result.json"))}


def test_real_processes_go_on_after_a_cut_and_a_kill(tmp_path, program):
    faults = "cuts = [{from = 'd', to = 'e', after = 0}], kills = [{agent = 'a', after = 2}]"
    write_job(tmp_path, "max_lost_members = 1, max_lost_links = 1, lost_after = 2", faults)
    done = run(tmp_path, "--program", "mine.py:program")
    assert done.returncode == 0 and "without the member a, the link d -> e" in done.stderr, done.stderr
    assert list(values(tmp_path)) == list("bcde")
    for result in values(tmp_path).values():
        assert_means(result["value"], "bcde", 2)

    write_job(tmp_path, "max_lost_members = 1")  # the next run in that folder has all of them again
    assert run(tmp_path, "--program", "mine.py:program").returncode == 0
    assert values(tmp_path)["a"]["value"] == [mean(NAMES, call) for call in range(4)]


def run(folder, *flags):
    return prftps("run", "job.toml", *flags, cwd=folder)


@pytest.mark.soak
@pytest.mark.parametrize("after", [0, 3])
def test_real_daemons_go_on_after_a_kill(tmp_path, after):
    (tmp_path / "own.py").write_text("def f(x):\n    return (x - 7) @ (x - 7), 2 * (x - 7)")
    write_job(tmp_path, "max_lost_members = 1, lost_after = 2", f"kills = [{{agent = 'c', after = {after}}}]")
    done = run(tmp_path, "--objective", "own.py:f")
    assert done.returncode == 0 and "4 agents (lost: c)" in done.stdout, done.stderr
    assert [result["x"] for result in values(tmp_path).values()] == [pytest.approx([7])] * 4


@pytest.mark.parametrize(
    ("protocol", "faults", "message"),
    [
        ("", "kills = [{agent = 'c', after = 1}]", "kills c, and max_lost_members is 0"),
        long_run("timeout = 4", "cuts = [{from = 'a', to = 'b'}]", "cuts a -> b, and max_lost_links is 0"),
        long_run(
            "max_lost_members = 1", "kills = [{agent = 'c'}, {agent = 'd'}]", "lost c, d, and may lose 1"
        ),
    ],
)
def test_real_losses_beyond_the_limits_end_the_run(tmp_path, program, protocol, faults, message):
    write_job(tmp_path, protocol, faults)
    assert_refused(run(tmp_path, "--program", "mine.py:program"), message, status=3)


@pytest.mark.soak
@pytest.mark.parametrize("blow", ["kill", "suspend"])
async def test_a_run_outlasts_an_agent_that_is_struck_from_outside(tmp_path, program, blow):
    write_job(tmp_path, "max_lost_members = 1, lost_after = 2")
    command = [*PRFTPS, "run", "job.toml", "--program", "mine.py:slow"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as launcher:
        try:
            await until(lambda: stored(tmp_path / "out" / "c" / "status.json").get("averages"))
            log = str(tmp_path / "out" / "c" / "agent.log")
            agents = psutil.Process(launcher.pid).children()
            getattr(next(a for a in agents if log in (file.path for file in a.open_files())), blow)()
            errors = launcher.communicate(timeout=60)[1]
        finally:
            launcher.terminate()
    assert launcher.returncode == 0 and "went on without the member c" in errors, errors
    assert [result["value"][-1] for result in values(tmp_path).values()] == [mean("abde", 3)] * 4


@pytest.mark.soak
def test_compare_refuses_faults(tmp_path):
    write_job(tmp_path, "", "kills = [{agent = 'c'}]")
    assert_refused(prftps("compare", "job.toml", "--out=out", "--processes", cwd=tmp_path), "remove `cuts`")
