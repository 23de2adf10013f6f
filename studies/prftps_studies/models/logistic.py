"""Logistic regression, of events or of successes out of trials."""

from collections.abc import Iterable, Iterator

import numpy as np

from prftps.core.encoding import Floats
from prftps_studies.cohort import ZERO_OR_ONE, Cohort, Fault, not_negative
from prftps_studies.fitting.glm import GlmFamily, Terms, rough_log, y_log_y
from prftps_studies.fitting.likelihood import Response
from prftps_studies.fitting.specification import Specification
from prftps_studies.guard.cells import MORE_ROWS, Cell, Rows
from prftps_studies.tables.rules import Column

_NO_VARIANCE = 1e-14  # what rounding leaves of a mean outcome of exactly one


class Logistic(GlmFamily):
    name, title, ratio, link = "binomial", "a logistic", "odds ratio", "logit"
    lowest, highest = 0.0, 1.0
    extra_keys = ("trials",)
    can_be_steep = True

    def terms(self, predictor: Floats, y: Floats) -> Terms:
        # Written in the smaller of the two probabilities, which keeps its digits in either tail.
        size, is_high, other = np.abs(predictor), predictor > 0, 1 - y
        odds = np.exp(-size)
        smaller, against = odds / (1 + odds), np.where(is_high, other, y)
        half = np.log1p(odds) + against * size
        if (y * other).any():  # for outcomes of 0 and 1, these logarithms add nothing
            half = half + y_log_y(y) + y_log_y(other)
        return 2 * half, np.where(is_high, against - smaller, smaller - against), smaller * (1 - smaller)

    def risks(self, predictor: Floats) -> Floats:
        return self.terms(predictor, np.zeros(predictor.size))[1]  # the residual of an outcome of 0

    def log_weights(self, predictor: Floats) -> list[Floats]:
        event, other = -np.logaddexp(0, -predictor), -np.logaddexp(0, predictor)
        return [event + other, event, other]

    def variance(self, mean: float) -> float:
        variance = mean * (1 - mean)
        return variance if variance >= _NO_VARIANCE else 0.0

    def first_intercept(self, mean: float, mean_exposure: float) -> float:
        return rough_log(mean / (1 - mean)) - mean_exposure

    def log_likelihood_constant(self, response: Response, model: Specification) -> float:
        from scipy.special import gammaln

        y, trials = response.y, response.people if model.trials else response.weights
        ways = gammaln(trials + 1) - gammaln(trials * y + 1) - gammaln(trials * (1 - y) + 1)
        return float(response.weights @ (ways / trials + y_log_y(y) + y_log_y(1 - y)))

    def needs(self, model: Specification) -> Iterable[Column]:
        if model.trials:
            return [not_negative(model.outcome.name, "a count")]
        hint = (
            f"a binomial target lies from 0 to 1: {ZERO_OR_ONE}. For counts of successes, the job "
            "needs trials"
        )
        return [Column(model.outcome.name, (), 0, 1, hint)]

    def faults(self, cohort: Cohort, model: Specification) -> Iterator[Fault]:
        if model.trials:
            too_many = cohort.columns[model.outcome.name] > cohort.columns[model.trials]
            yield too_many, f"{model.outcome.name} is more than {model.trials}"

    def add_cells(self, rows: Rows, response: Response, model: Specification) -> None:
        if not model.outcome.levels_in(model.levels):
            name = model.outcome.name
            rows.cells[f"{name} above 0"] = Cell(int((response.y > 0).sum()), MORE_ROWS)
            rows.cells[f"{name} below {model.trials or 1}"] = Cell(int((response.y < 1).sum()), MORE_ROWS)
