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
    "--invite", required=True, metavar="FILE_OR_TEXT", help="The line from the coordinator's operator."
)
@options.state
@options.bind
@options.advertise
@click.option(
    "--proxy",
    type=options.parsed(Address.parse),
    metavar="HOST:PORT",
    help="A SOCKS5 proxy to dial through, as of ssh -D.",
)
@click.option("--serve", is_flag=True, help="Stay, and take job after job. Results go to STATE/jobs/NAME.")
@click.option(
    "--afresh", is_flag=True, help="Discard any stored run for the coordinator's newer job, as under Compose."
)
@options.site_file
@click.option("--accept", metavar="DIGEST", help="Approve the job that has this digest, and no other.")
@options.data
@click.option("--objective", metavar="MODULE:FUNCTION", help="This site's function, for a custom job.")
@click.option(
    "--start", type=options.parsed(options.numbers), metavar="X,Y,...", help="This site's starting point."
)
@click.option(
    "--allow-columns", type=options.names, metavar="A,B,...", help="The only columns that a job may use."
)
@click.option(
    "--pin",
    "pins",
    type=options.parsed(_pin),
    multiple=True,
    metavar="NAME=KEY",
    help="A neighbour's key. Pin all or none.",
)
@options.allow_two_agents
@click.option(
    "--allow-member-loss",
    is_flag=True,
    help="Agree that a custom job may go on without this site.",
)
@click.option("--timeout", type=_SECONDS, metavar="SECONDS", help="Replaces the job's timeout.")
@click.option(
    "--compute-limit", type=_SECONDS, metavar="SECONDS", help="Leave if one computation takes longer."
)
@click.option(
    "--wait-for-invite", type=_SECONDS, metavar="SECONDS", help="Wait for the invite's file to appear."
)
@click.option("--start-over", is_flag=True, help="Discard the stored run and result, but keep the key.")
@click.option(
    "--checkpoints/--no-checkpoints", default=True, help="Record each average, to resume after a crash."
)
@click.option(
    "--metrics",
    type=options.parsed(_metrics_address),
    metavar="[HOST:]PORT",
    help="Serve /metrics and /health.",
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
    """Run one site's agent. The same command resumes after a crash."""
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
    """Print this site's public key, for its neighbours to pin. Makes one if there is none."""
    keys = storage.load(state / KEY, KeyPair)
    if keys is None:
        with storage.claim(state):
            keys = own_keys(state)
    click.echo(keys.public.hex())
