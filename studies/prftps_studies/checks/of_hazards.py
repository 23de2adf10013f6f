"""What the checks of a Cox model share."""

from prftps_studies.checks.check import Check, Found
from prftps_studies.fitting.model import Model
from prftps_studies.fitting.of_model import Fitted
from prftps_studies.models.cox import Cox, PartialLikelihood


class OfHazards(Check[Found]):
    def accept(self, model: Model) -> None:
        self.refuse(
            {
                'any kind but "cox"': not model.family.has_baseline_hazard,
                'baseline = "common", since it needs risk sets': type(model.family) is not Cox,
            }
        )

    @staticmethod
    def likelihood(fitted: Fitted) -> PartialLikelihood:
        found = fitted.problem.objective.likelihood
        assert isinstance(found, PartialLikelihood)
        return found
