"""The `prftps` command. Subcommands load on demand, so an agent never loads the graph or plot code."""

import gc
import importlib
import io
import os
import sys
from types import ModuleType
from typing import Any

import click

from prftps import __version__
from prftps.cli.logs import log_failure, log_to_stderr
from prftps.errors import PrftpsError
from prftps.remedies import Mode, working_as

NOT_CONVERGED = 4
# The general one is first. Each library prefers its own, and the last is that of macOS's Accelerate.
THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

_MODULES = {
    "example": "prftps_lab.run.cli",
    "check": "prftps_coordinator.cli",
    "run": "prftps_lab.run.cli",
    "compose": "prftps_coordinator.cli",
    "coordinator": "prftps_coordinator.cli",
    "submit": "prftps_coordinator.cli",
    "jobs": "prftps_coordinator.operator",
    "withdraw": "prftps_coordinator.operator",
    "members": "prftps_coordinator.operator",
    "invite": "prftps_coordinator.operator",
    "remove": "prftps_coordinator.operator",
    "agent": "prftps.cli.agent",
    "inspect": "prftps_studies.inspection.cli",
    "review": "prftps.cli.consent",
    "approve": "prftps.cli.consent",
    "decline": "prftps.cli.consent",
    "status": "prftps.cli.status",
    "budget": "prftps.cli.consent",
    "key": "prftps.cli.agent",
    "report": "prftps_studies.report.cli",
    "compare": "prftps_lab.cli",
}


def thread_limits() -> dict[str, str]:
    """Choose the BLAS threads of agents that share a machine: the user's limit, or else one."""
    given = {name: os.environ[name] for name in THREAD_SETTINGS if os.environ.get(name)}
    limit = next(iter(given.values()), "1").partition(",")[0]  # OpenMP's may list one for each nested level
    return dict.fromkeys(THREAD_SETTINGS, limit) | given


def _load(module: str) -> ModuleType:
    """Import a command's module with the garbage collector off.

    What an import makes is never garbage, and searching it for some takes a fifth of a short command.
    """
    if module not in sys.modules:
        gc.disable()
        importlib.import_module(module)
        gc.freeze()
        gc.enable()
    return sys.modules[module]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in ("run", "compare"):  # their agents share the cores, and numpy reads this on import
            os.environ.update(thread_limits())
        return getattr(_load(_MODULES[cmd_name]), cmd_name) if cmd_name in _MODULES else None

    def invoke(self, ctx: click.Context) -> Any:
        log_to_stderr()
        ctx.with_resource(working_as(Mode.SINGLE))
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal's encoding
        try:
            return super().invoke(ctx)
        except PrftpsError as error:
            log_failure(error)
            sys.exit(error.exit_status)
        except KeyboardInterrupt:
            sys.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Exact private averages and joint model fits, with no server that sees anything.

    Results go to standard output, and progress and logs to standard error. The exit status is one of these:

    0: done.

    2: bad input or configuration; a refusal by the site, its policy or the disclosure guard; a model that
    the data cannot identify; a failed analysis; or an unusable state folder.

    3: the network or a peer failed, some other site cannot use its data, or the job has ended elsewhere or
    gone on without this site. Starting again resumes the job, or takes the next one.

    4: finished without converging. The result is still written.

    130, 143: stopped by Ctrl-C or SIGTERM. A coordinator that has begun to serve exits with 0.
    """
