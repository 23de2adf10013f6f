"""The part of a job that every agent is told: the task and the settings. It names no code and no agent."""

import hashlib
from functools import cached_property
from typing import Annotated

from msgspec import UNSET, Meta, UnsetType, field

from prftps.core.node import ScheduleName
from prftps.packing import pack
from prftps.schema import MAX_WITH_HESSIAN, Seconds, Table, Text
from prftps.solvers.settings import Solver
from prftps.studies.fitting.model import too_wide
from prftps.studies.guard.rules import MAX_LEVELS, Rule
from prftps.studies.private.noise import Privacy
from prftps.studies.private.study import PrivateStudy
from prftps.studies.study import Study
from prftps.tasks import AnyTask
from prftps.tasks.custom import Custom

DEFAULT_MIN_ROWS = 3  # with two, each of the two people would learn the other's values
DEFAULT_DELTA = 1e-6
OPERATOR_TABLES = ("graph", "agents", "testbed")  # the rest of a job file, which no agent is told

MinRows = Annotated[int, Meta(ge=1, le=10**6)]

# A key that came after the first release is UNSET by default. It then stays out of the packed plan, so that
# the stored digests of earlier jobs still match.


class Protocol(Table):
    schedule: ScheduleName = "push-sum"
    timeout: Seconds = 300.0
    compute_limit: Seconds | UnsetType = UNSET


class Disclosure(Table):
    min_rows: MinRows = DEFAULT_MIN_ROWS
    waive: list[Rule] | UnsetType = UNSET
    epsilon: Annotated[float, Meta(ge=0.01, le=50)] | UnsetType = UNSET  # in place of the guard
    delta: Annotated[float, Meta(ge=1e-15, le=1e-3)] | UnsetType = UNSET

    def __post_init__(self) -> None:
        if self.delta and not self.epsilon:
            raise ValueError("delta needs an epsilon beside it")


class Plan(Table):
    name: Text
    task: AnyTask
    solver: Solver = field(default_factory=Solver)
    protocol: Protocol = field(default_factory=Protocol)
    disclosure: Disclosure | UnsetType = UNSET

    @property
    def digest(self) -> str:
        """The same at every site, and wherever the job file is read."""
        return hashlib.sha256(pack(self)).hexdigest()[:32]

    @property
    def privacy(self) -> Privacy | None:
        if self.disclosure and self.disclosure.epsilon:
            return Privacy(self.disclosure.epsilon, self.disclosure.delta or DEFAULT_DELTA)
        return None

    @cached_property
    def private(self) -> PrivateStudy | None:
        if self.privacy is None:
            return None
        if not isinstance(self.task, Study):
            raise ValueError('differential privacy covers only kind = "study": use that, or remove epsilon')
        return PrivateStudy(self.task, self.privacy)

    @property
    def work(self) -> PrivateStudy | AnyTask:
        """What says which columns a site reads, and which of its rows count."""
        return self.private or self.task

    @property
    def min_rows(self) -> int:
        if self.disclosure is UNSET:
            return DEFAULT_MIN_ROWS if isinstance(self.task, Study) else 1
        return 1 if self.privacy else self.disclosure.min_rows

    @property
    def waived(self) -> frozenset[Rule]:
        return frozenset(self.disclosure.waive or ()) if self.disclosure and not self.privacy else frozenset()

    def __post_init__(self) -> None:
        widest = max((len(model.names) for model in self.task.models()), default=0)
        if widest > MAX_WITH_HESSIAN and self.solver.method == "newton":
            raise ValueError(too_wide(widest))
        if isinstance(self.task, Study) and self.solver.step is not None:
            raise ValueError("a study takes no fixed step: remove it from [solver]")
        for family in (model.family for model in self.task.models()):
            if family.is_staged and self.solver.step is not None:
                raise ValueError(f"{family.title} model takes no fixed step: remove it from [solver]")
        if not self.private and self.min_rows > 1:
            self._check_guardable(max(widest, len(self.task.columns)))

    def _check_guardable(self, width: int) -> None:
        if isinstance(self.task, Custom):
            raise ValueError(
                "the guard cannot see into a site's own function: remove [disclosure] from this job"
            )
        for column, levels in self.task.used_levels.items():
            if len(levels) > MAX_LEVELS:
                raise ValueError(
                    f"{column!r} has {len(levels):,} levels, and the disclosure guard allows "
                    f"{MAX_LEVELS}: merge levels, or leave the column out"
                )
        if width > MAX_WITH_HESSIAN:
            raise ValueError(
                f"the disclosure guard compares columns in pairs, and allows {MAX_WITH_HESSIAN:,}"
            )
