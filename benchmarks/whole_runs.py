"""`prftps run` from start to exit, beside the first release and beside pooled scripts."""

import json
import statistics
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from fits import assert_near, logistic_problem
from measuring import HERE, RELEASE, SCHEDULES, earlier_release, ms, output, table, target, wall_time
from prftps_lab.examples import write_example

RUN = sys.executable, "-P", "-m", "prftps", "run"
WITH_STUDIES = "304b24f"  # the first such release


def write_job(folder, count, task, schedule="tree"):
    """For the files a0.csv, a1.csv and so on."""
    lines = ['graph.kind = "exponential"', f'protocol.schedule = "{schedule}"', "solver.tolerance = 1e-8"]
    lines += [f"task.{key} = {json.dumps(value)}" for key, value in task.items()]
    lines += [f'agents.a{index}.data = "a{index}.csv"' for index in range(count)]
    (job := folder / "job.toml").write_text("\n".join(lines))
    return job


def results(out):
    return [json.loads(path.read_text()) for path in out.glob("*/result.json")]


def beside_the_release(folder, job, runs, theirs_runs):
    """Both times. Each side runs once before, so that its bytecode is cached."""
    commands = RUN, (*earlier_release(folder), *RUN)
    for command in commands:
        output(*command, HERE.parent / "configs" / "paper.toml", "--out", folder / "warm")
    return [
        statistics.median(wall_time(*command, job, "--out", folder / out) for _ in range(count))
        for command, out, count in zip(commands, ("ours", "theirs"), (runs, theirs_runs), strict=True)
    ]


def start():
    def rows(folder):
        ours, theirs = beside_the_release(folder, HERE.parent / "configs" / "paper.toml", 9, 9)
        target(f"the demo: time over that of release {RELEASE}", ours / theirs, at_most=0.5)
        yield (
            "the demo",
            ms(ours),
            ms(theirs),
            *(results(folder / out)[0]["rounds"] for out in ("ours", "theirs")),
        )

        for index in range(100):
            (folder / f"a{index}.csv").write_text(f"x\n{index}\n")
        ours, theirs = beside_the_release(
            folder, write_job(folder, 100, {"kind": "mean", "columns": ["x"]}), 3, 1
        )
        new, old = (
            json.loads((folder / out / "a0" / "result.json").read_text()) for out in ("ours", "theirs")
        )
        assert new["mean"] == old["mean"] == {"x": 49.5}
        target("a mean over 100 processes: rounds", new["rounds"], at_most=40)
        target(f"the same: times faster than release {RELEASE}", theirs / ours, at_least=8)
        yield "a mean over 100 processes", ms(ours), ms(theirs), new["rounds"], old["rounds"]

    with tempfile.TemporaryDirectory() as folder:
        header = "work", "time", f"release {RELEASE}", "rounds", "the release's rounds"
        table("Start to exit", header, rows(Path(folder)))


def proportional_gigabytes():
    """Sum the proportional set sizes of this process's descendants, which counts a shared page once."""
    kilobytes = 0
    for child in psutil.Process().children(recursive=True):
        with suppress(OSError, IndexError):  # it has ended
            kilobytes += int(Path(f"/proc/{child.pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0])
    return kilobytes * 1024 / 1e9


def thousand():
    def row(folder):
        task, optimum = logistic_problem(folder, 1000)
        job = write_job(folder, 1000, task)
        before = least = psutil.virtual_memory().available
        with ThreadPoolExecutor(1) as thread:
            run, gigabytes = thread.submit(wall_time, *RUN, job, "--out", folder / "out"), 0.0
            while not wait([run], timeout=15).done:  # a reading takes seconds, and slows the run
                least = min(least, psutil.virtual_memory().available)
                gigabytes = max(gigabytes, proportional_gigabytes())
        seconds, found = run.result(), results(folder / "out")
        assert len(found) == 1000
        assert_near([list(result["coefficients"].values()) for result in found], optimum)
        set_up = found[0]["rounds"] - 2 * found[0]["averages"]
        target("the logistic problem over 1,000 processes: GB of PSS", gigabytes, at_most=14)
        target("the same: rounds of set-up", set_up, at_most=60)
        return (
            f"{seconds:.0f} s",
            f"{gigabytes:.1f} GB",
            f"{(before - least) / 1e9:.1f} GB",
            set_up,
            found[0]["averages"],
        )

    with tempfile.TemporaryDirectory() as folder:
        table(
            "1,000 processes",
            ("time", "PSS", "fall in available memory", "rounds of set-up", "averages"),
            [row(Path(folder))],
        )


def wide():
    def rows(folder):
        rng = np.random.default_rng(0)
        x = pd.DataFrame(rng.normal(size=(15_000, 900)).round(4)).add_prefix("x")
        frame = x.assign(y=1 * (rng.logistic(size=len(x)) < x @ rng.normal(size=900) / 30))
        for index in range(3):
            frame[index::3].to_csv(folder / f"a{index}.csv", index=False)
        task = {"kind": "regression", "family": "binomial", "target": "y", "features": list(x)}
        pooled = [json.loads(output(sys.executable, HERE / "peer_wide.py", folder)) for _ in range(3)]
        theirs = statistics.median(each["seconds"] for each in pooled)
        for schedule in SCHEDULES:
            job = write_job(folder, 3, task, schedule)
            ours = statistics.median(wall_time(*RUN, job, "--out", folder / "out") for _ in range(3))
            assert_near(
                [list(results(folder / "out")[0]["coefficients"].values())], pooled[0]["coefficients"]
            )
            target(
                f"900 features, {schedule}: time over that of pooled statsmodels", ours / theirs, at_most=2
            )
            yield schedule, ms(ours), ms(theirs), f"{ours / theirs:.2f}"

    with tempfile.TemporaryDirectory() as folder:
        table("900 features and 15,000 rows", ("schedule", "prftps", "pooled", "ratio"), rows(Path(folder)))


def study():
    def rows(folder):
        job, rng = write_example("study", folder), np.random.default_rng(0)
        run = *RUN, job, "--out", folder / "out"
        yield "the example", ms(statistics.median(wall_time(*run) for _ in range(3))), "", ""
        job.write_text((HERE / "full_study.toml").read_text())
        small = {file: pd.read_csv(file) for file in folder.glob("*.csv")}
        for count in (100_000, 1_000_000):
            for file, frame in small.items():
                many = frame.sample(count, replace=True, random_state=0)
                entry = np.datetime64("2015-01-01") + rng.integers(0, 2000, count)
                days = (30 * many.months.to_numpy() * rng.uniform(0.9, 1.1, count)).astype(int)
                visits = rng.negative_binomial(2, 0.4, count)
                many.assign(entry=entry, exit=entry + days, visits=visits).to_csv(file, index=False)
            ours = wall_time(*run)
            if count == 100_000:  # beyond that, the pooled script takes many minutes
                theirs = wall_time(sys.executable, HERE / "peer_pooled.py", folder)
                yield f"{count:,}", ms(ours), ms(theirs), f"{ours / theirs:.2f}"
            else:
                yield f"{count:,}", ms(ours), "", ""

    with tempfile.TemporaryDirectory() as folder:
        table(
            "A study, start to exit",
            ("rows at each of three sites", "prftps", "pooled", "ratio"),
            rows(Path(folder)),
        )


def hospitals():
    from lifelines.datasets import load_lung

    def rows(folder):
        for code, part in load_lung().groupby("inst"):
            part.to_csv(folder / f"hospital-{code:.0f}.csv", index=False)
        for schedule in SCHEDULES:
            command = sys.executable, HERE / "hospital_study.py", folder, schedule
            runs = [json.loads(output(*env, *command)) for env in ((), earlier_release(folder, WITH_STUDIES))]
            (ours, new), (theirs, old) = ((run["seconds"], run["result"]) for run in runs)
            for name, found in old["analyses"].items():
                assert "error" not in found | new["analyses"][name]
                if "coefficients" in found:
                    ours_too = new["analyses"][name]["coefficients"]
                    assert_near([list(ours_too.values())], list(found["coefficients"].values()))
            target(f"18 hospitals, {schedule}: times faster than {WITH_STUDIES}", theirs / ours, at_least=3)
            yield schedule, ms(ours), new["averages"], ms(theirs), old["averages"]

    with tempfile.TemporaryDirectory() as folder:
        header = "schedule", "time", "averages", f"release {WITH_STUDIES}", "its averages"
        table("A table, curves and five models over 18 hospitals, 25 ms links", header, rows(Path(folder)))
