"""What a study asks of a check. It runs after its model's fit, and fails without spoiling that."""

from collections.abc import Mapping

from prftps.core.averaging import Program
from prftps_studies.fitting.inference import Z_95
from prftps_studies.fitting.model import Model
from prftps_studies.fitting.of_model import Fitted, that_apply
from prftps_studies.section import Result, Section, Stored, Tabular, fixed


class Check:
    name: str  # among the job's `checks`, or its own key in the job
    key: str  # in the result
    words: str  # for the review, as in "with its AUC"
    reveals: str  # what every member learns
    risks: tuple[str, ...] = ()
    cannot_hide: tuple[str, ...] = ()

    def accept(self, model: Model) -> None:
        """Raises ValueError if it cannot check such a model."""

    def run(self, fitted: Fitted) -> Program[Result]:
        raise NotImplementedError

    @staticmethod
    def add_to(section: Section, found: Stored, min_rows: int) -> None:
        """Its notes, tables, figures, files and methods."""
        raise NotImplementedError

    def refuse(self, obstacles: Mapping[str, object]) -> None:
        """Names the first that applies."""
        if found := that_apply(obstacles):
            raise ValueError(f"{self.name} cannot be used with {found[0]}: leave one of the two out")


def one_row(found: Stored) -> Tabular:
    """For a CSV file."""
    flat = {key: value for key, value in found.items() if key != "interval"}
    if "interval" in found:
        flat["lower"], flat["upper"] = found["interval"]
    return [list(flat), list(flat.values())]


def shown(found: Stored) -> tuple[str, str]:
    """A share, and its interval."""
    return fixed(found["estimate"], 3), " to ".join(fixed(end, 3) for end in found["interval"])


def with_interval(estimate: float, error: float, lowest: float, highest: float) -> Result:
    interval = [max(lowest, estimate - Z_95 * error), min(highest, estimate + Z_95 * error)]
    return {"estimate": estimate, "standard_error": error, "interval": interval}
