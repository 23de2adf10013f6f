"""Tells which kind of task made a stored result, since result.json does not name it."""

from prftps_studies.computation import TableTask
from prftps_studies.section import Stored
from prftps_studies.study import Study
from prftps_studies.tasks.custom import CustomRows
from prftps_studies.tasks.mean import Mean
from prftps_studies.tasks.regression import Regression


def task_of(result: Stored) -> type[TableTask]:
    """Raises IndexError for what is no result."""
    kinds: list[type[TableTask]] = [Mean, CustomRows, Regression, Study]
    matching = [kind for kind in kinds if kind.result_key in result]
    return matching[0]
