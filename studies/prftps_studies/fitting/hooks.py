"""What a family tells the checks of a job and of a site's file, and the disclosure guard."""

from collections.abc import Iterable

from prftps_studies.cohort import Cohort, Fault
from prftps_studies.fitting.likelihood import Response
from prftps_studies.fitting.specification import Specification
from prftps_studies.guard.cells import Rows
from prftps_studies.guard.weights import UNEVEN
from prftps_studies.tables.reader import Table
from prftps_studies.tables.rules import Column


class InputHooks:
    """Which jobs and which values a family accepts."""

    def check(self, model: Specification) -> None:
        """Raise ValueError, when the job is read, if the family cannot fit this model."""
        if len(model.outcome.levels_in(model.levels)) > 2:
            raise ValueError(
                "the target can have only two levels: the first counts as 0, the second as 1. "
                'For more levels in order, use family = "ordinal"'
            )

    def needs(self, model: Specification) -> Iterable[Column]:
        """List the columns that it uses, with the values that it allows."""
        return ()

    def faults(self, cohort: Cohort, model: Specification) -> Iterable[Fault]:
        """List the rows that it cannot take, beyond those that one column shows."""
        return ()

    def quality_warnings(self, table: Table, model: Specification) -> Iterable[str]:
        """Warn of values that probably do not mean what the model takes them for."""
        return ()


class GuardHooks:
    """What the disclosure guard must know of a family. A likelihood gives it the rows' weights."""

    can_be_steep = False  # its fitted probabilities can form a step

    def add_cells(self, rows: Rows, response: Response, model: Specification) -> None:
        """Add the sets of rows that this family's sums could single out."""

    def dominance_refusal(self, model: Specification) -> tuple[str, str]:
        """Return the reason and the remedy for a fit that the guard stops because a few rows dominate."""
        remedies = ["Take the logarithm of a skewed column, or cut it into bands"]
        if given := [*model.amounts, *filter(None, [model.offset])]:
            remedies.append(f"look for an outlier in {' or '.join(given)}")
        if model.bounds:
            remedies.append("widen any bounds that force steep coefficients")
        if self.can_be_steep:
            remedies.append("leave out a feature that nearly separates the outcomes")
        return f"{UNEVEN}, at the fitted coefficients or on the way to them", "; or ".join(remedies)
