"""One file for each kind of analysis, and one line for it here."""

from prftps.studies.analyses.cox import CoxRegression
from prftps.studies.analyses.cumulative_incidence import CumulativeIncidence
from prftps.studies.analyses.describe import Describe
from prftps.studies.analyses.kaplan_meier import KaplanMeier
from prftps.studies.analyses.regression import Regression

AnyAnalysis = (
    Describe  # a table of the cohort
    | Regression  # a model of any family
    | CoxRegression
    | KaplanMeier
    | CumulativeIncidence
)
