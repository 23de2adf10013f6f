"""What a study asks of a check. It runs after its model's fit, and fails without spoiling that."""

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

from prftps.core.averaging import Program
from prftps_studies.fitting.inference import Z_95
from prftps_studies.fitting.model import Model
from prftps_studies.fitting.of_model import Fitted, that_apply
from prftps_studies.fitting.result import IntervalEstimate
from prftps_studies.section import Section, Tabular, fixed

Found = TypeVar("Found")  # a check's result


class Check(Generic[Found]):
    name: str  # among the job's `checks`, or its own key in the job
    key: str  # in the result
    words: str  # for the review, as in "with its AUC"
    reveals: str  # what every member learns
    risks: tuple[str, ...] = ()
    cannot_hide: tuple[str, ...] = ()

    def accept(self, model: Model) -> None:
        """Raise ValueError if it cannot check such a model."""

    def run(self, fitted: Fitted) -> Program[Found]:
        raise NotImplementedError

    @staticmethod
    def add_to(section: Section, found: Found, min_rows: int) -> None:
        """Add its notes, tables, figures, files and methods to the model's section."""
        raise NotImplementedError

    def refuse(self, obstacles: Mapping[str, object]) -> None:
        """Raise ValueError for the first obstacle that applies."""
        if found := that_apply(obstacles):
            raise ValueError(f"{self.name} cannot be used with {found[0]}: leave one of the two out")


def one_row(found: Mapping[str, Any]) -> Tabular:
    """Return a result as a table of one row, for a CSV file."""
    flat = {key: value for key, value in found.items() if key != "interval"}
    if "interval" in found:
        flat["lower"], flat["upper"] = found["interval"]
    return [list(flat), list(flat.values())]


def shown(found: IntervalEstimate) -> tuple[str, str]:
    """Format a proportion and its interval."""
    return fixed(found["estimate"], 3), " to ".join(fixed(end, 3) for end in found["interval"])


def with_interval(estimate: float, error: float, lowest: float, highest: float) -> IntervalEstimate:
    interval = [max(lowest, estimate - Z_95 * error), min(highest, estimate + Z_95 * error)]
    return {"estimate": estimate, "standard_error": error, "interval": interval}
