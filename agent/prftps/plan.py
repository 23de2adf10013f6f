"""The part of a job that every agent is told: the task and the settings. It names no code and no agent."""

import hashlib
from functools import cached_property
from typing import Annotated, Literal

from msgspec import UNSET, Meta, UnsetType, field

from prftps.accounting import Privacy
from prftps.core.node import ScheduleName
from prftps.packing import pack
from prftps.schema import MAX_WITH_HESSIAN, Seconds, Table, Text
from prftps.solvers.settings import Solver
from prftps.tasks import AnyTask
from prftps_studies.fitting.model import too_wide
from prftps_studies.guard.rules import Rule
from prftps_studies.protections import DEFAULT_MIN_ROWS, Guarded, Noisy, Protection, Unguarded
from prftps_studies.study import Study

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
    noise: Literal["shared", "own"] | UnsetType = UNSET

    def __post_init__(self) -> None:
        if (self.delta or self.noise) and not self.epsilon:
            raise ValueError(f"{'delta' if self.delta else 'noise'} needs an epsilon beside it")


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

    @cached_property
    def protection(self) -> Protection:
        task, solver, asked = self.task, self.solver, self.disclosure
        if asked is UNSET:
            asked = Disclosure(DEFAULT_MIN_ROWS if isinstance(task, Study) else 1)
        if asked.epsilon:
            cost = Privacy(asked.epsilon, asked.delta or DEFAULT_DELTA)
            return Noisy(task, solver, cost, is_noise_shared=asked.noise != "own")
        for analysis in task.analyses if isinstance(task, Study) else ():
            if analysis.share:
                raise ValueError(
                    f"the analysis {analysis.name!r}: share divides a private study's budget, and this study "
                    "is exact: remove share, or set epsilon in [disclosure]"
                )
        waived = frozenset(asked.waive or ())
        return (
            Guarded(task, solver, waived, asked.min_rows)
            if asked.min_rows > 1
            else Unguarded(task, solver, waived)
        )

    def __post_init__(self) -> None:
        widest = max((len(model.names) for model in self.task.models()), default=0)
        if widest > MAX_WITH_HESSIAN and self.solver.method == "newton":
            raise ValueError(too_wide(widest))
        if isinstance(self.task, Study) and self.solver.step is not None:
            raise ValueError("a study takes no fixed step: remove it from [solver]")
        for family in (model.family for model in self.task.models()):
            if family.is_staged and self.solver.step is not None:
                raise ValueError(f"{family.title} model takes no fixed step: remove it from [solver]")
        _ = self.protection  # which checks the rest
