"""A model's outcome, terms and options, however the job spelt them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from prftps.schema import Levels
from prftps_studies.fitting.description import Description
from prftps_studies.formulas.terms import (
    Coefficient,
    Term,
    Variable,
    coefficients_of,
)

Errors = Literal["model", "robust", "cluster"]

SITE = "site"  # as a random intercept's group


@dataclass(frozen=True)
class Specification:
    """What a job says of a model. A family's hooks are given this."""

    family: Description
    outcome: Variable
    terms: list[Term]
    levels: Levels
    bands: frozenset[str] = frozenset()  # the factors that cut() makes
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
        if not self.family.has_baseline_hazard:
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
        """List the columns that say how much each row counts. A row with none of that is no row."""
        return [name for name in (self.weight, self.exposure, self.trials) if name]

    @property
    def band_levels(self) -> set[str]:
        """Name each level of the factors that cut() makes."""
        return {f"{name}={level}" for name in self.bands for level in self.levels[name]}

    @property
    def stratum_count(self) -> int:
        return math.prod(len(self.levels[name]) for name in self.strata)

    @property
    def identifier(self) -> str | None:
        return self.cluster or (None if self.group == SITE else self.group)

    @property
    def intercept(self) -> bool:
        return not self.family.has_baseline_hazard and () in self.terms

    @property
    def penalised(self) -> bool:
        return self.l1 > 0 or self.l2 > 0

    @property
    def is_penalised_or_bounded(self) -> bool:
        """Tell whether the fit can end off the likelihood's maximum, and so has no standard errors."""
        return self.penalised or bool(self.bounds)

    @property
    def is_robust(self) -> bool:
        return bool(self.cluster) or self.errors == "robust"
