"""Life-table curves from one noisy sum: each group's events and censorings, by the job's intervals.

A censored row is split between the two ends of its interval, by how much of it the row saw. So censoring at
one of the job's times, as at the end of a trial, bends nothing.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.studies.analyses.kaplan_meier import KaplanMeier
from prftps.studies.cohort import Cohort
from prftps.studies.computation import ALL
from prftps.studies.fitting.inference import Z_95
from prftps.studies.private.analysis import CLEAR, Private, Ranges, redrawn, whole
from prftps.studies.private.door import Door, Noisy
from prftps.studies.section import Lines, Result, Section, Stored, short
from prftps.studies.survival.log_rank import chi_squared
from prftps.studies.survival.reporting import numbers_at_risk
from prftps.studies.survival.times import just_after

_MOST_TIMES = 200  # each adds noise to the curve beyond it
_BY_TIME = "times", "at_risk", "events", "survival", "standard_errors", "intervals", "noise"
_LOST = "the groups are lost in the noise"


class Curves(Private[KaplanMeier]):
    uses_ranges = False  # the job's times bound all that it needs

    def __init__(self, analysis: KaplanMeier, ranges: Ranges) -> None:
        grid = {analysis.time: (0.0, 2.0 * analysis.times[-1]), analysis.event: (0.0, 1.0)}
        super().__init__(analysis, grid)
        self._times = np.array(analysis.times, float)
        if analysis.baseline == "site":
            raise ValueError("under differential privacy, the log-rank test is across sites: remove baseline")
        if self._times.size > _MOST_TIMES:
            raise ValueError(f"under differential privacy, a curve has at most {_MOST_TIMES} times")

    def made_up(self, name: str, places: Floats) -> Floats:
        return places.round() if name == self.analysis.event else super().made_up(name, places)

    def run(self, cohort: Cohort, door: Door, share: float) -> Program[Result]:
        analysis, size = self.analysis, self._times.size
        names, groups = analysis.levels[analysis.by] if analysis.by else [ALL], analysis.groups(cohort)

        def parts(rows: slice) -> tuple[NDArray[np.intp], Floats]:
            times, events = (cohort.columns[name][rows] for name in (analysis.time, analysis.event))
            places = just_after(self._times).searchsorted(times)
            starts, ends = np.append(0, self._times)[places], np.append(self._times, np.inf)[places]
            seen = np.divide(times - starts, ends - starts, out=np.ones(times.size), where=ends > starts)
            is_event, seen = (events > 0) & (places < size), np.minimum(seen, 1)
            vectors, each = np.zeros((times.size, 2 * size + 1)), np.arange(times.size)
            vectors[each, np.where(is_event, places, size + places)] = np.where(is_event, 1, 1 - seen)
            vectors[each, size + np.minimum(places + 1, size)] += np.where(is_event, 0, seen)
            return groups[rows], vectors

        noisy = yield from door.sum(cohort.rows, parts, (len(names), 2 * size + 1), share, b"curves")
        curves = {
            name: self._curve(Noisy(sums, noisy.sd)) for name, sums in zip(names, noisy.sums, strict=True)
        }
        levels = analysis.levels.get(analysis.event)
        return {
            "rows": whole(noisy.sums.sum()),
            "time": analysis.time,
            "outcome": f"{analysis.event}={levels[1]}" if levels else analysis.event,
            "by": analysis.by,
            "curves": curves,
            "log_rank": self._log_rank(noisy) if analysis.by else None,
        }

    def _counts(self, sums: Floats) -> tuple[Floats, Floats]:
        """Each interval's events, and how many are at risk in it."""
        events, gone = np.split(sums, [self._times.size], axis=-1)
        return events, (events + gone[..., 1:])[..., ::-1].cumsum(axis=-1)[..., ::-1]

    def _clear(self, at_risk: Floats, sd: float) -> int:
        """For how many intervals those at risk stand out of the noise."""
        are_clear = at_risk > CLEAR * sd * np.sqrt(2 * np.arange(at_risk.size, 0, -1))
        return int(np.logical_and.accumulate(are_clear).sum())

    def _curve(self, noisy: Noisy) -> Result:
        from scipy.optimize import isotonic_regression

        shown = self._clear(self._counts(noisy.sums)[1], noisy.sd)
        events, at_risk = (each[:shown] for each in self._counts(noisy.sums))

        def estimate(sums: Floats) -> Floats:
            # A negative count stays, since dropping it would bend every curve down.
            events, at_risk = (each[..., :shown] for each in self._counts(sums))
            return np.cumprod(1 - np.clip(events / at_risk, -1, 1), axis=-1, dtype=np.float64)

        survival = (
            np.clip(isotonic_regression(estimate(noisy.sums), increasing=False).x, 0, 1) if shown else events
        )
        before = np.append(1, survival[:-1])[:shown]
        greenwood = ((before - survival) / (at_risk * np.maximum(survival, 1 / at_risk))).cumsum()
        noise = redrawn(estimate, noisy).std(axis=0)
        errors = np.sqrt(survival**2 * greenwood + noise**2)
        band = np.clip(survival[:, None] + np.outer(errors, [-Z_95, Z_95]), 0, 1)
        hidden = [None] * (self._times.size - shown)
        return {
            "n": whole(noisy.sums.sum()),
            "times": self._times.tolist(),
            "survival": survival.tolist() + hidden,
            "standard_errors": errors.tolist() + hidden,
            "noise": noise.tolist() + hidden,
            "intervals": band.tolist() + [[None, None]] * len(hidden),
            "at_risk": [*map(whole, at_risk), *hidden],
            "events": [*map(whole, events), *hidden],
            "total_events": whole(self._counts(noisy.sums)[0].sum()),
        } | self._median(survival, band)

    def _median(self, survival: Floats, band: Floats) -> Result:
        edges, values = np.append(0, self._times).tolist(), np.append(1, survival).tolist()
        at, first, last = (next(iter(np.flatnonzero(each <= 0.5)), None) for each in (survival, *band.T))
        interval = [None if first is None else edges[first], None if last is None else edges[last + 1]]
        found: Result = {"median": None, "median_between": None, "median_interval": interval}
        if at is None:
            return found | {"median_status": "not reached" if survival.size == self._times.size else "hidden"}
        median = float(np.interp(0.5, [values[at + 1], values[at]], [edges[at + 1], edges[at]]))
        return found | {"median": median, "median_between": edges[at : at + 2], "median_status": "reached"}

    def _log_rank(self, noisy: Noisy) -> Result:
        # Where only one group is clear, nothing is compared.
        shown = sorted(self._clear(each, noisy.sd) for each in self._counts(noisy.sums)[1])[-2]

        def counts(sums: Floats) -> tuple[Floats, Floats, Floats]:
            events, at_risk = (each[..., :shown] for each in self._counts(sums))
            total = np.maximum(at_risk, 0).sum(axis=-2, keepdims=True)
            return events, np.maximum(at_risk, 0) / np.maximum(total, np.finfo(float).tiny), total

        def excess(sums: Floats) -> Floats:
            events, shares, _ = counts(sums)
            return np.array((events - shares * events.sum(axis=-2, keepdims=True)).sum(axis=-1))

        events, shares, total = counts(noisy.sums)
        deaths = np.clip(events.sum(axis=0), 0, total)
        together = shares * (deaths * (1 - deaths / total)) @ shares.T
        covariance = np.diag(together.sum(axis=1)) - together + np.cov(redrawn(excess, noisy).T)
        return chi_squared(excess(noisy.sums)[1:], covariance[1:, 1:], _LOST)

    @staticmethod
    def section(result: Stored, study: Stored) -> Section:
        def shown(curve: Stored) -> Stored:
            size = sum(each is not None for each in curve["survival"])
            return {**curve, **{key: curve[key][:size] for key in _BY_TIME}}

        curves = {name: shown(curve) for name, curve in result["curves"].items()}
        section = KaplanMeier.section({**result, "curves": curves}, study)
        (figure,) = section.figures
        assert isinstance(figure, Lines)
        # A lost curve has no times, and would leave the others none in common.
        at_risk = numbers_at_risk({name: each for name, each in curves.items() if each["times"]} or curves, 1)
        figure = figure._replace(beneath=at_risk._replace(title="effective number at risk"))
        methods = [
            f"Life-table estimates of the time to {result['outcome']}, at the given times, which the figure "
            "joins by lines. The censored are at risk for the part of an interval that they saw. Events are "
            "counted up to the last time, and a curve ends where those at risk are lost in the noise. Errors "
            "add the noise to Greenwood's.",
            *(["The log-rank test uses the same intervals, and includes the noise."] if result["by"] else []),
        ]
        return replace(section, notes=section.notes[:1], figures=[figure], methods=methods)

    @staticmethod
    def noise_in_words(result: Stored) -> str:
        known = [[sd for sd in curve["noise"] if sd is not None] for curve in result["curves"].values()]
        if not all(known):
            return "Some curve is lost in the noise."
        return (
            "At a typical time, the noise moves survival by up to "
            f"{short(Z_95 * max(map(np.median, known)), 2)}."
        )
