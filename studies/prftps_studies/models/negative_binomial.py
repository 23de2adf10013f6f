"""Negative binomial regression, as MASS::glm.nb. A count's variance is mean + mean^2 / theta."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps_studies.fitting.fit import Solution
from prftps_studies.fitting.glm import LN_2, Glm, Terms, y_log_y
from prftps_studies.fitting.likelihood import Response
from prftps_studies.fitting.result import ModelExtras, StoredModel
from prftps_studies.fitting.second_stage import (
    Joint,
    JointTerms,
    fit_jointly,
    require_converged,
    with_expected_information,
)
from prftps_studies.fitting.specification import Specification
from prftps_studies.fitting.uncertainty import Estimate
from prftps_studies.models.poisson import Poisson
from prftps_studies.section import Section, short

# Thetas to begin at, in powers of two.
_LOWEST = -8  # below any real one
_HIGHEST = 20  # times the mean count: the variance is then within a millionth of Poisson's
_SERIES_FROM = 30.0  # Stirling's series has all its digits there, while differences of gammas lose theirs
_NO_THETA = (
    "The counts show no overdispersion, so theta has no finite value, and this is the Poisson fit. "
    'Use family = "poisson".'
)


class NegativeBinomial(Poisson):
    """The negative binomial family, whose first stage and limit are Poisson's model."""

    name, title = "negative-binomial", "a negative binomial"
    aic_parameters = "the coefficients and theta"
    reveals = (
        "the pooled likelihood at about 30 values of theta, and its derivatives by theta at each iteration"
    )
    is_two_stage = True

    def auxiliary_count(self, model: Specification) -> int:
        return 1

    def finish(self, first: Solution) -> Program[Solution]:
        require_converged(first)
        response = first.problem.response.in_units(0.0, 1.0, first.problem.scaling.unit)
        if (power := (yield from _best_log2_theta(first, response))) is None:
            return first
        found = yield from fit_jointly(first, _WithLogTheta(response, np.array([power * LN_2])))
        problem, joint = found.problem, found.problem.objective.likelihood
        assert isinstance(joint, Joint) and found.hessian is not None
        theta, information = float(np.exp(joint.values[0])), found.hessian[-1, -1] * problem.scaling.unit
        has_error = found.fit.converged and information > 0 and not problem.model.is_robust
        # Theta is orthogonal to the coefficients, so their errors take it as known.
        known = _AtTheta(theta)
        problem = replace(
            problem,
            model=replace(problem.model, family=known),
            objective=replace(problem.objective, likelihood=Glm(known, response)),
        )
        error = theta / math.sqrt(information) if has_error else None
        found = found._replace(problem=problem, extras={"theta": theta, "theta_error": error})
        return (yield from with_expected_information(found, known.information))

    def extras(self, solution: Solution, found: Estimate) -> ModelExtras:
        return {"theta": None, "theta_error": None, **solution.extras}

    def add_to(self, section: Section, stored: StoredModel) -> None:
        theta, error = stored.result["theta"], stored.result["theta_error"]
        with_error = "" if error is None else f", with standard error {short(error)}"
        section.notes.append(_NO_THETA if theta is None else f"Theta is {short(theta)}{with_error}.")
        section.files["-theta"] = [("theta", "standard_error"), (theta, error)]
        section.methods.append(
            "The variance is mean + mean^2 / theta. Theta was estimated with the coefficients, whose errors "
            "take it as known and use the expected information, as in R's MASS::glm.nb."
        )


class _AtTheta(NegativeBinomial):
    def __init__(self, theta: float) -> None:
        self.theta = theta

    def terms(self, predictor: Floats, y: Floats) -> Terms:
        mean, theta = np.exp(predictor), self.theta
        half = y_log_y(y) - y * predictor - (y + theta) * _log_ratio(y, mean, theta)
        share = theta / (theta + mean)
        return 2 * half, (mean - y) * share, mean * share * (theta + y) / (theta + mean)

    def information(self, predictor: Floats) -> Floats:
        return 1 / (np.exp(-predictor) + 1 / self.theta)

    def log_weights(self, predictor: Floats) -> list[Floats]:
        return [np.log(self.information(predictor))]

    def log_likelihood_constant(self, response: Response, model: Specification) -> float:
        spreading = _spreading(response.y, self.theta)[0]
        return super().log_likelihood_constant(response, model) - float(response.weights @ spreading)


class _WithLogTheta(Joint):
    def terms(self, predictor: Floats) -> JointTerms:
        y, mean, theta = self.response.y, np.exp(predictor), np.exp(self.values[0])
        deviance, first, second = _AtTheta(theta).terms(predictor, y)
        spreading, slope, bend = _spreading(y, theta)
        gap = (y - mean) / (theta + mean)
        slope = theta * (slope + gap - _log_ratio(y, mean, theta))
        among = self.response.weights @ (theta * theta * (bend - gap * gap / (y + theta)) + slope)
        across = first * mean / (theta + mean)
        value = deviance / 2 + spreading
        return JointTerms(value, first, second, slope[:, None], across[:, None], np.array([[among]]))

    def log_weights(self, predictor: Floats) -> Iterable[Floats]:
        return Glm(_AtTheta(np.exp(self.values[0])), self.response).log_weights(predictor)


def _best_log2_theta(first: Solution, response: Response) -> Program[int | None]:
    """Search a grid for log2 of theta at Poisson's coefficients. Return None if none beats Poisson's."""
    objective, y = first.problem.objective, response.y
    powers = range(_LOWEST, _HIGHEST + max(0, math.frexp(first.problem.scaling.curvature)[1]))

    def own() -> Floats:
        mean = np.exp(objective.columns.predictor(first.unknowns) + response.offset)
        losses = (
            _spreading(y, theta)[0] - (y + theta) * _log_ratio(y, mean, theta) + y - mean
            for theta in np.ldexp(1.0, powers)
        )
        return np.array([response.weights @ loss for loss in losses])

    request = Request(own, b"thetas", True, 1, about="the likelihood at candidate values of theta")
    losses = (yield from objective.screen(request, first.unknowns)).checked()
    return powers[int(losses.argmin())] if losses.min() < 0 else None


def _log_ratio(y: Floats, mean: Floats, theta: float) -> Floats:
    """Return log((y + theta) / (mean + theta)), with its digits however near to 1 the ratio is."""
    found: Floats = np.sign(y - mean) * np.log1p(np.abs(y - mean) / (theta + np.minimum(y, mean)))
    return found


def _spreading(y: Floats, theta: float) -> Floats:
    """Return how far the saturated log-likelihood is below Poisson's, and two derivatives by theta."""
    counts, of_row = np.unique(y, return_inverse=True)
    ends = counts + theta
    logs = [np.log1p(counts / theta), -counts / (ends * theta), counts * (ends + theta) / (ends * theta) ** 2]
    found: Floats = (np.array(logs) / 2 - _stirling(ends) + _stirling(np.array([theta])))[:, of_row]
    return found


def _stirling(z: Floats) -> Floats:
    """Return what Stirling's formula leaves of log gamma, and its two derivatives."""
    from scipy.special import digamma, gammaln, polygamma

    direct = [
        gammaln(z) - (z - 0.5) * np.log(z) + z - math.log(2 * math.pi) / 2,
        digamma(z) - np.log(z) + 0.5 / z,
        polygamma(1, z) - 1 / z - 0.5 / z**2,
    ]
    parts = {1: 1 / 12, 3: -1 / 360, 5: 1 / 1260, 7: -1 / 1680}
    series = sum(
        np.array([c / z**k, -k * c / z ** (k + 1), k * (k + 1) * c / z ** (k + 2)]) for k, c in parts.items()
    )
    return np.where(z < _SERIES_FROM, direct, series)
