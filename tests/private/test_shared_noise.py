"""Shared noise needs a graph that no member splits, and a site must know that it relies on that."""

import re

import networkx as nx
import pandas as pd
import pytest
from click.testing import CliRunner

import prftps_lab
from prftps import InputError
from prftps.cli import main
from prftps.core.exchange import Neighbours
from prftps.net.address import Address
from prftps.site import review
from prftps.site.policy import Policy
from prftps_coordinator import server
from prftps_coordinator.job import job_of, load_job
from prftps_coordinator.job_queue import JobQueue
from support import random_digraph

TASK = {
    "kind": "study",
    "levels": {"g": ["u", "v"]},
    "analyses": [{"name": "Table", "kind": "describe", "columns": ["g"]}],
}
TWO_RINGS = [["m", "a"], ["a", "b"], ["b", "m"], ["m", "c"], ["c", "d"], ["d", "m"]]
STAR = [edge for leaf in "abc" for edge in (["m", leaf], [leaf, "m"])]
RING = [["m", "a"], ["a", "b"], ["b", "c"], ["c", "m"]]
JOB = f"""graph.edges = {TWO_RINGS}
disclosure.epsilon = 1.0
task.kind = "study"
task.levels.g = ["u", "v"]
task.analyses = [{{name = "T", kind = "describe", columns = ["g"]}}]
"""


def tables(edges, **disclosure):
    return {"graph": {"edges": edges}, "task": TASK, "disclosure": {"epsilon": 1.0, **disclosure}}


def noise_on(edges, **disclosure):
    """The variance of the noise in a count, as the result states it."""
    data = dict.fromkeys(nx.DiGraph(edges), pd.DataFrame({"g": ["u", "v"] * 200}))
    table = prftps_lab.simulate(tables(edges, **disclosure), data)["m"]["analyses"]["Table"]
    return table["overall"]["g"]["noise"]["count"] ** 2


@pytest.mark.parametrize(
    "command",
    [
        ["check"],
        ["run"],
        ["compose", "--out=c"],
        ["coordinator", "--state=s", "--bind=127.0.0.1:0"],
        ["submit", "--state=s"],
    ],
)
def test_each_command_refuses_a_graph_that_one_member_splits(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.toml").write_text(JOB)
    done = CliRunner().invoke(main, [*command, "job.toml"])
    assert done.exit_code == 2 and "add the edges a -> c" in done.stderr


def test_the_edges_that_a_refusal_names_are_enough():
    refused = 0
    for seed in range(100):
        edges = random_digraph(9, seed)
        try:
            job_of(tables(edges)).check_noise()
        except InputError as error:
            refused += 1
            edges = edges + re.findall(r"(agent-\d) -> (agent-\d)", str(error))
        links = nx.Graph(edges)
        for member in links:
            parts = list(nx.connected_components(nx.restricted_view(links, [member], [])))
            assert len(parts) == 1 or all(any(links.degree(name) == 1 for name in part) for part in parts)
    assert refused > 5


def test_a_site_with_one_neighbour_adds_the_whole_noise():
    whole = noise_on(RING) * 3 / 4  # each of four sites adds a third
    assert noise_on(STAR) == pytest.approx((3 + 1 / 3) * whole)


def test_a_job_can_have_every_site_add_its_own():
    with pytest.raises(InputError, match="add the edges"):
        noise_on(TWO_RINGS)
    assert noise_on(TWO_RINGS, noise="own") == pytest.approx(5 * noise_on(RING) * 3 / 4)


def test_site_files_that_add_their_own_noise_count_where_they_are_at_hand(tmp_path):
    (tmp_path / "own.toml").write_text('policy.noise = "own"')
    (tmp_path / "job.toml").write_text(
        JOB + "agents = {m = {}, a.site = 'own.toml', b = {}, c = {}, d.site = 'own.toml'}"
    )
    job = load_job(tmp_path / "job.toml")
    job.check_noise(with_site_files=True)
    with pytest.raises(InputError, match="add the edges"):
        job.check_noise()


async def test_such_a_job_that_an_earlier_release_queued_is_withdrawn(tmp_path):
    JobQueue(tmp_path).begin(job_of(tables(TWO_RINGS)), {}, afresh=False)
    with server.serve(None, tmp_path, Address("127.0.0.1", 0)):
        assert JobQueue(tmp_path).marked() == {0}


@pytest.mark.parametrize(
    ("targets", "policy", "relies"),
    [("b", Policy(), True), ("a", Policy(), False), ("b", Policy(noise="own"), False)],
)
def test_the_review_says_what_the_site_takes_on_trust(targets, policy, relies):
    text = review.review(job_of(tables(RING)).plan, Neighbours(("a",), (targets,)), policy=policy)
    assert ("cannot see the graph" in " ".join(text.split())) == relies
