"""Cox's partial likelihood within one site, with Efron's ties.

Pooling risk sets over sites would open sums that differ by one patient. So each site is a stratum.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.solvers.algebra import upper_half
from prftps_studies.cohort import Cohort, Fault, not_negative
from prftps_studies.fitting.family import Family
from prftps_studies.fitting.likelihood import Likelihood, Response
from prftps_studies.fitting.matrix import Columns
from prftps_studies.fitting.specification import Specification
from prftps_studies.guard.cells import Rows
from prftps_studies.survival.risk_sets import RiskSets
from prftps_studies.survival.times import FollowUp, event_fault, survival_needs
from prftps_studies.tables.reader import Table
from prftps_studies.tables.rules import Column


class Cox(Family):
    name, title, ratio = "cox", "a Cox", "hazard ratio"
    fitted = "stratified by site, with Efron's method for ties"
    compares = "within each site"
    if_constant = 'If it differs between sites, set baseline = "common". Otherwise, remove it from the job'
    extra_keys = ("strata",)
    has_baseline_hazard = True

    def likelihood(
        self, cohort: Cohort, model: Specification, response: Response, weight: float
    ) -> Likelihood:
        return PartialLikelihood(cohort, model, weight)

    def centre(self, matrix: Floats, cohort: Cohort, model: Specification) -> Program[None]:
        for rows in FollowUp.of(cohort, model).by_stratum():
            matrix[rows] -= matrix[rows][0].copy()  # so that a column which is constant here is exactly zero
            matrix[rows] -= matrix[rows].mean(axis=0)
        yield from ()

    def needs(self, model: Specification) -> Iterator[Column]:
        yield from survival_needs(model.time or "", model.outcome.name)
        yield from (not_negative(name, "a time") for name in filter(None, [model.entry]))
        yield from map(Column, model.strata)

    def faults(self, cohort: Cohort, model: Specification) -> Iterator[Fault]:
        yield event_fault(cohort, model.outcome.name)
        if model.entry:
            entries, times, *_ = FollowUp.of(cohort, model)
            assert entries is not None
            yield entries >= times, f"{model.time} is not after {model.entry}"

    def quality_warnings(self, table: Table, model: Specification) -> Iterator[str]:
        if model.entry and model.is_robust and not model.cluster:
            yield (
                "robust errors treat each row as a different person. If people have several rows, give a "
                "cluster"
            )

    def add_cells(self, rows: Rows, response: Response, model: Specification) -> None:
        rows.event = model.outcome.name


class Hazards(NamedTuple):
    predictor: Floats  # less its highest, so that nothing overflows
    risks: Floats  # each row's, weighted
    totals: Floats  # of each death's risk set
    expected: Floats  # each row's deaths


class PartialLikelihood:
    def __init__(self, cohort: Cohort, model: Specification, weight: float = 1.0) -> None:
        """Prepare a site's risk sets. `weight` multiplies the whole log-likelihood."""
        self._weight, self.follow_up = weight, FollowUp.of(cohort, model)
        self.sets = sets = RiskSets(self.follow_up)
        self.weights = cohort.columns[model.weight] if model.weight else np.ones(cohort.rows)
        self._observed = self.weights * self.follow_up.events
        # As in R, each of the deaths at one time counts with their mean weight.
        self.death_weights = sets.over_ties(self.weights[sets.deaths]) / sets.tied

    def sums(self, columns: Columns, unknowns: Floats, hessian: bool) -> Floats:
        predictor, risks, totals, expected = self.hazards(columns.predictor(unknowns))
        value = (self.death_weights * np.log(totals)).sum()
        value -= (self.weights * predictor)[self.sets.deaths].sum()
        parts = [np.array([value]), columns.turned((expected - self._observed) @ columns.matrix)]
        if hessian:
            means = columns.turned(self.means(columns.matrix, risks, totals))
            means *= np.sqrt(self.death_weights)[:, None]
            parts.append(upper_half(columns.gram(expected) - means.T @ means))
        return np.concatenate([self._weight * part for part in parts])

    def scores(self, columns: Columns, unknowns: Floats) -> tuple[Floats, Floats]:
        sets, (_, risks, totals, expected) = self.sets, self.hazards(columns.predictor(unknowns))
        means, residuals = self.means(columns.matrix, risks, totals), expected - self._observed
        scores = columns.matrix * residuals[:, None]
        scores -= risks[:, None] * sets.over_lives(means * self.death_weights[:, None] / totals[:, None])
        scores[sets.deaths] += self.weights[sets.deaths, None] * sets.over_ties(means) / sets.tied[:, None]
        return self._weight * columns.turned(scores), self._weight * residuals

    def log_weights(self, predictor: Floats) -> Iterable[Floats]:
        if not self.sets.deaths.size:
            return [np.full(predictor.size, -np.inf)]
        return [predictor / math.log(2) + np.log2(self.weights)]

    def is_steep(self, predictor: Floats) -> bool:
        return False

    def resists(self, predictor: Floats, moves: Floats, ties: Floats, certain: float) -> bool:
        return bool((self.sets.highest(moves) - moves[self.sets.deaths] > ties.max(initial=0)).any())

    def hazards(self, predictor: Floats) -> Hazards:
        predictor = predictor - predictor.max(initial=-np.inf)
        risks = self.weights * np.exp(predictor)
        totals = self.sets.over_risk_sets(risks[:, None])
        expected = risks * self.sets.over_lives(self.death_weights[:, None] / totals)[:, 0]
        return Hazards(predictor, risks, totals[:, 0], expected)

    def means(self, matrix: Floats, risks: Floats, totals: Floats) -> Floats:
        """Return, for each death, each column's mean over its risk set."""
        return self.sets.over_risk_sets(matrix * risks[:, None]) / totals[:, None]
