"""Job files and graphs."""

import networkx as nx
import pytest
from click.testing import CliRunner

from prftps.cli import main
from prftps.errors import InputError
from prftps_coordinator.job import load_job
from prftps_lab.examples import write_example

CYCLE = {("a", "b"), ("b", "c"), ("c", "a")}


def load(folder, graph, agents="abc"):
    path = folder / "job.toml"
    path.write_text(
        f"[graph]\n{graph}\n[task]\nkind = 'custom'\n" + "".join(f"[agents.{name}]\n" for name in agents)
    )
    return load_job(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (', ["east", "north"]', "", "east cannot reach north"),
        ('["east", "north"]', '["east", "west"]', "unknown agent west"),
        ("family", "famly", "unknown key `famly` in `task`: did you mean `family`?"),
        ("[graph]", "[grph]", "did you mean `graph`?"),
        ('"binomial"', '"logistic"', "from binomial, gaussian, negative-binomial, ordinal, poisson"),
        ('target = "relapse"', "", "missing key `target`"),
        ('site = "north.toml"', 'data = "nord.csv"', "nord.csv does not exist"),
        ("north.toml", "nord.toml", "nord.toml: No such file"),
        ("north.toml", "C:\\Users\\north.csv", "write paths with /"),
        ('site = "north.toml"', "", "north has no data"),
        ("edges", 'kind = "ring"\nedges', "exactly one of"),
        ('"dose"', '"AGE"', "used twice"),
        ("[task.levels]", "l2 = -1\n[task.levels]", "task.l2"),
        ("[task.levels]", "l2 = nan\n[task.levels]", "task.l2"),
        ("[task.levels]", "[task.bounds]\nage = [1, 0]\n[task.levels]", "bounds of age"),
        ("[task.levels]", "[task.bounds]\nsex = [0, 1]\n[task.levels]", "not a coefficient"),
        ("[task.levels]", "[solver]\nstep = 0.1\n[task.levels]", 'only for method = "gd"'),
        ("[task.levels]", "objective = 'os:system'\n[task.levels]", "unknown key `objective`"),
    ],
)
def test_a_bad_job_gets_one_clear_message(tmp_path, old, new, message):
    job = write_example("clinics", tmp_path)
    job.write_text(job.read_text().replace(old, new))
    result = CliRunner().invoke(
        main, ["run", str(job), "--out", str(tmp_path / "out")], catch_exceptions=False
    )
    assert result.exit_code == 2 and message in result.stderr and result.stderr.count("error: ") == 1


@pytest.mark.parametrize("name", ["../x", ".hidden", "a/b", "$(x)", "", "B"])
def test_a_name_that_could_escape_or_collide_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="cannot name an agent"):
        load(tmp_path, "kind = 'ring'", [f"'{name}'", "b", "c"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_job_saved_on_windows_opens(tmp_path, encoding):
    job = write_example("clinics", tmp_path)
    text = job.read_text().replace('"clinics"', '"cliniques é"').replace('"north.csv"', "'.\\north.csv'")
    job.write_text(text, encoding, newline="\r\n")
    assert (load_job(job).plan.name, load_job(job).data_of("north")) == (
        "cliniques é",
        tmp_path / "north.csv",
    )


@pytest.mark.parametrize(
    ("kind", "edges"), [("ring", {9}), ("exponential", {36}), ("complete", {72}), ("random", range(10, 19))]
)
def test_generated_graphs(tmp_path, kind, edges):
    graph = load(tmp_path, f"kind = '{kind}'", "abcdefghi").graph
    assert graph.has_edge("i", "a") and graph.number_of_edges() in edges


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize(("suffix", "write"), [("graphml", nx.write_graphml), ("gml", nx.write_gml)])
def test_graph_files_and_undirected_links(tmp_path, suffix, write, directed):
    write((nx.DiGraph if directed else nx.Graph)(CYCLE), tmp_path / f"g.{suffix}")
    expected = CYCLE if directed else CYCLE | {edge[::-1] for edge in CYCLE}
    assert set(load(tmp_path, f"file = 'g.{suffix}'").graph.edges) == expected
    (tmp_path / f"g.{suffix}").write_text("<graph [")
    with pytest.raises(InputError, match="is not valid"):
        load(tmp_path, f"file = 'g.{suffix}'")


@pytest.mark.parametrize(
    "text", ["% note\na b 1\nb c 2\n\nc a\na a\na b\n", "\ufeffsource,target\r\na,b\r\nb, c\r\nc,a # back"]
)
def test_edge_lists(tmp_path, text):
    (tmp_path / "g.edges").write_text(text)
    assert set(load(tmp_path, "file = 'g.edges'").graph.edges) == CYCLE


def test_run_refuses_two_agents_and_warns_where_one_can_expose_another(tmp_path):
    job = load(tmp_path, "kind = 'ring'", "ab").path
    result = CliRunner().invoke(main, ["run", str(job), "--out", str(tmp_path / "out")])
    assert result.exit_code == 2 and "--allow-two-agents" in result.stderr
    assert "warning: b alone can learn a's input" in result.stderr


def test_an_example_never_overwrites_a_users_file(tmp_path):
    (tmp_path / "job.toml").write_text("mine")
    with pytest.raises(InputError, match="overwritten"):
        write_example("paper", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
