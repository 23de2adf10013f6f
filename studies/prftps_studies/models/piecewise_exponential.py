"""One baseline hazard for all sites, which is constant within bins of time and is profiled out.

Cox's own pooled risk sets differ by one patient. Those of two bins differ by all who leave in a bin.

The fit approximates Breslow's method for ties, so it lies further from Efron's where most times are tied.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.solvers.algebra import upper_half
from prftps_studies.cohort import Cohort
from prftps_studies.fitting.coordinates import exact_sums
from prftps_studies.fitting.likelihood import Likelihood, PoolsFirst, Response
from prftps_studies.fitting.matrix import Columns
from prftps_studies.fitting.specification import Specification
from prftps_studies.guard.rules import HEAVY_IN_A_CLASS, Guard
from prftps_studies.guard.weights import Load, check_weights
from prftps_studies.in_step import all_of
from prftps_studies.models.cox import Cox
from prftps_studies.survival.bins import bin_ends
from prftps_studies.survival.times import FollowUp, just_after

_ROUNDING = 2.0**-44  # of a mean: a value so near to it is the mean itself


class PiecewiseExponential(Cox):
    name, title = "piecewise-exponential", "a piecewise exponential"
    fitted = "with one baseline hazard for all sites, fitted by maximum likelihood"
    compares, if_constant = "over the pooled rows", "Remove it from the job"

    def likelihood(
        self, cohort: Cohort, model: Specification, response: Response, weight: float
    ) -> Likelihood:
        return ProfileLikelihood(cohort, model, weight)

    def centre(self, matrix: Floats, cohort: Cohort, model: Specification) -> Program[None]:
        strata, weights = _strata(FollowUp.of(cohort, model), model), Response.of(cohort, model).weights
        own = np.array([np.append(weights[rows].sum(), weights[rows] @ matrix[rows]) for rows in strata])
        pooled = yield from exact_sums(Request(own.ravel, b"means", about="each column's sum"))
        for rows, sums in zip(strata, pooled.reshape(own.shape), strict=True):
            if rows.size:
                means = sums[1:] / sums[0]
                centred = matrix[rows] - means
                matrix[rows] = np.where(np.abs(centred) > _ROUNDING * np.abs(means), centred, 0)


def _strata(follow_up: FollowUp, model: Specification) -> list[NDArray[np.intp]]:
    """Return the rows of each stratum, also where this site has none."""
    return [np.flatnonzero(follow_up.strata == at) for at in range(model.stratum_count)]


class _Stratum(NamedTuple):
    rows: NDArray[np.intp]
    ends: Floats  # of its bins
    bins: slice  # among those of all strata
    exposure: Floats  # each row's time in each bin


class ProfileLikelihood(PoolsFirst):
    """The likelihood with the baseline profiled out: given each bin's pooled sums, a sum over own rows."""

    def __init__(self, cohort: Cohort, model: Specification, weight: float) -> None:
        self._weight, self._model, self._follow_up = weight, model, FollowUp.of(cohort, model)
        self._weights = Response.of(cohort, model).weights
        self._observed = self._weights * self._follow_up.events
        self._deaths = np.flatnonzero(self._follow_up.events)
        self._strata: list[_Stratum] = []
        self._bin = np.zeros(cohort.rows, np.intp)  # in which a row's time ends
        self._pooled: dict[bytes, Floats] = {}  # by trial point; for each bin: events, risk, risk by column

    @property
    def ends(self) -> list[list[float]]:
        """Return the ends of each stratum's bins."""
        return [stratum.ends.tolist() for stratum in self._strata]

    def pool(
        self,
        columns: Columns,
        points: Floats,
        guard: Guard,
        loads: Callable[[], Iterable[Load]],
        why: tuple[str, str],
    ) -> Program[None]:
        if not self._strata:
            yield from self._find_bins(guard)
        predictors = list(map(columns.predictor, points))
        own = np.array([self._by_bin(columns.matrix, predictor) for predictor in predictors])

        def with_bins() -> Iterator[Load]:
            yield from loads()
            for (log_weights,) in map(self.log_weights, predictors):
                for rows, _, _, exposure in self._strata:
                    within = log_weights[rows]
                    yield from (Load(within[time > 0], HEAVY_IN_A_CLASS) for time in exposure.T)

        about = "for each bin of time: its events, and sums of time at risk by each column, at each iteration"
        request = Request(own.ravel, b"risks", True, 1, about=about)
        outcome = yield from check_weights(guard, request, with_bins, why)
        # After an overflow, the sums that follow have no value, and so the solver steps back.
        pooled = own * np.nan if outcome.problem else outcome.checked().reshape(own.shape)
        self._pooled = {point.tobytes(): sums for point, sums in zip(points, pooled, strict=True)}

    def sums(self, columns: Columns, unknowns: Floats, hessian: bool) -> Floats:
        predictor, (hazards, means) = columns.predictor(unknowns), self._baseline(unknowns)
        expected = self._weights * np.exp(predictor) * self._over_lives(hazards[:, None])[:, 0]
        own = self._own_events()
        value = own @ (1 - np.log(hazards)) - self._observed @ predictor
        parts = [np.array([value]), columns.turned((expected - self._observed) @ columns.matrix)]
        if hessian:
            means = columns.turned(means) * np.sqrt(own)[:, None]
            parts.append(upper_half(columns.gram(expected) - means.T @ means))
        return np.concatenate([self._weight * part for part in parts])

    def scores(self, columns: Columns, unknowns: Floats) -> tuple[Floats, Floats]:
        hazards, means = self._baseline(unknowns)
        risks, deaths = self._weights * np.exp(columns.predictor(unknowns)), self._deaths
        residuals = risks * self._over_lives(hazards[:, None])[:, 0] - self._observed
        scores = columns.matrix * residuals[:, None]
        scores -= risks[:, None] * self._over_lives(means * hazards[:, None])
        scores[deaths] += self._weights[deaths, None] * means[self._bin[deaths]]
        return self._weight * columns.turned(scores), self._weight * residuals

    def log_weights(self, predictor: Floats) -> Iterable[Floats]:
        return [predictor / math.log(2) + np.log2(self._weights)]

    def is_steep(self, predictor: Floats) -> bool:
        return False

    def resists(self, predictor: Floats, moves: Floats, ties: Floats, certain: float) -> bool:
        highest = [
            moves[rows][time > 0].max(initial=-np.inf)
            for rows, _, _, exposure in self._strata
            for time in exposure.T
        ]
        ahead = np.array(highest)[self._bin[self._deaths]] - moves[self._deaths]
        return bool((ahead > ties.max(initial=0)).any())

    def _find_bins(self, guard: Guard) -> Program[None]:
        entries, times, events, _ = self._follow_up
        strata, first = _strata(self._follow_up, self._model), 0
        found = yield from all_of([bin_ends(guard, times[rows[events[rows]]]) for rows in strata])
        for rows, ends in zip(strata, found, strict=True):
            starts = np.append(0, ends)[:-1]
            exposure = np.minimum.outer(ends, times[rows]).T
            exposure -= starts if entries is None else np.maximum.outer(starts, entries[rows]).T
            self._bin[rows] = first + just_after(ends).searchsorted(times[rows])
            self._strata.append(_Stratum(rows, ends, slice(first, first + ends.size), exposure.clip(0)))
            first += ends.size

    def _own_events(self) -> Floats:
        deaths = self._deaths
        return np.bincount(self._bin[deaths], self._weights[deaths], self._strata[-1].bins.stop).astype(float)

    def _by_bin(self, matrix: Floats, predictor: Floats) -> Floats:
        risks = self._weights * np.exp(predictor)
        by_row = np.column_stack([risks, matrix * risks[:, None]])
        sums = np.vstack([stratum.exposure.T @ by_row[stratum.rows] for stratum in self._strata])
        return np.column_stack([self._own_events(), sums])

    def _baseline(self, unknowns: Floats) -> tuple[Floats, Floats]:
        """Return each bin's hazard, and each column's mean over those at risk in it."""
        pooled = self._pooled[unknowns.tobytes()]
        return pooled[:, 0] / pooled[:, 1], pooled[:, 2:] / pooled[:, 1:2]

    def _over_lives(self, by_bin: Floats) -> Floats:
        found = np.zeros((self._weights.size, by_bin.shape[1]))
        for rows, _, bins, exposure in self._strata:
            found[rows] = exposure @ by_bin[bins]
        return found
