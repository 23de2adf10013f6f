"""One model, checked and ready to be fitted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from prftps.schema import MAX_WITH_HESSIAN, check_interval
from prftps.solvers.settings import Solver
from prftps_studies.cohort import not_negative
from prftps_studies.fitting.family import Family
from prftps_studies.fitting.specification import Specification
from prftps_studies.formulas.terms import (
    Operation,
    needs_of,
    numbers_in,
    parts_of,
)
from prftps_studies.tables.rules import Column

NEWTON_UP_TO = 300  # coefficients; beyond, a Hessian costs more than the averages that it saves
_OUT_OF_DOMAIN = "list it as missing in the site file, or change the formula"


@dataclass(frozen=True)
class Model(Specification):
    """A specification that its family has accepted."""

    family: Family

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

    def choose(self, solver: Solver) -> Solver:
        """Choose the solver's method. A model without a penalty pools a Hessian anyway, for its inference."""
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
        if self.family.is_two_stage and (given := [words for words, value in extras.items() if value]):
            raise ValueError(f"{self.family.title} model takes no {' and no '.join(given)}: remove that")
        if (self.entry or self.strata) and "strata" not in self.family.extra_keys:
            raise ValueError("this model takes neither strata() nor a start time")
        if self.exposure and "exposure" not in self.family.extra_keys:
            raise ValueError('an exposure is for family = "poisson" or "negative-binomial"')
        if self.trials and ("trials" not in self.family.extra_keys or self.outcome.levels_in(self.levels)):
            raise ValueError('trials are for family = "binomial", with a count of successes as the outcome')
        if self.errors == ("model" if self.cluster else "cluster"):
            raise ValueError('give cluster = "COLUMN" for cluster-robust errors, and only for those')
        if self.is_robust and self.is_penalised_or_bounded:
            raise ValueError("a fit with a penalty or bounds has no standard errors, robust or not")
        if self.group and (
            self.family.has_baseline_hazard or self.is_robust or self.is_penalised_or_bounded or self.weight
        ):
            raise ValueError(
                "a random intercept cannot be combined with a Cox model, weight, robust errors, penalty or "
                "bounds"
            )


def too_wide(size: int) -> str:
    return (
        f"{size:,} coefficients are more than the limit of {MAX_WITH_HESSIAN:,} for a fit that "
        'pools a Hessian: add an l1 or l2 penalty, and use method = "lbfgs"'
    )
