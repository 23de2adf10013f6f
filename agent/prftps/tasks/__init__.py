"""One file for each thing that a job can ask for, and one line for it here."""

from typing import get_args

from prftps.tasks.custom import Custom
from prftps_studies.computation import Task
from prftps_studies.section import Stored
from prftps_studies.study import Study
from prftps_studies.tasks.mean import Mean
from prftps_studies.tasks.regression import Regression

AnyTask = Mean | Custom | Regression | Study


def task_of(result: Stored) -> type[Task]:
    """Raises IndexError for what is no result."""
    kinds: list[type[Task]] = [kind for kind in get_args(AnyTask) if kind.result_key in result]
    return kinds[0]
