"""Kaplan-Meier's curve from one group's intervals, with bounds for what they leave open.

Within a tie, events come before censorings. Elsewhere their order is unknown, so the censored count as at
risk for half of the interval. The bounds put them all first, and all last.
"""

import numpy as np

from prftps.core.encoding import Floats
from prftps_studies.fitting.inference import Z_95
from prftps_studies.guard.rules import Flags, Guard
from prftps_studies.result_types import Median, SurvivalCurve
from prftps_studies.survival.intervals import Intervals
from prftps_studies.survival.reading import Reading

_HALF_SLACK = 1e-12  # a product that is one half may be rounded either way
_NEGLIGIBLE = 1e-7  # of survival: under the guard, the order in an interval is not sought for less
_FEW_AT_RISK = 50  # with so few, the 95% band can cross one half and come back within an interval


class Curve:
    @np.errstate(all="ignore")
    def __init__(self, intervals: Intervals) -> None:
        """Estimate the curve. The intervals count the censored, and then the events of each cause."""
        self.intervals = intervals
        censored, self.events = intervals.counts[:, 0], intervals.counts[:, 1:].sum(axis=1)
        self.at_risk = intervals.counts.sum(axis=1)[::-1].cumsum()[::-1]  # at each interval's start
        self.unordered = unordered = np.where(intervals.are_ties, 0, censored)

        def hazards(gone: Floats) -> Floats:
            return np.where(self.events > 0, self.events / (self.at_risk - gone), 0)

        hazard = hazards(unordered / 2)
        self.doubt = hazards(unordered) - hazards(0 * unordered)
        self.survival = np.cumprod(1 - hazard, dtype=np.float64)
        self.lowest = np.cumprod(1 - hazards(unordered), dtype=np.float64)
        self.highest = np.cumprod(1 - hazards(0 * unordered), dtype=np.float64)
        # Greenwood's variance, of the logarithm.
        self.variance = np.where(
            hazard > 0, hazard / (self.at_risk - unordered / 2 - self.events), 0
        ).cumsum()
        self.band = log_log_band(self.survival, self.variance)

    def worth_splitting(self, guard: Guard, times: Floats) -> Flags:
        starts, ends = self.intervals.starts, self.intervals.ends
        worth: Flags = self.doubt > (_NEGLIGIBLE if guard.is_on else 0)
        worth |= times.searchsorted(ends) > times.searchsorted(starts, "right")
        exits = self.intervals.counts.sum(axis=1)
        worth |= (self.events > 0) & (exits > 1) & (self.at_risk - exits < _FEW_AT_RISK)
        for values in (self.survival, self.lowest, self.highest, *self.band.T):
            worth[_crossing(values)] = True
        return worth

    @np.errstate(all="ignore")
    def at(self, times: Floats, guard: Guard) -> SurvivalCurve:
        reading = Reading(self.intervals, times, guard)
        survival, variance = reading.inside(self.survival, 1), reading.inside(self.variance, 0)
        between = self.lowest[reading.places], reading.reached(self.highest, 1)
        return {
            "n": reading.total(self.intervals.counts),
            "times": times.tolist(),
            "survival": survival.tolist(),
            "survival_between": np.column_stack(between).tolist(),
            "standard_errors": (survival * np.sqrt(variance)).tolist(),
            "intervals": log_log_band(survival, variance).tolist(),
            "at_risk": reading.at_risk(),
            "events": reading.between(self.events),
            "total_events": reading.total(self.events),
            **self._median(),  # type: ignore[typeddict-item]  # mypy wants the optional keys too
        }

    def _median(self) -> Median:
        """Find the median as in R: when survival first is one half or less, or the middle of a stay there."""
        limits = self.intervals.limits
        earliest, latest, crossing = map(_crossing, (self.lowest, self.highest, self.survival))
        between = [limits(earliest[0])[0], limits(latest[-1])[1] if latest else np.inf] if earliest else None
        median = float(np.mean([self._time_of_half(at) for at in crossing])) if latest else np.inf
        # The ends of the 95% interval are rounded outwards.
        interval = [
            float(np.mean([limits(at)[end] for at in _crossing(values)] or [np.inf]))
            for end, values in enumerate(self.band.T)
        ]
        return {
            "median": _finite(median),
            "median_status": "not reached" if not earliest else "reached" if median < np.inf else "hidden",
            "median_between": list(map(_finite, between)) if between else None,
            "median_interval": list(map(_finite, interval)),
        }

    def _time_of_half(self, at: int) -> float:
        (start, end), before, after = (
            self.intervals.limits(at),
            self.survival[at - 1] if at else 1,
            self.survival[at],
        )
        # The event that takes survival to one half, with the interval's events evenly spread.
        events = self.events[at]
        which = np.clip(np.ceil((before - 0.5 - _HALF_SLACK) / (before - after) * events), 1, events)
        return float(start + (end - start) * which / (events + 1))


def _crossing(values: Floats) -> list[int]:
    """Find the interval in which values fall to one half, and the one that ends any stay just there."""
    reached, passed = (
        np.flatnonzero(values < 0.5 + slack)[:1].tolist() for slack in (_HALF_SLACK, -_HALF_SLACK)
    )
    return sorted({*reached, *passed})


def log_log_band(survival: Floats, variance: Floats) -> Floats:
    """Return the 95% band on the log-log scale. It has no value where survival is 0 or 1."""
    band: Floats = survival[:, None] ** np.exp(np.outer(Z_95 * np.sqrt(variance) / np.log(survival), [-1, 1]))
    return np.where(((survival > 0) & (survival < 1))[:, None], band, np.nan)


def _finite(time: float) -> float | None:
    return time if time < np.inf else None
