"""Poisson regression, of counts or of rates."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from prftps.core.encoding import Floats
from prftps_studies.cohort import not_negative
from prftps_studies.fitting.extension import Extension
from prftps_studies.fitting.fit import Solution
from prftps_studies.fitting.glm import GlmFamily, Terms, rough_log, y_log_y
from prftps_studies.fitting.likelihood import Response
from prftps_studies.fitting.result import RISK_RATIO, ModelExtras, StoredModel
from prftps_studies.fitting.specification import Specification
from prftps_studies.fitting.uncertainty import Estimate
from prftps_studies.guard.cells import MORE_ROWS, Cell, Rows
from prftps_studies.section import Section
from prftps_studies.tables.reader import Table
from prftps_studies.tables.rules import Column

_HIGHEST_LOG = 25  # no exposure is e^25
_BETTER_FIT = 20  # in log-likelihood; far beyond chance
_ROUNDING = 1e-11  # of a pooled sum; one count of 2 among a billion events is still more


class Poisson(GlmFamily, Extension):
    name, title, ratio, link = "poisson", "a Poisson", "rate ratio", "log"
    fitted = "with a log link, fitted by maximum likelihood"
    lowest = 0.0
    extra_keys = ("exposure",)

    def terms(self, predictor: Floats, y: Floats) -> Terms:
        rate = np.exp(predictor)
        gap = predictor - np.log(np.where(y > 0, y, 1))
        return 2 * np.where(y > 0, y * (np.expm1(gap) - gap), rate), rate - y, rate

    def log_weights(self, predictor: Floats) -> list[Floats]:
        return [predictor]

    def exposure(self, offset: Floats) -> Floats:
        return np.exp(offset)

    def first_intercept(self, mean: float, mean_exposure: float) -> float:
        return rough_log(mean) - rough_log(mean_exposure)

    def log_likelihood_constant(self, response: Response, model: Specification) -> float:
        from scipy.special import gammaln

        return float(response.weights @ (y_log_y(response.y) - response.y - gammaln(response.y + 1)))

    def extras(self, solution: Solution, found: Estimate) -> ModelExtras:
        model, events = solution.problem.model, solution.problem.scaling.unit
        if not model.is_robust or model.exposure or model.offset:
            return {}
        is_binary = model.outcome.levels_in(model.levels) or _has_no_count_above_one(found, events)
        return {"ratio": RISK_RATIO} if is_binary else {}

    def add_to(self, section: Section, stored: StoredModel) -> None:
        if stored.has_risk_ratios:
            section.methods.append("The outcome is binary, so these are risk ratios (modified Poisson).")

    def needs(self, model: Specification) -> Iterable[Column]:
        return [not_negative(model.outcome.name, "a count")]

    def add_cells(self, rows: Rows, response: Response, model: Specification) -> None:
        rows.cells[f"{model.outcome.name} above 0"] = Cell(int((response.y > 0).sum()), MORE_ROWS)
        if model.offset or model.exposure:
            rows.log_weights.append(np.log2(response.weights) + response.offset / math.log(2))

    def quality_warnings(self, table: Table, model: Specification) -> Iterator[str]:
        if model.offset and _is_unlogged(table.columns[model.offset], table.columns[model.outcome.name]):
            yield (
                f"the offset {model.offset} looks like an exposure itself, but an offset must be its "
                "logarithm: the job should give it as exposure"
            )


def _has_no_count_above_one(found: Estimate, events: float) -> bool:
    """Tell from sums that are already pooled whether every count is 0 or 1.

    Only then is the saturated log-likelihood minus the number of events.
    """
    saturated = (found.log_likelihood or 0.0) + (found.deviance or 0.0) / 2
    return abs(saturated + events) < _ROUNDING * events


@np.errstate(all="ignore")
def _is_unlogged(offset: Floats, counts: Floats) -> bool:
    known = ~np.isnan(offset + counts)
    offset, counts = offset[known], counts[known]
    if not offset.size or offset.min() <= 0:
        return bool(offset.size and offset.max() > _HIGHEST_LOG)

    def fit(logs: Floats) -> float:
        """Return the log-likelihood of one common rate, but for a constant."""
        return float(counts @ (logs - np.logaddexp.reduce(logs)))

    return bool(offset.max() > _HIGHEST_LOG or fit(np.log(offset)) > fit(offset) + _BETTER_FIT)
