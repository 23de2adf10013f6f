"""The part of a job that every agent is told: the task and the settings. It names no code and no agent."""

import hashlib
from functools import cache, cached_property
from typing import Any, Self

import msgspec
from msgspec import UNSET, UnsetType, ValidationError, field

from prftps.core.node import ScheduleName
from prftps.packing import pack, unpack
from prftps.schema import Seconds, Settings, Text
from prftps.settings import explaining
from prftps.solvers.settings import Solver
from prftps.tasks import kinds
from prftps.tasks.protection import Disclosure, Protection
from prftps.tasks.task import Task

OPERATOR_TABLES = ("graph", "agents", "testbed")  # the rest of a job file, which no agent is told

# A key that came after the first release is UNSET by default. It then stays out of the packed plan, so that
# the stored digests of earlier jobs still match.


class Protocol(Settings):
    schedule: ScheduleName = "push-sum"
    timeout: Seconds = 300.0
    compute_limit: Seconds | UnsetType = UNSET


class Plan(Settings):
    """What every agent is told of a job. Its task stays a plain table until it is used.

    So a plan can be stored and passed on without loading its kind, and also if this release would refuse it.
    """

    name: Text
    task_table: dict[str, Any] = field(name="task")
    solver: Solver = field(default_factory=Solver)
    protocol: Protocol = field(default_factory=Protocol)
    disclosure: Disclosure | UnsetType = UNSET

    @property
    def digest(self) -> str:
        """A hash of the plan, which is the same at every site and wherever the job file is read."""
        return hashlib.sha256(pack(self)).hexdigest()[:32]

    @property
    def kind(self) -> str:
        if "kind" not in self.task_table:
            raise ValidationError("Object missing required field `kind` - at `$.task`")
        if not isinstance(kind := self.task_table["kind"], str) or kind not in kinds.KINDS:
            choices = ", ".join(kinds.KINDS)
            raise ValidationError(f"Invalid value {kind!r} - at `$.task.kind`: choose from {choices}")
        return kind

    @property
    def task_type(self) -> type[Task]:
        found: type[Task] = kinds.load(kinds.KINDS[self.kind])
        return found

    @cached_property
    def task(self) -> Task:
        found: Task = msgspec.convert({"task": self.task_table}, _holder_of(self.task_type)).task
        return found

    @cached_property
    def protection(self) -> Protection:
        task = self.task
        try:
            return task.protection(self.solver, self.disclosure or None)
        except ValueError as error:
            raise ValidationError(str(error)) from None

    def completed(self) -> Self:
        """Validate a plan that a person wrote, and write out its task's defaults, which the digest covers."""
        _ = self.protection
        self.task_table = unpack(pack(self.task), dict[str, Any])
        return self

    def check(self, source: str) -> None:
        """Raise InputError for a mistake in the task, in the terms of a job file."""
        with explaining(source, Plan):
            holder = _holder_of(self.task_type)
        with explaining(source, holder):
            _ = self.protection


@cache
def _holder_of(task_type: type[Task]) -> Any:
    """Make a type with the task at its place in a job file, so that errors name that place."""
    return msgspec.defstruct("Holder", [("task", task_type)])
