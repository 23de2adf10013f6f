"""`prftps agent` processes that are killed, cut off, starved of disk and started again."""

import asyncio
import json
import random
import resource
import signal
import socket
import urllib.request
from contextlib import AsyncExitStack

import pytest

from prftps.site.inputs import Site as Files
from prftps_coordinator.job import load_job
from prftps_lab.examples import write_example
from prftps_lab.testbed import Relay, coordinate, free_port
from processes import Site, assert_refused, prftps, until
from support import SCHEDULES, long_run, make_plan, names, ring, run_sites

TASK = {"kind": "regression", "target": "b", "features": ["x1", "x2", "x3"]}
SOLVER = {"method": "gd", "max_iterations": 150, "tolerance": 0}
JOURNAL_BYTES = 150 * 84


@pytest.fixture
def sites(tmp_path):
    job = load_job(write_example("paper", tmp_path / "data"))
    started = [Site(tmp_path, name, "--data", job.data_of(f"a{at}")) for at, name in enumerate(names(3), 1)]
    yield started
    for site in started:
        site.kill()


async def bootstrap(sites, **protocol):
    """Starts the agents before the coordinator, and stops that as soon as they have their assignments."""
    for site in sites:
        site.start("--wait-for-invite=60")
    with coordinate(
        ring(3), sites[0].state.parent, {"task": TASK, "solver": SOLVER, "protocol": protocol}
    ) as server:
        await asyncio.wait_for(server.all_served.wait(), 60)
        await asyncio.sleep(0.02)


async def assert_undisturbed_result(sites):
    assert [await site.exit_status() for site in sites] == [0] * 3, [site.log for site in sites]
    expected, _ = run_sites(make_plan(TASK, solver=SOLVER), [Files(site.flags[1]) for site in sites])
    assert [site.stored("result.json")["coefficients"] for site in sites] == [expected["coefficients"]] * 3


@pytest.mark.parametrize("seed", [0, *map(long_run, range(1, 50))])
async def test_kills_and_resets_at_random_moments_change_no_bit(sites, seed):
    rng = random.Random(seed)
    async with AsyncExitStack() as stack:
        relays = [await stack.enter_async_context(Relay(site.port)) for site in sites]
        for site, relay in zip(sites, relays, strict=True):
            site.flags += ["--advertise", f"127.0.0.1:{relay.port}"]
        await bootstrap(sites, schedule=SCHEDULES[seed % 2], timeout=20)
        moments = sorted(rng.uniform(-0.1, 1) for _ in range(3))
        for moment in [*moments, *[2] * (seed % 3 == 0)]:
            watched = rng.choice(sites)
            await until(
                lambda at=moment, s=watched: s.journal_bytes > at * JOURNAL_BYTES or s.stored("result.json")
            )
            await asyncio.sleep(rng.uniform(0, 0.005))
            for relay in rng.sample(relays, rng.randint(1, 3)):
                relay.reset()
            for victim in rng.sample(sites, rng.choice([0, 1, 1, 2]) or moment == moments[1]):
                victim.kill()
                victim.start()
        await assert_undisturbed_result(sites)


@pytest.mark.soak
async def test_an_absent_member_is_named_and_everybody_resumes(sites):
    await bootstrap(sites, timeout=5)
    await until(lambda: sites[0].journal_bytes > 500)
    sites[0].kill()
    assert_refused(await asyncio.to_thread(prftps, *sites[1].command()), "another process is using")
    assert [await site.exit_status() for site in sites[1:]] == [3, 3]
    assert "nothing heard from agent-0" in sites[1].log and "agent-0 went silent" in sites[2].log
    assert "agent-1" not in sites[2].log.splitlines()[-1]
    assert "agent-0" in json.loads(prftps("status", "--state", sites[1].state, "--json").stdout)["error"]
    assert ": stopped" in prftps("status", "--state", sites[0].state).stdout

    assert_refused(prftps(*sites[0].command("--data", sites[1].flags[1])), "changed since the run")
    with coordinate(ring(3), sites[0].state.parent / "other", {"task": TASK}) as other:
        assert_refused(
            prftps(*sites[0].command("--invite", other.invites["agent-0"].to_text())), "another job"
        )
    for site in sites:
        site.start("--timeout=60")
    await assert_undisturbed_result(sites)
    again = prftps(*sites[0].command())
    assert again.returncode == 0 and "9 pooled rows" in again.stdout
    assert "pass --start-over at every site" in again.stderr
    assert_refused(prftps(*sites[0].command("--start-over", "--timeout=1")), "passes --start-over too", 3)
    for site in sites:
        site.start("--start-over", "--timeout=60")
    await assert_undisturbed_result(sites)
    assert "discovery" in sites[0].log


async def test_a_full_disk_is_a_clear_error_that_keeps_the_checkpoint(sites):
    await bootstrap(sites)
    sites[0].kill()
    sites[0].start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000)))
    assert [await site.exit_status() for site in sites] == [2, 3, 3]
    assert "cannot write" in sites[0].log and "journal.bin" in sites[0].log and sites[0].journal_bytes == 8000
    assert "journal" not in sites[1].log
    for site in sites:
        site.start()
    await assert_undisturbed_result(sites)


@pytest.mark.soak
async def test_sigterm_means_a_restart_and_a_moved_agent_is_found_again(sites):
    metrics = free_port()
    sites[1].flags += ["--metrics", metrics, "--json-logs"]
    await bootstrap(sites)
    await until(lambda: sites[0].journal_bytes > 500)
    sites[0].process.send_signal(signal.SIGTERM)
    assert await sites[0].exit_status() == 128 + signal.SIGTERM
    await until(lambda: sites[1].stored("status.json")["links_in"] == {"agent-0": False})
    assert "waiting for agent-0" in prftps("status", "--state", sites[1].state).stdout

    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    page = fetch(f"http://127.0.0.1:{metrics}/metrics").read().decode()
    assert 'prftps_link_up{direction="in",neighbour="agent-0"} 0.0' in page
    with pytest.raises(urllib.error.HTTPError, match="503"):
        fetch(f"http://127.0.0.1:{metrics}/health")
    (warning,) = (line for line in map(json.loads, sites[1].log.splitlines()) if line["level"] != "info")
    assert "no disclosure guard" in warning["message"]

    sites[0].port = free_port()
    with coordinate(ring(3), sites[0].state.parent, {"task": TASK, "solver": SOLVER}):
        sites[0].start()
        await assert_undisturbed_result(sites)


async def test_a_missing_column_stops_everybody_before_any_value_is_sent(sites):
    sites[2].flags[1].write_text("x1,x2,b\n1,2,3\n")
    await bootstrap(sites)
    assert [await site.exit_status() for site in sites] == [3, 3, 2]
    assert "no column 'x3'" in sites[2].log
    assert "some site cannot use" in sites[0].log
    assert "no column" not in sites[0].log
    assert [site.stored("status.json")["averages"] for site in sites] == [0] * 3


async def test_a_taken_port_and_an_absent_coordinator_are_explained(sites):
    with coordinate(ring(3), sites[0].state.parent, {"task": TASK}):
        pass
    with socket.create_server(("127.0.0.1", sites[0].port)):
        assert_refused(prftps(*sites[0].command()), "the port is in use")
    assert_refused(prftps(*sites[0].command("--timeout=0.5")), "the coordinator at 127.0.0.1", 3)


async def test_a_site_that_starts_over_alone_or_lost_its_key_is_told_so(sites):
    await bootstrap(sites)
    await until(lambda: sites[0].journal_bytes > 500)
    sites[0].kill()
    key = sites[0].state / "key.json"
    kept = key.rename(key.with_name("kept"))
    assert_refused(prftps(*sites[0].command()), "key.json is lost or replaced")
    assert prftps("key", "--state", sites[0].state).returncode == 0
    assert_refused(prftps(*sites[0].command()), "key.json is lost or replaced")
    kept.replace(key)
    sites[0].start("--start-over")
    assert [await site.exit_status() for site in sites] == [2] * 3
    assert all("started over alone" in site.log for site in sites)


@pytest.mark.parametrize(("limits", "statuses"), [((16, 4096), [0] * 3), long_run((26, 26), [2, 3, 3])])
async def test_the_limit_on_open_files_is_raised_or_named(sites, limits, statuses):
    await bootstrap(sites, timeout=8)
    sites[0].kill()
    sites[0].start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, limits))
    assert [await site.exit_status() for site in sites] == statuses
    assert ("too many open files" in sites[0].log) == bool(statuses[0])


@pytest.mark.soak
async def test_a_frozen_receiver_changes_no_bit(sites):
    await bootstrap(sites, timeout=15)
    await until(lambda: sites[0].journal_bytes > 500)
    sites[1].process.send_signal(signal.SIGSTOP)
    await until(lambda: sites[0].stored("status.json")["links_out"] == {"agent-1": False})
    sites[1].process.send_signal(signal.SIGCONT)
    await assert_undisturbed_result(sites)


async def test_health_is_not_claimed_during_bootstrap(sites):
    with coordinate(ring(3), sites[0].state.parent, {"task": TASK}):
        sites[0].start("--metrics", metrics := free_port())
        await until(lambda: sites[0].stored("status.json").get("job"))
        fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
        with pytest.raises(urllib.error.HTTPError, match="503"):
            fetch(f"http://127.0.0.1:{metrics}/health")
