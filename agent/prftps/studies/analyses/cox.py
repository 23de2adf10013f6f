"""A model of the hazard, from a formula."""

from prftps.studies.analyses.regression import FromFormula
from prftps.studies.fitting.family import Family
from prftps.studies.models import FAMILIES


class CoxRegression(FromFormula, tag="cox"):
    def chosen_family(self) -> Family:
        return FAMILIES["cox"]
