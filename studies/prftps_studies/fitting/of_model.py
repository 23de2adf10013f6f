"""One model as a computation, whether it stands alone or in a study."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from prftps.core.averaging import Program
from prftps.errors import InputError
from prftps.solvers.settings import Solver
from prftps_studies.cohort import Cohort, Fault
from prftps_studies.computation import COUNTS_AND_SPREADS, Computation, Setting
from prftps_studies.fitting import inference
from prftps_studies.fitting.extension import Extension
from prftps_studies.fitting.fit import FitProblem, Solution, fit_model
from prftps_studies.fitting.groups import Groups
from prftps_studies.fitting.model import Model
from prftps_studies.fitting.random_intercept import fit_mixed
from prftps_studies.fitting.result import ModelResult
from prftps_studies.fitting.row_sets import rows_of
from prftps_studies.fitting.specification import SITE
from prftps_studies.fitting.uncertainty import estimate
from prftps_studies.formulas.terms import Operation, term_name
from prftps_studies.guard.cells import Rows
from prftps_studies.guard.screen import Cleared
from prftps_studies.tables.reader import Table
from prftps_studies.tables.rules import Column


class Fitted(NamedTuple):
    """A model at its end, with this site's rows."""

    cohort: Cohort
    setting: Setting
    solution: Solution  # with a random intercept, that of the model without it
    result: ModelResult

    @property
    def problem(self) -> FitProblem:
        return self.solution.problem


def that_apply(conditions: Mapping[str, object]) -> list[str]:
    """Return the texts whose condition holds."""
    return [words for words, applies in conditions.items() if applies]


class OfModel(Computation):
    __slots__ = ()

    @property
    def model(self) -> Model:
        raise NotImplementedError

    def needs(self) -> Iterable[Column]:
        return self.model.needs()

    def models(self) -> list[Model]:
        return [self.model]

    def rows(self, cohort: Cohort, min_rows: int) -> Rows:
        return rows_of(cohort, self.model, min_rows)

    def fit(
        self,
        cohort: Cohort,
        setting: Setting,
        cleared: Cleared,
        *,
        consumes_cohort: bool = False,
        with_details: bool = True,
    ) -> Program[Fitted]:
        """Fit the model, and estimate its uncertainty.

        With `consumes_cohort`, the cohort's columns are freed as they are copied. `with_details` adds the
        log-likelihood, the covariance and the joint tests to the result.
        """
        model = self.model
        extension = model.family if isinstance(model.family, Extension) else Extension()
        groups = Groups(cohort.columns[model.identifier]) if model.identifier else None
        first = yield from fit_model(cohort, model, setting, cleared.features, consumes_cohort)
        solution = yield from extension.finish(first)
        if not model.group:
            found = yield from estimate(solution, setting.guard, groups, with_details, cleared.has_small_pair)
            found = found._replace(extras=found.extras | extension.extras(solution, found))
        elif solution.fit.converged:
            found = yield from fit_mixed(solution, groups or Groups(np.zeros(cohort.rows)))
        else:
            raise InputError(f"even without its random intercept, the model has {solution.fit.message}")
        result = inference.summary(model, found, solution.problem.scaling.rows)
        if with_details:
            inference.add_details(result, model, found)
        return Fitted(cohort, setting, solution, result)

    def faults(self, cohort: Cohort) -> Iterator[Fault]:
        for variable in (self.model.outcome, *self.model.variables):
            if isinstance(variable.expression, Operation):
                values = cohort.evaluate(variable.expression)
                yield ~np.isfinite(values), f"{variable.name} has no finite value"
        yield from self.model.family.faults(cohort, self.model)

    def quality_warnings(self, table: Table) -> Iterator[str]:
        model, weight, outcome = self.model, self.model.weight, self.model.outcome.name
        yield from model.family.quality_warnings(table, model)
        if weight and not (model.family.is_least_squares or model.is_robust or model.trials):
            y = table.columns[outcome]
            are_shares = "trials" in model.family.extra_keys and ((y > 0) & (y < 1)).any()
            if not are_shares and (table.columns[weight] > 1).any():
                yield (
                    f"the weight {weight} counts each row as that many people, all with its {outcome}. If it "
                    "is a number of trials, the job should give it as trials. A sampling weight needs "
                    'errors = "robust"'
                )
        if weight and model.penalised:
            yield (
                f"the penalty is scaled by the number of rows, and not by the weight {weight}: only trials "
                "count as people"
            )

    def in_words(self) -> list[str]:
        model = self.model
        terms = ", ".join(term_name(term) for term in model.terms if term) or "nothing"
        parts = [f"{model.family.title} regression of {model.outcome.name} on {terms}"]
        extras = {
            f"over the time {model.time}, {model.family.compares}": model.family.has_baseline_hazard,
            "with no intercept": not (model.intercept or model.family.has_baseline_hazard),
            f"with a random intercept for {model.group}": model.group,
            f"weighted by {model.weight}": model.weight,
            f"with the offset {model.offset}": model.offset,
            f"with the exposure {model.exposure}": model.exposure,
            f"out of {model.trials} trials": model.trials,
            f"with errors clustered by {model.cluster}": model.cluster,
            "with robust errors": model.is_robust and not model.cluster,
            f"with the penalties l1 = {model.l1:g} and l2 = {model.l2:g}": model.penalised,
        }
        parts += that_apply(extras)
        for spline in (variable for variable in model.variables if variable.knots):
            parts.append(f"with {spline.name} bent at {', '.join(f'{knot:g}' for knot in spline.knots)}")
        parts += [f"with {name} from {lower:g} to {upper:g}" for name, (lower, upper) in model.bounds.items()]
        return [", ".join(parts)]

    def reveals(self, solver: Solver) -> list[str]:
        values = {
            COUNTS_AND_SPREADS: True,
            "the pooled deviance, its gradient, and weighted sums of products of each two columns, at each "
            f"iteration, in up to {solver.max_iterations:,} iterations": True,
            "the coefficients, with any standard errors": True,
            "pooled sums of products of residuals and columns": self.model.is_robust,
            "the number of groups, and pooled sums of products of their means": self.model.group,
            self.model.family.reveals or "": self.model.family.reveals,
        }
        return that_apply(values)

    def risks(self) -> list[str]:
        model = self.model
        weights = filter(None, (*model.amounts, model.offset))
        found = [f"{name} can let a small number of rows dominate the sums" for name in weights]
        if model.group == SITE:
            found.append(
                "a random intercept for the site lets another member work out this site's own totals"
            )
        elif model.group:
            found.append(
                f"the random intercept pools sums by the size of each {model.group}, so a member who knows "
                "those sizes can work out a group's own mean, and from those this site's own totals"
            )
        return found

    def cannot_hide(self) -> list[str]:
        table = "a model's sums at its iterates can give the whole table of its covariates"
        outcomes = "robust errors can give each person's outcome to a member who knows the covariates"
        return that_apply({table: not self.model.family.is_least_squares, outcomes: self.model.is_robust})

    def shows_site_totals(self) -> bool:
        return self.model.group == SITE
