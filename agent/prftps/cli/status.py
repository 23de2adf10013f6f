"""`prftps status`."""

import json
from pathlib import Path

import click
import msgspec

from prftps import storage
from prftps.cli import options
from prftps.cli.progress import describe
from prftps.errors import InputError
from prftps.state.status import load_status


@click.command()
@options.state
@options.as_json
def status(state: Path, as_json: bool) -> None:
    """Show an agent's phase, progress and links.

    It also shows whom the agent waits for, and how long its current computation has run.

    The JSON has `agent`, `job`, `phase`, `running`, `agents`, `averages`, `rounds`, `restarts`,
    `frames_sent`, `bytes_sent`, `dropped`, `links_in`, `links_out`, `lost_members` (names), `lost_links` (a
    count), `waiting_for`, `computing_seconds`, `error` and `is_ready_for_a_job`.
    """
    running, found = storage.is_claimed(state), load_status(state)
    if found is None:
        raise InputError(
            f"no agent has left a status in {state}: give the folder that `prftps agent` got as --state. "
            "For a coordinator's, use `prftps members`"
        )
    if not running and found.phase not in ("done", "failed"):
        found = msgspec.structs.replace(found, phase="stopped", computing_seconds=0)
    if as_json:
        click.echo(json.dumps(msgspec.to_builtins(found) | {"running": running}, indent=2))
        return
    click.echo(f"{found.agent}{f' in {found.job}' if found.job else ''}: {describe(found)}")
    if running:
        for direction, links in (("from", found.links_in), ("to", found.links_out)):
            for name, up in links.items():
                click.echo(f"  link {direction} {name}: {'up' if up else 'DOWN'}")
    if found.lost_members:
        click.echo(f"  lost members: {', '.join(found.lost_members)}")
    if found.lost_links:
        click.echo(f"  lost links: {found.lost_links}, in the whole job")
    dropped = ", ".join(f"{count} {reason}" for reason, count in found.dropped.items()) or "none"
    click.echo(f"  sent {found.frames_sent} frames, {found.bytes_sent} bytes")
    click.echo(f"  restarts: {found.restarts}; dropped: {dropped}")
    if found.error:
        click.echo(f"  {'the last job failed' if found.phase == 'idle' else 'error'}: {found.error}")
