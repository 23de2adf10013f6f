"""Risk ratios, from a binomial model with a log link.

No risk may exceed 1. For a row with the event, that wall is replaced by a convex cost beyond it. So the
solver is never stuck at it, and the likelihood has an interior maximum exactly if the solver ends inside.
"""

from collections.abc import Iterable

import numpy as np

from prftps.core.averaging import Program, any_site
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps_studies.cohort import Cohort
from prftps_studies.fitting.extension import Extension
from prftps_studies.fitting.fit import Solution
from prftps_studies.fitting.glm import Glm, Terms, rough_log, y_log_y
from prftps_studies.fitting.likelihood import Response
from prftps_studies.fitting.result import ModelExtras, StoredModel
from prftps_studies.fitting.second_stage import with_expected_information
from prftps_studies.fitting.specification import Specification
from prftps_studies.fitting.uncertainty import Estimate
from prftps_studies.guard.weights import UNEVEN
from prftps_studies.models.logistic import Logistic
from prftps_studies.section import Section

# Of its risk. An event's row has no curvature, so a level with only events would get an endless step.
_LEAST_CURVATURE = 2.0**-7
_AT_THE_WALL = -1e-7  # a log risk above this is zero, within the solver's tolerance
_INSTEAD = 'For risk ratios, use family = "poisson" with errors = "robust"'


class LogBinomial(Logistic, Extension):
    title, ratio, link = "a log-binomial", "risk ratio", "log"
    fitted = "with a log link for risk ratios, fitted by maximum likelihood"
    reveals = "whether any row's fitted risk reaches 1"
    if_not_converged = _INSTEAD
    is_two_stage = True

    def dominance_refusal(self, model: Specification) -> tuple[str, str]:
        cause = "its fitted risk nears 1 and the log-binomial likelihood has no interior maximum"
        return f"{UNEVEN}, as when {cause}", _INSTEAD

    def check(self, model: Specification) -> None:
        super().check(model)
        if model.offset or not model.intercept:
            raise ValueError(
                "a log-binomial model needs an intercept and takes no offset, so that it can begin with "
                f"every risk below 1. {_INSTEAD}"
            )

    def terms(self, predictor: Floats, y: Floats) -> Terms:
        inside, beyond = np.where(y < 1, predictor, -np.inf), np.maximum(predictor, 0)
        odds = 1 / np.expm1(-inside)
        half = y_log_y(y) + y_log_y(1 - y) - y * predictor - (1 - y) * np.log(-np.expm1(inside))
        of_event = np.where(predictor > 0, 1.0, _LEAST_CURVATURE * np.exp(predictor))
        second = np.where(y < 1, (1 - y) * np.abs(odds * (1 + odds)), of_event)
        return 2 * half + beyond**2, (1 - y) * odds - y + beyond, second

    def risks(self, predictor: Floats) -> Floats:
        return np.exp(predictor)

    def likelihood(self, cohort: Cohort, model: Specification, response: Response, weight: float) -> Glm:
        return _LogBinomialLikelihood(self, response)

    def first_intercept(self, mean: float, mean_exposure: float) -> float:
        return min(rough_log(mean), mean - 1)  # the rough one is not always negative

    def finish(self, first: Solution) -> Program[Solution]:
        problem = first.problem
        if not first.fit.converged:
            return first
        highest = problem.objective.columns.predictor(first.unknowns).max(initial=-np.inf)
        if (yield from any_site(bool(highest > _AT_THE_WALL), b"risks")):
            raise InputError(
                "the log-binomial likelihood has no interior maximum: it is highest where some rows' fitted "
                f"risk reaches 1, and no standard errors hold there. {_INSTEAD}"
            )
        return (yield from with_expected_information(first, lambda predictor: 1 / np.expm1(-predictor)))

    def extras(self, solution: Solution, found: Estimate) -> ModelExtras:
        return {"link": self.link}

    def add_to(self, section: Section, stored: StoredModel) -> None:
        section.notes.append("The link is log, so the exponential of a coefficient is a risk ratio.")
        section.methods.append("The errors use the expected information, as in R's glm.")


class _LogBinomialLikelihood(Glm):
    def log_weights(self, predictor: Floats) -> Iterable[Floats]:
        """Return the rows' log weights. A row without the event grows heavy as its risk nears 1."""
        y, risk = self.response.y, np.exp(np.minimum(predictor, 0))
        return [np.log2(self.response.weights * (y * risk + self._terms(predictor)[2]))]
