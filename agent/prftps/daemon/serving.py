"""A standing agent: it keeps its key and port, and takes job after job."""

import asyncio
import hashlib
import logging
import re
from contextlib import closing
from dataclasses import replace
from itertools import count
from pathlib import Path

import msgspec

from prftps import storage
from prftps.bootstrap import NAME_PATTERN, Slice
from prftps.daemon.agent import open_job
from prftps.daemon.coordinator_link import CoordinatorLink
from prftps.daemon.job import ReadSite, Show, run_job
from prftps.daemon.options import Options
from prftps.daemon.process import Process
from prftps.errors import MovedOnError, PeerError, PrftpsError, StorageError
from prftps.state.folder import MEMBERSHIP, RESULT, Membership, Status
from prftps.studies.section import Result

log = logging.getLogger("prftps")

SERVING, JOBS = "serving.json", "jobs"
_LOOK_FOR_NEWS = 10.0  # seconds that a coordinator takes to start, beside an agent that could resume


class Place(storage.Stored, frozen=True):
    """How far the agent has got."""

    network: bytes
    port: int = 0
    number: int = 0  # of the job that it is in, or waits for
    folder: str | None = None  # of the job that it is in, from the state folder


async def serve(process: Process, site: ReadSite, show: Show) -> None:
    """Ends only when it is cancelled, or the coordinator or the state folder fails it for good."""
    place, error = _first_place(process.options), None
    while True:
        async with process.listening(place.port) as links:
            place, known = msgspec.structs.replace(place, port=links.address.port), None
            if place.folder is None:
                storage.save(process.options.state / SERVING, place)
                known = await _next_job(process, replace(process.options, number=place.number), error)
                folder = _new_folder(process.options.state, known.plan.name)
                place = msgspec.structs.replace(place, number=known.number, folder=folder)
            storage.save(process.options.state / SERVING, place)
            job_folder = process.options.state / (place.folder or "")
            options = replace(process.options, number=place.number, job_folder=job_folder)
            error = await _take(process, options, known, site, show)
        place = Place(place.network, place.port, place.number + 1)


def _first_place(options: Options) -> Place:
    place, network = storage.load(options.state / SERVING, Place), options.invite.job
    if place and place.network == network:
        return place
    # A single run of this network, in the state folder itself, is carried on there.
    member = storage.load(options.state / MEMBERSHIP, Membership)
    if member and member.job == network and member.slice:
        return Place(network, member.port, member.slice.number, ".")
    return Place(network, place.port if place else 0)


async def _next_job(process: Process, options: Options, last_error: str | None) -> Slice:
    def report(waiting_for: str) -> None:
        process.report(Status(options.invite.name, phase="idle", waiting_for=[waiting_for], error=last_error))

    assert process.links is not None
    with closing(CoordinatorLink(options, process.links)) as coordinator:
        report("the coordinator")
        while True:
            try:
                async with asyncio.timeout(_LOOK_FOR_NEWS):
                    if (known := await coordinator.ask()) is not None:
                        return known
                report("a job")
            except TimeoutError:
                report("the coordinator")


def _new_folder(state: Path, name: str) -> str:
    """A name is never used twice, and is never a path."""
    if not re.match(NAME_PATTERN, name):
        letters = "-".join(re.findall("[A-Za-z0-9]+", name))[:40] or "job"
        name = f"{letters}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    choices = (f"{JOBS}/{name}" if copy == 1 else f"{JOBS}/{name}.{copy}" for copy in count(1))
    return next(folder for folder in choices if not (state / folder).exists())


async def _take(
    process: Process, options: Options, known: Slice | None, site: ReadSite, show: Show
) -> str | None:
    """Returns what went wrong."""
    storage.make_subfolder(options.run_folder)
    try:
        async with open_job(process, options, known) as agent:
            result = await run_job(agent, site, show)
    except StorageError:
        raise  # the next job would meet it too, and this one can resume
    except PrftpsError as error:
        log.error("%s", error)
        return str(error)
    copy = options.state / JOBS / result["job"]
    if options.run_folder == options.state and not copy.exists():
        folder = options.state / _new_folder(options.state, result["job"])
        storage.make_subfolder(folder)
        storage.save(folder / RESULT, result)
    return None


async def run_newest(process: Process, site: ReadSite, show: Show) -> Result:
    """For a cluster that is started as a whole: a stored result is never shown, and a newer job wins."""
    failure: PeerError | None = None
    while True:
        options = process.options
        stored = storage.load(options.state / MEMBERSHIP, Membership)
        own = stored.slice if stored and stored.job == options.invite.job else None
        async with process.listening(stored.port if stored else 0):
            has_ended = own is None or (options.state / RESULT).exists()
            asking = replace(options, number=own.number + has_ended if own else 0)
            try:
                async with asyncio.timeout(options.patience if has_ended else _LOOK_FOR_NEWS):
                    known: Slice | None = await _next_job(process, asking, None)
            except TimeoutError:
                known = None
            is_new = known is not None and (own is None or known.number != own.number)
            if not is_new and (failure or has_ended):
                raise failure or PeerError(
                    "the coordinator has no new job for this agent: start the whole cluster"
                )
            try:
                async with open_job(
                    process, replace(options, start_over=is_new), known if is_new else None
                ) as agent:
                    return await run_job(agent, site, show)
            except MovedOnError as error:
                failure = error
