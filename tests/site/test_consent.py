"""Review, approval, policy and the record, over real processes."""

import asyncio
import json
import os
import pty
import re
import signal
import subprocess

import pytest
from msgspec.structs import replace

from prftps.core.exchange import Neighbours
from prftps.errors import InputError
from prftps.site import review
from prftps.site.file import load_site_file
from prftps.site.policy import Policy
from prftps_coordinator import server
from prftps_coordinator.job import load_job
from prftps_lab.examples import write_example
from prftps_lab.testbed import coordinate
from processes import PRFTPS, Site, assert_refused, prftps, until
from support import long_run, make_plan

NAMES = ["north", "south", "east"]
RING = list(zip(NAMES, [*NAMES[1:], NAMES[0]], strict=True))
TIMEOUT = 4


@pytest.fixture
def clinics(tmp_path):
    """The example's sites, not yet started, and its job's tables."""
    job = load_job(write_example("clinics", tmp_path / "files"))
    sites = [Site(tmp_path, name, "--site", tmp_path / "files" / f"{name}.toml") for name in NAMES]
    yield sites, {"task": job.plan.task_table, "disclosure": {"min_rows": 3}}
    for site in sites:
        site.kill()


async def command(*arguments):
    return await asyncio.to_thread(prftps, *arguments)


async def digest_at(site):
    await until(lambda: site.stored("status.json").get("phase") == "review")
    return json.loads((await command("review", "--state", site.state, "--json")).stdout)["digest"]


async def statuses(sites):
    return [await site.exit_status() for site in sites]


def events(site):
    return re.findall(r"\]  (\w+): (.*)", (site.state / "record.txt").read_text())


async def test_terminal_second_shell_and_restart_with_no_average_before_the_last_approval(tmp_path, clinics):
    (north, south, east), tables = clinics
    data = tmp_path / "files" / "east.csv"
    rows = data.read_bytes()
    data.unlink()
    os.mkfifo(data)  # so that opening it early would hang the agent
    keyboard, terminal = pty.openpty()
    with coordinate(RING, tmp_path, tables):
        north.start(stdin=terminal)
        for site in (south, east):
            site.start(stdin=subprocess.DEVNULL)
        await until(lambda: "Approve this job?" in north.log)
        for words in ("logistic regression of relapse", "stage (I, II, III)", "receives from east", "learns"):
            assert words in north.log
        os.write(keyboard, b"\nmaybe\n")
        await until(lambda: north.log.count("Approve this job?") == 3)
        os.write(keyboard, b"yes\n")
        digest = await digest_at(south)
        assert digest in north.log and digest == await digest_at(east)
        assert_refused(await command("approve", "--state", south.state, "0" * 32), "another digest")
        assert (await command("approve", "--state", south.state, digest)).returncode == 0
        await until(lambda: south.stored("status.json")["phase"] == "discovery")

        for site in (south, east):  # one has approved, and one has not
            site.kill()
            (site.state / "status.json").unlink()
            site.start("--timeout", TIMEOUT, stdin=subprocess.DEVNULL)
        await digest_at(east)
        await asyncio.sleep(TIMEOUT * 1.5)
        for site, whose in ((north, "another"), (south, "another"), (east, "this")):
            due = f"{whose} site's approval"
            await until(lambda site=site, due=due: due in site.stored("status.json").get("waiting_for", ()))
            assert f"waiting for {due}" in (await command("status", "--state", site.state)).stdout
            assert site.stored("status.json")["averages"] == 0
            assert site.commitments == 0

        data.unlink()
        data.write_bytes(rows)
        assert (await command("approve", "--state", east.state, digest)).returncode == 0
        assert await statuses([north, south, east]) == [0, 0, 0]
    os.close(keyboard), os.close(terminal)
    assert north.stored("result.json")["rows"] == 465
    approvals = [[words for event, words in events(site) if event == "approved"] for site in (north, south)]
    assert approvals == [["on the terminal"], ["with prftps approve", "earlier"]]
    assert {("read", str(data)), ("opened", "each column's spread"), ("ended", "done")} <= set(events(east))
    assert_refused(await command("review", "--state", east.state), "no job awaits")


async def test_a_decline_ends_the_run_and_the_job_can_be_put_again(tmp_path, clinics):
    sites, tables = clinics
    with coordinate(RING, tmp_path, tables):
        sites[0].start(stdin=subprocess.DEVNULL)
        digest = await digest_at(sites[0])
        for site in sites[1:]:
            site.start("--accept", digest)
        await until(lambda: all(site.stored("status.json").get("phase") == "discovery" for site in sites[1:]))
        assert (await command("decline", "--state", sites[0].state, digest)).returncode == 0
        assert await statuses(sites) == [2, 3, 3]
        assert [event for event, _ in events(sites[0])] == ["received", "ended"]
        earlier = (sites[0].state / "record.txt").read_text()
        assert "declined" in earlier
        for site in sites:
            site.start("--accept", digest, "--start-over")
        assert await statuses(sites) == [0, 0, 0]
    assert (sites[0].state / "record.txt").read_text().startswith(earlier)


@pytest.mark.parametrize("change", ["task", "neighbours"])
async def test_any_change_to_the_job_voids_an_approval(tmp_path, clinics, change):
    (north, *_), tables = clinics
    with coordinate(RING, tmp_path, tables) as coordinator:
        north.start(stdin=subprocess.DEVNULL)
        digest = await digest_at(north)
        await command("approve", "--state", north.state, digest)
        await until(lambda: "loading" in north.log)
        north.kill()
        (north.state / "status.json").unlink()
        honest = coordinator.assignment_for("north")
        other = {"task": {"plan": replace(honest.plan, task_table=honest.plan.task_table | {"l2": 1.0})}}
        other["neighbours"] = {"sources": {"west": None}}
        coordinator.assignment_for = lambda name: replace(honest, **other[change])
        north.start(stdin=subprocess.DEVNULL)
        assert (await digest_at(north) == digest) == (change == "neighbours")
        if change == "task":
            north.kill()
            north.start("--accept", digest)
            assert await north.exit_status() == 2 and "not the one given to --accept" in north.log


async def test_unequal_plans_stop_before_any_private_value(tmp_path, monkeypatch):
    """With the columns in another order at each site, each pooled sum would be one site's own."""
    columns, honest = ["pay", "zero", "nil"], server.Coordinator.assignment_for

    def rotated(coordinator, name):
        found, at = honest(coordinator, name), NAMES.index(name)
        return replace(found, plan=make_plan({"kind": "mean", "columns": columns[-at:] + columns[:-at]}))

    monkeypatch.setattr(server.Coordinator, "assignment_for", rotated)
    sites = [Site(tmp_path, name, "--data", tmp_path / f"{name}.csv") for name in NAMES]
    for pay, site in enumerate(sites, 1):
        (tmp_path / f"{site.name}.csv").write_text(f"pay,zero,nil\n{30 * pay},0,0\n")
    unbound = "import prftps.plan as p, prftps.cli as c; p.Plan.digest = '00'; c.main()"
    with coordinate(RING, tmp_path, {}):
        for site in sites:
            site.start()
        assert await statuses(sites) == [2, 2, 2]
        for site in sites:
            assert "different jobs" in site.log and site.commitments == 0
        monkeypatch.setattr("processes.PRFTPS", [PRFTPS[0], "-c", unbound])
        for site in sites:
            site.start()
        assert await statuses(sites) == [0, 0, 0]
    assert list(sites[0].stored("result.json")["mean"].values()) == [10, 20, 30]
    assert sites[0].log.count("warning:") == 1 and "no disclosure guard" in sites[0].log
    assert "the means of pay, zero, nil" in sites[0].log


async def test_an_undeclared_level_names_nobody_and_can_be_mended_at_that_site_alone(tmp_path, clinics):
    sites, tables = clinics
    data = tmp_path / "files" / "south.csv"
    good = data.read_text()
    data.write_text(good + "no;60;X;5,5;II\n")
    with coordinate(RING, tmp_path, tables) as coordinator:
        digest = make_plan(name="testbed", **tables).digest
        for site in sites:
            site.start("--accept", digest)
        assert await statuses(sites) == [3, 2, 3] and coordinator.all_served.is_set()
        assert "south.csv, line 154, column 'sex'" in sites[1].log.splitlines()[-1]
        assert sites[0].log.splitlines()[-1] == sites[2].log.splitlines()[-1]
        for site in (sites[0], sites[2]):
            assert not re.search("north|south|east", site.stored("status.json")["error"])
        assert not any(event == "opened" for site in sites for event, _ in events(site))
        data.write_text(good)
        for site in sites:
            site.start()
        assert await statuses(sites) == [0, 0, 0]


async def test_a_site_that_waits_with_a_fault_is_told_meanwhile(tmp_path, clinics):
    (north, *_), tables = clinics
    (tmp_path / "files" / "north.csv").write_text("age\n")
    with coordinate(RING, tmp_path, tables):
        north.start("--accept", make_plan(name="testbed", **tables).digest, "--timeout", 6)
        await until(lambda: "has no column" in north.log)
        assert north.process.poll() is None and await north.exit_status() == 2


async def test_the_policy_refuses_a_star_before_the_data_are_read(tmp_path, clinics):
    (north, south, east), tables = clinics
    star = [("north", "south"), ("south", "north"), ("north", "east"), ("east", "north")]
    with coordinate(star, tmp_path, tables):
        for site in (north, south, east):
            site.start("--accept", make_plan(name="testbed", **tables).digest)
        assert await statuses([south, east]) == [2, 2]
    assert "north is this site's only neighbour" in south.log
    assert [event for event, _ in events(south)] == ["received", "ended"]


async def test_automatic_approval_and_a_stop_while_waiting(tmp_path, clinics):
    (north, south, _), tables = clinics
    file = tmp_path / "files" / "north.toml"
    file.write_text(file.read_text().replace('"ask"', '"automatic"'))
    with coordinate(RING, tmp_path, tables):
        north.start()
        south.start("--timeout", 2, stdin=subprocess.DEVNULL)
        await until(lambda: "loading" in north.log)
        north.process.send_signal(signal.SIGTERM)
        assert await statuses([north, south]) == [143, 3]  # east never comes, so south stops asking
    assert ("approved", "automatically, by the policy") in events(north)
    assert events(north)[-1] == (
        "ended",
        "stopped",
    )


async def test_a_job_that_is_not_plain_is_never_approved_automatically(tmp_path, clinics):
    (north, _, _), tables = clinics
    file = tmp_path / "files" / "north.toml"
    file.write_text(file.read_text().replace('"ask"', '"automatic"'))
    with coordinate(RING, tmp_path, tables | {"disclosure": {"waive": ["pairs"]}}):
        north.start(stdin=subprocess.DEVNULL)
        await command("approve", "--state", north.state, await digest_at(north))
        await until(lambda: "loading" in north.log)
    assert 'in spite of: the job waives the rule "pairs"' in dict(events(north))["approved"]


MEAN = {"kind": "mean", "columns": ["age", "pay"]}


@pytest.mark.parametrize(
    ("policy", "plan", "message"),
    [
        (Policy(), make_plan(MEAN), "no disclosure guard"),
        (Policy(min_rows=5), make_plan(MEAN, disclosure={"min_rows": 4}), "has min_rows = 4"),
        (Policy(), make_plan({"kind": "custom"}), "the disclosure guard cannot check a custom job"),
        (Policy(columns=["AGE"]), make_plan(MEAN, disclosure={}), "uses pay"),
    ],
)
def test_what_a_policy_refuses(policy, plan, message):
    with pytest.raises(InputError, match=message):
        policy.check(plan, ["a", "b"])
    Policy(min_rows=1, site_totals=True).check(plan, ["a"])


def test_a_jobs_text_cannot_rewrite_the_screen():
    plan = make_plan({"kind": "mean", "columns": ["age\x9b2K", "\u202evih"]})
    text = review.review(plan, Neighbours(("a",), ("b",)))
    assert text.replace("\n", "").isprintable() and "\\u202evih" in text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[data]\nencoding = 'latin\u00e9x'", "is not an encoding"),
        ("[columns.a]\nrange = [2, 1]", "lowest, highest"),
        ("[data]\nfile = 'a'\n[policy]\nmin_row = 3", "did you mean `min_rows`"),
        ("[data]\nfile = 'a'\n[policy]\napproval = 'yes'", "choose from ask, automatic"),
        ("[data]\nfile = 'a'\n[policy]\nmin_rows = 0", "policy.min_rows"),
    ],
)
def test_a_mistake_in_the_site_file_is_explained(tmp_path, text, message):
    (tmp_path / "site.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_site_file(tmp_path / "site.toml")


def test_check_reports_what_the_task_reveals(tmp_path):
    job = write_example("paper", tmp_path)
    assert "Exposed by the graph: nobody" in prftps("check", job, "--colluders", "a1").stdout
    job.write_text(job.read_text().replace("[agents.a1]", "[agents.a1]\nstart = [1, 0, 0]"))
    report = json.loads(prftps("check", job, "--colluders", "a1", "--json").stdout)
    assert report["exposed"] == ["a2", "a3", "a4", "a5"] and report["digest"] == load_job(job).plan.digest
    assert "no disclosure guard" in report["risks"][0] and "gradient" in report["reveals"][1]


@pytest.mark.parametrize(
    ("waits_for", "change"),
    [
        ("itself", "bars a column"),
        ("another site", "names another file"),
        long_run("itself", "names another file"),
        long_run("another site", "bars a column"),
    ],
)
async def test_a_site_file_that_changes_while_the_job_waits_is_obeyed(tmp_path, clinics, waits_for, change):
    sites, tables = clinics
    north, south, _ = sites
    slow, file = north if waits_for == "itself" else south, tmp_path / "files" / "north.toml"
    header, *rows = file.with_suffix(".csv").read_text().splitlines(keepends=True)
    file.with_name("corrected.csv").write_text("".join([header, *rows, *rows]))
    with coordinate(RING, tmp_path, tables):
        slow.start(stdin=subprocess.DEVNULL)
        digest = await digest_at(slow)
        for site in set(sites) - {slow}:
            site.start("--accept", digest)
        await until(lambda: slow is north or north.stored("status.json").get("phase") == "discovery")
        if change == "bars a column":
            file.write_text(file.read_text().replace("[policy]", "[policy]\ncolumns = ['relapse', 'age']"))
        else:
            file.write_text(file.read_text().replace("north.csv", "corrected.csv"))
        await command("approve", "--state", slow.state, digest)
        assert await statuses(sites) == ([2, 3, 3] if change == "bars a column" else [0, 0, 0])
    if change == "bars a column":
        assert "columns in [policy] does not list" in north.log and north.commitments == 0
        assert ("read" in dict(events(north))) == (slow is south)
    else:
        used = len(rows) - north.stored("result.json")["rows_dropped_here"] // 2
        assert south.stored("result.json")["rows"] == 465 + used
