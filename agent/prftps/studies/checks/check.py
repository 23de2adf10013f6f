"""What a study asks of a check. It runs after its model's fit, and fails without spoiling that."""

from collections.abc import Mapping

from prftps.core.averaging import Program
from prftps.studies.fitting.model import Model
from prftps.studies.fitting.of_model import Fitted
from prftps.studies.section import Result, Section, Stored, Tabular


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
        for words, applies in obstacles.items():
            if applies:
                raise ValueError(f"{self.name} cannot be used with {words}: leave one of the two out")


def one_row(found: Stored) -> Tabular:
    """For a CSV file."""
    flat = {key: value for key, value in found.items() if key != "interval"}
    if "interval" in found:
        flat["lower"], flat["upper"] = found["interval"]
    return [list(flat), list(flat.values())]


def with_interval(estimate: float, error: float, lowest: float, highest: float) -> Result:
    from scipy import special

    reach = float(special.ndtri(0.975)) * error
    interval = [max(lowest, estimate - reach), min(highest, estimate + reach)]
    return {"estimate": estimate, "standard_error": error, "interval": interval}


def chi_squared(statistic: float, freedom: int) -> Result:
    from scipy import special

    return {"statistic": statistic, "df": freedom, "p_value": float(special.chdtrc(freedom, statistic))}
