"""`prftps example` and `prftps run`."""

import asyncio
import logging
import signal
import sys
from pathlib import Path

import click

from prftps.cli import logs, options, results
from prftps_coordinator.cli import job_argument, load_and_warn, objective_option
from prftps_lab import examples
from prftps_lab.run import launcher

log = logging.getLogger("prftps")


@click.command()
@click.argument("name", type=click.Choice(list(examples.EXAMPLES)))
@click.argument("folder", metavar="DIR", type=options.FOLDER)
def example(name: str, folder: Path) -> None:
    """Write a runnable DIR/job.toml, with generated data."""
    click.echo(examples.write_example(name, folder))


@click.command()
@job_argument
@click.option(
    "--out", type=options.FOLDER, default="out", show_default=True, help="Holds each agent's state folder."
)
@objective_option
@options.allow_two_agents
@click.option("--ray", metavar="ADDRESS", help="Place the agents on the Ray cluster with this head.")
@logs.json_logs
def run(job_file: Path, out: Path, objective: str | None, allow_two_agents: bool, ray: str | None) -> None:
    """Run a whole job with one process for each agent."""
    if job_file.exists():  # a mistyped path should not cost the last results
        launcher.clear_old_run(out)
    try:
        found = launcher.launch(load_and_warn(job_file), out, objective, allow_two_agents, ray)
    except asyncio.CancelledError:
        sys.exit(128 + signal.SIGTERM)
    first = next(iter(found.values()))
    results.show(first, {name: result.get("rows_dropped_here", 0) for name, result in found.items()})
    log.info("each agent's result is in %s", out / "NAME" / "result.json")
    results.exit_with(first)
