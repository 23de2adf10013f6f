"""One model, however the job spelt it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from prftps.schema import MAX_WITH_HESSIAN, Levels, check_interval
from prftps.solvers.settings import Solver
from prftps_studies.cohort import not_negative
from prftps_studies.fitting.family import Family
from prftps_studies.formulas.terms import (
    Coefficient,
    Operation,
    Term,
    Variable,
    coefficients_of,
    needs_of,
    numbers_in,
    parts_of,
)
from prftps_studies.tables.rules import Column

Errors = Literal["model", "robust", "cluster"]

NEWTON_UP_TO = 300  # coefficients; beyond, a Hessian costs more than the averages that it saves
SITE = "site"  # as a random intercept's group
_OUT_OF_DOMAIN = "list it as missing in the site file, or change the formula"


@dataclass(frozen=True)
class Model:
    family: Family
    outcome: Variable
    terms: list[Term]
    levels: Levels
    time: str | None = None
    group: str | None = None
    entry: str | None = None  # the time from which a row is at risk
    strata: tuple[str, ...] = ()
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
        if not self.family.is_within_sites:
            return coefficients_of(self.terms, self.levels)
        # The baseline stands for each first level, as an intercept would.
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
    def stratum_count(self) -> int:
        return math.prod(len(self.levels[name]) for name in self.strata)

    @property
    def identifier(self) -> str | None:
        return self.cluster or (None if self.group == SITE else self.group)

    def needs(self) -> Iterator[Column]:
        variables = self.outcome, *self.variables
        used = self.time, *(name for variable in variables for name in variable.columns)
        yield from map(Column, filter(None, used))
        for name in self.amounts:
            yield replace(not_negative(name, "a weight, an exposure or a number of trials"), is_amount=True)
        yield from map(Column, filter(None, [self.offset]))
        yield from self.family.needs(self)
        yield from (need for variable in variables for need in needs_of(variable.expression) if need.is_date)
        for part in (part for variable in variables for part in parts_of(variable.expression, always=True)):
            match part:
                case Operation("log" | "sqrt" as function, (str(name),)):
                    hint = f"{function}() has no value there: {_OUT_OF_DOMAIN}"
                    yield Column(name, (), math.ulp(0) if function == "log" else 0, math.inf, hint)
        if self.identifier:
            yield Column(self.identifier, is_identifier=True)

    @property
    def intercept(self) -> bool:
        return not self.family.is_within_sites and () in self.terms

    @property
    def penalised(self) -> bool:
        return self.l1 > 0 or self.l2 > 0

    @property
    def is_restrained(self) -> bool:
        """Its end need not be the likelihood's maximum, so it has no standard errors."""
        return self.penalised or bool(self.bounds)

    @property
    def is_robust(self) -> bool:
        return bool(self.cluster) or self.errors == "robust"

    def choose(self, solver: Solver) -> Solver:
        """A model without a penalty pools a Hessian anyway, for its inference."""
        return solver.resolved("lbfgs" if self.penalised and len(self.names) > NEWTON_UP_TO else "newton")

    def __post_init__(self) -> None:
        variables = self.outcome, *self.variables
        computed = [v for v in variables if v.knots or not isinstance(v.expression, str)]
        numbers = (name for v in computed for name in (v.columns if v.knots else numbers_in(v.expression)))
        for name in (*numbers, *self.amounts, self.offset, self.time):
            if name in self.levels:
                raise ValueError(f"{name!r} has levels, and so cannot be used as a number")
        self.family.check(self)
        if self.outcome.knots or (self.outcome in computed and not self.family.is_least_squares):
            raise ValueError(
                "only a gaussian outcome can be computed from a column, and none can be a spline: "
                "define it in [task.derived]"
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
        extras = {"random intercept": self.group, "l1 or l2 penalty": self.penalised, "bounds": self.bounds}
        if self.family.is_staged and (given := [words for words, value in extras.items() if value]):
            raise ValueError(f"{self.family.title} model takes no {' and no '.join(given)}: remove that")
        if (self.entry or self.strata) and "strata" not in self.family.own_keys:
            raise ValueError("this model takes neither strata() nor a start time")
        if self.exposure and "exposure" not in self.family.own_keys:
            raise ValueError('an exposure is for family = "poisson" or "negative-binomial"')
        if self.trials and ("trials" not in self.family.own_keys or self.outcome.levels_in(self.levels)):
            raise ValueError('trials are for family = "binomial", with a count of successes as the outcome')
        if self.errors == ("model" if self.cluster else "cluster"):
            raise ValueError('give cluster = "COLUMN" for cluster-robust errors, and only for those')
        if self.is_robust and self.is_restrained:
            raise ValueError("a fit with a penalty or bounds has no standard errors, robust or not")
        if self.group and (self.time or self.is_robust or self.is_restrained or self.weight):
            raise ValueError(
                "a random intercept goes with no Cox model, weight, robust errors, penalty or bounds"
            )


def too_wide(size: int) -> str:
    return (
        f"{size:,} coefficients are more than the limit of {MAX_WITH_HESSIAN:,} for a fit that "
        'pools a Hessian: add an l1 or l2 penalty, and use method = "lbfgs"'
    )
