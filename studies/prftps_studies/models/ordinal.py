"""Proportional odds, as MASS::polr: the log odds of a level or a lower one are its threshold - predictor.

Minus the intercept is the first threshold, and the auxiliary parameters are the others' distances from that.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program, Request, any_site
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.solvers.algebra import cholesky, largest
from prftps.solvers.convergence import Verdict
from prftps.solvers.problem import digest
from prftps_studies.cohort import Cohort
from prftps_studies.fitting.coordinates import check_empty_levels, exact_sums
from prftps_studies.fitting.extension import Extension
from prftps_studies.fitting.family import Family
from prftps_studies.fitting.fit import Solution
from prftps_studies.fitting.glm import Glm, rough_log
from prftps_studies.fitting.likelihood import TIE, Likelihood, Response
from prftps_studies.fitting.objective import FLAT
from prftps_studies.fitting.result import ModelExtras, StoredModel
from prftps_studies.fitting.second_stage import Joint, JointTerms, fit_jointly, require_converged
from prftps_studies.fitting.specification import Specification
from prftps_studies.fitting.uncertainty import Estimate, changes
from prftps_studies.guard.cells import Rows
from prftps_studies.models.logistic import Logistic
from prftps_studies.section import Section, short

_FIRST_STAGE = Logistic()  # of the level's place, as a share of the highest
_FEWEST_LEVELS = 3  # two are a logistic model
_MOST_LEVELS = 100  # each adds a column as long as the rows; with more, the outcome is a measurement
_CERTAIN = 1e-8  # a smaller chance of being beyond a threshold is none


class Ordinal(Family, Extension):
    name, title, ratio, link = "ordinal", "a proportional-odds", "odds ratio", "logit"
    can_be_steep = True
    aic_parameters = "the coefficients and the thresholds"
    reveals = (
        "the count of each level of the outcome, and the derivatives by each threshold at each iteration"
    )
    is_two_stage, shows_intercept = True, False

    def check(self, model: Specification) -> None:
        name = model.outcome.name
        if not _FEWEST_LEVELS <= len(model.outcome.levels_in(model.levels)) <= _MOST_LEVELS:
            raise ValueError(
                f"an ordinal outcome has {_FEWEST_LEVELS} to {_MOST_LEVELS} levels: declare those of {name} "
                'in levels, from the lowest to the highest. For two, use family = "binomial"'
            )
        if not model.intercept:
            raise ValueError("the thresholds of an ordinal model are its intercepts: keep the intercept")

    def auxiliary_count(self, model: Specification) -> int:
        return len(model.outcome.levels_in(model.levels)) - 2

    def variance(self, mean: float) -> float:
        return _FIRST_STAGE.variance(mean)

    def first_intercept(self, mean: float, mean_exposure: float) -> float:
        return _FIRST_STAGE.first_intercept(mean, mean_exposure)

    def likelihood(
        self, cohort: Cohort, model: Specification, response: Response, weight: float
    ) -> Likelihood:
        return Glm(_FIRST_STAGE, response)

    def add_cells(self, rows: Rows, response: Response, model: Specification) -> None:
        # A threshold's sums run over the two levels beside it, which the Hessian crosses with each column.
        name, places = model.outcome.name, rows.others[model.outcome.name]
        for at, (low, high) in enumerate(pairwise(model.outcome.levels_in(model.levels))):
            rows.features[f"({name} is {low} or {high})"] = 1.0 * ((places == at) | (places == at + 1))

    def finish(self, first: Solution) -> Program[Solution]:
        require_converged(first)
        problem, model = first.problem, first.problem.model
        levels = model.outcome.levels_in(model.levels)
        own = np.bincount(_places(problem.response, len(levels)), minlength=len(levels)).astype(float)
        counts = yield from exact_sums(Request(lambda: own, b"levels", about="the count of each level"))
        check_empty_levels([f"{model.outcome.name}={level}" for level in levels], counts, model)
        # It begins at the thresholds of a model with no features, and at the first stage's slopes.
        shares = counts.cumsum()[:-1] / counts.sum()
        cuts = np.array([rough_log(share / (1 - share)) for share in shares.tolist()])
        centre = self.first_intercept(math.fsum(shares) / shares.size, 0.0)
        start = first.unknowns.copy()
        start[0] += (centre - cuts[0]) / changes(first, np.eye(start.size, 1))[0, 0]
        joint = _Cumulative(problem.response.in_units(0.0, 1.0, problem.scaling.unit), cuts[1:] - cuts[0])
        inspect = partial(_check_separation, first, joint)
        return (yield from fit_jointly(first._replace(unknowns=start), joint, inspect))

    def reported_auxiliary(self, coefficients: Floats, auxiliary: Floats) -> Floats:
        thresholds: Floats = np.concatenate([np.zeros_like(auxiliary[:1]), auxiliary]) - coefficients[0]
        return thresholds

    def extras(self, solution: Solution, found: Estimate) -> ModelExtras:
        model, joint = solution.problem.model, solution.problem.objective.likelihood
        assert isinstance(joint, Joint)
        names = ["|".join(pair) for pair in pairwise(model.outcome.levels_in(model.levels))]
        thresholds, errors = self.reported_auxiliary(found.fit.x, joint.values), found.auxiliary_errors
        return {
            "thresholds": dict(zip(names, thresholds.tolist(), strict=True)),
            "threshold_errors": None if errors is None else dict(zip(names, errors.tolist(), strict=True)),
        }

    def add_to(self, section: Section, stored: StoredModel) -> None:
        errors = stored.result["threshold_errors"] or {}
        rows = [(name, value, errors.get(name)) for name, value in stored.result["thresholds"].items()]
        rounded = [(name, short(value), short(error)) for name, value, error in rows]
        section.tables.append([("threshold", "log odds", "standard error"), *rounded])
        section.files["-thresholds"] = [("threshold", "estimate", "standard_error"), *rows]
        section.notes.append("An odds ratio above 1 favours the higher levels.")
        section.methods.append(
            "The log odds of each level or a lower one are its threshold less the linear predictor, as in "
            "R's MASS::polr. That the odds ratios are the same at every threshold is assumed, and not tested."
        )


def _places(response: Response, levels: int) -> NDArray[np.intp]:
    return np.rint(response.y * (levels - 1)).astype(np.intp)


class _Cumulative(Joint):
    """The cumulative logit likelihood.

    A row's chance is F(upper) F(-lower) (1 - exp(lower - upper)), which keeps its digits in the tails.
    """

    def ends(self, predictor: Floats) -> tuple[Floats, Floats]:
        cuts = np.concatenate([[-np.inf, 0.0], self.values, [np.inf]])
        places = _places(self.response, cuts.size - 1)
        return cuts[places] - predictor, cuts[places + 1] - predictor

    def tails(self, predictor: Floats) -> tuple[Floats, Floats]:
        """Return the chances of a lower level than the row's, and of a higher one."""
        lower, upper = self.ends(predictor)
        return np.exp(-np.logaddexp(0, -lower)), np.exp(-np.logaddexp(0, upper))

    def terms(self, predictor: Floats) -> JointTerms:
        weights, size = self.response.weights, self.values.size
        places, (lower, upper) = _places(self.response, size + 2), self.ends(predictor)
        below, above = self.tails(predictor)
        # Thresholds out of order give no finite value, from which the solver steps back.
        widths = np.concatenate([[np.inf], np.diff(self.values, prepend=0.0), [np.inf]])[places]
        value = np.logaddexp(0, lower) + np.logaddexp(0, -upper) - np.log(-np.expm1(-widths))
        push = 1 / np.expm1(widths)
        at_lower, at_upper, stiffness = below * (1 - below), above * (1 - above), push * (1 + push)

        def by_threshold(of_lower: Floats, of_upper: Floats) -> Floats:
            table, rows = np.zeros((places.size, size + 3)), np.arange(places.size)
            table[rows, places], table[rows, places + 1] = of_lower, of_upper
            return table[:, 2:-1]

        ties = np.diag(np.bincount(places, weights * stiffness, size + 2)[2:-1], 1)
        among = np.diag(weights @ by_threshold(at_lower + stiffness, at_upper + stiffness)) - ties - ties.T
        slopes, across = by_threshold(below + push, -above - push), by_threshold(-at_lower, -at_upper)
        return JointTerms(value, above - below, at_lower + at_upper, slopes, across, among)

    def log_weights(self, predictor: Floats) -> Iterable[Floats]:
        below, above = self.tails(predictor + self.response.offset)
        parts = below * (1 - below) + above * (1 - above), below + above
        return [np.log2(self.response.weights * part) for part in parts]

    def is_steep(self, predictor: Floats) -> bool:
        return Glm(_FIRST_STAGE, self.response).is_steep(predictor)


def _check_separation(first: Solution, joint: _Cumulative, verdict: Verdict) -> Program[bool]:
    """Raise InputError if the features put the levels in order, so that thresholds move apart for ever."""
    point, step = verdict.point, verdict.step
    columns, size = first.problem.objective.columns, first.unknowns.size
    assert point.hessian is not None
    if not step.any() or cholesky(point.hessian - FLAT * np.eye(step.size)) is not None:
        return False
    below, above = joint.at(point.x).tails(columns.predictor(point.x[:size]) + joint.response.offset)
    lower, upper = replace(joint, values=step[size:]).ends(columns.predictor(step[:size]))
    tie = TIE * largest(step)
    resisted = ((lower > tie) & (below > _CERTAIN)) | ((upper < -tie) & (above > _CERTAIN))
    if not (yield from any_site(bool(resisted.any()), b"separation" + digest(step))):
        raise InputError(
            "perfect separation: over the pooled rows, the features can tell some levels of "
            f"{first.problem.model.outcome.name} apart without error, so no finite estimate exists. Remove a "
            "feature, or merge levels"
        )
    return False
