"""Cox's partial likelihood within one site, with Efron's ties.

Pooling risk sets over sites would open sums that differ by one patient. So each site is a stratum.
"""

import math
from collections.abc import Iterable

import numpy as np

from prftps.core.encoding import Floats
from prftps.solvers.algebra import upper_half
from prftps.studies.cohort import Cohort, Fault
from prftps.studies.fitting.family import Family
from prftps.studies.fitting.likelihood import Likelihood, Response
from prftps.studies.fitting.matrix import Columns
from prftps.studies.fitting.model import Model
from prftps.studies.guard.cells import Rows
from prftps.studies.survival.times import event_fault, survival_needs, tied
from prftps.tables.rules import Column


class Cox(Family):
    name, title, ratio = "cox", "a Cox", "hazard ratio"
    fitted = "stratified by site, with Efron's method for ties"
    is_within_sites = True

    def likelihood(self, cohort: Cohort, model: Model, response: Response, weight: float) -> Likelihood:
        return _PartialLikelihood(cohort.columns[model.time or ""], response.y, weight)

    def needs(self, model: Model) -> Iterable[Column]:
        return survival_needs(model.time or "", model.outcome.name)

    def faults(self, cohort: Cohort, model: Model) -> Iterable[Fault]:
        return [event_fault(cohort, model.outcome.name)]

    def add_cells(self, rows: Rows, response: Response, model: Model) -> None:
        rows.event = model.outcome.name


class _PartialLikelihood:
    def __init__(self, times: Floats, events: Floats, weight: float) -> None:
        """`weight` is on the whole of it."""
        self._weight, self._events, times = weight, events, tied(times)
        self._latest_first = np.argsort(-times, kind="stable")
        happened = np.flatnonzero(events)
        self._deaths = happened[np.argsort(times[happened], kind="stable")]  # earliest first
        when = times[self._deaths]
        self._at_risk = times.size - np.searchsorted(np.sort(times), when)
        self._passed = np.searchsorted(when, times, "right")  # for each row, the deaths up to its time
        _, self._firsts, self._tie, self._sizes = np.unique(when, True, True, True)
        # Of those who die at one time, this share is taken to have gone before.
        self._gone = (np.arange(when.size) - self._firsts[self._tie]) / self._sizes[self._tie]

    def sums(self, columns: Columns, unknowns: Floats, hessian: bool) -> Floats:
        predictor = columns.predictor(unknowns)
        predictor -= predictor.max(initial=-np.inf)
        risks, totals, expected = self._hazards(predictor)
        value = np.log(totals).sum() - predictor[self._deaths].sum()
        parts = [np.array([value]), columns.turned((expected - self._events) @ columns.matrix)]
        if hessian:
            means = columns.turned(self._over_risk_sets(columns.matrix * risks[:, None]) / totals[:, None])
            parts.append(upper_half(columns.gram(expected) - means.T @ means))
        return np.concatenate([self._weight * part for part in parts])

    def scores(self, columns: Columns, unknowns: Floats) -> tuple[Floats, Floats]:
        predictor = columns.predictor(unknowns)
        risks, totals, expected = self._hazards(predictor - predictor.max(initial=-np.inf))
        means = self._over_risk_sets(columns.matrix * risks[:, None]) / totals[:, None]
        residuals = expected - self._events
        scores = columns.matrix * residuals[:, None] - risks[:, None] * self._over_lives(
            means / totals[:, None]
        )
        scores[self._deaths] += self._over_ties(means) / self._sizes[self._tie, None]
        return self._weight * columns.turned(scores), self._weight * residuals

    def log_weights(self, predictor: Floats) -> Iterable[Floats]:
        return [predictor / math.log(2) if self._deaths.size else np.full(predictor.size, -np.inf)]

    def is_steep(self, predictor: Floats) -> bool:
        return False

    def resists(self, predictor: Floats, moves: Floats, ties: Floats, certain: float) -> bool:
        highest = np.maximum.accumulate(moves[self._latest_first])[self._at_risk - 1]
        return bool((highest - moves[self._deaths] > ties.max(initial=0)).any())

    def _hazards(self, predictor: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's risk, each death's risk set's total, and each row's expected deaths."""
        risks = np.exp(predictor)
        totals = self._over_risk_sets(risks[:, None])
        return risks, totals[:, 0], risks * self._over_lives(1 / totals)[:, 0]

    def _over_risk_sets(self, by_row: Floats) -> Floats:
        whole = by_row[self._latest_first].cumsum(axis=0)[self._at_risk - 1]
        found: Floats = whole - self._gone[:, None] * self._over_ties(by_row[self._deaths])
        return found

    def _over_lives(self, by_death: Floats) -> Floats:
        """For each row, the sum over the deaths at which it was at risk."""
        found: Floats = np.vstack([np.zeros(by_death.shape[1]), by_death.cumsum(axis=0)])[self._passed]
        found[self._deaths] -= self._over_ties(self._gone[:, None] * by_death)
        return found

    def _over_ties(self, by_death: Floats) -> Floats:
        found: Floats = np.add.reduceat(by_death, self._firsts)[self._tie] if by_death.size else by_death
        return found
