"""The other tables' work, on this code and on an earlier release in turn."""

import statistics
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from fits import logistic_problem
from measuring import HERE, SCHEDULES, earlier_release, ms, output, table, target, wall_time
from prftps_lab.examples import write_example
from whole_runs import RUN, write_job

RELEASE, PAIRS = "173a65d", 3
MARGIN = 1.15  # for the noise between two runs


def averaging(arguments, release):
    return float(output(*release, sys.executable, HERE / "timed_average.py", *arguments))


def running(job, release):
    with tempfile.TemporaryDirectory() as out:
        return wall_time(*release, *RUN, job, "--out", out)


def cases(root):
    def new_folder(name):
        (root / name).mkdir()
        return root / name

    for count, repeats in ((5, 100), (16, 15)):
        for schedule in SCHEDULES:
            yield f"10 values, {count} agents, {schedule}", partial(averaging, (count, schedule, 10, repeats))
    yield "100,000 values, 5 agents, push-sum", partial(averaging, (5, "push-sum", 100_000, 1))
    yield "100,000 values in 4 bytes, 5 agents, tree", partial(averaging, (5, "tree", 100_000, 10, "narrow"))
    yield "1,000,000 values, 5 agents, tree", partial(averaging, (5, "tree", 10**6, 1))
    yield "the demo", partial(running, HERE.parent / "configs" / "paper.toml")
    for count, schedule in ((16, "push-sum"), (100, "tree")):
        task, _ = logistic_problem(folder := new_folder(schedule), count)
        job = write_job(folder, count, task, schedule)
        yield f"the logistic problem, {count} processes, {schedule}", partial(running, job)
    yield "the example study", partial(running, write_example("study", new_folder("small")))
    job = write_example("study", new_folder("large"))
    for file in job.parent.glob("*.csv"):
        pd.read_csv(file).sample(100_000, replace=True, random_state=0).to_csv(file, index=False)
    yield "that study on 100,000 rows at each site", partial(running, job)
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(4500, 300)).round(4)).add_prefix("x")
    folder = new_folder("wide")
    for index in range(3):
        rows[index::3].assign(y=np.arange(1500) % 2).to_csv(folder / f"a{index}.csv", index=False)
    task = {"kind": "regression", "family": "binomial", "target": "y", "features": list(rows)}
    yield "a logistic fit with 300 features", partial(running, write_job(folder, 3, task))


def release():
    def rows(folder):
        releases = (), earlier_release(folder, RELEASE)
        for each in releases:  # so that its bytecode is cached
            running(write_example("study", folder / f"warm{len(each)}"), each)
        for work, seconds in cases(folder):
            pairs = [[seconds(each) for each in releases] for _ in range(PAIRS)]
            ratios = sorted(ours / theirs for ours, theirs in pairs)
            target(f"{work}: time over that of {RELEASE}", statistics.median(ratios), at_most=MARGIN)
            spread = f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
            yield work, *map(ms, np.median(pairs, axis=0)), spread

    with tempfile.TemporaryDirectory() as folder:
        table(f"Beside release {RELEASE}", ("work", "time", "that release", "ratio"), rows(Path(folder)))
