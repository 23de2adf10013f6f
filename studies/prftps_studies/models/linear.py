"""Least squares."""

import numpy as np

from prftps.core.encoding import Floats
from prftps_studies.fitting.glm import GlmFamily, Terms
from prftps_studies.fitting.likelihood import Response
from prftps_studies.fitting.specification import Specification


class Linear(GlmFamily):
    name, title, fitted = "gaussian", "a linear", "fitted by least squares"
    link, is_least_squares = "identity", True

    def terms(self, predictor: Floats, y: Floats) -> Terms:
        residual = predictor - y
        return residual**2, residual, np.ones_like(y)

    def variance(self, mean: float) -> float:
        return 1.0

    def log_likelihood_constant(self, response: Response, model: Specification) -> float:
        return float(np.log(response.weights).sum() / 2)
