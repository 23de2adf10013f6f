"""The operator's commands for a standing network. They work on the coordinator's folder."""

import json
import logging
import time
from pathlib import Path
from typing import Any

import click

from prftps import storage
from prftps.cli import options
from prftps.studies.section import aligned
from prftps_coordinator.cli import job_argument, load_and_warn
from prftps_coordinator.job import check_agent_names
from prftps_coordinator.ledger import Ledger
from prftps_coordinator.seats import INVITES, PRESENCE, STATE, Presence, Seat, State, write_invite

log = logging.getLogger("prftps")

_OUT_OF_REACH = 10.0  # seconds; a serving agent calls about every second
_WITHDRAWN = "any job that it has yet to finish is withdrawn"
_TUNNEL = (
    "if %s has a tunnel, its SSH key still works at the tunnel's host: "
    "delete it from /etc/ssh/prftps-keys there, and end its connection (see docs/tunnel.md)"
)


@click.command()
@job_argument
@options.state
def submit(job_file: Path, state: Path) -> None:
    """Queue the next job for the coordinator's members."""
    job = load_and_warn(job_file)
    Ledger(state).submit(job)
    click.echo(f"queued {job.plan.name}, with digest {job.plan.digest}")
    if not storage.is_claimed(state):
        log.warning("the coordinator is not running: the sites get the job once it is")


@click.command()
@click.argument("name")
@options.state
@click.option(
    "--replace", is_flag=True, help="For a member that has lost its key. Its old invite and key end."
)
def invite(name: str, state: Path, replace: bool) -> None:
    """Make an invite for a new member. It takes part in the jobs that are submitted from now on."""
    check_agent_names([name], "NAME")
    secret, stored = Ledger(state).invite(name, replace), storage.load(state / STATE, State)
    assert stored is not None
    write_invite(stored.invite(name, secret), state / INVITES / name)
    click.echo(state / INVITES / name)
    if replace:
        log.info("%s's key is void, and %s. Neighbours that pin it need the new one", name, _WITHDRAWN)
        log.info(_TUNNEL, name)


@click.command()
@click.argument("name")
@options.state
def remove(name: str, state: Path) -> None:
    """End a member's invite."""
    Ledger(state).remove(name)
    with storage.writing(state):
        (state / INVITES / name).unlink(missing_ok=True)
    log.info("%s is no member now, and %s", name, _WITHDRAWN)
    log.info(_TUNNEL, name)


@click.command()
@options.state
@options.as_json
def members(state: Path, as_json: bool) -> None:
    """Show who has registered, who has fetched which job, and who is out of reach."""
    ledger, running = Ledger(state), storage.is_claimed(state)
    roster, jobs = ledger.require(), [entry.name for entry in ledger.entries()]
    stored = storage.load(state / STATE, State)
    presence = storage.load(state / PRESENCE, Presence) or Presence()
    found: dict[str, dict[str, Any]] = {}
    for name, secret in roster.items():
        seat = stored.seats.get(name) if stored else None
        seat = seat if seat and seat.secret == secret else Seat(secret)
        silent = time.time() - presence.heard[name] if seat.holder and name in presence.heard else None
        found[name] = {
            "registered": seat.holder is not None,
            "address": str(seat.holder.address) if seat.holder else None,
            "fetched": None if seat.fetched is None else jobs[seat.fetched],
            "idle": seat.at >= len(jobs),
            "silent_seconds": None if silent is None else int(silent),
            "in_reach": running and silent is not None and silent < _OUT_OF_REACH,
            "cannot_reach": presence.cannot_reach.get(name, []),
        }
    if as_json:
        click.echo(json.dumps({"running": running, "jobs": jobs, "members": found}, indent=2))
        return
    click.echo(f"the coordinator is {'' if running else 'NOT '}running, and its latest job is {jobs[-1]}")
    rows = [(name, each["address"], each["fetched"], _state_of(each)) for name, each in found.items()]
    click.echo(aligned([("member", "address", "last job fetched", "state"), *rows]))


def _state_of(member: dict[str, Any]) -> str:
    if not member["registered"]:
        return "not registered"
    if not member["in_reach"]:
        return "OUT OF REACH" + (f" for {member['silent_seconds']} s" if member["silent_seconds"] else "")
    if member["cannot_reach"]:
        return f"cannot reach {', '.join(member['cannot_reach'])}"
    return "idle" if member["idle"] else "in a job"
