"""The agent of `prftps run --program`: it joins, awaits the user's function, and stores what that returns."""

import asyncio
import dataclasses
import math
import sys
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import uvloop

from prftps import forking, storage
from prftps.api.peer import Peer, join
from prftps.cli import logs
from prftps.core.node import Node
from prftps.daemon.compute_limit import ComputeTimer, computation_at
from prftps.daemon.job import result_of
from prftps.errors import InputError, PrftpsError
from prftps.notices import warn_of_data
from prftps.remedies import Mode, working_as
from prftps.site.objective import load_objective
from prftps.state.folder import RESULT, JobResult
from prftps.stopping import exit_now
from prftps_lab import programs

_OUR_FRAMES = 2  # of a traceback, before the program's: `_call` and `follow`
_CHECK_SECONDS = 0.1
_DEEPEST = 100  # levels of a value, beyond which it is likely to contain itself


class ProgramResult(JobResult):
    program: str
    value: Any


@click.command()
@click.option("--program", required=True)
@click.option("--job", required=True)
@click.option("--name", required=True)
@click.option("--invite", required=True)
@click.option("--state", required=True)
@click.option("--bind", required=True)
@click.option("--allow-two-agents", is_flag=True)
@click.option("--allow-member-loss", is_flag=True)
@click.option("--trace", is_flag=True)
@click.option("--seed", type=int, default=0)
@click.option("--compute-limit", type=float)
@logs.json_logs
def main(program: str, job: str, name: str, state: str, compute_limit: float | None, **settings: Any) -> None:
    forking.supervise_children()
    folder = Path(state).resolve()  # the program may change the working folder

    async def take_part(function: Callable[..., Any]) -> None:
        async with join(state=folder, **settings) as peer:
            if compute_limit:
                watch = partial(_enforce_compute_limit, peer._driver.node, compute_limit)
                threading.Thread(target=watch, daemon=True).start()
            found = {"program": program, "value": plain(await _call(program, function, name, peer))}
            storage.save(folder / RESULT, result_of(job, name, peer._driver.node, found))

    try:
        with working_as(Mode.RUN), redirect_stdout(sys.stderr):  # so that the log has what it prints
            uvloop.run(take_part(load_objective(program, "--program")))
    except PrftpsError as error:
        (folder / RESULT).unlink(missing_ok=True)
        _log_last(error)
        sys.exit(error.exit_status)


def _enforce_compute_limit(node: Node, limit: float) -> None:
    """End the process if the program overruns. It may be blocking the event loop, so this is a thread."""
    timer = ComputeTimer(limit)
    try:
        with working_as(Mode.RUN):
            while True:
                time.sleep(_CHECK_SECONDS)
                timer.check(computation_at(node))
    except InputError as error:
        _log_last(error)
        exit_now(error.exit_status)


def _log_last(error: PrftpsError) -> None:
    print(file=sys.stderr)  # the program may have begun a line
    logs.log_failure(error)


async def _call(program: str, function: Callable[..., Any], name: str, peer: Peer) -> Any:
    try:
        return await programs.follow(function, name, peer)
    except PrftpsError as error:
        raise type(error)(f"{error} ({_place(error) or program})", code=error.code) from None
    except (Exception, SystemExit, asyncio.CancelledError) as error:
        # Its text could hold private values, which no log may have.
        raise InputError(
            f"{program} raised {type(error).__name__} {_place(error)}: fix that code. "
            "prftps_lab.simulate shows the whole traceback"
        ) from None


def _place(error: BaseException) -> str:
    """Name the deepest line in the program's own file."""
    frames = traceback.extract_tb(error.__traceback__)[_OUR_FRAMES:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    return f"at {own[-1].filename}, line {own[-1].lineno}" if own else ""


def plain(value: Any) -> Any:
    """Convert a value to what JSON can hold. Nothing is lost without a word."""
    has_nulls = False

    def convert(part: Any, depth: int) -> Any:
        nonlocal has_nulls
        if depth > _DEEPEST:
            raise _unstorable("something that contains itself, or is nested too deeply")
        if isinstance(part, np.ndarray | np.generic):
            part = part.tolist()
        elif dataclasses.is_dataclass(part) and not isinstance(part, type):  # such as a Fit
            part = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
        if isinstance(part, Mapping):
            if not all(isinstance(key, str) for key in part):
                raise _unstorable("a dict with a key that is not a string")
            return {str(key): convert(each, depth + 1) for key, each in part.items()}
        if isinstance(part, list | tuple):
            return [convert(each, depth + 1) for each in part]
        if isinstance(part, float) and not math.isfinite(part):
            has_nulls = True
            return None
        if part is None or type(part) in (bool, int, float, str):
            return part
        raise _unstorable(f"something of type {type(part).__name__}")

    converted = convert(value, 0)
    if has_nulls:
        warn_of_data("a returned number is not finite, and is stored as null")
    return converted


def _unstorable(what: str) -> InputError:
    return InputError(
        f"the program returned {what}, which result.json cannot hold: return real numbers, strings, "
        "numpy arrays, lists, and dicts by string"
    )


if __name__ == "__main__":
    main()
