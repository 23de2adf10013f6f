"""All that is peculiar to one kind of model. Each kind is a file in `models/`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps_studies.cohort import Cohort, Fault
from prftps_studies.guard.cells import Rows
from prftps_studies.guard.weights import UNEVEN
from prftps_studies.section import Section, Stored
from prftps_studies.tables.reader import Table
from prftps_studies.tables.rules import Column

if TYPE_CHECKING:
    from prftps_studies.fitting.fit import Solution
    from prftps_studies.fitting.likelihood import Likelihood, Response
    from prftps_studies.fitting.model import Model
    from prftps_studies.fitting.uncertainty import Estimate


class Family:
    name: str  # in job files and results
    title: str  # as in "a logistic regression"
    fitted = "fitted by maximum likelihood"
    ratio: str | None = None  # what the exponential of a coefficient is
    own_keys: tuple[str, ...] = ()  # of those that only some families take
    # The outcome has units and a variance of its own, and no row's weight depends on the trial point.
    is_least_squares = False
    is_within_sites = False  # a baseline hazard, as a rule each site's own, takes the intercept's place
    compares, if_constant = "over the pooled rows", "Remove it from the job"  # for messages
    # `finish` goes on from the first minimum, so there is no penalty, bound, random intercept or fixed step.
    is_staged = False
    shows_intercept = True
    link: str | None = None  # as the key `link` may name it
    counted = "the coefficients alone"  # by the AIC
    reveals: str | None = None  # beyond what any model does
    can_be_steep = False  # its fitted probabilities can form a step

    @property
    def or_penalty(self) -> str:
        """The end of a list of remedies."""
        return "" if self.is_staged else ", or add an l2 penalty"

    def check(self, model: "Model") -> None:
        """Refuses what it cannot take, when the job is read."""
        if len(model.outcome.levels_in(model.levels)) > 2:
            raise ValueError(
                "the target can have only two levels: the first counts as 0, the second as 1. "
                'For more levels in order, use family = "ordinal"'
            )

    def uneven(self, model: "Model") -> tuple[str, str]:
        """The reason and the remedy, where the guard keeps a fit from its solution."""
        remedies = ["Take the logarithm of a skewed column, or cut it into bands"]
        if given := [*model.amounts, *filter(None, [model.offset])]:
            remedies.append(f"look for a far-out value of {' or '.join(given)}")
        if model.bounds:
            remedies.append("widen any bounds that force steep coefficients")
        if self.can_be_steep:
            remedies.append("leave out a feature that nearly separates the outcomes")
        return f"{UNEVEN}, at the fitted coefficients or on the way to them", "; or ".join(remedies)

    def further(self, model: "Model") -> int:
        """How many unknowns it has besides the coefficients."""
        return 0

    def finish(self, first: "Solution") -> Program["Solution"]:
        """Goes on from the minimum of `likelihood`."""
        yield from ()
        return first

    def reported(self, coefficients: Floats, further: Floats) -> Floats:
        """What it reports of the further unknowns. This is linear, so that it also maps their changes."""
        return further

    def facts(self, solution: "Solution", found: "Estimate") -> Stored:
        """Its own keys of the result."""
        return {}

    def add_to(self, section: Section, result: Stored) -> None:
        """Shows those keys."""

    def needs(self, model: "Model") -> Iterable[Column]:
        return ()

    def faults(self, cohort: Cohort, model: "Model") -> Iterable[Fault]:
        return ()

    def quality_warnings(self, table: Table, model: "Model") -> Iterable[str]:
        return ()

    def add_cells(self, rows: Rows, response: "Response", model: "Model") -> None:
        """For the guard."""

    def centre(self, matrix: Floats, cohort: Cohort, model: "Model") -> Program[None]:
        """Takes out of the columns, in place, whatever a baseline hazard stands for."""
        yield from ()

    def variance(self, mean: float) -> float:
        """Of an outcome with this mean. It is zero if there is nothing to fit."""
        return mean

    def exposure(self, offset: Floats) -> Floats:
        """What is averaged of the offset, for `first_intercept`."""
        return offset

    def first_intercept(self, mean: float, mean_exposure: float) -> float:
        return 0.0

    def likelihood(self, cohort: Cohort, model: "Model", response: "Response", weight: float) -> "Likelihood":
        """The response's weights already hold `weight`, which is on the whole of it."""
        raise NotImplementedError

    def constant(self, response: "Response", model: "Model") -> float:
        """The part of the log-likelihood that no coefficient changes."""
        return 0.0
