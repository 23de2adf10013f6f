"""A linear or logistic model, from the job's formula and ranges to the reported table."""

from dataclasses import replace
from typing import cast

import numpy as np
from msgspec import to_builtins

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.algebra import cholesky, invert
from prftps.solvers.problem import Fit
from prftps.tasks.inputs import Result
from prftps_studies.analyses.regression import RegressionAnalysis
from prftps_studies.cohort import Cohort
from prftps_studies.fitting import inference
from prftps_studies.fitting.glm import GlmFamily
from prftps_studies.fitting.matrix import design_matrix
from prftps_studies.fitting.of_model import that_apply
from prftps_studies.fitting.result import CheckedModelResult, PrivateModelResult, decode_model
from prftps_studies.fitting.uncertainty import Estimate
from prftps_studies.private.analysis import Private, Ranges, whole
from prftps_studies.private.gaussian_mechanism import GaussianMechanism
from prftps_studies.private.newton import STEPS, Newton
from prftps_studies.result_types import StudyResult
from prftps_studies.section import Section, short

_KEYS = {"kind", "name", "where", "share", "formula", "family", "link"}
_COVERED = ("gaussian", "identity"), ("binomial", "logit")
_MOST_COEFFICIENTS = 50  # the noise of a Hessian grows with their square
_PROBES = 2048  # made-up rows, all over the ranges, which give the first scales
_ALIKE = 1e-12  # a column that adds less than this share to the earlier ones repeats them
_TOO_NOISY = (
    "the noise outweighs the rows in some direction, or kept the fit from converging, so these estimates "
    "cannot be trusted: include more rows, raise epsilon, narrow the ranges, merge any rare or empty level, "
    "or fit fewer terms and analyses"
)
_CORRECTED = (
    "The formula seems not to hold for the rows with unusual covariates, which had to be weighted down. An "
    "approximate bias correction for their full weight moved {name} from {before} to {after}, and widened "
    "the errors and intervals. Take the logarithm of a skewed column, or add a curve."
)


class PrivateModel(Private[RegressionAnalysis]):
    def __init__(self, analysis: RegressionAnalysis, ranges: Ranges) -> None:
        self._model = model = analysis.model
        super().__init__(
            analysis, ranges if model.family.is_least_squares else {**ranges, model.outcome.name: (0, 1)}
        )
        refused = {
            f"{model.family.title} model": (model.family.name, model.family.link) not in _COVERED,
            "a random intercept": model.group,
            "a model with no intercept": not model.intercept,
            f"more than {_MOST_COEFFICIENTS} coefficients": len(model.names) > _MOST_COEFFICIENTS,
            "dates in a formula (define that in [task.derived])": any(need.is_date for need in model.needs()),
        } | {key: value for key, value in to_builtins(analysis).items() if key not in _KEYS}
        if named := that_apply(refused):
            raise ValueError(
                f"differential privacy does not cover {', or '.join(named)}: remove that, or epsilon"
            )
        self._basis, self._low, self._high = self._first_scales()

    def _first_scales(self) -> tuple[Floats, float, float]:
        """Return, from the ranges alone, a basis that whitens the columns, and the outcome's range."""
        random, names = np.random.RandomState(0), dict.fromkeys(need.name for need in self._model.needs())
        places = {name: np.append([0, 1], random.uniform(size=_PROBES - 2)) for name in names}
        probes = Cohort({name: self.made_up(name, each) for name, each in places.items()}, _PROBES)
        for variable in (self._model.outcome, *self._model.variables):
            if not np.isfinite(probes.evaluate(variable.expression)).all():
                raise ValueError(f"{variable.name} has no value somewhere in its range: narrow that")
        matrix, y = design_matrix(probes, self._model), probes.evaluate(self._model.outcome.expression)
        gram = matrix.T @ matrix / _PROBES
        factor = cholesky(gram - _ALIKE * np.diag(gram.diagonal()))
        if factor is None or y.min() == y.max():
            raise ValueError("within the ranges, a term is constant or repeats others: remove it")
        return invert(factor), float(y.min()), float(y.max())

    def made_up_rows(self, rows: int) -> Cohort:
        cohort, model = super().made_up_rows(rows), self._model
        if not model.family.is_least_squares:
            cohort.columns[model.outcome.name] = cohort.columns[model.outcome.name].round()
        return cohort

    def run(self, cohort: Cohort, mechanism: GaussianMechanism, share: float) -> Program[Result]:
        model, width = self._model, self._high - self._low
        assert isinstance(model.family, GlmFamily)
        y = (cohort.evaluate(model.outcome.expression) - self._low) / width
        cuts = (self._low, self._high) != (0, 1)  # a rare event would be cut as an outlier
        newton = Newton(mechanism, share, design_matrix(cohort, model), y, model.family, cuts)
        level = np.eye(len(model.names))[0]
        found = yield from newton.fit(self._basis, level)
        coefficients, covariance = found.coefficients * width + level * self._low, found.covariance * width**2
        fit = Fit(coefficients, found.is_sound, len(STEPS), "converged" if found.is_sound else _TOO_NOISY)
        estimate = Estimate(fit, None, None, covariance if found.is_sound else None)
        result = inference.summary(model, estimate, whole(newton.rows))

        def by_name(values: Floats) -> dict[str, float]:
            return dict(zip(model.names, (values * width).tolist(), strict=True))

        noise = by_name(np.sqrt(found.noise))
        correction = found.bias_correction
        inference.add_details(result, model, estimate)
        private: PrivateModelResult = {
            **result,
            "noise": noise if found.is_sound else None,
            "residual_limit": found.residual_clip * width if found.residual_clip < 1 else None,
            "pull": None if correction is None else by_name(correction),
        }
        return {**private}

    @staticmethod
    def section(result: PrivateModelResult, study: StudyResult) -> Section:
        model = result
        methods = [
            f"The model {decode_model(result).formula} is {model['family']}, for {model['outcome']}, "
            f"on about {model['rows']:,} complete rows. It took {model['iterations']} Newton steps on "
            "noisy sums, in which rows with unusual covariates were weighted down. Standard errors add the "
            "noise to the model-based ones. Tests and 95% intervals are Wald's, two-sided, with no "
            "correction for multiplicity."
        ]
        section = RegressionAnalysis.section(cast(CheckedModelResult, result), study)
        if model["converged"]:
            if model["pull"]:
                section.notes.append(_correction_in_words(model))
            if limit := model["residual_limit"]:
                section.notes.append(
                    f"Residuals were clipped at {short(limit, 2)}. If a few rows lie far beyond that, the "
                    "estimates and intervals leave out their influence."
                )
        return replace(section, methods=methods)

    @staticmethod
    def noise_in_words(result: PrivateModelResult) -> str:
        model = result
        if not (model["noise"] and model["standard_errors"]):
            return "The noise outweighs the rows."
        noise, errors = (np.array(list(each.values())) for each in (model["noise"], model["standard_errors"]))
        wider = float(np.max(errors / np.sqrt(errors**2 - noise**2)))
        return f"The noise makes the intervals up to {short(wider)} times as wide."


def _correction_in_words(result: PrivateModelResult) -> str:
    """Describe the bias correction of the slope that it moves the most, relative to that slope's noise."""
    moves, noise = result["pull"], result["noise"]
    assert moves and noise
    name = max(list(moves)[1:] or moves, key=lambda each: abs(moves[each]) / noise[each])
    found = result["coefficients"][name]
    return _CORRECTED.format(name=name, before=short(found - moves[name]), after=short(found))
