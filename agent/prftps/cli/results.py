"""result.json, for people."""

import logging
import sys
from collections.abc import Mapping

import click

from prftps.cli import NOT_CONVERGED
from prftps.errors import InputError
from prftps.notices import printable
from prftps.state.folder import JobResult
from prftps.tasks.task import Task


def show(task: type[Task], result: JobResult, of_agents: Mapping[str, JobResult] | None = None) -> None:
    rest_of_headline, *body = task.printed(result, of_agents or {result["agent"]: result})
    lines = [headline(result) + rest_of_headline, *body]
    click.echo("\n".join(map(printable, "\n".join(lines).split("\n"))))


def headline(result: JobResult) -> str:
    lost = result.get("lost_members", [])[:]
    if links := result.get("lost_links"):
        lost.append(f"{links} link{'s' if links > 1 else ''}")
    without = f" (lost: {', '.join(lost)})" if lost else ""
    return f"{result['job']}: {result['agents']} agents{without}, {result['rounds']} rounds"


def exit_with(task: type[Task], result: JobResult) -> None:
    """Exit with the status for a result that falls short. Returns if it does not."""
    if found := task.shortfalls(result):
        logging.getLogger("prftps").error("%s", "; ".join(each.reason for each in found))
        sys.exit(InputError.exit_status if any(each.is_failure for each in found) else NOT_CONVERGED)
