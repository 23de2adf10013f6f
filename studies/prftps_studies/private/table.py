"""A table from noisy counts, moments and histograms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps_studies.analyses.describe import (
    DIFFERENCE_METHOD,
    Describe,
    headed_tables,
    printed_table,
    tidy_table,
)
from prftps_studies.cohort import Cohort
from prftps_studies.computation import ALL
from prftps_studies.fitting.inference import Z_95
from prftps_studies.in_step import all_of, together
from prftps_studies.private.analysis import CLEAR, Private, Ranges, redrawn, whole, within
from prftps_studies.private.gaussian_mechanism import GaussianMechanism, Noisy
from prftps_studies.result_types import (
    PrivateStudyResult,
    PrivateTableResult,
    Summaries,
    Summary,
    TableResult,
    has_levels,
)
from prftps_studies.section import HIDDEN, Section, Tabular, fixed

_BINS = 40  # more would find the quartiles no better, since each brings its own noise
_QUARTILE_SDS = math.sqrt(3)  # sds from the mean, within which any quartile lies, by Cantelli's inequality
_QUARTERS = np.array([0.25, 0.5, 0.75])
_IMBALANCE = 0.1  # the standardised difference from which groups are usually said to differ

# A column's summaries, overall and by group. Then each later group's standardised difference, and its noise.
_Column = tuple[list[Summary], list[Any], list[Any]]


class PrivateTable(Private[Describe]):
    def __init__(self, analysis: Describe, ranges: Ranges) -> None:
        super().__init__(analysis, ranges)
        self._spans = {name: self.span(name) for name in analysis.columns}
        self._names = list(analysis.levels[analysis.by]) if analysis.by else []
        self._groups = len(self._names) + 1  # the last holds the rows with none

    def run(self, cohort: Cohort, mechanism: GaussianMechanism, share: float) -> Program[PrivateTableResult]:
        by, levels, columns = self.analysis.by, self.analysis.levels, self.analysis.columns
        places = np.nan_to_num(cohort.columns[by], nan=len(self._names)) if by else np.zeros(cohort.rows)
        groups, share = places.astype(int), share / (1 + sum(1 if name in levels else 2 for name in columns))
        programs = [
            (self._levels if name in levels else self._numbers)(
                name, cohort.columns[name], groups, mechanism, share
            )
            for name in columns
        ]
        counting = mechanism.count(groups, self._groups, share, b"sizes")
        sizes, found = yield from together(counting, all_of(programs))
        (overall, *tables), differences, noise = (
            [dict(zip(columns, each, strict=True)) for each in zip(*part, strict=True)]
            for part in zip(*found, strict=True)
        )
        by_group = dict(zip(self._names, tables, strict=True))
        return {
            "rows": whole(sizes.sums.sum()),
            "by": by,
            "sizes": [whole(each) for each in self._rows(sizes.sums)],
            "sizes_noise": self._noise(sizes),
            "overall": overall,
            "groups": by_group or {ALL: overall},
            "standardised_differences": dict(zip(self._names[1:], differences, strict=True)),
            "differences_noise": dict(zip(self._names[1:], noise, strict=True)),
        }

    def _rows(self, by_group: Floats, axis: int = 0) -> Floats:
        """Arrange sums overall, and then each named group."""
        return np.concatenate([by_group.sum(axis, keepdims=True), np.delete(by_group, -1, axis)], axis)

    def _noise(self, noisy: Noisy) -> list[float]:
        return [*(noisy.sd * np.sqrt(self._rows(np.ones(self._groups)))).tolist()]

    def _histogram(
        self,
        places: Floats,
        size: int,
        groups: NDArray[np.intp],
        mechanism: GaussianMechanism,
        share: float,
        query: bytes,
    ) -> Program[Noisy]:
        cells = np.nan_to_num(groups * size + places, nan=-1).astype(int)
        sums, sd = yield from mechanism.count(cells, self._groups * size, share, query)
        return Noisy(sums.reshape(-1, size), sd)

    def _levels(
        self, name: str, values: Floats, groups: NDArray[np.intp], mechanism: GaussianMechanism, share: float
    ) -> Program[_Column]:
        levels = self.analysis.levels[name]
        noisy = yield from self._histogram(values, len(levels), groups, mechanism, share, b"levels")
        counts, sds = self._rows(noisy.sums), np.array(self._noise(noisy))
        are_clear = counts.sum(axis=1) > CLEAR * sds * np.sqrt(len(levels))

        def share_and_variance(sums: Floats) -> Floats:
            counts = self._rows(sums, -2)
            shares = counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)
            return np.stack([shares, shares * (1 - shares)], axis=-1)

        def by_level(values: Floats) -> dict[str, float | None]:
            return dict(zip(levels, _or_none(values), strict=True))

        are_shown = are_clear[:, None] & (counts > CLEAR * sds[:, None])
        shares = np.where(are_shown, 100 * share_and_variance(noisy.sums)[..., 0].clip(0, 1), np.nan)
        of_shares = 100 * redrawn(share_and_variance, noisy)[..., 0].std(axis=0)
        found: list[Summary] = [
            {
                "n": whole(counts[at].sum()),
                "counts": dict(zip(levels, map(whole, counts[at]), strict=True)),
                "percentages": by_level(shares[at]),
                "noise": {
                    "count": float(sds[at]),
                    "percentage": float(of_shares[at].max()) if are_shown[at].any() else None,
                },
            }
            for at in range(len(counts))
        ]
        differences, noise = _differences(share_and_variance, noisy, are_clear)
        return found, list(map(by_level, differences)), list(map(by_level, noise))

    def _numbers(
        self, name: str, values: Floats, groups: NDArray[np.intp], mechanism: GaussianMechanism, share: float
    ) -> Program[_Column]:
        low, high = self._spans[name]
        half, z = (high - low) / 2, 2 * (values - low) / (high - low) - 1
        powers = np.column_stack([np.ones(z.size), z, 2 * z * z - 1]) / np.sqrt(3)  # so of length 1 at most
        moments = yield from mechanism.sum(
            z.size, lambda at: (groups[at], powers[at]), (self._groups, 3), share, b"moments"
        )
        counts = self._rows(moments.sums)[:, 0]
        are_clear = counts > CLEAR * np.array(self._noise(moments))

        def mean_and_variance(sums: Floats) -> Floats:
            count, first, second = np.moveaxis(self._rows(sums, -2), -1, 0)
            mean = np.divide(first, count, out=np.zeros(count.shape), where=count != 0)
            square = np.divide(second, count, out=np.zeros(count.shape), where=count != 0)
            return np.stack([low + half * (mean + 1), half**2 * ((square + 1) / 2 - mean**2)], axis=-1)

        means, variances = np.clip(mean_and_variance(moments.sums), [low, 0], [high, half**2]).T
        of_means, of_variances = redrawn(mean_and_variance, moments).std(axis=0).T
        # Near zero, an sd's noise is far from normal, so it is taken from the variance's interval.
        least, sds, most = (np.sqrt(np.maximum(variances + by * of_variances, 0)) for by in (-Z_95, 0, Z_95))
        of_sds = np.maximum(most - sds, sds - least) / Z_95

        # The bins go where the quartiles can be, so that a wide range does not make them coarse.
        half_width = np.where(are_clear.any(), CLEAR * of_means + _QUARTILE_SDS * most, np.inf)
        ends = np.clip([means - half_width, means + half_width], low, high)[:, are_clear | ~are_clear.any()]
        first, last = ends.min(), ends.max()
        edges = np.linspace(first, last, _BINS + 1)
        places = np.where(np.isnan(values), np.nan, edges[1:-1].searchsorted(values, "right"))
        histogram = yield from self._histogram(places, _BINS, groups, mechanism, share, edges.tobytes())

        def quartiles(sums: Floats) -> Floats:
            running = np.insert(self._rows(sums, -2), 0, 0, axis=-1).cumsum(axis=-1)[..., None]
            below = np.sort(running, axis=-2)
            passed = (_QUARTERS * running[..., -1:, :] - below[..., :-1, :]) / np.diff(below, axis=-2)
            return np.array(first + (last - first) * np.nan_to_num(passed).clip(0, 1).mean(axis=-2))

        with np.errstate(all="ignore"):  # an empty bin is passed at once
            numbers = np.column_stack([means, sds, quartiles(histogram.sums)])
        # A quartile may be anywhere in its bin.
        of_quartiles = np.hypot(redrawn(quartiles, histogram).std(axis=0), (last - first) / _BINS / Z_95)
        spreads = np.column_stack([of_means, of_sds, of_quartiles])
        has_sd = are_clear & (variances > CLEAR * of_variances)
        in_bins = self._rows(histogram.sums).sum(axis=1)
        has_quartiles = are_clear & (in_bins > CLEAR * np.sqrt(_BINS) * np.array(self._noise(histogram)))
        found: list[Summary] = []
        for at, count in enumerate(counts):
            shown, noise = (
                {
                    "mean": each[0] if are_clear[at] else None,
                    "sd": each[1] if has_sd[at] else None,
                    "quartiles": each[2:] if has_quartiles[at] else None,
                }
                for each in (numbers[at].tolist(), spreads[at].tolist())
            )
            n = whole(count * np.sqrt(3))
            found.append(
                {
                    "n": n,
                    "mean": shown["mean"],
                    "sd": shown["sd"],
                    "quartiles": shown["quartiles"],
                    "noise": noise,
                }
            )
        differences, of_differences = _differences(
            lambda sums: mean_and_variance(sums)[..., None, :], moments, are_clear
        )
        return found, _or_none(differences[:, 0]), _or_none(of_differences[:, 0])

    @staticmethod
    def section(result: PrivateTableResult, study: PrivateStudyResult) -> Section:
        headings, tables = zip(*headed_tables(result), strict=True)
        noise: Tabular = [
            ("95% of the noise is within", *headings),
            ("n", *(within(each) for each in result["sizes_noise"])),
        ]
        for name, column in tables[0].items():
            for key in column["noise"]:
                noise.append((f"{name}, {key}", *(within(each[name]["noise"][key]) for each in tables)))
        methods = [
            f"each column uses the rows that have it. Quartiles are interpolated within {_BINS} bins, whose "
            'width counts as noise. A number that is lost in the noise is shown as "hidden".',
            *(
                [f"{DIFFERENCE_METHOD} With 95% probability, its noise is within the ± shown."]
                if result["by"]
                else []
            ),
        ]
        table = printed_table(_for_people(result), 1, difference=str)
        return Section([], [table, noise], [], {"": tidy_table(result), "-noise": noise}, methods)

    @staticmethod
    def noise_in_words(result: PrivateTableResult) -> str:
        means = [
            f", and the mean of {name} by {within(column['noise']['mean'])}"
            for name, column in result["overall"].items()
            if column.get("mean") is not None
        ]
        return f"The noise moves a count by up to {within(result['sizes_noise'][-1])}{''.join(means[:1])}."


def _differences(
    moments: Callable[[Floats], Floats], noisy: Noisy, are_clear: NDArray[np.bool_]
) -> tuple[Floats, Floats]:
    """Return each later group's standardised differences from the first, and their noise. NaN is hidden.

    `moments` gives a mean and a variance for each level, overall and then by group. A difference is shown
    if it stands out of the noise, or if an imbalance would.
    """

    def gap_and_variance(sums: Floats) -> Floats:
        found = moments(sums)
        first, later = found[..., 1:2, :, :], found[..., 2:, :, :]
        return np.stack([(later - first)[..., 0], (later + first)[..., 1] / 2], axis=-1)

    gap, variance = np.moveaxis(gap_and_variance(noisy.sums), -1, 0)
    gaps, variances = np.moveaxis(redrawn(gap_and_variance, noisy), -1, 0)
    with np.errstate(all="ignore"):
        differences = gap / np.sqrt(variance)
        # By the delta method, since a redrawn variance can be negative.
        noise = (gaps - gap * variances / (2 * variance)).std(axis=0) / np.sqrt(variance)
    can_divide = (are_clear[1:2] & are_clear[2:])[:, None] & (variance > CLEAR * variances.std(axis=0))
    are_shown = can_divide & (CLEAR * noise < np.maximum(np.abs(differences), _IMBALANCE))
    return np.where(are_shown, differences, np.nan), np.where(are_shown, noise, np.nan)


def _or_none(values: Floats) -> list[float | None]:
    return [None if math.isnan(each) else each for each in values.tolist()]


def _for_people(result: PrivateTableResult) -> TableResult:
    """Return the result without the counts that may be nobody, and with each difference beside its noise."""

    def clear(count: int | None, sd: float) -> int | None:
        return count if count is not None and count > CLEAR * sd else None

    def column(found: Summary) -> Summary:
        if not has_levels(found):
            # A count of 0 is noise too, and an earlier release stored a lost sd as 0.
            return {**found, "n": None, "sd": found["sd"] or None}
        counts = {level: clear(each, found["noise"]["count"]) for level, each in found["counts"].items()}
        shares = {level: counts[level] and each for level, each in found["percentages"].items()}
        return {**found, "counts": counts, "percentages": shares}

    def table(found: Summaries) -> Summaries:
        return {name: column(each) for name, each in found.items()}

    def written(value: Any, sd: Any) -> Any:
        if isinstance(value, dict):
            return {key: written(each, (sd or {}).get(key)) for key, each in value.items()}
        return HIDDEN if sd is None else f"{fixed(value, 2)} ±{within(sd)}"

    return {
        "by": result["by"],
        "sizes": list(map(clear, result["sizes"], result["sizes_noise"])),
        "overall": table(result["overall"]),
        "groups": {name: table(each) for name, each in result["groups"].items()},
        "standardised_differences": written(result["standardised_differences"], result["differences_noise"]),
    }
