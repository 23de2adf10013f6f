"""The comparison figures, and the cost model."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from prftps.cli import main
from prftps.core import frames
from prftps_coordinator import cost
from prftps_coordinator.degree import largest_degree
from prftps_coordinator.job import load_job
from prftps_lab import precision, residuals
from prftps_lab.examples import write_example
from prftps_lab.problem import Benchmark
from support import SCHEDULES, averaging_network, long_run, random_digraph


@pytest.mark.parametrize(("rounds", "sizes"), [(1000, (3, 20)), long_run(1000, precision.SIZES)])
def test_compare_reproduces_the_papers_ranking_and_the_need_for_a_field(tmp_path, monkeypatch, rounds, sizes):
    monkeypatch.setattr(precision, "SIZES", sizes)
    arguments = ["compare", "--out", str(tmp_path), "--rounds", str(rounds)]
    assert CliRunner().invoke(main, arguments, catch_exceptions=False).exit_code == 0
    curves = pd.read_csv(tmp_path / "residuals.csv")
    assert list(curves) == ["algorithm", "round", "residual"]
    last = curves.groupby("algorithm").residual.last()
    assert (
        max(last["prftps-gd"], last["push-pull"]) < 1e-10 < 1e-4 < last[["dgd", "sd-push-pull", "dpgt"]].min()
    )
    assert last["dpgt"] < 0.01
    early = curves[curves["round"] == 200].set_index("algorithm").residual
    assert early["sd-push-pull"] < 4 * 0.004  # near what it reaches when it is tuned for that round
    ours = curves[curves.algorithm == "prftps-gd"]
    assert ours["round"].tolist()[:4] == [0, 51, 61, 71] and ours.residual.iloc[0] == 5
    errors = pd.read_csv(tmp_path / "averaging.csv").set_index(["algorithm", "agents"]).error
    assert errors["prftps"].max() < 1e-16 and errors["float64", 3] < 1e-9
    assert min(errors["float64", 20], errors["push-sum", 20]) > 1e-3
    assert all((tmp_path / f"{name}.png").stat().st_size > 10_000 for name in ("residuals", "averaging"))


def test_any_smooth_regression_can_be_compared_repeatably(tmp_path):
    job = write_example("clinics", tmp_path)
    job.write_text(job.read_text().replace("[task.levels]", "l2 = 0.5\n[task.levels]"))
    problem = Benchmark.of(load_job(job))
    assert np.abs(problem.gradient(problem.optimum)).max() < 1e-8 / 3
    assert residuals.compare(problem, 60, 1) == residuals.compare(problem, 60, 1)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize(("count", "size"), [(3, 10), (8, 10), (13, 500), (4, 70_000), (3, 1_100_000)])
def test_the_cost_model_matches_the_frames_sent(schedule, count, size):
    edges, sent = random_digraph(count, count), []
    network = averaging_network(
        edges, np.ones((count, 1, size)), schedule, watch=lambda *frame: sent.append(frame[2])
    )
    network.run()
    node = network.nodes["agent-0"]
    data = [
        len(raw) for raw in sent if (frame := frames.decode(raw)).kind is frames.Kind.DATA and frame.label
    ]
    model = cost.costs(nx.DiGraph(edges), largest_degree(nx.DiGraph(edges)), size)[schedule]
    assert (model.set_up_rounds, model.rounds, model.frames) == (
        node.set_up_rounds,
        node.step_rounds,
        len(data),
    )
    assert model.bytes == pytest.approx(sum(data), rel=0.01)
