"""Aalen and Johansen's cumulative incidences from one group's intervals, with bounds.

Within an interval, the order of the causes' events and of the censorings is open.
"""

from collections.abc import Sequence

import numpy as np

from prftps.core.encoding import Floats
from prftps_studies.guard.rules import Guard
from prftps_studies.result_types import Incidence, IncidenceCurves
from prftps_studies.survival.curve import Curve, log_log_band
from prftps_studies.survival.intervals import Intervals
from prftps_studies.survival.reading import Reading


@np.errstate(all="ignore")
def incidences(intervals: Intervals, causes: Sequence[str], times: Floats, guard: Guard) -> IncidenceCurves:
    """Estimate each cause's incidence at these times.

    The intervals count the censored, and then each cause.
    """
    free, reading = Curve(intervals), Reading(intervals, times, guard)
    at_risk = free.at_risk - free.unordered / 2
    found: dict[str, Incidence] = {}

    def steps(events: Floats, survival: Floats, among: Floats) -> Floats:
        return np.where(events > 0, np.append(1, survival[:-1]) * events / among, 0)

    for cause, events in zip(causes, intervals.counts.T[1:], strict=True):
        rises = steps(events, free.survival, at_risk)
        incidence = reading.inside(rises.cumsum(), 0)
        variance = reading.inside(_variance(rises, events, free.events, at_risk), 0)
        # It rises most if the other causes come first, then the censored, and then this cause.
        spared = free.at_risk - (free.events - events)
        most = steps(events * spared / free.at_risk, free.highest, spared - free.unordered)
        lowest = steps(events, free.lowest, free.at_risk).cumsum()
        highest = np.minimum(most.cumsum(), 1 - free.lowest)
        between = reading.reached(lowest, 0), highest[reading.places]
        found[cause] = {
            "incidence": incidence.tolist(),
            "incidence_between": np.column_stack(between).tolist(),
            "standard_errors": np.sqrt(variance).tolist(),
            "intervals": log_log_band(incidence, variance / incidence**2).tolist(),
            "events": reading.between(events),
            "total_events": reading.total(events),
        }
    n = reading.total(intervals.counts)
    return {"n": n, "times": times.tolist(), "at_risk": reading.at_risk(), "causes": found}


def _variance(rises: Floats, events: Floats, of_any_cause: Floats, at_risk: Floats) -> Floats:
    """Return an incidence's variance by the delta method, here equal to the jackknife of R's survfit."""

    def earlier(values: Floats) -> Floats:
        return np.append(0, values.cumsum()[:-1])

    left = at_risk - of_any_cause
    greenwood = earlier(np.where(left > 0, of_any_cause / (at_risk * left), 0))
    own = np.where(events > 0, rises**2 * (1 / events - 1 / at_risk), 0)
    # Each rise's covariance with the incidence before it, in units of the rise.
    shared = earlier(rises * greenwood - np.where(events > 0, rises / at_risk, 0))
    variance: Floats = np.maximum((own + rises**2 * greenwood + 2 * rises * shared).cumsum(), 0)
    return variance
