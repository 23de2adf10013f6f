"""What a study asks of a check. It runs after its model's fit, and fails without spoiling that."""

from prftps.core.averaging import Program
from prftps.studies.fitting.model import Model
from prftps.studies.fitting.of_model import Fitted
from prftps.studies.section import Result, Section, Stored


class Check:
    name: str  # among the job's `checks`
    key: str  # in the result
    words: str  # for the review, as in "with its AUC"
    reveals: str  # what every member learns

    def accept(self, model: Model) -> None:
        """Raises ValueError if it cannot check such a model."""

    def run(self, fitted: Fitted) -> Program[Result]:
        raise NotImplementedError

    def add_to(self, section: Section, found: Stored, min_rows: int) -> None:
        """Its notes, tables, figures, files and methods."""
        raise NotImplementedError
