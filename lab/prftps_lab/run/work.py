"""What the agents of one run are to do, and the command line that tells each of them."""

from dataclasses import dataclass
from pathlib import Path

from prftps import cli
from prftps.errors import InputError
from prftps_coordinator.job import Job
from prftps_lab.run import program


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
        trace = ["--trace"] if self.trace else []
        if self.program:
            flags = [f"--program={self.program}", f"--job={job.plan.name}", f"--name={name}", *trace]
            if limit := job.plan.protocol.compute_limit:
                flags.append(f"--compute-limit={limit!r}")
            if self.allow_two_agents:
                flags.append("--allow-two-agents")
            return [program.__name__, "--json-logs", *flags]
        flags = job.agent_flags(name, self.objective, self.allow_two_agents)
        return ["prftps", "agent", "--json-logs", "--under-run", *flags, *trace]


def execute(command: list[str]) -> None:
    """Run a command as `python -m` would, but in this process. It ends with SystemExit."""
    module, *arguments = command
    (program.main if module == program.__name__ else cli.main)(arguments, "prftps")
