"""The task that renders each kind of decoded result."""

from prftps_studies.computation import TableTask
from prftps_studies.decoding import Kind
from prftps_studies.study import Study
from prftps_studies.tasks.custom import CustomRows
from prftps_studies.tasks.mean import Mean
from prftps_studies.tasks.regression import Regression

TASKS: dict[Kind, type[TableTask]] = {
    "mean": Mean,
    "custom": CustomRows,
    "regression": Regression,
    "study": Study,
}
