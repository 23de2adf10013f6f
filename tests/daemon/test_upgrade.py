"""Runs that earlier releases' own processes left half way, taken up by this one."""

import asyncio
import compileall
import json
import os
import socket
import subprocess
import sys

import msgspec
import pytest

import prftps
from prftps.site.inputs import Site as Files
from prftps_coordinator.job import load_job
from prftps_lab.examples import write_example
from processes import PRFTPS, Site, assert_refused, until
from processes import prftps as command
from standing import FIT, NAMES, answer
from support import ROOT, kinds, long_run, run_sites, skip_outside_ci

RELEASES = {1: "5564fa4", 2: "304b24f", 3: "173a65d"}  # by the format of their checkpoints
IN_PLACE = {4: "b65617c"}  # whose runs go on from their journals
ROUNDED = """
import asyncio, os, sys, prftps

async def main(name, reading):
    async with prftps.join(f"coordinator/invites/{name}", state=name) as peer:
        for _ in range(2):
            await peer.average({"w": [reading] * 3}, weight=2, bound=64, resolution=0.01)
        await asyncio.sleep(0.5)
        os._exit(0)

asyncio.run(main(sys.argv[1], float(sys.argv[2])))
"""
PROGRAM = """
import asyncio, os, sys, prftps

WEIGHT = {'weight': 2} if os.environ['FORMAT'] == '3' else {}

async def main(name, reading):
    async with prftps.join(f"coordinator/invites/{name}", state=name) as peer:
        await peer.average(reading, **WEIGHT)
        await peer.minimize(lambda x: ((x - reading) @ (x - reading), 2 * (x - reading)), [0.0])
        await asyncio.sleep(0.5)
        os._exit(0)

asyncio.run(main(sys.argv[1], float(sys.argv[2])))
"""


@pytest.fixture(scope="module", params=RELEASES)
def released(request, tmp_path_factory):
    """The environment in which `prftps` is that release."""
    folder = tmp_path_factory.mktemp("release")
    commit = (RELEASES | IN_PLACE)[request.param]
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        skip_outside_ci(f"git cannot give release {commit} ({archive.stderr.decode().strip()})")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    for package in ("agent", "coordinator"):  # or each of its processes may compile it anew
        compileall.compile_dir(folder / package, quiet=1)
    return os.environ | {"PYTHONPATH": f"{folder}/agent:{folder}/coordinator", "FORMAT": str(request.param)}


@pytest.fixture
def coordinator(tmp_path):
    started = []

    def start(job, env=None):
        for process in started:
            process.kill()
            process.wait()
        arguments = ["coordinator", job, "--state=coordinator", "--bind=127.0.0.1:0"]
        started.append(subprocess.Popen([*PRFTPS, *arguments], cwd=tmp_path, env=env))
        return started[-1]

    yield start
    started[-1].kill()
    started[-1].wait()


@pytest.mark.parametrize("released", [long_run(1), long_run(2), 3], indirect=True)
async def test_a_regression_resumes_to_the_bits_of_a_fresh_run(tmp_path, released, coordinator):
    path = write_example("paper", tmp_path)
    path.write_text(path.read_text().replace("step = 0.1", "step = 0.1\ntolerance = 0\nmax_iterations = 150"))
    job = load_job(path)
    sites = [Site(tmp_path, name, "--data", job.data_of(name)) for name in job.sites]
    try:
        coordinator(path, released)
        for site in sites:
            site.start("--wait-for-invite=60", env=released)
        await until(lambda: sites[0].journal_bytes > 1500)
        for site in sites:
            site.kill()
        assert [site.stored("checkpoint.json")["format"] for site in sites] == [int(released["FORMAT"])] * 5
        assert not any(site.stored("result.json") for site in sites)

        serving = coordinator(path)
        assert_refused(command(*sites[0].command("--data", sites[1].flags[1])), "changed since the run")
        for site in sites:
            site.start()
        assert [await site.exit_status() for site in sites] == [0] * 5
        assert serving.poll() is None
    finally:
        for site in sites:
            site.kill()
    expected, averages = run_sites(job.plan, [Files(site.flags[1]) for site in sites])
    for site in sites:
        found = site.stored("result.json")
        assert (found["coefficients"], found["averages"]) == (expected["coefficients"], averages)


@pytest.mark.parametrize("released", [long_run(1), long_run(2), 3], indirect=True)
async def test_that_releases_folders_and_invites_go_on_as_a_standing_network(tmp_path, released, coordinator):
    path = write_example("paper", tmp_path)
    job, later = load_job(path), path.with_name("later.toml")
    later.write_text(path.read_text().replace('"paper"', '"later"').replace(', "x3"', ""))
    sites = [Site(tmp_path, name, "--data", job.data_of(name)) for name in job.sites]
    try:
        coordinator(path, released)
        for site in sites:
            site.start("--wait-for-invite=60", env=released)
        assert [await site.exit_status() for site in sites] == [0] * 5
        first = [site.stored("result.json") for site in sites]
        for site in sites:
            site.invite = site.invite.rename(tmp_path / f"{site.name}.invite")
        coordinator(path)
        for site in sites:
            site.start("--serve")
        await until((tmp_path / "coordinator" / "ledger" / "0.json").exists)
        assert command("submit", later, "--state", tmp_path / "coordinator").returncode == 0
        await until(lambda: all(site.stored("jobs/later/result.json") for site in sites))
    finally:
        for site in sites:
            site.kill()
    assert (
        first
        == [site.stored("result.json") for site in sites]
        == [site.stored("jobs/paper/result.json") for site in sites]
    )
    assert list(sites[0].stored("jobs/later/result.json")["coefficients"]) == ["x1", "x2"]


async def test_a_program_resumes_and_is_still_held_to_its_inputs(tmp_path, released, coordinator):
    async def site(name, reading):
        async with prftps.join(tmp_path / "coordinator" / "invites" / name, state=tmp_path / name) as peer:
            mean = await peer.average(reading, weight=2 if released["FORMAT"] == "3" else None)
            fit = await peer.minimize(lambda x: ((x - reading) @ (x - reading), 2 * (x - reading)), [0.0])
            return float(mean), round(fit.x[0], 8)

    (tmp_path / "job.toml").write_text(
        'graph.edges = [["a", "b"], ["b", "c"], ["c", "a"]]\ntask.kind = "custom"\nprotocol.timeout = 30'
    )
    coordinator("job.toml", released)
    await until((tmp_path / "coordinator" / "invites" / "c").exists)
    old = [
        subprocess.Popen([sys.executable, "-c", PROGRAM, name, reading], cwd=tmp_path, env=released)
        for name, reading in zip("abc", "126", strict=True)
    ]
    assert [process.wait(60) for process in old] == [0] * 3

    refused = await asyncio.gather(*map(site, "abc", [1, 2, 9]), return_exceptions=True)
    assert kinds(refused) == [prftps.PeerError, prftps.PeerError, prftps.InputError]
    assert await asyncio.gather(*map(site, "abc", [1, 2, 6])) == [(3, 3)] * 3


@pytest.mark.parametrize("released", [long_run(2), 3], indirect=True)
async def test_a_study_goes_on_from_half_way(tmp_path, released, coordinator):
    path = write_example("study", tmp_path)
    text = path.read_text()  # less the keys that came later
    path.write_text(text[: text.index("where =")] + text[text.index("[task.levels]") :])
    job = load_job(path)
    for name in job.sites:
        with job.site_file_of(name).open("a") as file:
            file.write("[columns.age]\nmissing = [999]\n")
    sites = [Site(tmp_path, name, "--site", job.site_file_of(name)) for name in job.sites]
    try:
        coordinator(path, released)
        for site in sites:
            site.start("--wait-for-invite=60", f"--accept={job.plan.digest}", env=released)
        await until(lambda: sites[0].commitments > {"2": 25, "3": 10}[released["FORMAT"]])
        for site in sites:
            site.kill()
        assert not any(site.stored("result.json") for site in sites)
        coordinator(path)
        for site in sites:
            site.start()  # the approval that was stored still holds
        assert [await site.exit_status() for site in sites] == [0] * 3
    finally:
        for site in sites:
            site.kill()
    expected, _ = run_sites(job.plan, [Files().under(site.flags[1]) for site in sites])
    assert all(
        site.stored("result.json")["analyses"] == json.loads(msgspec.json.encode(expected["analyses"]))
        for site in sites
    )


@pytest.mark.parametrize("released", [long_run(2), 3], indirect=True)
async def test_a_standing_network_goes_on_with_jobs_still_queued(released, network):
    def submit(name, task):
        job = network.job(name, task)
        subprocess.run([*PRFTPS, "submit", job, "--state", network.state], env=released, check=True)

    network.restart(env=released)
    for name in NAMES:
        network.add(name, "--serve").start(stdin=subprocess.DEVNULL, env=released)
    north = network.sites[0]
    assert await network.ended("first") == ["done"] * 3
    submit("collinear", FIT.replace('"x"', '"x", "twice"'))
    assert await network.ended("collinear") == ["failed"] * 3
    (network.folder / "north.toml").write_text("data.file = 'north.csv'")
    submit("asked", FIT)
    submit("queued", f"{FIT}\nl2 = 1")
    await until(lambda: north.stored("review.json"))
    for site in network.sites:
        site.kill()
    first = north.stored("jobs/first/result.json")
    place = north.stored("serving.json")
    assert (place["format"], place.get("job", place)["number"]) == (int(released["FORMAT"]) - 1, 2)

    (network.folder / "north.toml").write_text("data.file = 'north.csv'\npolicy.approval = 'automatic'")
    network.first.unlink()
    network.restart()
    for site in network.sites:
        site.start(stdin=subprocess.DEVNULL)
    assert await network.ended("queued") == ["done"] * 3
    await until(lambda: [job["state"] for job in network.jobs()] == ["done", "failed", "done", "done"])
    assert north.stored("jobs/first/result.json") == first
    place = north.stored("serving.json")
    assert (place["format"], place["digests"]["0-"]) == (3, network.jobs()[0]["digest"])  # to know a repeat
    assert sorted(path.name for path in north.state.glob("jobs/*")) == [
        "asked",
        "collinear",
        "first",
        "queued",
    ]


@pytest.mark.parametrize("released", [3], indirect=True)
@pytest.mark.parametrize("flags", [["--serve"], long_run([])], ids=["serving", "single"])
async def test_sites_that_upgrade_one_by_one_lose_no_job(released, network, flags):
    """The job awaits one approval, which is given while the last site still runs the earlier release."""

    def is_listening():
        with socket.socket() as caller:
            return caller.connect_ex(("127.0.0.1", network.port)) == 0

    folder = "jobs/first" if flags else "."
    network.restart(env=released)
    north = network.add("north", *flags, policy="approval = 'ask'")
    south, east = (network.add(name, *flags) for name in NAMES[1:])
    for site in network.sites:
        site.start(stdin=subprocess.DEVNULL, env=released)
    await until(lambda: north.stored("review.json") and east.stored("status.json").get("links_out"))
    network.restart()
    await until(is_listening)
    for site in (north, south):
        site.kill()
        site.start(stdin=subprocess.DEVNULL)
    await until(lambda: all("east runs another release" in site.log for site in (north, south)))
    await answer(north, "approve")
    await until(lambda: not north.stored("review.json"))
    await until(lambda: network.jobs()[0]["waiting_for"].get("east") == "runs another release of prftps")
    east.kill()
    east.start(stdin=subprocess.DEVNULL)
    await until(lambda: all(site.stored(f"{folder}/result.json") for site in network.sites))
    await until(lambda: network.jobs()[0]["state"] == "done")


@pytest.mark.parametrize("released", IN_PLACE, indirect=True)
async def test_a_rounded_run_goes_on_in_place_and_is_held_to_its_inputs(tmp_path, released, coordinator):
    async def site(name, reading):
        async with prftps.join(tmp_path / "coordinator" / "invites" / name, state=tmp_path / name) as peer:
            own = {"w": [reading] * 3}
            means = [await peer.average(own, weight=2, bound=64, resolution=0.01) for _ in range(3)]
            return [mean["w"].tolist() for mean in means]

    job, readings = tmp_path / "job.toml", {"a": 1.0, "b": 2.0, "c": 6.0}
    job.write_text('graph.edges = [["a", "b"], ["b", "c"], ["c", "a"]]\ntask.kind = "custom"')
    coordinator(job)
    await until((tmp_path / "coordinator" / "invites" / "c").exists)
    commands = ([sys.executable, "-c", ROUNDED, name, str(own)] for name, own in readings.items())
    releases = released, released, None  # the two work together
    for process in [
        subprocess.Popen(each, cwd=tmp_path, env=env) for each, env in zip(commands, releases, strict=True)
    ]:
        assert await asyncio.to_thread(process.wait, 60) == 0
    journal = tmp_path / "a" / "journal.bin"
    before = journal.read_bytes()
    ends = await asyncio.gather(*map(site, readings, [1.5, 2.0, 6.0]), return_exceptions=True)
    assert "the input of average 1 changed" in str(ends[0])
    assert before.startswith(b"prftps journal 4") and journal.read_bytes() == before.replace(b"4", b"5", 1)
    assert await asyncio.gather(*map(site, readings, readings.values())) == [[[3.0] * 3] * 3] * 3
