"""The part of a job that every agent is told: the task and the settings. It names no code and no agent."""

import hashlib
from collections.abc import Mapping
from functools import cache, cached_property
from typing import Annotated, Any, Self

import msgspec
from msgspec import UNSET, Meta, UnsetType, ValidationError, field

from prftps.core.losses import Tolerance
from prftps.core.node import ScheduleName
from prftps.packing import pack, unpack
from prftps.schema import Seconds, Settings, Text
from prftps.settings import explaining
from prftps.solvers.settings import Solver
from prftps.tasks import kinds
from prftps.tasks.protection import Disclosure, Protection
from prftps.tasks.task import Task

OPERATOR_TABLES = ("graph", "agents", "testbed")  # the rest of a job file, which no agent is told
_LOST_AFTER = 10.0  # seconds, in which an agent can restart and dial again
_LOSSES_IN_A_TIMEOUT = 3  # a member that hears nobody is given up after half as long again
_Losses = Annotated[int, Meta(ge=0, le=1000)]

# A key that came after the first release is UNSET by default. It then stays out of the packed plan, so that
# the stored digests of earlier jobs still match.


class Protocol(Settings):
    schedule: ScheduleName = "push-sum"
    timeout: Seconds = 300.0
    compute_limit: Seconds | UnsetType = UNSET
    max_lost_links: _Losses | UnsetType = UNSET
    max_lost_members: _Losses | UnsetType = UNSET
    lost_after: Seconds | UnsetType = UNSET

    def __post_init__(self) -> None:
        if self.lost_after and not self.max_losses:
            raise ValueError("lost_after is for a job with max_lost_links or max_lost_members: set one")
        if self.lost_after and self.lost_after > self.timeout / _LOSSES_IN_A_TIMEOUT:
            raise ValueError("lost_after must be at most a third of the timeout, or the run would end first")

    @property
    def max_losses(self) -> int:
        return (self.max_lost_links or 0) + (self.max_lost_members or 0)

    @property
    def seconds_to_loss(self) -> float:
        return self.lost_after or min(_LOST_AFTER, self.timeout / _LOSSES_IN_A_TIMEOUT)

    def tolerance(self, name: str, secrets: Mapping[str, bytes]) -> Tolerance | None:
        """Return what one agent needs to go on after losses, or None if the job allows none."""
        limits = self.max_lost_links or 0, self.max_lost_members or 0
        return Tolerance(*limits, self.seconds_to_loss, name, secrets) if self.max_losses else None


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
        if self.protocol.max_lost_members and not task.may_lose_members:
            raise ValidationError(
                'max_lost_members is only for kind = "custom". Sums from before and after a loss would show '
                "the lost site's own, and the noise of a private job would lack its share. Use "
                "max_lost_links, or `prftps submit --without` for a site that is gone"
            )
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
