"""A study's analyses, one after another. One that fails does so alike at every site, and the rest go on."""

from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from prftps.core.averaging import Program, Request
from prftps.errors import InputError
from prftps.models import cells
from prftps.models.cohort import Cohort
from prftps.models.screen import Rows, Screen
from prftps.plan.study import Analysis, Describe, KaplanMeier, Study
from prftps.site.guard import Guard
from prftps.solvers.settings import Solver
from prftps.tasks import describe, kaplan_meier
from prftps.tasks.regression import regress


def run_study(cohort: Cohort, study: Study, solver: Solver, guard: Guard) -> Program[dict[str, Any]]:
    yield from guard.cover({"all usable rows": cohort.rows})
    request = Request(lambda: np.array([cohort.rows], float), b"rows", divisor=1, about="the count of rows")
    rows = int((yield request).checked()[0])
    if rows == 0:
        raise InputError("no site has a row that is complete in all of the study's columns: check the files")
    screen, results = Screen(guard), {}
    for analysis in study.analyses:
        asked = {key: value for key, value in msgspec.to_builtins(analysis).items() if value}
        try:
            found = yield from _analyse(cohort, study, analysis, solver, screen)
        except InputError as error:
            found = {"error": str(error)}
        found.pop("rows_dropped_here", None)
        if model := study.models.get(analysis.name):
            asked |= {"group": model.group} if model.group else {}
        results[analysis.name] = {"kind": asked.pop("kind"), "asked": asked, **found}
    about = {
        "rows": rows,
        "rows_dropped_here": cohort.dropped,
        "columns": study.columns,
        "min_rows": guard.min_rows,
    }
    return about | {"solver": msgspec.to_builtins(solver), "analyses": results}


def shortfalls(result: Mapping[str, Any]) -> list[str]:
    """What failed or did not converge, in a result of any kind."""
    found = [] if result.get("converged", True) else [result["message"]]
    for name, analysis in result.get("analyses", {}).items():
        reasons = [analysis["error"]] if "error" in analysis else shortfalls(analysis)
        found += [f"the analysis {name}: {reason}" for reason in reasons]
    return found


def rows_of(cohort: Cohort, study: Study, analysis: Analysis, min_rows: int) -> Rows:
    if isinstance(analysis, Describe):
        return describe.rows_of(cohort, analysis, study.level_names, min_rows)
    if isinstance(analysis, KaplanMeier):
        return kaplan_meier.rows_of(cohort, analysis, study.level_names)
    return cells.rows_of(cohort, study.models[analysis.name], min_rows)


def _analyse(
    cohort: Cohort, study: Study, analysis: Analysis, solver: Solver, screen: Screen
) -> Program[dict[str, Any]]:
    if isinstance(analysis, Describe):
        return describe.describe(cohort, analysis, study.level_names, screen)
    if isinstance(analysis, KaplanMeier):
        return kaplan_meier.kaplan_meier(cohort, analysis, study.level_names, screen)
    return regress(cohort, study.models[analysis.name], solver, screen)
