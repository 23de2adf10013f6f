"""Life-table curves from one noisy sum: each group's events and censorings, by the job's intervals.

A censored row is split between the two ends of its interval, by how much of it the row saw. So censoring at
one of the job's times, as at the end of a trial, bends nothing.

A curve and a test rest on running totals, in which the noise of single counts would add up. So each row is
spread over the intervals by the square root of the matrix of running totals, and the noisy sum is solved for
the counts (Fichtenberger, Henzinger and Upadhyay, 2023). A total's noise then grows with the logarithm of the
number of intervals, and not with its root.
"""

from typing import Any, Literal, cast

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps_studies.analyses.kaplan_meier import (
    BY_TIME,
    SURVIVAL_AXIS,
    KaplanMeier,
    known_survival,
    log_rank_in_words,
    median_interval,
    tidy_curves,
)
from prftps_studies.cohort import Cohort
from prftps_studies.computation import ALL
from prftps_studies.fitting.inference import Z_95
from prftps_studies.private.analysis import CLEAR, Private, Ranges, redrawn, whole, within
from prftps_studies.private.gaussian_mechanism import GaussianMechanism
from prftps_studies.result_types import (
    LogRankTest,
    Median,
    PrivateCurve,
    PrivateStudyResult,
    SurvivalResult,
)
from prftps_studies.section import HIDDEN, Lines, Section, Tabular, short
from prftps_studies.survival.log_rank import chi_squared
from prftps_studies.survival.reporting import label, line, numbers_at_risk
from prftps_studies.survival.times import just_after

_MOST_TIMES = 200  # a row's work, and the size of the sum, grow with them
_LOST = "the groups are lost in the noise"


class _Counts:
    """Noisy counts, with the intervals along the last axis and any groups along the one before."""

    def __init__(self, cells: Floats) -> None:
        self._cells, self.rows = cells, cells.sum(axis=-1)
        self.events, gone = np.split(cells, [cells.shape[-1] // 2], axis=-1)
        self.at_risk = (self.events + gone[..., 1:])[..., ::-1].cumsum(axis=-1)[..., ::-1]

    def of(self, group: int) -> "_Counts":
        return _Counts(self._cells[..., group, :])

    def until(self, end: int) -> tuple[Floats, Floats]:
        return self.events[..., :end], self.at_risk[..., :end]

    def survival(self, end: int) -> Floats:
        # A negative count stays, since dropping it would bend every curve down.
        events, at_risk = self.until(end)
        return np.cumprod(1 - events / np.maximum(at_risk, 1), axis=-1, dtype=np.float64)

    def shares(self, end: int) -> Floats:
        """Return each group's part of those at risk."""
        at_risk = np.maximum(self.at_risk[..., :end], np.finfo(float).tiny)
        return np.array(at_risk / at_risk.sum(axis=-2, keepdims=True))

    def excess(self, end: int) -> Floats:
        """Return each group's observed less expected events."""
        events = self.events[..., :end]
        return np.array((events - self.shares(end) * events.sum(axis=-2, keepdims=True)).sum(axis=-1))


class PrivateCurves(Private[KaplanMeier]):
    uses_ranges = False  # the job's times bound all that it needs

    def __init__(self, analysis: KaplanMeier, ranges: Ranges) -> None:
        grid = {analysis.time: (0.0, 2.0 * analysis.times[-1]), analysis.event: (0.0, 1.0)}
        super().__init__(analysis, grid)
        self._times = np.array(analysis.times, float)
        if analysis.baseline == "site":
            raise ValueError("under differential privacy, the log-rank test is across sites: remove baseline")
        if self._times.size > _MOST_TIMES:
            raise ValueError(f"under differential privacy, a curve has at most {_MOST_TIMES} times")
        size = self._times.size
        self._spread = np.zeros((2 * size + 1, 2 * size + 1))  # the events, and then the censored
        self._spread[:size, :size], self._spread[size:, size:] = (
            _root_of_totals(size),
            _root_of_totals(size + 1),
        )

    def made_up(self, name: str, places: Floats) -> Floats:
        return places.round() if name == self.analysis.event else super().made_up(name, places)

    def run(
        self, cohort: Cohort, mechanism: GaussianMechanism, share: float
    ) -> Program[SurvivalResult[PrivateCurve]]:
        analysis, size = self.analysis, self._times.size
        names, groups = analysis.levels[analysis.by] if analysis.by else [ALL], analysis.groups(cohort)

        def parts(rows: slice) -> tuple[NDArray[np.intp], Floats]:
            times, events = (cohort.columns[name][rows] for name in (analysis.time, analysis.event))
            places = just_after(self._times).searchsorted(times)
            starts, ends = np.append(0, self._times)[places], np.append(self._times, np.inf)[places]
            seen = np.divide(times - starts, ends - starts, out=np.ones(times.size), where=ends > starts)
            is_event, seen = (events > 0) & (places < size), np.minimum(seen, 1)
            before = np.where(is_event, places, size + places)
            after, later = size + np.minimum(places + 1, size), np.where(is_event, 0, seen)[:, None]
            return groups[rows], (1 - later) * self._spread[before] + later * self._spread[after]

        noisy = yield from mechanism.sum(
            cohort.rows, parts, (len(names), 2 * size + 1), share, b"spread curves"
        )
        gather = np.linalg.inv(self._spread)
        counts = _Counts(noisy.sums @ gather)
        draws = _Counts(redrawn(lambda sums: np.tensordot(sums, gather, 1), noisy))
        are_clear = counts.at_risk > CLEAR * draws.at_risk.std(axis=0)
        shown = np.logical_and.accumulate(are_clear, axis=-1).sum(axis=-1)
        curves = {name: self._curve(counts.of(at), draws.of(at), shown[at]) for at, name in enumerate(names)}
        levels = analysis.levels.get(analysis.event)
        return {
            "rows": whole(counts.rows.sum()),
            "time": analysis.time,
            "outcome": f"{analysis.event}={levels[1]}" if levels else analysis.event,
            "by": analysis.by,
            "curves": curves,
            # Where only one group is clear, nothing is compared.
            "log_rank": _log_rank(counts, draws, np.sort(shown)[-2]) if analysis.by else None,
        }

    def _curve(self, counts: _Counts, draws: _Counts, shown: int) -> PrivateCurve:
        events, at_risk = counts.until(shown)
        survival = np.clip(-_rising(-counts.survival(shown)), 0, 1)
        noise = draws.survival(shown).std(axis=0)
        errors, band = _errors_and_band(survival, at_risk, noise)
        hidden = [None] * (self._times.size - shown)
        return {
            "n": whole(counts.rows.sum()),
            "times": self._times.tolist(),
            "survival": survival.tolist() + hidden,
            "standard_errors": errors.tolist() + hidden,
            "noise": noise.tolist() + hidden,
            "intervals": band.tolist() + [[None, None]] * len(hidden),
            "at_risk": [*map(whole, at_risk), *hidden],
            "events": [*map(whole, events), *hidden],
            "total_events": whole(counts.events.sum()),
            "counts_noise": {
                "n": float(draws.rows.std()),
                "total_events": float(draws.events.sum(axis=-1).std()),
                "at_risk": float(draws.at_risk.std(axis=0).max()),
                "events": float(draws.events.std(axis=0).max()),
            },
            **self._median(survival, band),  # type: ignore[typeddict-item]  # mypy wants the optional keys too
        }

    def _median(self, survival: Floats, band: Floats) -> Median:
        edges, values = np.append(0, self._times).tolist(), np.append(1, survival).tolist()
        at, first, last = (next(iter(np.flatnonzero(each <= 0.5)), None) for each in (survival, *band.T))
        interval = [None if first is None else edges[first], None if last is None else edges[last + 1]]
        found: Median = {
            "median": None,
            "median_between": None,
            "median_interval": interval,
            "median_status": "hidden",
        }
        if at is None:
            return {**found, "median_status": "not reached"} if survival.size == self._times.size else found
        median = float(np.interp(0.5, [values[at + 1], values[at]], [edges[at + 1], edges[at]]))
        return {**found, "median": median, "median_between": edges[at : at + 2], "median_status": "reached"}

    @staticmethod
    def section(result: SurvivalResult[PrivateCurve], study: PrivateStudyResult) -> Section:
        curves, test = {name: _shown(curve) for name, curve in result["curves"].items()}, result["log_rank"]
        table: Tabular = [(result["by"] or "", "n", "events", "median", "95% interval")]
        for name, curve in curves.items():
            median = curve["median_status"] if curve["median"] is None else short(curve["median"], 4)
            table.append(
                (name, _count(curve, "n"), _count(curve, "total_events"), median, median_interval(curve))
            )
        # A lost curve has no times, and would leave the others none in common.
        drawn = {name: each for name, each in curves.items() if each["times"]}
        lines = {
            label(result, name): line(each, 1, known_survival(each), each["intervals"])
            for name, each in drawn.items()
        }
        at_risk = numbers_at_risk(drawn or curves, 1)._replace(title="effective number at risk")
        note, files = f"Time to {result['outcome']}, in {result['time']}.", {"": tidy_curves(curves)}
        if test:
            note += f" {log_rank_in_words(test)}"
            files["-log-rank"] = [tuple(test), tuple(test.values())]
        noise = [(name, *pair) for name, each in curves.items() for pair in each["counts_noise"].items()]
        if noise:
            files["-noise"] = [("group", "count", "sd_of_noise"), *noise]
        methods = [
            f"Life-table estimates of the time to {result['outcome']}, at the given times, which the figure "
            "joins by lines. Censored people are at risk for the part of an interval in which they were "
            "observed. Events are counted up to the last time, and a curve ends where those at risk are "
            "lost in the noise. Errors add the noise to Greenwood's. With 95% probability, a count's noise "
            "is within the ± shown.",
            *(["The log-rank test uses the same intervals, and includes the noise."] if result["by"] else []),
        ]
        return Section(
            [note], [table], [Lines(result["time"], SURVIVAL_AXIS, lines, at_risk)], files, methods
        )

    @staticmethod
    def noise_in_words(result: SurvivalResult[PrivateCurve]) -> str:
        known = [[sd for sd in curve["noise"] if sd is not None] for curve in result["curves"].values()]
        if not all(known):
            return "Some curve is lost in the noise."
        return (
            "At a typical time, the noise moves survival by up to "
            f"{within([float(np.median(each)) for each in known])}."
        )


def _root_of_totals(size: int) -> Floats:
    """Return the square root of the matrix of totals from the end, with no row longer than 1."""
    steps = np.arange(size)
    weights = np.cumprod(np.append(1, 1 - 0.5 / steps[1:]))
    return np.array(np.tril(weights[np.abs(steps[:, None] - steps)]) / np.linalg.norm(weights))


def _rising(values: Floats) -> Floats:
    """Return the nearest values that never fall."""
    from scipy.optimize import isotonic_regression

    return np.array(isotonic_regression(values).x) if values.size else values


def _errors_and_band(survival: Floats, at_risk: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Return Greenwood's errors and Clopper and Pearson's 95% intervals, with the noise added."""
    from scipy.special import betaincinv, ndtr

    at_risk, before = np.maximum(at_risk, 1), np.append(1, survival)[:-1]
    positive = np.maximum(survival, before / (at_risk + 1)).clip(np.finfo(float).eps)
    greenwood = ((before - survival) / (at_risk * positive)).cumsum()
    # So many people, none censored, would give Greenwood's variance. It is taken after one more event,
    # so that a curve with none yet has an interval.
    people = ((1 - survival) / positive + 1 / at_risk) / (greenwood + before / at_risk**2)
    ends = np.column_stack([survival, 1 - survival])
    alive = people[:, None] * ends
    sampling = ends - np.nan_to_num(betaincinv(alive, alive[:, ::-1] + 1, ndtr(-Z_95)))
    band = survival[:, None] + [-1, 1] * np.hypot(sampling, Z_95 * noise[:, None])
    return np.sqrt(survival**2 * greenwood + noise**2), band.clip(0, 1)


def _log_rank(counts: _Counts, draws: _Counts, end: int) -> LogRankTest:
    """Run the test over the first intervals, with the noise's variance added and its bias taken away."""
    (events, at_risk), shares = counts.until(end), counts.shares(end)
    total = np.maximum(at_risk.sum(axis=0), 1)
    # Cutting each negative count to zero would add events, the more so the finer the grid.
    deaths = np.diff(_rising(events.sum(axis=0).cumsum()).clip(0), prepend=0).clip(0, total)
    together = shares * (deaths * (1 - deaths / total)) @ shares.T
    excess, again = counts.excess(end), draws.excess(end)
    covariance = np.diag(together.sum(axis=1)) - together + np.cov(again.T)
    # The same noise is in an interval's events and in those at risk, which biases their product.
    bias = again.mean(axis=0) - excess
    return chi_squared((excess - bias)[1:], covariance[1:, 1:], _LOST)


def _shown(curve: PrivateCurve) -> PrivateCurve:
    """Return the curve without the times at which it is lost in the noise."""
    size = len(known_survival(curve))
    shortened = {key: cast(list[Any], values)[:size] for key, values in curve.items() if key in BY_TIME}
    return cast(PrivateCurve, {**curve, **shortened})


def _count(curve: PrivateCurve, key: Literal["n", "total_events"]) -> str:
    found, sd = curve[key] or 0, curve["counts_noise"].get(key)
    if sd is None:
        return f"{found:,}"
    return f"{found:,} ±{within(sd)}" if found > CLEAR * sd else HIDDEN
