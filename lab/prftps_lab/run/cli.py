"""`prftps example` and `prftps run`."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

import click

from prftps.cli import logs, options, results
from prftps.notices import printable
from prftps_coordinator.cli import job_argument, load_and_warn, objective_option
from prftps_lab import examples
from prftps_lab.run import launcher
from prftps_lab.run.program import ProgramResult
from prftps_lab.run.work import Work

log = logging.getLogger("prftps")

_SHOWN_AGENTS, _SHOWN_OF_VALUE = 20, 100  # lines and characters: about a screen


@click.command()
@click.argument("name", type=click.Choice(list(examples.EXAMPLES)))
@click.argument("folder", metavar="DIR", type=options.FOLDER)
def example(name: str, folder: Path) -> None:
    """Write an example job, with generated data.

    It writes DIR/job.toml, which `prftps run` can run. `study` is a study of three hospitals, `private` a
    differentially private study, `clinics` one logistic model on untidy files, and `paper` the paper's
    simulation.
    """
    click.echo(examples.write_example(name, folder))


@click.command()
@job_argument
@click.option(
    "--out",
    type=options.FOLDER,
    default="out",
    show_default=True,
    help="The folder for the run. The state, log and result of the agent NAME are in OUT/NAME.",
)
@objective_option
@click.option(
    "--program",
    metavar="FILE.py:FUNCTION",
    help="Your own async def program(name, peer), which every agent of a custom job runs. What it returns "
    "is `value` in result.json.",
)
@options.allow_two_agents
@click.option(
    "--ray", metavar="ADDRESS", help="Run the agents on the Ray cluster whose head has this address."
)
@click.option("--trace", is_flag=True, help="Write each agent's trace.csv, with a row for each iteration.")
@logs.json_logs
def run(job_file: Path, out: Path, ray: str | None, **work: Any) -> None:
    """Run a whole job on this machine.

    It starts the coordinator and one process for each agent of the job file JOB. It always starts afresh,
    and does not resume an earlier run.
    """
    if job_file.exists():  # a mistyped path should not cost the last results
        launcher.clear_old_run(out, spare_paid=True)
    job = load_and_warn(job_file, with_site_files=True)
    found = launcher.launch(job, out, Work(**work), ray)
    first = next(iter(found.values()))
    if work["program"]:
        _show_values(cast(Mapping[str, ProgramResult], found))
    else:
        results.show(job.plan.task_type, first, found)
    lost = [f"the member {name}" for name in found.lost_members]
    lost += [f"the link {source} -> {target}" for source, target in found.lost_links]
    if lost:
        log.warning("the job went on without %s", ", ".join(lost))
    if found.seconds is not None:
        log.info("on the [testbed]'s links, it took %.3g s from dialling to the last result", found.seconds)
    whose = "survivor" if found.lost_members else "agent"
    log.info("each %s's result is in %s", whose, out / "NAME" / "result.json")
    if not work["program"]:
        results.exit_with(job.plan.task_type, first)


def _show_values(found: Mapping[str, ProgramResult]) -> None:
    lines = [results.headline(next(iter(found.values()))), ""]
    for name, result in list(found.items())[:_SHOWN_AGENTS]:
        text = json.dumps(result["value"], ensure_ascii=False)
        lines.append(
            f"{name}: {text[:_SHOWN_OF_VALUE]} ..." if len(text) > _SHOWN_OF_VALUE else f"{name}: {text}"
        )
    if len(found) > _SHOWN_AGENTS:
        lines.append(f"and {len(found) - _SHOWN_AGENTS} more")
    click.echo("\n".join(map(printable, lines)))
