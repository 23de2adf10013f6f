"""The operator's commands for a standing network. They work on the coordinator's folder."""

import json
import logging
import shlex
import time
from pathlib import Path
from typing import Any

import click

from prftps import storage
from prftps.cli import options
from prftps.errors import StorageError
from prftps.text import aligned
from prftps.version import __version__
from prftps_coordinator.job_queue import JobQueue
from prftps_coordinator.job_states import JobStates
from prftps_coordinator.members import INVITES, STATE, CoordinatorState, Presence, load_presence, write_invite
from prftps_coordinator.names import check_agent_names, listed

log = logging.getLogger("prftps")

_FEWEST_SITES = 3
_WITHDRAWN = "any job that it has yet to finish is withdrawn"
_TUNNEL = (
    "if %s has a tunnel, its SSH key still works at the tunnel's host: "
    "delete it from /etc/ssh/prftps-keys there, and end its connection (see the manual on tunnels)"
)


@click.command()
@options.state
@options.as_json
def jobs(state: Path, as_json: bool) -> None:
    """Show each job's state, and which sites it waits for and why.

    The JSON is a list of jobs, each with `name`, `state`, `digest`, `sites`, `lost_members`, `lost_links`
    (as [sender, receiver] pairs), and `waiting_for`, which gives a reason for each site.
    """
    (job_states, _, _), now, running = _read(state), time.time(), storage.is_claimed(state)
    found: list[dict[str, Any]] = [
        {
            "name": job.name,
            "state": job_states.state(job, now),
            "digest": job.plan.digest,
            "sites": list(job.secrets),
            "waiting_for": job_states.waits(job, now),
            "lost_members": (lost := job_states.losses.of(job)).members,
            "lost_links": lost.links,
        }
        for job in job_states.jobs
    ]
    if as_json:
        click.echo(json.dumps(found, indent=2))
        return
    if not running:
        click.echo("the coordinator is NOT running, so this is what it last heard")
    click.echo(
        aligned([("job", "state", "sites"), *((j["name"], j["state"], listed(j["sites"])) for j in found)])
    )
    for job in found:
        losses = [f"the member {name}" for name in job["lost_members"]]
        if losses := losses + [f"the link {source} -> {target}" for source, target in job["lost_links"]]:
            click.echo(f"{job['name']} has lost {', '.join(losses)}")
        for name, why in job["waiting_for"].items():
            click.echo(f"{job['name']} waits: {name} {why}")
    for entry in job_states.open_jobs if running else ():
        absent = job_states.absent_from(entry, now)
        if absent and len(entry.secrets) - len(absent) >= _FEWEST_SITES:
            flags = " ".join(f"--without {name}" for name in absent)
            click.echo(
                f"to go on without {listed(absent)}: `prftps withdraw {shlex.quote(entry.name)}`, "
                f"and then `prftps submit JOB {flags}`, with this --state"
            )


@click.command()
@click.argument("name")
@options.state
def withdraw(name: str, state: Path) -> None:
    """End a queued or running job.

    The job NAME ends at every site that can reach the coordinator.
    """
    JobQueue(state).withdraw(name)
    click.echo(f"withdrew {name}")
    if not storage.is_claimed(state):
        log.warning("the coordinator is not running: the sites can go on with the job until it is")


@click.command()
@click.argument("name")
@options.state
@click.option(
    "--replace",
    is_flag=True,
    help="Replace the invite of a member that has lost its key. Its old invite and key stop working.",
)
def invite(name: str, state: Path, replace: bool) -> None:
    """Add a member, or replace its invite.

    The invite is written to STATE/invites/NAME. A new member can take part in the jobs that are submitted
    from now on.
    """
    check_agent_names([name], "NAME")
    stored = _stored(state)
    write_invite(stored.invite(name, JobQueue(state).invite(name, replace)), state / INVITES / name)
    click.echo(state / INVITES / name)
    if replace:
        log.info("%s's key is void, and %s. Neighbours that pin it need the new one", name, _WITHDRAWN)
        log.info(_TUNNEL, name)


@click.command()
@click.argument("name")
@options.state
def remove(name: str, state: Path) -> None:
    """Remove a member.

    The invite of NAME stops working, and any job that it has yet to finish is withdrawn.
    """
    JobQueue(state).remove(name)
    with storage.writing(state):
        (state / INVITES / name).unlink(missing_ok=True)
    log.info("%s is no longer a member, and %s", name, _WITHDRAWN)
    log.info(_TUNNEL, name)


@click.command()
@options.state
@options.as_json
def members(state: Path, as_json: bool) -> None:
    """List the members, and the state of each.

    It shows who has registered, which job each has last fetched, and who is out of reach.

    The JSON has `running`, `jobs`, and `members` by name. Each member has `registered`, `address`,
    `fetched`, `idle`, `paused`, `copies`, `silent_seconds`, `in_reach`, `should_be_calling`,
    `cannot_reach`, `release`, `other_release`, `proxy`, and `lost_in`, which names the jobs that declared
    it lost.
    """
    (job_states, stored, presence), running = _read(state), storage.is_claimed(state)
    jobs = [entry.name for entry in job_states.jobs]
    losses = [(entry.name, job_states.losses.of(entry)) for entry in job_states.jobs]
    found: dict[str, dict[str, Any]] = {}
    for name, member in stored.records.items():
        silent = time.time() - presence.heard[name] if member.holder and name in presence.heard else None
        client = presence.clients.get(name) if member.holder else None
        found[name] = {
            "registered": member.holder is not None,
            "address": str(member.holder.address) if member.holder else None,
            "fetched": None if member.fetched is None else jobs[member.fetched],
            "idle": job_states.is_idle(name),
            "paused": name in presence.reports and presence.reports[name].stage == "paused",
            "copies": job_states.duplicates_of(name, time.time()),
            "silent_seconds": None if silent is None else int(silent),
            "in_reach": running and silent is not None and job_states.is_in_reach(name, time.time()),
            "should_be_calling": job_states.should_be_calling(name),
            "cannot_reach": job_states.cannot_reach(name),
            "lost_in": [job for job, lost in losses if name in lost.members],
            "release": client.release if client else None,
            "other_release": client is not None and not client.is_compatible,
            "proxy": client is not None and client.has_proxy,
        }
    if as_json:
        click.echo(json.dumps({"running": running, "jobs": jobs, "members": found}, indent=2))
        return
    click.echo(f"the coordinator is {'' if running else 'NOT '}running; `prftps jobs` shows its jobs")
    rows = [
        (name, each["address"], each["fetched"], _state_of(each) + _lost_in(each))
        for name, each in found.items()
    ]
    click.echo(aligned([("member", "address", "last job fetched", "state"), *rows]))


def _stored(state: Path) -> CoordinatorState:
    JobQueue(state).require()
    if (stored := storage.load(state / STATE, CoordinatorState)) is None:
        raise StorageError(f"{state / STATE} is missing: restore the folder from a backup")
    return stored


def _read(state: Path) -> tuple[JobStates, CoordinatorState, Presence]:
    queue, stored, presence = JobQueue(state), _stored(state), load_presence(state)
    job_states = JobStates(stored, presence)
    job_states.follow(queue.entries(), queue.marked(), queue.require())
    return job_states, stored, presence


def _lost_in(member: dict[str, Any]) -> str:
    """Say if a member was lost in the last job that it fetched. `prftps jobs` has the earlier ones."""
    return f"; LOST in {member['fetched']}" if member["fetched"] in member["lost_in"] else ""


def _state_of(member: dict[str, Any]) -> str:
    if not member["registered"]:
        return "not registered"
    if member["other_release"]:
        return f"ANOTHER RELEASE ({member['release'] or 'an earlier one'}): install {__version__} there"
    if not (member["in_reach"] or member["should_be_calling"]):
        return (
            "its single run has ended"
            if member["idle"]
            else "in a job, but not contacting the coordinator: see `prftps jobs`"
        )
    if not member["in_reach"]:
        since = f" for {member['silent_seconds']} s" if member["silent_seconds"] else ""
        hint = ": it connects through a proxy, which may be down" if member["proxy"] else ""
        return f"OUT OF REACH{since}{hint}"
    if member["copies"]:
        return f"RUNS TWICE, at {' and '.join(member['copies'])}: stop one"
    if member["paused"]:
        return "PAUSED: `prftps status` there says why"
    if member["cannot_reach"]:
        return f"cannot reach {', '.join(member['cannot_reach'])}"
    return "idle" if member["idle"] else "in a job"
