"""Runnable jobs with generated data."""

import csv
import io
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from prftps import storage
from prftps.errors import InputError

_PAPER = """\
# The simulation of arXiv 2305.15202: five agents, each with its own |A x - b|^2, and q = p = 3.
name = "paper"

[graph]
edges = [["a1", "a2"], ["a2", "a3"], ["a3", "a4"], ["a4", "a5"], ["a5", "a1"], ["a1", "a3"], ["a4", "a2"]]

{agents}
[task]
kind = "regression"
target = "b"
features = ["x1", "x2", "x3"]
intercept = false

[solver]
method = "gd"
step = 0.1
"""

_CLINICS = """\
# Three clinics fit one logistic model. The data are generated, and each file is untidy in its own way.
name = "clinics"

[graph]
edges = [["north", "south"], ["south", "east"], ["east", "north"]]

[protocol]
schedule = "tree"  # far fewer rounds than the paper's "push-sum", which matters on real links

{agents}
[task]
kind = "regression"
family = "binomial"
target = "relapse"
features = ["age", "sex", "dose", "stage"]

[task.levels]
relapse = ["no", "yes"]
sex = ["F", "M"]
stage = ["I", "II", "III"]

[disclosure]
min_rows = 3
"""

_STUDY = """\
# Three hospitals compare two treatments. The data are generated.
name = "study"

[graph]
edges = [["north", "south"], ["south", "east"], ["east", "north"]]

[protocol]
schedule = "tree"  # far fewer rounds than the paper's "push-sum", which matters on real links

{agents}
[task]
kind = "study"
where = ["age >= 40"]
missing = "by-analysis"

[task.labels]
treatment = "Treatment"
age = "Age"

[task.units]
age = "years"

[task.levels]
treatment = ["usual", "new"]
sex = ["F", "M"]
stage = ["I", "II", "III"]
relapse = ["no", "yes"]

[[task.analyses]]
name = "Baseline"
kind = "describe"
columns = ["age", "sex", "stage", "marker"]
by = "treatment"

[[task.analyses]]
name = "Survival"
kind = "kaplan-meier"
formula = "Surv(months, died) ~ treatment"
times = [3, 6, 9, 12, 15, 18, 21, 24, 27, 30, 33, 36]

[[task.analyses]]
name = "Hazard of death"
kind = "cox"
formula = "Surv(months, died) ~ treatment + I(age / 10) + sex + stage"

[[task.analyses]]
name = "Relapse"
kind = "regression"
family = "binomial"
formula = "relapse ~ treatment * sex + log(marker) + (1 | ward)"
"""

_PRIVATE = """\
# Three large hospitals compare two treatments, with differential privacy. The data are generated.
name = "private"

[graph]
edges = [["north", "south"], ["south", "east"], ["east", "north"]]

[protocol]
schedule = "tree"  # far fewer rounds than the paper's "push-sum", which matters on real links

{agents}
[disclosure]
epsilon = 2.0

[task]
kind = "study"
where = ["age >= 40"]

[task.levels]
treatment = ["usual", "new"]
sex = ["F", "M"]
relapse = ["no", "yes"]

[task.ranges]
age = [40, 100]
marker = [1, 50]

[[task.analyses]]
name = "Baseline"
kind = "describe"
columns = ["age", "sex"]
by = "treatment"

[[task.analyses]]
name = "Survival"
kind = "kaplan-meier"
formula = "Surv(months, died) ~ treatment"
times = [6, 12, 18, 24, 30, 36]

[[task.analyses]]
name = "Relapse"
kind = "regression"
family = "binomial"
formula = "relapse ~ treatment + sex + log(marker)"
"""

_SITE = """\
[data]
file = "{name}.csv"

[policy]
approval = "ask"
{protection}
"""


def _csv(rows: Iterable[Sequence[object]], delimiter: str = ",") -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _paper() -> tuple[str, dict[str, str]]:
    draws = np.random.RandomState(1).standard_normal((5, 3, 4)).round(6)  # this stream never changes
    return _PAPER, {
        f"a{at}": _csv([["x1", "x2", "x3", "b"], *rows]) for at, rows in enumerate(draws.tolist(), 1)
    }


def _clinics() -> tuple[str, dict[str, str]]:
    draw = np.random.RandomState(1)

    def patients(count: int, mean_age: int, stages: int, missing: str) -> list[list[str]]:
        age, dose = draw.normal(mean_age, 10, count).round(), draw.uniform(5, 40, count).round(1)
        male, stage = draw.randint(0, 2, count), draw.randint(0, stages, count)
        relapse = draw.logistic(size=count) < -2.5 + 0.04 * age + 0.4 * male - 0.05 * dose + 0.6 * stage
        columns = (
            np.where(relapse, "yes", "no"),
            np.where(draw.uniform(size=count) < 0.03, missing, age.astype(int).astype(str)),
            np.where(male, "M", "F"),
            dose.astype(str),
            np.array(["I", "II", "III"])[stage],
        )
        rows: list[list[str]] = np.column_stack(columns).tolist()
        return rows

    header = ["relapse", "age", "sex", "dose", "stage"]
    south = [[cell.replace(".", ",") for cell in row] for row in patients(150, 66, 3, "NA")]
    east = [[number, *row[::-1]] for number, row in enumerate(patients(90, 48, 2, "?"), 1)]
    return _CLINICS, {
        "north": _csv([header, *patients(240, 57, 3, "")]),
        "south": _csv([["Follow-up export"], [], [name.title() for name in header], *south], ";"),
        "east": _csv([["", *(name.upper() for name in header[::-1])], *east], "\t"),
    }


def _hospitals(job: str, times_larger: int) -> tuple[str, dict[str, str]]:
    draw = np.random.RandomState(2)

    def hospital(count: int, mean_age: int, hazard: float) -> str:
        age, marker = draw.normal(mean_age, 10, count).round(), draw.lognormal(2, 0.5, count).round(1)
        new, male, stage, ward = (draw.randint(0, choices, count) for choices in (2, 2, 3, 8))
        incarnation = draw.exponential(
            np.exp(0.5 * new - 0.03 * (age - 60) - 0.2 * male - 0.4 * stage) / hazard
        )
        followed = draw.uniform(12, 48, count)
        odds = -2 - 0.7 * new + 0.3 * male + 0.8 * np.log(marker) + draw.normal(0, 0.5, 8)[ward]
        columns = {
            "ward": np.array(list("ABCDEFGH"))[ward],
            "treatment": np.where(new, "new", "usual"),
            "age": age.astype(int),
            "sex": np.where(male, "M", "F"),
            "stage": np.array(["I", "II", "III"])[stage],
            "marker": np.where(draw.uniform(size=count) < 0.02, "NA", marker.astype(str)),
            "relapse": np.where(draw.logistic(size=count) < odds, "yes", "no"),
            "months": np.minimum(incarnation, followed).round(1),
            "died": (incarnation < followed).astype(int),
        }
        return _csv([list(columns), *zip(*(values.tolist() for values in columns.values()), strict=True)])

    return job, {
        "north": hospital(620 * times_larger, 61, 0.02),
        "south": hospital(480 * times_larger, 66, 0.03),
        "east": hospital(300 * times_larger, 57, 0.02),
    }


EXAMPLES: dict[str, Callable[[], tuple[str, dict[str, str]]]] = {
    "study": partial(_hospitals, _STUDY, 1),
    "private": partial(_hospitals, _PRIVATE, 15),
    "clinics": _clinics,
    "paper": _paper,
}


def example_files(name: str, job_file: str = "job.toml", data_folder: str = "") -> dict[str, str]:
    job, data = EXAMPLES[name]()
    files = {f"{data_folder}{agent}.csv": text for agent, text in data.items()}
    key, suffix = "data", "csv"
    if name != "paper":  # whose agents are no sites, and have nothing to protect
        key, suffix = "site", "toml"
        protection = "epsilon = 8.0" if name == "private" else "min_rows = 3"
        files |= {
            f"{data_folder}{agent}.toml": _SITE.format(name=agent, protection=protection) for agent in data
        }
    agents = "".join(f'[agents.{agent}]\n{key} = "{data_folder}{agent}.{suffix}"\n' for agent in data)
    return {job_file: job.format(agents=agents)} | files


def write_example(name: str, folder: Path) -> Path:
    files = {folder / file: text.encode() for file, text in example_files(name).items()}
    with storage.writing(folder):
        for path, content in files.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} exists, and would be overwritten: choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            path.write_bytes(content)
    return folder / "job.toml"
