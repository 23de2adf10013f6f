"""The logistic problem between running agents, beside DISROPT."""

import json
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import processes
from measuring import BIN, HERE, SCHEDULES, ms, output, table
from processes import cluster, seconds_each

# Step, iterations to 1e-8, and the weights of arcs i+1 and i+2: tuned for this problem.
DISROPT = {5: (27.1, 286, 1 / 3, 1 / 3), 16: (3.317, 7165, 0.05, 0.3)}


def mpirun(count, *arguments):
    flags = "--oversubscribe --allow-run-as-root --bind-to none --mca mpi_yield_when_idle 1"
    return BIN / "mpirun", *flags.split(), "-n", count, sys.executable, HERE / "peer_disropt.py", *arguments


def logistic_problem(folder, count):
    """Writes each agent's rows. Returns the task and the pooled solution."""
    x, y = load_breast_cancer(return_X_y=True)
    x = pd.DataFrame((x - x.mean(axis=0)) / x.std(axis=0)).add_prefix("x").assign(one=1.0)
    for index in range(count):
        x.assign(y=y)[["y", *x]][index::count].to_csv(folder / f"a{index}.csv", index=False)
    pooled = LogisticRegression(
        C=1 / (0.01 * len(y)), fit_intercept=False, solver="newton-cholesky", tol=1e-14
    )
    task = {
        "kind": "regression",
        "family": "binomial",
        "target": "y",
        "features": list(x),
        "intercept": False,
    }
    return task | {"l2": 0.01}, pooled.fit(x, y).coef_[0]


def assert_near(points, optimum):
    assert np.linalg.norm(np.array(points) - optimum, axis=1).max() <= 1e-8 * np.linalg.norm(optimum)


def fit(folder, count, task, optimum, schedule, method, runs):
    tables = {
        "task": task,
        "solver": {"method": method, "tolerance": 1e-8},
        "protocol": {"schedule": schedule},
    }
    times = []
    for _ in range(runs):
        reports = cluster(count, tables, processes.fit, folder)
        assert_near([list(report["result"]["coefficients"].values()) for report in reports], optimum)
        times.append(seconds_each(reports, 1))
    return statistics.median(times), reports[0]["averages"]


def logistic():
    def rows(folder):
        for count, settings in DISROPT.items():
            task, optimum = logistic_problem(folder, count)
            runs = [
                json.loads(output(*mpirun(count, folder, *settings))) for _ in range(3 if count == 5 else 1)
            ]
            assert_near([report["x"] for report in runs[0]], optimum)
            peer = statistics.median(seconds_each(reports, 1) for reports in runs)
            for method, runs in (("auto", 5), ("gd", 1)):
                (push, steps), (tree, _) = (
                    fit(folder, count, task, optimum, name, method, runs) for name in SCHEDULES
                )
                yield (
                    count,
                    method,
                    steps,
                    ms(peer),
                    *(f"{ms(each)} ({peer / each:.1f})" for each in (push, tree)),
                )

    header = "agents", "solver", "averages", "DISROPT", "push-sum", "tree"
    with tempfile.TemporaryDirectory() as folder:
        table("The logistic problem (in brackets, times faster than DISROPT)", header, rows(Path(folder)))
