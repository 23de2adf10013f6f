"""What the agents of one run are to do, and the command line that tells each of them."""

import asyncio
import json
import signal
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from prftps import cli
from prftps.daemon.agent import Agent
from prftps.errors import InputError
from prftps_coordinator.job import Job
from prftps_lab.faults import Faults, FaultyDriver
from prftps_lab.run import program

_LAST_FRAMES_SECONDS = 0.2  # for what a killed agent has sent to leave its process


@dataclass(frozen=True)
class Work:
    """What the agents run. An objective or a program is named as FILE.py:FUNCTION or MODULE:FUNCTION."""

    objective: str | None = None
    program: str | None = None
    allow_two_agents: bool = False
    trace: bool = False

    def check(self, job: Job) -> None:
        job.check_count(self.allow_two_agents)
        is_custom = job.plan.task.needs_objective
        if self.program is None:
            if is_custom and not self.objective:
                raise InputError(
                    'a job of kind "custom", and only that, needs --objective MODULE:FUNCTION, '
                    "or --program FILE.py:FUNCTION"
                )
            return job.check_local(self.objective, self.allow_two_agents)
        if self.objective or not is_custom:
            raise InputError('--program needs a job of kind "custom", and no --objective')
        module, _, function = self.program.rpartition(":")
        if not (module and function):
            raise InputError(f"{self.program!r} names no program: write --program FILE.py:FUNCTION")
        if module.endswith(".py") and not Path(module).is_file():
            raise InputError(f"there is no file {module}: check --program")

    def files(self, job: Job, name: str) -> dict[str, Path]:
        """Return an agent's files, by flag. A program brings its own values."""
        paths = {} if self.program else {"data": job.data_of(name), "site": job.site_file_of(name)}
        return {flag: path for flag, path in paths.items() if path}

    def command(self, job: Job, name: str) -> list[str]:
        """Return what follows `python -m`, but for the files, the state folder and the address."""
        faults = Faults.of(job.testbed, name)
        with_faults = [] if faults.are_none else [__name__, json.dumps(faults)]
        return with_faults + self._own_command(job, name)

    def _own_command(self, job: Job, name: str) -> list[str]:
        trace = ["--trace"] if self.trace else []
        if self.program:
            flags = [f"--program={self.program}", f"--job={job.plan.name}", f"--name={name}", *trace]
            flags.append(f"--seed={job.testbed.seed}")
            if limit := job.plan.protocol.compute_limit:
                flags.append(f"--compute-limit={limit!r}")
            if self.allow_two_agents:
                flags.append("--allow-two-agents")
            if job.plan.protocol.max_lost_members:
                flags.append("--allow-member-loss")
            return [program.__name__, "--json-logs", *flags]
        flags = job.agent_flags(name, self.objective, self.allow_two_agents)
        return ["prftps", "agent", "--json-logs", "--under-run", *flags, *trace]


def execute(command: list[str]) -> None:
    """Run a command as `python -m` would, but in this process. It ends with SystemExit."""
    module, *arguments = command
    if module == __name__:
        faults, module, *arguments = arguments
        Agent.make_driver = partial(FaultyDriver, Faults(*json.loads(faults)), _die)
    (program.main if module == program.__name__ else cli.main)(arguments, "prftps")


def _die() -> None:
    asyncio.get_running_loop().call_later(_LAST_FRAMES_SECONDS, signal.raise_signal, signal.SIGKILL)


if __name__ == "__main__":
    execute([__name__, *sys.argv[1:]])
