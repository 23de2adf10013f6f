"""The part of a job that every agent is told: the task and the settings. It names no code and no agent."""

import hashlib
import math
from functools import cached_property
from typing import Annotated

from msgspec import UNSET, Meta, UnsetType, field

from prftps.core.node import ScheduleName
from prftps.packing import pack
from prftps.plan.model import Errors, Family, Model, too_wide
from prftps.plan.study import Study
from prftps.plan.terms import Term, Variable
from prftps.schema import (
    MAX_WITH_HESSIAN,
    Amount,
    DeclaredLevels,
    Levels,
    Seconds,
    Table,
    Text,
    check_interval,
    check_names,
    levels_as_text,
)
from prftps.solvers.settings import Solver

DEFAULT_MIN_ROWS = 3  # with two, each of the two people would learn the other's values
MAX_GUARDED_LEVELS = 100  # each is a cell to vote on, and a column with more is near to an identifier

MinRows = Annotated[int, Meta(ge=1, le=10**6)]

# A key that came after the first release is UNSET by default. It then stays out of the packed plan, so that
# the stored digests of earlier jobs still match.


class Mean(Table, tag_field="kind", tag="mean"):
    columns: Annotated[list[Text], Meta(min_length=1)]

    def __post_init__(self) -> None:
        check_names(self.columns, "column")


class Custom(Table, tag_field="kind", tag="custom"):
    size: Annotated[int, Meta(gt=0, le=10**8)] | None = None
    columns: list[Text] = field(default_factory=list)
    l1: Amount = 0.0
    l2: Amount = 0.0
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        check_names(self.columns, "column")
        check_interval("x", *self.bounds)


class Regression(Table, tag_field="kind", tag="regression"):
    target: Text
    features: list[Text]
    family: Family = "gaussian"
    intercept: bool = True
    weight: Text | None = None
    offset: Text | None = None
    l1: Amount = 0.0
    l2: Amount = 0.0
    levels: DeclaredLevels = field(default_factory=dict)
    bounds: dict[Text, tuple[float, float]] = field(default_factory=dict)
    exposure: Text | UnsetType = UNSET
    trials: Text | UnsetType = UNSET
    errors: Errors | UnsetType = UNSET
    cluster: Text | UnsetType = UNSET

    def __post_init__(self) -> None:
        check_names(self.columns, "column")
        for column in self.levels:
            if column not in (self.target, *self.features):
                raise ValueError(f"levels are given for {column!r}, which is not the target or a feature")
        _ = self.model  # which checks the rest

    @property
    def columns(self) -> list[str]:
        others = (self.weight, self.offset, self.exposure, self.trials, self.cluster)
        return [self.target, *self.features, *(name for name in others if name)]

    @cached_property
    def model(self) -> Model:
        terms: list[Term] = [(Variable.of(name),) for name in self.features]
        keys = ("weight", "offset", "exposure", "trials", "cluster", "errors")
        return Model(
            self.family,
            Variable.of(self.target),
            [(), *terms] if self.intercept else terms,
            levels_as_text(self.levels),
            **{key: getattr(self, key) or None for key in keys},
            l1=self.l1,
            l2=self.l2,
            bounds=self.bounds,
        )


Task = Mean | Custom | Regression | Study


def models_of(task: Task) -> list[Model]:
    if isinstance(task, Study):
        return list(task.models.values())
    return [task.model] if isinstance(task, Regression) else []


def levels_of(task: Task) -> Levels:
    """Of the columns that the task uses."""
    if isinstance(task, Study):
        return {name: levels for name, levels in task.level_names.items() if name in task.columns}
    return task.model.levels if isinstance(task, Regression) else {}


class Protocol(Table):
    schedule: ScheduleName = "push-sum"
    timeout: Seconds = 300.0
    compute_limit: Seconds | UnsetType = UNSET


class Disclosure(Table):
    min_rows: MinRows = DEFAULT_MIN_ROWS


class Plan(Table):
    name: Text
    task: Task
    solver: Solver = field(default_factory=Solver)
    protocol: Protocol = field(default_factory=Protocol)
    disclosure: Disclosure | UnsetType = UNSET

    @property
    def digest(self) -> str:
        """The same at every site, and wherever the job file is read."""
        return hashlib.sha256(pack(self)).hexdigest()[:32]

    @property
    def min_rows(self) -> int:
        if self.disclosure is UNSET:
            return DEFAULT_MIN_ROWS if isinstance(self.task, Study) else 1
        return self.disclosure.min_rows

    def __post_init__(self) -> None:
        widest = max((len(model.names) for model in models_of(self.task)), default=0)
        if widest > MAX_WITH_HESSIAN and self.solver.method == "newton":
            raise ValueError(too_wide(widest))
        if isinstance(self.task, Study) and self.solver.step is not None:
            raise ValueError("a study takes no fixed step: remove it from [solver]")
        if self.min_rows > 1:
            self._check_guardable(max(widest, len(self.task.columns)))

    def _check_guardable(self, width: int) -> None:
        if isinstance(self.task, Custom):
            raise ValueError(
                "the guard cannot see into a site's own function: remove [disclosure] from this job"
            )
        for column, levels in levels_of(self.task).items():
            if len(levels) > MAX_GUARDED_LEVELS:
                raise ValueError(
                    f"{column!r} has {len(levels):,} levels, and the disclosure guard allows "
                    f"{MAX_GUARDED_LEVELS}: merge levels, or leave the column out"
                )
        if width > MAX_WITH_HESSIAN:
            raise ValueError(
                f"the disclosure guard compares columns in pairs, and allows {MAX_WITH_HESSIAN:,}"
            )
