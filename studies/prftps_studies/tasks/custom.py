"""A custom job's share of the studies: reading the columns that it lists, and its report."""

from dataclasses import replace
from typing import Any

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.settings import Solver
from prftps.tasks.custom import Custom
from prftps.tasks.inputs import Inputs, Result
from prftps_studies.cohort import Cohort
from prftps_studies.computation import TableTask
from prftps_studies.protections import RowProtection
from prftps_studies.result_types import CustomRowsResult
from prftps_studies.section import Section, Tabular, short


class CustomRows(TableTask):
    """The complete rows of a custom job's columns."""

    columns: list[str]

    @staticmethod
    def shown_rows(result: CustomRowsResult) -> None:
        return None  # they are never counted

    @staticmethod
    def sections(result: CustomRowsResult) -> dict[str, Section]:
        table: Tabular = [("index", "x"), *((at, short(value, 6)) for at, value in enumerate(result["x"]))]
        method = "x minimises the mean of the sites' own functions."
        section = Section([], [table], [], {"": [("index", "x"), *enumerate(result["x"])]}, [method])
        return {"minimum": section.noting_failure(result)}


class _CustomOnRows(RowProtection):
    """Hands a site's rows to its own function, so nothing can guard what it makes of them."""

    task: Custom

    def program(self, cohort: Cohort, inputs: Inputs, has_fault: bool = False) -> Program[Result]:
        assert inputs.objective is not None
        function, rows = inputs.objective(), np.column_stack(list(cohort.columns.values()))

        def on_rows(x: Floats) -> Any:
            return (np.nan, x) if has_fault else function(x, rows)  # it was not written for no rows

        return self.task.program(self.solver, replace(inputs, objective=lambda: on_rows))


def protection_of(task: Custom, solver: Solver) -> RowProtection:
    return _CustomOnRows(task, solver, CustomRows(task.columns))
