"""One file for each kind of analysis, and one line for it here."""

from prftps_studies.analyses.cox import CoxRegression
from prftps_studies.analyses.cumulative_incidence import CumulativeIncidence
from prftps_studies.analyses.describe import Describe
from prftps_studies.analyses.kaplan_meier import KaplanMeier
from prftps_studies.analyses.regression import RegressionAnalysis

AnyAnalysis = (
    Describe  # a table of the cohort
    | RegressionAnalysis  # a model of any family
    | CoxRegression
    | KaplanMeier
    | CumulativeIncidence
)
