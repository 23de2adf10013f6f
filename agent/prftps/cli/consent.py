"""`prftps review`, `approve`, `decline` and `budget`."""

import json
import logging
from pathlib import Path

import click

from prftps.accounting import Privacy
from prftps.cli import options
from prftps.errors import InputError
from prftps.notices import printable
from prftps.site import approval
from prftps.site.budget import load_budget

_digest = click.argument("digest")


@click.command()
@options.state
@options.as_json
def review(state: Path, as_json: bool) -> None:
    """Show the job that awaits this site's approval.

    The review says what the job computes, from which columns, what every member learns, and what the risks
    are. Answer with `prftps approve` or `prftps decline`.

    The JSON has `job`, `digest` and `text`.
    """
    question = approval.pending(state)
    shown = {"job": question.job, "digest": question.digest, "text": question.text}
    click.echo(json.dumps(shown, indent=2) if as_json else question.text)


@click.command()
@options.state
@_digest
def approve(state: Path, digest: str) -> None:
    """Approve a job, so that it may read this site's data.

    DIGEST identifies the job, and `prftps review` shows it.
    """
    approval.answer(state, digest, approved=True)
    logging.getLogger("prftps").info("approved")


@click.command()
@options.state
@_digest
def decline(state: Path, digest: str) -> None:
    """Refuse a job, or take back its approval.

    DIGEST identifies the job, and `prftps review` shows it. An approval can be taken back only until this
    site has sent its first sum.
    """
    approval.answer(state, digest, approved=False)
    logging.getLogger("prftps").info("declined")


@click.command()
@options.state
@options.as_json
def budget(state: Path, as_json: bool) -> None:
    """Show this site's privacy budget: what is spent, and what is left.

    Each differentially private job is charged to the budget. The limit is that of the policy which the
    site's agent last read.

    The JSON has `spent` and `left` (both epsilon), `delta_spent`, `delta_left`, and `jobs`, each with its
    `name`, `epsilon` and `delta`.
    """
    if not state.is_dir():
        raise InputError(f"no agent has run in {state}: give the folder that `prftps agent` got as --state")
    found = load_budget(state)
    spent, left = found.spent, found.left
    if as_json:
        jobs = [{"name": job.job, "epsilon": job.epsilon, "delta": job.delta} for job in found.jobs]
        shown = {"spent": spent.epsilon, "left": left and left.epsilon, "delta_spent": spent.delta}
        click.echo(json.dumps(shown | {"delta_left": left and left.delta, "jobs": jobs}, indent=2))
        return
    click.echo(f"spent: {spent}, by all jobs together")
    click.echo(f"left: {left}, as one job, or more as several" if left else "left: no budget is set")
    for job in found.jobs:
        click.echo(f"  {printable(job.job)} [{job.digest}]: {Privacy(job.epsilon, job.delta)}")
