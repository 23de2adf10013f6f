"""A standing network of real processes."""

import asyncio
import json
import os
import random
import secrets
import subprocess

import numpy as np
import psutil
import pytest

from prftps.core import frames
from prftps.daemon.metrics import Endpoint
from prftps.errors import InputError
from prftps.net.address import Address
from prftps.site.earlier import Earlier, sketches_of
from prftps.state.serving_file import new_folder
from prftps.state.status import Status
from prftps_coordinator.job import load_job
from prftps_coordinator.job_queue import JobQueue
from prftps_studies.protections import comparable
from processes import PRFTPS, assert_refused, prftps, until
from standing import FIT, MEAN, NAMES, UNGUARDED, answer
from support import SCHEDULES, averaging_network, long_run, ring


@pytest.mark.timeout(900)
@pytest.mark.soak
@pytest.mark.parametrize("count", [6, 20])
async def test_job_after_job_under_kills_equals_prftps_run(network, count):
    rng, collinear, declined = random.Random(count), 2, 3
    await network.start()
    north, _, east = network.sites
    for number in range(1, count):
        task = FIT.replace('"x"', '"x", "twice"') if number == collinear else f"{FIT}\nl2 = {number}"
        more = (
            f"[solver]\ntolerance = 0\nmax_iterations = 80\n[protocol]\nschedule = '{rng.choice(SCHEDULES)}'"
        )
        job = network.job(name := f"job-{number}", task, NAMES[:: -1 if number % 2 else 1], more)
        approval = "ask" if number == declined else "automatic"
        (network.folder / "east.toml").write_text(f"data.file = 'east.csv'\npolicy.approval = '{approval}'")
        JobQueue(network.state).submit(load_job(job))
        await asyncio.sleep(rng.uniform(0, 0.8))
        if victim := rng.choice([*network.sites, None]):
            victim.kill()
            victim.start(stdin=subprocess.DEVNULL)
        else:
            network.restart()
        if number == declined:
            await answer(east, "decline")
        phases = await network.ended(name)
        if number in (collinear, declined):
            assert phases == ["failed"] * 3 and not north.stored(f"jobs/{name}/result.json")
            continue
        assert prftps("run", job, "--out", network.folder / "out").returncode == 0
        for site in network.sites:
            expected = json.loads((network.folder / "out" / site.name / "result.json").read_text())
            assert site.stored(f"jobs/{name}/result.json") == expected
    assert_refused(network.command("submit", job), "was submitted before")


@pytest.mark.parametrize("count", [8, long_run(100)])
async def test_memory_descriptors_and_threads_stay_flat(network, count):
    async def sizes_after(numbers):
        for number in numbers:
            JobQueue(network.state).submit(load_job(network.job(f"job-{number}", FIT)))
        assert await network.ended(f"job-{numbers[-1]}") == ["done"] * 3
        await until(lambda: site.stored("status.json")["waiting_for"] == ["a job"])
        await asyncio.sleep(0.2)
        process = psutil.Process(site.process.pid)
        return np.array([process.memory_info().rss >> 20, process.num_fds(), process.num_threads()])

    await network.start()
    site = network.sites[0]
    before, after = await sizes_after(range(3)), await sizes_after(range(3, count))
    print("MiB, descriptors and threads:", before, after)
    assert (after - before <= [4, 0, 0]).all() and site.log.count("listening on") == 1


def test_no_frame_or_mask_carries_over_between_jobs():
    def frames_of(number):
        sent = []
        network = averaging_network(
            ring(3),
            np.ones((3, 1, 4)),
            "tree",
            watch=lambda *frame: sent.append(frame),
            entropy=lambda name: secrets.token_bytes,
            job=frames.job_id(bytes(16), number),
        )
        for source, target, data in earlier:
            assert not network.nodes[target].receive(source, data)
        assert [outcomes[0].mean.tolist() for outcomes in network.run().values()] == [[1.0] * 4] * 3
        return sent

    earlier = []
    earlier = frames_of(0)
    shares = [
        {frame.body for *_, data in sent if (frame := frames.decode(data)).label > 6}
        for sent in (earlier, frames_of(1))
    ]
    assert len(shares[0] & shares[1]) == 1 < len(shares[0])  # only the total is the same


async def test_a_cohort_that_differs_by_a_row_holds_automatic_approval_back(network):
    await network.start()
    network.command("submit", network.job("fewer", FIT.replace('"x"', '"x", "z"')))
    for site in network.sites:
        assert "differ from those of the earlier job first by fewer than 3" in await answer(site, "approve")
    assert await network.ended("fewer") == ["done"] * 3
    assert "in spite of: this site's rows differ" in (site.state / "record.txt").read_text()


def test_sketches_count_the_rows_apart_and_hide_the_values():
    def risks(values, levels=None, secret=b"key"):
        return earlier.risks(
            sketches_of([("G", comparable(np.array(values, float), levels))], secret), b"members", 3
        )

    values = np.random.default_rng(0).integers(0, 3, 500)
    earlier = Earlier().with_job("old", sketches_of([("g", values * 1.0)], b"key"), b"members", 3)
    assert not risks(values[::-1]) and not risks(values[3:]) and not risks(2 - values, ["2", "1", "0"])
    assert risks(values[2:]) and risks([*values, 7]) and risks([9, *values[1:]])
    assert not risks(values[2:], secret=b"other")
    assert np.frombuffer(earlier.sketches[0].counts, "<u4").min() > 500
    with pytest.raises(InputError, match="there are 4 agents and not 3"):
        earlier.check_count(b"members", 4)


@pytest.mark.soak
async def test_the_operator_sees_invites_replaces_and_removes_members(network):
    await network.start()
    north, south, east = network.sites
    invites = north.invite.read_text(), south.invite.read_text()
    await until(lambda: all(each["idle"] and each["in_reach"] for each in network.members().values()))
    assert {each["fetched"] for each in network.members().values()} == {"first"}

    four = network.job("four", order=[*NAMES, "west"])
    assert_refused(network.command("submit", four), "west, who is not a member")
    assert network.command("invite", "west").returncode == 0
    assert "not registered" in network.command("members").stdout
    west = network.add("west", "--serve")
    west.start()
    network.command("submit", four)
    for site in (north, south, east):
        assert "members may have changed since the job first" in await answer(site, "approve")
    assert await network.ended("four") == ["done"] * 4

    east.kill()
    east.state = east.state.with_name("east again")
    east.start()
    assert await east.exit_status() == 2 and "invite --replace" in east.log
    network.command("submit", network.job("stuck", order=[*NAMES, "west"]))
    await until(lambda: network.members()["south"]["cannot_reach"] == ["east"])
    assert [
        network.command(*each).returncode for each in (("invite", "east", "--replace"), ("remove", "west"))
    ] == [0, 0]
    assert await network.ended("stuck", [north, south]) == ["failed"] * 2
    assert await west.exit_status() == 2 and "not one of its own" in west.log
    east.start()
    network.command("submit", network.job("again"))
    for site in (north, south):
        await answer(site, "approve")
    assert await network.ended("again", [north, south, east]) == ["done"] * 3
    assert (north.invite.read_text(), south.invite.read_text()) == invites
    network.stop()
    assert "NOT running" in (shown := network.command("members").stdout) and shown.count("OUT OF REACH") == 3


@pytest.mark.soak
async def test_a_job_runs_with_the_coordinator_down_and_only_within_the_pins(network):
    keys = {name: prftps("key", "--state", network.folder / name).stdout.strip() for name in NAMES}
    network.restart()
    north = network.add(
        "north",
        "--serve",
        *(f"--pin={name}={keys[name]}" for name in NAMES[1:]),
        f"--pin=west={'0' * 64}",
        policy="site_totals = true",
    )
    for site in (north, *(network.add(name, "--serve") for name in NAMES[1:])):
        site.start(stdin=subprocess.DEVNULL)
    await until(
        lambda: all(site.stored("jobs/first/membership.json").get("packed_slice") for site in network.sites)
    )
    network.stop()
    await answer(north, "approve")
    assert await network.ended("first") == ["done"] * 3
    chain = network.job("chain")
    chain.write_text(
        chain.read_text().replace(
            "kind = 'ring'", "undirected = true\ngraph.edges = [['north', 'south'], ['south', 'east']]"
        )
    )
    assert "is not running" in network.command("submit", chain).stderr
    network.restart()
    assert await network.ended("chain") == ["failed"] * 3 and "is pinned, but" in north.log


@pytest.mark.parametrize(
    ("value", "message"), [(1, "north has gone on to a later job"), (2**30, "north is in another job")]
)
async def test_a_neighbour_in_another_job_is_named_long_before_the_timeout(network, value, message):
    network.restart()
    sites = [network.add(name) for name in NAMES]
    shifted = (
        "from prftps import cli; from prftps.core import frames; job_id = frames.job_id; "
        f"frames.job_id = lambda network, _: job_id(network, {value}); cli.main()"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("processes.PRFTPS", [PRFTPS[0], "-c", shifted])
        sites[0].start()
    for site in sites[1:]:
        site.start()
    assert await sites[1].exit_status() == 3 and message in sites[1].log


@pytest.mark.soak
async def test_afresh_never_shows_or_resumes_a_job_that_was_edited(network):
    sites = [network.add(name, "--afresh") for name in NAMES]
    endless = "[solver]\ntolerance = 0\nmax_iterations = 1000000"
    for task, more, expected in ((MEAN, "", "mean"), (FIT, endless, None), (FIT, "", "coefficients")):
        network.job("first", task, more=more)
        for site in sites:
            site.kill()
            site.start()
        network.restart("--afresh", "--exit-when-served")
        if expected:
            assert [await site.exit_status() for site in sites] == [0] * 3
            assert expected in sites[0].stored("result.json")
        else:
            await until(lambda: sites[0].commitments > 20)
    await asyncio.to_thread(network.coordinator.wait, 30)
    sites[0].start("--timeout=1")
    assert await sites[0].exit_status() == 3
    assert "no new job" in sites[0].log
    assert "estimate" not in sites[0].log


def test_the_metrics_totals_run_over_all_jobs():
    endpoint, idle = Endpoint(Address("127.0.0.1", 0), Status("north")), Status("north", phase="idle")
    for status in (
        Status("north", "one", "done", averages=4),
        idle,
        idle,
        Status("north", "two", averages=3),
    ):
        endpoint(status)
    assert next(endpoint.collect()).samples[0][:3] == ("prftps_averages_total", {}, 7)


def test_a_jobs_name_is_never_a_path_and_never_used_twice(tmp_path):
    folders = []
    for name in ("../../x", "..", "/etc", "a", "a"):
        folders.append(tmp_path / new_folder(tmp_path, name))
        folders[-1].mkdir(parents=True)
    assert {folder.resolve().parent for folder in folders} == {tmp_path / "jobs"}
    assert folders[-1].name == "a.2"


async def test_a_column_that_is_barred_during_a_later_review_is_not_used(network):
    await network.start()
    north, file = network.sites[0], network.folder / "north.toml"
    file.write_text("data.file = 'north.csv'")
    JobQueue(network.state).submit(load_job(network.job("second")))
    await until(lambda: north.stored("review.json"))
    file.write_text("data.file = 'north.csv'\npolicy.columns = ['x']")
    await answer(north, "approve")
    assert await network.ended("second") == ["failed"] * 3
    assert "uses y, which columns" in north.stored("jobs/second/status.json")["error"]


@pytest.mark.parametrize("objective", ["mine:f", long_run("mine.py:f")])
async def test_each_job_minimises_the_code_that_is_in_the_files(network, objective):
    def write(file, text):
        (network.folder / file).write_text(text)
        os.utime(network.folder / file, (1e9, 1e9))  # as for edits within one second

    def job(name):
        path = network.job(name, 'kind = "custom"\nsize = 1')
        path.write_text(path.read_text().replace("[disclosure]\n", ""))
        return path

    code = "from helper import B\ndef f(x):\n    return (x[0] - {0} - B) ** 2, 2 * (x - {0} - B)\n"
    write("mine.py", code.format(1))
    write("helper.py", "B = 10")
    network.first = job("first")
    network.restart()
    for name in NAMES:
        site = network.add(name, "--serve", "--objective", objective, policy=UNGUARDED)
        site.start(cwd=network.folder)
    assert await network.ended("first") == ["done"] * 3
    for name, file, text in (("second", "mine.py", code.format(2)), ("third", "helper.py", "B = 20")):
        write(file, text)
        JobQueue(network.state).submit(load_job(job(name)))
        assert await network.ended(name) == ["done"] * 3
    found = [site.stored(f"jobs/{name}/result.json")["x"][0] for name in ("first", "second", "third")]
    assert found == pytest.approx([11, 12, 22])


@pytest.mark.parametrize(("is_ready", "code"), [(True, 200), (False, 503)])
def test_an_idle_agents_health_does_not_hang_on_its_words(is_ready, code):
    status = Status("north", phase="idle", waiting_for=["anything"], is_ready_for_a_job=is_ready)
    assert Endpoint(Address("127.0.0.1", 0), status).health()[0] == code
