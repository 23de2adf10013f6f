"""One model, however the job spelt it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from prftps.plan.terms import Coefficient, Term, Variable, coefficients_of
from prftps.schema import MAX_WITH_HESSIAN, Levels, check_interval

Family = Literal["gaussian", "binomial", "poisson"]
Errors = Literal["model", "robust", "cluster"]

SITE = "site"  # as a random intercept's group


@dataclass(frozen=True)
class Model:
    family: Family | Literal["cox"]
    outcome: Variable
    terms: list[Term]
    levels: Levels
    time: str | None = None
    group: str | None = None
    weight: str | None = None
    offset: str | None = None
    exposure: str | None = None
    trials: str | None = None
    cluster: str | None = None
    errors: Errors | None = None
    l1: float = 0.0
    l2: float = 0.0
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        if self.family != "cox":
            return coefficients_of(self.terms, self.levels)
        # The baseline hazard stands for each first level, as an intercept would.
        return coefficients_of([(), *filter(None, self.terms)], self.levels)[1:]

    @cached_property
    def names(self) -> list[str]:
        return [coefficient.name for coefficient in self.coefficients]

    @cached_property
    def variables(self) -> list[Variable]:
        return list(dict.fromkeys(variable for term in self.terms for variable in term))

    @property
    def amounts(self) -> list[str]:
        """The columns that say how much each row counts. A row with none of that is no row."""
        return [name for name in (self.weight, self.exposure, self.trials) if name]

    @property
    def identifier(self) -> str | None:
        return self.cluster or (None if self.group == SITE else self.group)

    @property
    def values(self) -> list[str]:
        """Every column but an identifier."""
        used = [column for variable in (self.outcome, *self.variables) for column in variable.columns]
        return list(
            dict.fromkeys([*filter(None, [self.time]), *used, *self.amounts, *filter(None, [self.offset])])
        )

    @property
    def intercept(self) -> bool:
        return self.family != "cox" and () in self.terms

    @property
    def penalised(self) -> bool:
        return self.l1 > 0 or self.l2 > 0

    @property
    def is_robust(self) -> bool:
        return bool(self.cluster) or self.errors == "robust"

    def __post_init__(self) -> None:
        computed = [
            v for v in (self.outcome, *self.variables) if v.knots or not isinstance(v.expression, str)
        ]
        for name in (*(c for v in computed for c in v.columns), *self.amounts, self.offset, self.time):
            if name in self.levels:
                raise ValueError(f"{name!r} has levels, and so cannot be used as a number")
        if len(self.outcome.levels_in(self.levels)) > 2:
            raise ValueError("the target can have only two levels: the first counts as 0, the second as 1")
        if self.outcome.knots or (self.outcome in computed and self.family != "gaussian"):
            raise ValueError(
                "only a gaussian outcome can be computed from a column, and none can be a spline"
            )
        if self.outcome in self.variables:
            raise ValueError(f"{self.outcome.name!r} is used twice: as the outcome, and to predict it")
        if not self.names:
            raise ValueError("there is nothing to fit: list some features")
        if len(self.names) > MAX_WITH_HESSIAN and not self.penalised:
            raise ValueError(too_wide(len(self.names)))
        for name, interval in self.bounds.items():
            if name not in self.names:
                raise ValueError(f"bounds are given for {name!r}, which is not a coefficient's name")
            check_interval(name, *interval)
        self._check_options()

    def _check_options(self) -> None:
        if self.exposure and self.family != "poisson":
            raise ValueError('an exposure is for family = "poisson"')
        if self.trials and (self.family != "binomial" or self.outcome.levels_in(self.levels)):
            raise ValueError('trials are for family = "binomial", with a count of successes as the outcome')
        if self.errors == ("model" if self.cluster else "cluster"):
            raise ValueError('give cluster = "COLUMN" for cluster-robust errors, and only for those')
        if self.is_robust and (self.penalised or self.bounds):
            raise ValueError("a fit with a penalty or bounds has no standard errors, robust or not")
        if self.group and (
            self.family == "cox" or self.is_robust or self.penalised or self.bounds or self.weight
        ):
            raise ValueError(
                "a random intercept goes with no Cox model, weight, robust errors, penalty or bounds"
            )


def too_wide(size: int) -> str:
    return (
        f"{size:,} coefficients are more than the limit of {MAX_WITH_HESSIAN:,} for a fit that "
        'pools a Hessian: add an l1 or l2 penalty, and use method = "lbfgs"'
    )
