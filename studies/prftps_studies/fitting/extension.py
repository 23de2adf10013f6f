"""What a family may add once the shared fit has found its minimum."""

from prftps.core.averaging import Program
from prftps_studies.fitting.fit import Solution
from prftps_studies.fitting.result import ModelExtras
from prftps_studies.fitting.uncertainty import Estimate


class Extension:
    """The role of a family that has a second stage, or keys of its own in the result."""

    def finish(self, first: Solution) -> Program[Solution]:
        """Run the second stage, from the minimum of the family's `likelihood`."""
        yield from ()
        return first

    def extras(self, solution: Solution, found: Estimate) -> ModelExtras:
        """Return the family's own keys of the result."""
        return {}
