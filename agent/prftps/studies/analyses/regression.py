"""A model from a formula."""

from msgspec import field, structs

from prftps.core.averaging import Program
from prftps.schema import Amount, Levels, Text
from prftps.studies.cohort import Cohort
from prftps.studies.computation import Analysis, Setting
from prftps.studies.fitting.model import Errors, Model
from prftps.studies.fitting.of_model import OfModel
from prftps.studies.fitting.reporting import model_section
from prftps.studies.formulas.parser import parse
from prftps.studies.guard.screen import Cleared
from prftps.studies.models import FAMILIES, FamilyName
from prftps.studies.section import Result, Section, Stored


class _FromFormula(OfModel, Analysis):
    formula: str
    errors: Errors | None = None
    cluster: Text | None = None
    l1: Amount = 0.0
    l2: Amount = 0.0
    bounds: dict[Text, tuple[float, float]] = field(default_factory=dict)

    def declare(self, levels: Levels) -> None:
        formula, keys = parse(self.formula), structs.asdict(self)
        del keys["name"], keys["formula"]
        family = FAMILIES[keys.pop("family", "cox")]
        if family.is_within_sites != bool(formula.time):
            raise ValueError(
                'Surv(time, event) is the outcome of kind = "cox" and "kaplan-meier", and of no other'
            )
        self._model = Model(
            family, formula.outcome, formula.terms, levels, formula.time, formula.group, **keys
        )

    @property
    def model(self) -> Model:
        return self._model

    def asked(self) -> Result:
        return super().asked() | ({"group": self.model.group} if self.model.group else {})

    def run(self, cohort: Cohort, setting: Setting, cleared: Cleared) -> Program[Result]:
        return self.fit(cohort, setting, cleared, alone=False)

    @staticmethod
    def section(result: Stored, study: Stored) -> Section:
        return model_section(result, FAMILIES[result["family"]], study)


class CoxRegression(_FromFormula, tag="cox"):
    pass


class Regression(_FromFormula, tag="regression"):
    family: FamilyName = "gaussian"
    weight: Text | None = None
    offset: Text | None = None
    exposure: Text | None = None
    trials: Text | None = None
