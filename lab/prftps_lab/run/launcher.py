"""`prftps run`: the coordinator here, and a process for each agent, here or on a cluster."""

import asyncio
import json
import logging
import math
import signal
import sys
import time
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from prftps import storage
from prftps.cli.progress import Progress
from prftps.cli.signals import cancel_on
from prftps.errors import Code, InputError, PeerError, PrftpsError, StorageError
from prftps.net.address import Address
from prftps.site.budget import load_budget
from prftps.site.earlier import EARLIER
from prftps.site.file import load_site_file
from prftps.state.folder import RESULT, RUN_FILES, JobResult, discard_result, holds_paid_result, stored_result
from prftps.state.status import STATUS, Status
from prftps.stopping import STOP_SIGNALS, status_for
from prftps_coordinator import job_queue, members, server
from prftps_coordinator.job import Job
from prftps_coordinator.topology import neighbours_in
from prftps_lab.faults import advice
from prftps_lab.run.forks import LOG, Forks
from prftps_lab.run.ray_cluster import RayTasks
from prftps_lab.run.relays import Relays
from prftps_lab.run.work import Work

_COORDINATOR = ".coordinator"  # no agent's name starts with a dot
_POLL_SECONDS = 0.01
_LOG_SECONDS = 2.0  # between readings of a log, which a program may fill with its own lines
_LAST_WORDS_SECONDS = 10.0  # for an agent at fault to exit, which one stuck in its own code never does
_MANY = 20  # agents, for each of which both waits grow by as much again

# Wherever they run, each one's log and result end up in its folder under `out`.
Agents = Forks | RayTasks


class Run(dict[str, JobResult]):
    """Each survivor's result, by name."""

    seconds: float | None = None  # on a [testbed]'s links, from dialling to the last result
    lost_members: list[str]  # killed or given up
    lost_links: list[tuple[str, str]]  # that the survivors gave up, as (source, target)


def launch(job: Job, out: Path, work: Work, ray: str | None = None) -> Run:
    """Run a job afresh. It forks, so call it outside any event loop."""
    clear_old_run(out, job.sites, spare_paid=True)
    work.check(job)
    if ray and not job.testbed.is_ideal:
        raise InputError("[testbed] works on one machine only: remove it from the job, or leave out --ray")
    _check_consent(job, out)
    clear_old_run(out, job.sites)
    logging.getLogger("prftps.server").setLevel(logging.WARNING)
    invites = out / _COORDINATOR / members.INVITES
    if ray is None:
        agents: Agents = Forks(job, out, invites, work)
    else:
        agents = RayTasks(ray, job, out, invites, work)
    caught: list[int] = []
    try:
        began, lost = asyncio.run(_serve(job, out, agents, caught))
    except asyncio.CancelledError:
        sys.exit(status_for(signal.SIGINT if signal.SIGINT in caught else signal.SIGTERM))
    except PeerError as error:
        if not (remedy := advice(job)):
            raise
        # No agent knows that its links were made bad on purpose.
        raise PeerError(f"{error}. {remedy[0].upper()}{remedy[1:]}") from None
    finally:
        _relay_warnings(out, job.sites)
    survivors = [name for name in job.sites if name not in lost]
    found = Run({name: result for name in survivors if (result := stored_result(out / name))})
    found.lost_members, found.lost_links = sorted(lost), _lost_links(job, out, survivors)
    if began:
        found.seconds = max((out / name / RESULT).stat().st_mtime for name in survivors) - began
    return found


async def _serve(job: Job, out: Path, agents: Agents, caught: list[int]) -> tuple[float | None, set[str]]:
    with cancel_on(*STOP_SIGNALS, signal.SIGHUP, first=caught.append), closing(agents):
        async with Relays(job) as relays:
            with server.serve(job, out / _COORDINATOR, Address(agents.host, 0)) as coordinator:
                relays.stand_in(coordinator)
                agents.start()
                lost = await _watch(agents, out, job.plan.protocol.max_lost_members or 0)
    return relays.began, lost


def _check_consent(job: Job, out: Path) -> None:
    """Raise what a site with a paid result would refuse the job for, before that result has to make way."""
    for name in job.sites:
        if holds_paid_result(out / name) and (site_file := job.site_file_of(name)):
            policy = load_site_file(site_file).policy
            try:
                policy.check(job.plan, neighbours_in(job.graph, name).names)
                if cost := job.plan.protection.cost:
                    load_budget(out / name, policy).check(job.plan.name, cost)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None


def clear_old_run(out: Path, names: Iterable[str] = (), spare_paid: bool = False) -> None:
    """Remove the files that a run writes, so that no failure leaves a stale result.

    With `spare_paid`, for a job that may yet be refused, a folder with a paid result stays as it is.
    """
    invites = out / _COORDINATOR / members.INVITES
    with storage.writing(out):
        earlier = list(invites.iterdir()) if invites.is_dir() else []
        folders = {out / name for name in (*names, *(invite.name for invite in earlier))}
        if busy := [folder for folder in (out / _COORDINATOR, *folders) if storage.is_claimed(folder)]:
            raise StorageError(f"another process is using {busy[0]}: stop it, or choose another --out")
        folders = {folder for folder in folders if not (spare_paid and holds_paid_result(folder))}
        for folder in folders:
            discard_result(folder)
        stale = [folder / file for folder in folders for file in (*RUN_FILES, EARLIER, LOG)]
        queued = (out / _COORDINATOR / job_queue.FOLDER).glob("*.json")
        of_members = [out / _COORDINATOR / file for file in (members.STATE, members.PRESENCE)]
        for path in (*stale, *earlier, *queued, *of_members):
            path.unlink(missing_ok=True)


async def _watch(agents: Agents, out: Path, may_lose: int) -> set[str]:
    """Wait until the survivors have finished, and return the others."""
    deadline, next_look, said = math.inf, 0.0, set[str]()
    with closing(Progress()) as progress:
        while True:
            codes = agents.statuses()
            have_all_ended, slowdown = None not in codes.values(), 1 + len(codes) / _MANY
            failed = {
                name: code for name, code in codes.items() if code and not _has_finished(out / name, code)
            }
            # One that was given up may be stalled, or may hear nobody tell it so.
            lost = set(failed) | (_given_up(out, codes, failed) if may_lose else set())
            if failed and (len(lost) > may_lose or InputError.exit_status in failed.values()):
                # The agent at fault can be slower to exit than those that it told.
                causes = {name: code for name, code in failed.items() if code != PeerError.exit_status}
                if sum(code < 0 for code in causes.values()) <= may_lose:  # the job could spare the killed
                    causes = {name: code for name, code in causes.items() if code > 0}
                suspects = causes or {name: code for name, code in failed.items() if code > 0} or failed
                deadline = min(deadline, time.monotonic() + _LAST_WORDS_SECONDS * slowdown)
                if causes or have_all_ended or time.monotonic() > deadline:
                    errors = (_failure(out, name, code) for name, code in suspects.items())
                    error = min(errors, key=lambda error: error.code is Code.FOLLOWED)
                    raise _with_the_killed(error, failed, may_lose)
            elif not (running := [name for name, code in codes.items() if code is None and name not in lost]):
                return lost
            elif status := storage.load(out / running[0] / STATUS, Status):
                progress(status)
                if time.monotonic() > next_look:
                    next_look = time.monotonic() + _LOG_SECONDS
                    _relay_disk_warnings(out / running[0], said)
            await asyncio.sleep(_POLL_SECONDS * slowdown)


def _given_up(out: Path, codes: Mapping[str, int | None], failed: Container[str]) -> set[str]:
    """Return the members that some agent that has finished went on without."""
    finished = (name for name, code in codes.items() if code is not None and name not in failed)
    statuses = (storage.load(out / name / STATUS, Status) for name in finished)
    return {name for status in statuses if status for name in status.lost_members}


def _lost_links(job: Job, out: Path, survivors: list[str]) -> list[tuple[str, str]]:
    """List the edges among the survivors that are no longer in their targets' status."""
    return sorted(
        (source, name)
        for name in survivors
        if (status := storage.load(out / name / STATUS, Status)) and status.lost_links
        for source in job.graph.predecessors(name)
        if source in survivors and source not in status.links_in
    )


def _with_the_killed(error: PrftpsError, failed: Mapping[str, int], may_lose: int) -> PrftpsError:
    """Name all who were killed, in a job that could have gone on without some."""
    killed = [name for name, code in failed.items() if code < 0]
    if not (may_lose and killed):
        return error
    lost = f"The job lost {', '.join(killed)}, and may lose {may_lose}"
    return type(error)(f"{error}. {lost}", code=error.code)


def _has_finished(folder: Path, code: int) -> bool:
    if code > 0:  # with a result, it has only fallen short, as in one analysis of a study
        return (folder / RESULT).exists()
    # On a starved machine, libzmq 4.3 can abort a process while it closes its sockets.
    status = storage.load(folder / STATUS, Status)
    return status is not None and status.phase == "done"


def _relay_warnings(out: Path, names: Iterable[str]) -> None:
    """Pass on the agents' warnings about their data, to whoever runs every site here."""
    said: dict[str, list[str]] = {}
    for name in names:
        for entry in _log_entries(out / name):
            if entry.get("of") == "data":
                said.setdefault(entry["message"], []).append(name)
    for message, sites in said.items():
        logging.getLogger("prftps").warning("%s: %s", ", ".join(sites), message)


def _relay_disk_warnings(folder: Path, said: set[str]) -> None:
    """Pass on at once what one agent says of the disk. All have journals of the same size."""
    for entry in _log_entries(folder):
        if entry.get("of") == "disk" and entry["message"] not in said:
            said.add(entry["message"])
            logging.getLogger("prftps").warning("%s", entry["message"])


def _failure(out: Path, name: str, status: int) -> PrftpsError:
    """Make the error of an agent that ended with this status, from its log."""
    reason, code = f"its process ended with status {status}: see {out / name / LOG}", Code.OTHER
    for entry in _log_entries(out / name):
        if entry.get("level") == "error" and "code" in entry:
            reason, code = entry["message"], Code(entry["code"])
    return (InputError if status == InputError.exit_status else PeerError)(f"{name}: {reason}", code=code)


def _log_entries(folder: Path) -> Iterator[dict[str, Any]]:
    """Read an agent's JSON log, and pass over whatever its own code has printed there."""
    with suppress(FileNotFoundError):
        for line in (folder / LOG).read_text(errors="replace").splitlines():
            with suppress(ValueError):
                if isinstance(entry := json.loads(line), dict) and "message" in entry:
                    yield entry
