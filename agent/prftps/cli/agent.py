"""`prftps agent` and `prftps key`."""

import asyncio
import logging
import os
import signal
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import click
import uvloop

from prftps import forking, storage
from prftps.bootstrap import Invite
from prftps.cli import logs, options, results
from prftps.cli.progress import Progress
from prftps.cli.signals import cancel_on
from prftps.daemon import serving
from prftps.daemon.job import Finished, run_job
from prftps.daemon.mandate import AnyJob
from prftps.daemon.options import Options
from prftps.daemon.process import open_process
from prftps.daemon.single_run import open_single_run
from prftps.daemon.worker import is_any_call_unfinished
from prftps.errors import InputError, MovedOnError, PrftpsError
from prftps.lifecycle import SERVING_AGENT
from prftps.net.address import Address
from prftps.net.sockets import KeyPair
from prftps.remedies import Mode, working_as
from prftps.site.budget import load_budget
from prftps.site.inputs import Site
from prftps.state.folder import KEY, JobResult, own_keys
from prftps.state.status import Status
from prftps.stopping import STOP_SIGNALS, exit_now, status_for
from prftps.tasks.task import Task

log = logging.getLogger("prftps")
_KEY_DIGITS = 64
_SECONDS = click.FloatRange(0, 1e9, min_open=True)


def _pin(text: str) -> tuple[str, str]:
    name, _, key = text.partition("=")
    if len(key.strip()) != _KEY_DIGITS:
        raise InputError("write NAME=KEY, with the 64 hex digits that `prftps key` prints at that site")
    return name, key


def _metrics_address(text: str) -> Address:
    return Address.parse(text if ":" in text else f"127.0.0.1:{text}")


@click.command()
@click.option(
    "--invite",
    required=True,
    metavar="FILE_OR_TEXT",
    help="The invite from the coordinator's operator, as a file or as the line itself. Prefer a file: other "
    "users of a machine can see command lines.",
)
@options.state
@options.bind
@options.advertise
@click.option(
    "--proxy",
    type=options.parsed(Address.parse),
    metavar="HOST:PORT",
    help="A SOCKS5 proxy for every connection that the agent makes, such as the tunnel of ssh -D.",
)
@click.option(
    "--serve",
    is_flag=True,
    help="Keep running, and take one job after another. Each result goes to STATE/jobs/NAME.",
)
@click.option(
    "--afresh",
    is_flag=True,
    help="Never show a stored result, and discard a stored run if the coordinator has a newer job. The "
    "coordinator's own --afresh makes one at each start. Compose projects use both.",
)
@options.site_file
@click.option(
    "--accept",
    metavar="DIGEST",
    help="Approve the job that has this digest, and no other. `prftps check` and `prftps review` show a "
    "job's digest.",
)
@options.data
@click.option(
    "--objective", metavar="MODULE:FUNCTION", help="This site's objective function, for a custom job."
)
@click.option(
    "--start",
    type=options.parsed(options.numbers),
    metavar="X,Y,...",
    help="This site's starting point for the solver.",
)
@click.option(
    "--allow-columns",
    type=options.names,
    metavar="A,B,...",
    help="The only columns that a job may use. A job that uses another is refused.",
)
@click.option(
    "--pin",
    "pins",
    type=options.parsed(_pin),
    multiple=True,
    metavar="NAME=KEY",
    help="A neighbour's public key, as `prftps key` prints it at that site. Repeat it for every neighbour, "
    "or pin none.",
)
@options.allow_two_agents
@click.option(
    "--allow-member-loss",
    is_flag=True,
    help="Consent to a custom job with max_lost_members. If this site is declared lost, the others go on, "
    "and may work out its contribution.",
)
@click.option(
    "--timeout",
    type=_SECONDS,
    metavar="SECONDS",
    help="Seconds of silence before this agent stops waiting. Replaces the job's timeout at this site.",
)
@click.option(
    "--compute-limit",
    type=_SECONDS,
    metavar="SECONDS",
    help="Leave the job if one of this site's own computations takes longer. Replaces the job's "
    "compute_limit at this site.",
)
@click.option(
    "--wait-for-invite",
    type=_SECONDS,
    metavar="SECONDS",
    help="Wait up to this long for the invite's file to appear.",
)
@click.option(
    "--start-over",
    is_flag=True,
    help="Discard the stored run and result, and keep the key. Every site must pass it. A result that was "
    "charged to the privacy budget moves to STATE/paid. After a job that is done, the agent takes the next "
    "if one is queued.",
)
@click.option(
    "--checkpoints/--no-checkpoints",
    default=True,
    help="Record each average, so that the job can resume after a crash (the default). With "
    "--no-checkpoints, it cannot resume.",
)
@click.option(
    "--metrics",
    type=options.parsed(_metrics_address),
    metavar="[HOST:]PORT",
    help="Serve Prometheus metrics at /metrics, and a health check at /health. HOST is 127.0.0.1 unless "
    "given.",
)
@click.option("--trace", is_flag=True, help="Write STATE/trace.csv, with a row for each iteration.")
@click.option("--under-run", is_flag=True, hidden=True)  # `prftps run` started it
@logs.json_logs
def agent(
    invite: str,
    site_file: Path | None,
    data: Path | None,
    objective: str | None,
    start: tuple[float, ...] | None,
    allow_columns: list[str] | None,
    pins: tuple[tuple[str, str], ...],
    wait_for_invite: float | None,
    metrics: Address | None,
    serve: bool,
    afresh: bool,
    under_run: bool,
    **settings: Any,
) -> None:
    """Run one site's agent.

    The agent gets the job and its neighbours from the coordinator, computes the job with the other sites,
    prints the result and writes it to STATE/result.json. After a crash, the same command resumes the job.
    """
    logs.outlive_outputs()
    forking.supervise_children()
    chosen_modes = {Mode.SERVING: serve, Mode.COMPOSE: afresh, Mode.RUN: under_run}
    mode = next((mode for mode, is_chosen in chosen_modes.items() if is_chosen), Mode.SINGLE)
    click.get_current_context().with_resource(working_as(mode))
    if serve and (afresh or settings["start_over"]):
        raise InputError(
            "a serving agent keeps every job's result: for a new run, have the job submitted again"
        )
    site = partial(Site(data, objective, start, allow_columns).under, site_file)
    if serve:
        settings |= {"endings": SERVING_AGENT, "mandate": AnyJob()}
    else:
        site().stamps()  # a mistyped path should not wait for the others
    deadline = time.monotonic() + (wait_for_invite or 0)
    while time.monotonic() < deadline and not os.access(invite, os.F_OK):
        time.sleep(0.1)
    chosen = Options(Invite.find(invite), pins=dict(pins), **settings)
    caught: list[int] = []
    try:
        results.exit_with(*uvloop.run(_take_part(chosen, site, metrics, mode, caught)))
    except asyncio.CancelledError:
        log.info("stopped; the same command resumes")
        exit_now(status_for(caught[0]))
    except PrftpsError as error:
        if not is_any_call_unfinished():
            raise
        logs.log_failure(error)
        exit_now(error.exit_status)


async def _take_part(
    chosen: Options, site: Callable[[], Site], metrics: Address | None, mode: Mode, caught: list[int]
) -> Finished:
    def note(number: int) -> None:
        caught.append(number)
        # Service managers send SIGTERM before a restart. A person's Ctrl-C leaves a single job.
        process.will_return = number == signal.SIGTERM

    def show(task: type[Task], result: JobResult) -> None:
        progress.wipe()
        results.show(task, result)

    with (
        open_process(chosen) as process,
        cancel_on(*STOP_SIGNALS, first=note),
        closing(Progress()) as progress,
    ):
        process.watchers.append(progress)
        if metrics:
            from prftps.daemon.metrics import Endpoint

            process.watchers.append(Endpoint(metrics, Status(chosen.invite.name)))
        if mode is Mode.SERVING:
            await serving.serve(process, site, show)
        load_budget(chosen.state, site().policy)
        while True:
            try:
                async with open_single_run(process, afresh=mode is Mode.COMPOSE) as running:
                    return await run_job(running, site, show)
            except MovedOnError:
                # Under Compose, the coordinator that has just started has a newer job.
                if mode is not Mode.COMPOSE:
                    raise


@click.command()
@options.state
def key(state: Path) -> None:
    """Print this site's public key.

    Neighbours can give it to `prftps agent --pin`. If the state folder has no key yet, one is made.
    """
    keys = storage.load(state / KEY, KeyPair)
    if keys is None:
        with storage.claim(state):
            keys = own_keys(state)
    click.echo(keys.public.hex())
