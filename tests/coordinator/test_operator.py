"""What the operator can do about a site that is gone, and what `jobs` and `members` say of it."""

import json
import re
import shlex
from types import SimpleNamespace

import networkx as nx
import pytest
from click.testing import CliRunner

from prftps import storage
from prftps.cli import main
from prftps.lifecycle import Report
from prftps.net.address import Address
from prftps.net.outlink import Target
from prftps.net.sockets import KeyPair
from prftps_coordinator import operator
from prftps_coordinator.job import load_job
from prftps_coordinator.job_queue import JobQueue
from prftps_coordinator.job_states import JobStates
from prftps_coordinator.members import OUT_OF_REACH, PRESENCE, STATE, CoordinatorState, Presence

SITES, RING = "abcdef", "kind = 'ring'"
both_modes = pytest.mark.parametrize("serves", [False, True], ids=["single runs", "serving"])


class Coordinator:
    """A coordinator's folder, with a ring of six as its first job, and a clock that the test sets."""

    def __init__(self, folder):
        self.folder, self.queue, self.now = folder, JobQueue(folder), 1000.0
        self.queue.begin(load_job(self.write("first", RING)), {}, False)
        self.state, self.presence = CoordinatorState(b"", bytes(16), KeyPair.generate(), {}), Presence()
        self.job_states = JobStates(self.state, self.presence)
        self.job_states.follow(self.queue.entries(), set(), self.queue.require())

    def write(self, name, graph):
        agents = "".join(f"[agents.{site}]\n" for site in SITES)
        (path := self.folder / f"{name}.toml").write_text(
            f"[graph]\n{graph}\n[task]\nkind = 'custom'\n{agents}"
        )
        return path

    def hear(self, sites, serves, **unreached):
        self.now += OUT_OF_REACH
        for name in sites:
            report = Report(name.encode() if serves else b"", self.job_states.jobs[0].id, "ready")
            self.job_states.hear(name, Target(bytes(32), Address(name, 1)), 0, True, report, self.now)
            self.job_states.hear_of_links(name, unreached.get(name, ()), self.now)

    def run(self, *words):
        storage.save(self.folder / STATE, self.state, durable=False)
        storage.save(self.folder / PRESENCE, self.presence, durable=False)
        return CliRunner().invoke(main, [*map(str, words), "--state", str(self.folder)])

    def waits(self):
        return json.loads(self.run("jobs", "--json").stdout)[0]["waiting_for"]

    def members(self):
        rows = self.run("members").stdout.splitlines()[-len(SITES) :]
        return {cells[0]: cells[-1] for cells in (re.split(r"\s{2,}", row.strip()) for row in rows)}


@pytest.fixture
def coordinator(tmp_path, monkeypatch):
    made = Coordinator(tmp_path)
    monkeypatch.setattr(operator, "time", SimpleNamespace(time=lambda: made.now))
    with storage.claim(tmp_path):
        yield made


def test_a_generated_graph_is_drawn_again_without_the_sites(coordinator):
    job = coordinator.write("second", RING)
    assert coordinator.run("submit", job, "--without", "b", "--without", "e").exit_code == 0
    queued = coordinator.queue.entries()[-1]
    assert sorted(queued.edges) == [("a", "c"), ("c", "d"), ("d", "f"), ("f", "a")]
    assert list(queued.secrets) == list("acdf")


@pytest.mark.parametrize(
    ("edges", "gone"),
    [("ab bc cd de ef fa", "c"), ("ab bc cd de ef fa", "be"), ("ab ba ac ca ad da ae ea af fa", "a")],
)
def test_a_listed_graph_that_falls_apart_is_refused_with_edges_that_suffice(coordinator, edges, gone):
    def submit(edges):
        job = coordinator.write("second", f"edges = {json.dumps(edges)}")
        return coordinator.run("submit", job, *(f"--without={name}" for name in gone))

    refusal = submit(edges := [tuple(edge) for edge in edges.split()])
    assert refusal.exit_code and len(coordinator.queue.entries()) == 1
    added = re.findall(r"(\w) -> (\w)", refusal.output)
    assert submit(edges + added).exit_code == 0
    graph = nx.DiGraph(coordinator.queue.entries()[-1].edges)
    assert nx.is_strongly_connected(graph) and set(graph) == set(SITES) - set(gone)


@pytest.mark.parametrize(("gone", "message"), [("z", "--without names z"), ("abcde", "needs 3 to")])
def test_an_unknown_name_or_too_few_sites_queue_nothing(coordinator, gone, message):
    found = coordinator.run("submit", coordinator.write("second", RING), *(f"--without={n}" for n in gone))
    assert found.exit_code and message in found.output
    assert len(coordinator.queue.entries()) == 1


@both_modes
def test_only_the_dead_site_is_out_of_reach_and_the_advice_works(coordinator, serves):
    coordinator.hear(SITES, serves)
    assert "to go on" not in coordinator.run("jobs").output
    coordinator.hear("abdef", serves, b="c")
    assert coordinator.waits() == {"b": "cannot reach c", "c": "is out of reach"}
    states = {"b": "cannot reach c", "c": "OUT OF REACH for 10 s"}
    assert coordinator.members() == dict.fromkeys(SITES, "in a job") | states
    commands = re.findall("`prftps (.*?)`", coordinator.run("jobs").output)
    assert commands == ["withdraw first", "submit JOB --without c"]
    for command in commands:
        words = [
            coordinator.folder / "first.toml" if word == "JOB" else word for word in shlex.split(command)
        ]
        assert coordinator.run(*words).exit_code == 0
    shown = [(job["state"], job["sites"]) for job in json.loads(coordinator.run("jobs", "--json").stdout)]
    assert shown == [("withdrawn", list(SITES)), ("queued", list("abdef"))]


def test_no_advice_leaves_fewer_than_three_sites(coordinator):
    coordinator.hear("ab", serves=True)
    assert "to go on" not in coordinator.run("jobs").output
    coordinator.hear("abc", serves=True)
    assert "--without d --without e --without f`" in coordinator.run("jobs").output


@both_modes
def test_a_dead_link_is_named_by_its_own_ends(coordinator, serves):
    coordinator.hear(SITES, serves, b="c", c="b")  # an earlier release also names its silent source
    assert coordinator.waits() == {"b": "cannot reach c"}
    assert coordinator.members() == dict.fromkeys(SITES, "in a job") | {"b": "cannot reach c"}
    coordinator.hear(SITES, serves)
    assert coordinator.waits() == {}
