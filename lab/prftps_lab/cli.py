"""`prftps compare`."""

import csv
import logging
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import numpy as np

from prftps import storage
from prftps.cli import options
from prftps.errors import InputError
from prftps.text import aligned
from prftps_coordinator.audit import pyplot
from prftps_coordinator.cli import objective_option
from prftps_coordinator.job import load_job
from prftps_lab import precision, residuals
from prftps_lab.baselines import BASELINES
from prftps_lab.examples import write_example
from prftps_lab.methods import OURS, choose
from prftps_lab.problem import Benchmark

Curves = Mapping[str, Mapping[Any, float]]

_COLOURS = ("#0072B2", "#999999", "#009E73", "#E69F00", "#CC79A7", "#D55E00", "#56B4E9")
_STYLES = ("-", ":", "--", "-.")
_FEW_POINTS = 20  # a curve with fewer marks each of them
_DRAWN_ZERO = 1e-18  # below any rounding error, since a logarithmic axis has no zero
_DRAWN_OVERFLOW = 1e100  # far above the figure
_HIGHEST_SHOWN = 100  # times the first residual, or a method that diverges would flatten the others
_AXES = {  # each one's file and label
    "round": ("residuals", "communication rounds, discovery included"),
    "bytes": ("residuals-bytes", "bytes sent by all agents, discovery included"),
    "seconds": ("residuals-seconds", "seconds, discovery included"),
}
_AVERAGERS = {
    "prftps": "Algorithm 1 in a prime field (prftps)",
    "push-sum": "plain push-sum, given the same rounds",
    "float64": "Algorithm 1 in float64, as printed",
}


@click.command()
@click.argument("job_file", metavar="[JOB]", type=options.FILE, required=False)
@click.option(
    "--out", type=options.FOLDER, required=True, help="The folder for the figures and their numbers."
)
@click.option(
    "--rounds",
    type=click.IntRange(100),
    default=1000,
    show_default=True,
    help="The number of communication rounds that each method gets.",
)
@click.option(
    "--seed",
    type=click.IntRange(0),
    default=0,
    show_default=True,
    help="The seed for the comparison's random numbers.",
)
@objective_option
@click.option(
    "--processes",
    is_flag=True,
    help="Run one process for each agent, with the job's [testbed], and plot against bytes and seconds too.",
)
@click.option(
    "--method",
    "own",
    metavar="NAME=FILE.py:FUNCTION",
    multiple=True,
    help="Add your own async def method(peer, gradient, x, step, random). It can be repeated.",
)
@click.option(
    "--step",
    "steps",
    metavar="NAME=STEP",
    multiple=True,
    help="Give the method NAME this step size, in place of searching for one. It can be repeated.",
)
@click.option("--paper", is_flag=True, help="Draw only the paper's three methods, at the paper's own steps.")
def compare(
    job_file: Path | None,
    out: Path,
    rounds: int,
    seed: int,
    objective: str | None,
    processes: bool,
    own: tuple[str, ...],
    steps: tuple[str, ...],
    paper: bool,
) -> None:
    """Plot PrFTPS-GD beside the baselines, as in the paper's figures.

    JOB is a regression or custom job. With no JOB, it uses the paper's own problem. Each figure is written
    as a PNG file, with its numbers in a CSV file.
    """
    methods = choose(own, steps, paper)
    pyplot()
    with tempfile.TemporaryDirectory() as scratch:
        job = load_job(job_file or write_example("paper", Path(scratch)))
        if processes and (job.testbed.cuts or job.testbed.kills):
            raise InputError(
                "the baselines need every link and agent: remove `cuts` and `kills` from [testbed]"
            )
        problem = Benchmark.of(job, objective)
        with storage.writing(out):
            out.mkdir(parents=True, exist_ok=True)
        found = residuals.compare(problem, rounds, seed, processes, methods)
    title = f"{job.plan.name}: {len(job.sites)} agents" + ", a process for each" * processes
    if job.testbed.loss:
        title += f"\nLinks drop {100 * job.testbed.loss:g}% of exchanged messages, but nothing of an average"
    for axis, (stem, label) in _AXES.items():
        if axis in found[OURS].curves:
            _save(
                out / stem,
                ("algorithm", axis, "residual"),
                {name: run.curves[axis] for name, run in found.items()},
                {name: f"{name} (step {run.step:.3g})" for name, run in found.items()},
                (title, label, "normalised residual"),
            )
    logging.getLogger("prftps").info("measuring the error of an average")
    _save(
        out / "averaging",
        ("algorithm", "agents", "error"),
        precision.averaging_errors(seed),
        _AVERAGERS,
        ("One average on a directed ring", "agents", "worst agent's error"),
    )
    rows = [(name, step, list(curves["round"].values())[-1]) for name, (step, curves) in found.items()]
    if job.testbed.loss:
        logging.getLogger("prftps").warning(
            "the [testbed]'s `loss` does not affect averages, and so does not affect %s", OURS
        )
    click.echo(aligned([("algorithm", "step", f"residual after {rounds} rounds"), *rows]))


def _save(
    stem: Path, header: tuple[str, ...], curves: Curves, labels: Mapping[str, str], titles: tuple[str, ...]
) -> None:
    title, x_label, y_label = titles
    figure, axes = pyplot().subplots(figsize=(7.5, 5), layout="constrained")
    # A method looks the same whichever others are drawn.
    order = list(dict.fromkeys([OURS, *BASELINES, *labels] if OURS in labels else labels))
    for name, label in labels.items():
        colour, style = (each[order.index(name) % len(each)] for each in (_COLOURS, _STYLES))
        x, y = list(curves[name]), np.clip(list(curves[name].values()), _DRAWN_ZERO, _DRAWN_OVERFLOW)
        marker = "o" if len(x) < _FEW_POINTS else ""
        axes.semilogy(x, y, label=label, marker=marker, color=colour, linestyle=style)
    axes.set_title(title, parse_math=False)
    axes.set(xlabel=x_label, ylabel=y_label)
    if header[1] == "bytes":  # the methods differ too much for a linear axis
        axes.set_xscale("log", nonpositive="mask")
    drawn = [value for curve in curves.values() for value in curve.values()]
    if header[2] == "residual" and max(drawn) > (top := _HIGHEST_SHOWN * drawn[0]):
        axes.set_ylim(max(min(drawn), _DRAWN_ZERO) / 10, top)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2 if len(labels) < 4 else 3, frameon=False)
    with storage.writing(stem), stem.with_suffix(".csv").open("w", newline="") as file:
        points = [(name, *point) for name, curve in curves.items() for point in curve.items()]
        csv.writer(file).writerows([header, *points])
        figure.savefig(stem.with_suffix(".png"), dpi=120)
