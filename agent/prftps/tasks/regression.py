"""One model, from a site's rows to what is reported of it."""

from typing import Any

import numpy as np

from prftps.core.averaging import Program
from prftps.errors import InputError
from prftps.models import inference
from prftps.models.cohort import Cohort
from prftps.models.fit import FixedStep, fit_model
from prftps.models.mixed import fit_mixed
from prftps.models.screen import Screen
from prftps.models.uncertainty import estimate
from prftps.plan.model import Model
from prftps.solvers.settings import Solver


def regress(
    cohort: Cohort, model: Model, solver: Solver, screen: Screen, own: FixedStep | None = None
) -> Program[dict[str, Any]]:
    """A lone regression gives `own`. One within a study does not, and gets more details."""
    groups = cohort.columns[model.identifier] if model.identifier else None
    solution = yield from fit_model(cohort, model, solver, screen, own)
    if not model.group:
        found = yield from estimate(solution, screen.guard, groups, with_likelihood=own is None)
    elif solution.fit.converged:
        found = yield from fit_mixed(solution, np.zeros(cohort.rows) if groups is None else groups)
    else:
        raise InputError(f"even without its random intercept, the model has {solution.fit.message}")
    result = inference.summary(model, found, solution.problem.scaling.rows, cohort.dropped)
    return result if own else result | inference.details(model, found, result)
