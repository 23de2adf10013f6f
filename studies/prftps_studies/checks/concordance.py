"""Harrell's concordance, over the pairs within a site and stratum, with R's infinitesimal jackknife."""

import math

import numpy as np

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps_studies.checks.check import one_row, shown, with_interval
from prftps_studies.checks.of_hazards import OfHazards
from prftps_studies.fitting.coordinates import exact_sums
from prftps_studies.fitting.groups import Groups
from prftps_studies.fitting.of_model import Fitted
from prftps_studies.fitting.result import IntervalEstimate
from prftps_studies.guard.cells import MORE_ROWS, Cell, check_cells
from prftps_studies.section import Section
from prftps_studies.survival.risk_sets import Places


class Concordance(OfHazards[IntervalEstimate]):
    name, key, words = "concordance", "concordance", "with its concordance"
    reveals = (
        "the number of comparable pairs within sites, which hints at the sites' sizes, how many of those "
        "pairs are concordant, and the sum of each row's squared influence on the concordance"
    )

    def run(self, fitted: Fitted) -> Program[IntervalEstimate]:
        likelihood, cluster = self.likelihood(fitted), fitted.problem.model.cluster
        sets, weights, deaths = likelihood.sets, likelihood.weights, likelihood.sets.deaths
        columns, predictor = fitted.problem.objective.columns, np.zeros(weights.size)
        # Column by column, since BLAS may round equal rows differently, and ties must stay ties.
        slopes = columns.coefficients(fitted.solution.unknowns)
        for column, slope in zip(columns.matrix.T, slopes, strict=True):
            predictor += column * slope
        ranks = np.unique(predictor, return_inverse=True)[1]

        # A row outlives deaths[first:last]. Two deaths at one time are no pair.
        first, last = sets.first, sets.passed.copy()
        last[deaths] -= sets.tied
        parts = _compare(ranks[deaths], weights[deaths], first, last, ranks) * [[-1], [1]]
        signed_ends = [(last, 1)]
        if first.any():
            signed_ends.append((first, -1))
        for ends, sign in signed_ends:
            order = ends.argsort()
            beyond = ends[order].searchsorted(np.arange(deaths.size), "right")
            whole = np.full(deaths.size, ends.size)
            parts[:, deaths] += sign * _compare(ranks[order], weights[order], beyond, whole, ranks[deaths])
        parts *= weights  # each row's concordant less discordant pairs, and all of its pairs

        begun, ended = (np.bincount(ends, minlength=deaths.size + 1).cumsum()[:-1] for ends in (first, last))
        cell = Cell(int((begun > ended).sum()), MORE_ROWS)
        yield from check_cells(fitted.setting.guard, {"the events that some row outlives": cell})
        own = parts.sum(axis=1) * (cell.rows > 0)  # with no pairs, it is only rounding
        lead, pairs = yield from exact_sums(Request(own.copy, b"pairs", about="counts of pairs"))
        if not pairs:
            raise InputError("no row outlives an event of its own site and stratum, so there are no pairs")
        influence = (parts[0] - parts[1] * lead / pairs) / pairs  # each pair is counted at both of its rows
        if cluster:
            influence = Groups(fitted.cohort.columns[cluster]).sums(influence)
        squares, about = np.square(influence).sum(keepdims=True), "the concordance's variance"
        (variance,) = yield from exact_sums(Request(squares.copy, b"influence", about=about))
        return with_interval(float(1 + lead / pairs) / 2, math.sqrt(variance), 0, 1)

    @staticmethod
    def add_to(section: Section, found: IntervalEstimate, min_rows: int) -> None:
        section.tables.append([("", "estimate", "95% interval"), ("concordance", *shown(found))])
        section.files["-concordance"] = one_row(found)
        section.methods.append(
            "The concordance is Harrell's, over pairs within one site and stratum, among the rows to which "
            "the model was fitted. Its standard error is the infinitesimal jackknife's."
        )


def _compare(ranks: Places, weights: Floats, low: Places, high: Places, asked: Places) -> Floats:
    """Return the weight in ranks[low:high] below each asked rank less that above it, and the whole weight.

    A wavelet matrix: it parts the ranks by one bit at a time, and each range follows its own rank's part.
    """

    def running(values: Floats) -> Floats:
        return np.append(0.0, values.cumsum())

    totals = running(weights)
    whole, below = totals[high] - totals[low], np.zeros(asked.size)
    for bit in reversed(range(int(max(ranks.max(initial=0), asked.max(initial=0))).bit_length())):
        is_low, goes_up = ranks & (1 << bit) == 0, asked & (1 << bit) != 0
        lows, totals = np.append(0, is_low.cumsum()), running(weights * is_low)
        below += goes_up * (totals[high] - totals[low])
        low, high = (np.where(goes_up, lows[-1] + end - (at := lows[end]), at) for end in (low, high))
        order = np.append(np.flatnonzero(is_low), np.flatnonzero(~is_low))
        ranks, weights = ranks[order], weights[order]
    totals = running(weights)
    return np.array([2 * below + totals[high] - totals[low] - whole, whole])
