"""The commands that read a job file: `prftps coordinator`, `submit`, `check` and `compose`."""

import asyncio
import json
import logging
import math
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import click

from prftps import storage
from prftps.cli import logs, options
from prftps.cli.signals import cancel_on
from prftps.errors import InputError
from prftps.net.address import Address
from prftps.stopping import STOP_SIGNALS
from prftps_coordinator import audit, exposure, server
from prftps_coordinator.job import Job, load_job
from prftps_coordinator.job_queue import JobQueue
from prftps_coordinator.members import write_invite
from prftps_coordinator.resilience import check_losses

log = logging.getLogger("prftps")

job_argument = click.argument("job_file", metavar="JOB", type=options.FILE)
objective_option = click.option(
    "--objective", metavar="MODULE:FUNCTION", help="The objective function of every agent, for a custom job."
)
_LAST_REPLY = 0.2  # seconds for it to leave


def load_and_warn(path: Path, with_site_files: bool = False, without: Collection[str] = ()) -> Job:
    job = load_job(path, without=without)
    job.check_noise(with_site_files)
    for warning in exposure.warnings(job.graph):
        log.warning("%s", warning)
    return job


def _first_job(path: Path | None, is_needed: bool) -> Job | None:
    if path is None and is_needed:
        raise InputError("give the JOB file: a coordinator needs one at its first start, and with --afresh")
    try:
        return load_and_warn(path) if path else None
    except InputError as error:
        if is_needed:
            raise
        log.warning("%s. The coordinator goes on with the jobs that it has, and needs no JOB", error)
        return None


def _edges(text: str) -> list[exposure.Edge]:
    pairs = [pair.partition(":") for pair in options.names(text)]
    if not all(source and target for source, _, target in pairs):
        raise InputError("write edges as SENDER:RECEIVER, with commas between them")
    return [(source.strip(), target.strip()) for source, _, target in pairs]


@click.command()
@click.argument("job_file", metavar="[JOB]", type=options.FILE, required=False)
@options.state
@options.bind
@options.advertise
@click.option(
    "--mailboxes", type=options.FOLDER, help="Also write a copy of each invite to DIRECTORY/NAME/invite."
)
@click.option(
    "--exit-when-served", is_flag=True, help="Exit once every agent has the job and its neighbours."
)
@click.option(
    "--afresh",
    is_flag=True,
    help="Make JOB a new job, which ends all earlier ones. Compose projects use this.",
)
@logs.json_logs
def coordinator(
    job_file: Path | None,
    state: Path,
    bind: Address,
    advertise: Address | None,
    mailboxes: Path | None,
    exit_when_served: bool,
    afresh: bool,
) -> None:
    """Write the invites, and tell each agent the job and its neighbours.

    Only the first start needs JOB, the job file. Each site's invite is written to STATE/invites/NAME. Queue
    later jobs with `prftps submit`.
    """
    job = _first_job(job_file, is_needed=afresh or not JobQueue(state).entries())

    async def serve() -> None:
        with (
            cancel_on(*STOP_SIGNALS),
            server.serve(job, state, bind, advertise, afresh) as serving,
            suppress(asyncio.CancelledError),
        ):
            if mailboxes:
                for name, invite in serving.invites.items():
                    write_invite(invite, mailboxes / name / "invite")
            log.info("serving at %s; send each site its line from %s", serving.address, state / "invites")
            await serving.all_served.wait()
            log.info("every agent has its assignment, so the coordinator is no longer needed for this job")
            await asyncio.sleep(_LAST_REPLY if exit_when_served else math.inf)

    asyncio.run(serve())


@click.command()
@job_argument
@options.state
@click.option(
    "--without",
    multiple=True,
    metavar="NAME",
    help="Leave this site out of the job. It can be repeated. A generated graph is generated again for the "
    "other sites.",
)
def submit(job_file: Path, state: Path, without: tuple[str, ...]) -> None:
    """Queue a job for some or all of the coordinator's members.

    JOB is the job file, and --state is the coordinator's folder.
    """
    job = load_and_warn(job_file, without=without)
    JobQueue(state).submit(job)
    click.echo(f"queued {job.plan.name}, with digest {job.plan.digest}")
    if not storage.is_claimed(state):
        log.warning("the coordinator is not running: the sites get the job once it is")


@click.command()
@job_argument
@click.option(
    "--colluders",
    type=options.names,
    metavar="A,B",
    help="Show what these agents learn if they collude, by pooling all that they see.",
)
@click.option(
    "--tapped",
    type=options.parsed(_edges),
    metavar="A:B,C:D",
    help="Show what an adversary learns who can read the messages on these edges, each given as "
    "SENDER:RECEIVER.",
)
@click.option(
    "--draw",
    type=options.FILE,
    help="Draw the graph to this .png, .svg or .pdf file, with the exposed agents marked.",
)
@click.option(
    "--rows",
    type=click.IntRange(1, 2_000_000),
    default=audit.FORECAST_ROWS,
    show_default=True,
    help="The number of pooled rows for which to forecast the noise of a differentially private study.",
)
@options.as_json
def check(
    job_file: Path,
    colluders: list[str] | None,
    tapped: list[exposure.Edge] | None,
    draw: Path | None,
    rows: int,
    as_json: bool,
) -> None:
    """Check a job, and show its cost and who can learn what.

    It reads the job file JOB, and no data. It shows whether the job is valid, the cost of one average, how
    many lost links and members the graph tolerates, which coalitions can learn a site's input, and what the
    task reveals.

    In the JSON, `spare_losses` is the number of losses that the graph tolerates (a lower bound unless
    `spare_losses_is_exact`), and `max_losses` the number that the job allows. `plain` is true if the job is
    eligible for automatic approval. `reveals`, `cannot_hide` and `risks` hold the text of a site's review.
    """
    job = load_job(job_file, needs_task=False, checks_losses=False)
    report = audit.audit(job, colluders or [], tapped or [], rows)
    if draw:
        audit.draw(job, report, draw)
    click.echo(json.dumps(report, indent=2) if as_json else audit.describe(job, report))
    job.check_noise()
    check_losses(job.graph, job.plan.protocol)


@click.command()
@job_argument
@click.option("--out", type=options.FOLDER, required=True, help="The folder to write the project to.")
@objective_option
@options.allow_two_agents
def compose(job_file: Path, out: Path, objective: str | None, allow_two_agents: bool) -> None:
    """Write a Docker Compose project that runs a job.

    JOB is the job file. The project has a container for the coordinator, and one for each agent.
    """
    from prftps_coordinator.compose import write_project

    click.echo(write_project(load_and_warn(job_file), out, objective, allow_two_agents))
