"""A table from noisy counts, moments and histograms."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.studies.analyses.describe import Describe, differences_from
from prftps.studies.cohort import Cohort
from prftps.studies.computation import ALL
from prftps.studies.fitting.inference import Z_95
from prftps.studies.in_step import all_of, together
from prftps.studies.private.analysis import CLEAR, Private, Ranges, redrawn, whole
from prftps.studies.private.door import Door, Noisy
from prftps.studies.section import Result, Section, Stored, Tabular, short
from prftps.studies.summaries import Summary

_BINS = 40  # more would find the quartiles no better, since each brings its own noise
_REACH = math.sqrt(3)  # sds from the mean, within which any quartile lies, by Cantelli's inequality
_QUARTERS = np.array([0.25, 0.5, 0.75])


class Table(Private[Describe]):
    def __init__(self, analysis: Describe, ranges: Ranges) -> None:
        super().__init__(analysis, ranges)
        self._spans = {name: self.span(name) for name in analysis.columns}
        self._names = list(analysis.levels[analysis.by]) if analysis.by else []
        self._groups = len(self._names) + 1  # the last holds the rows with none

    def run(self, cohort: Cohort, door: Door, share: float) -> Program[Result]:
        by, levels, columns = self.analysis.by, self.analysis.levels, self.analysis.columns
        places = np.nan_to_num(cohort.columns[by], nan=len(self._names)) if by else np.zeros(cohort.rows)
        groups, share = places.astype(int), share / (1 + sum(1 if name in levels else 2 for name in columns))
        programs = [
            (self._levels if name in levels else self._numbers)(
                name, cohort.columns[name], groups, door, share
            )
            for name in columns
        ]
        counting = door.count(groups, self._groups, share, b"sizes")
        sizes, summaries = yield from together(counting, all_of(programs))
        overall, *tables = (dict(zip(columns, each, strict=True)) for each in zip(*summaries, strict=True))
        by_group = dict(zip(self._names, tables, strict=True))
        return {
            "rows": whole(sizes.sums.sum()),
            "by": by,
            "sizes": [whole(each) for each in self._rows(sizes.sums)],
            "sizes_noise": self._noise(sizes),
            "overall": overall,
            "groups": by_group or {ALL: overall},
            "standardised_differences": {
                level: differences_from(tables[0], by_group[level]) for level in self._names[1:]
            },
        }

    def _rows(self, by_group: Floats, axis: int = 0) -> Floats:
        """Overall, and then each named group."""
        return np.concatenate([by_group.sum(axis, keepdims=True), np.delete(by_group, -1, axis)], axis)

    def _noise(self, noisy: Noisy) -> list[float]:
        return [*(noisy.sd * np.sqrt(self._rows(np.ones(self._groups)))).tolist()]

    def _histogram(
        self, places: Floats, size: int, groups: NDArray[np.intp], door: Door, share: float, query: bytes
    ) -> Program[Noisy]:
        cells = np.nan_to_num(groups * size + places, nan=-1).astype(int)
        sums, sd = yield from door.count(cells, self._groups * size, share, query)
        return Noisy(sums.reshape(-1, size), sd)

    def _levels(
        self, name: str, values: Floats, groups: NDArray[np.intp], door: Door, share: float
    ) -> Program[list[Summary]]:
        levels = self.analysis.levels[name]
        noisy = yield from self._histogram(values, len(levels), groups, door, share, b"levels")
        found = []
        for sums, sd in zip(self._rows(noisy.sums), self._noise(noisy), strict=True):
            counts = dict(zip(levels, map(whole, sums), strict=True))
            n, is_clear = sum(counts.values()), sums.sum() > CLEAR * sd * np.sqrt(len(levels))
            shares = {level: 100 * each / n if n and is_clear else None for level, each in counts.items()}
            found.append({"n": n, "counts": counts, "percentages": shares, "noise": {"count": sd}})
        return found

    def _numbers(
        self, name: str, values: Floats, groups: NDArray[np.intp], door: Door, share: float
    ) -> Program[list[Summary]]:
        low, high = self._spans[name]
        half, z = (high - low) / 2, 2 * (values - low) / (high - low) - 1
        powers = np.column_stack([np.ones(z.size), z, 2 * z * z - 1]) / np.sqrt(3)  # so of length 1 at most
        moments = yield from door.sum(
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
        reach = np.where(are_clear.any(), CLEAR * of_means + _REACH * most, np.inf)
        ends = np.clip([means - reach, means + reach], low, high)[:, are_clear | ~are_clear.any()]
        first, last = ends.min(), ends.max()
        edges = np.linspace(first, last, _BINS + 1)
        places = np.where(np.isnan(values), np.nan, edges[1:-1].searchsorted(values, "right"))
        histogram = yield from self._histogram(places, _BINS, groups, door, share, edges.tobytes())

        def quartiles(sums: Floats) -> Floats:
            running = np.insert(self._rows(sums, -2), 0, 0, axis=-1).cumsum(axis=-1)[..., None]
            below = np.sort(running, axis=-2)
            passed = (_QUARTERS * running[..., -1:, :] - below[..., :-1, :]) / np.diff(below, axis=-2)
            return np.array(first + (last - first) * np.nan_to_num(passed).clip(0, 1).mean(axis=-2))

        with np.errstate(all="ignore"):  # an empty bin is passed at once
            numbers = np.column_stack([means, sds, quartiles(histogram.sums)])
        # A quartile may be anywhere in its bin.
        blur = np.hypot(redrawn(quartiles, histogram).std(axis=0), (last - first) / _BINS / Z_95)
        spreads = np.column_stack([of_means, of_sds, blur])
        found = []
        for at, count in enumerate(counts):
            shown, noise = (
                {"mean": each[0], "sd": each[1], "quartiles": each[2:]}
                if are_clear[at]
                else dict.fromkeys(("mean", "sd", "quartiles"))
                for each in (numbers[at].tolist(), spreads[at].tolist())
            )
            found.append({"n": whole(count * np.sqrt(3)), **shown, "noise": noise})
        return found

    @staticmethod
    def section(result: Stored, study: Stored) -> Section:
        section = Describe.section(result, study)
        tables = [result["overall"], *(result["groups"].values() if result["by"] else ())]
        noise: Tabular = [
            ("95% of the noise is within", *section.tables[0][0][1 : 1 + len(tables)]),
            ("n", *(_within(each) for each in result["sizes_noise"])),
        ]
        for name, column in tables[0].items():
            for key in column["noise"]:
                noise.append((f"{name}, {key}", *(_within(each[name]["noise"][key]) for each in tables)))
        methods = [
            "each column uses the rows that have it. Quartiles are interpolated within "
            f"{_BINS} bins, whose width counts as noise. A group that is lost in the noise has its means and "
            "shares hidden.",
            *(section.methods[-1:] if result["by"] else ()),
        ]
        files = section.files | {"-noise": noise}
        return replace(section, notes=[], tables=[*section.tables, noise], files=files, methods=methods)

    @staticmethod
    def noise_in_words(result: Stored) -> str:
        means = [
            f", and the mean of {name} by {_within(column['noise']['mean'])}"
            for name, column in result["overall"].items()
            if column.get("mean") is not None
        ]
        return f"The noise moves a count by up to {_within(result['sizes_noise'][-1])}{''.join(means[:1])}."


def _within(sd: float | list[float] | None) -> str:
    return "-" if sd is None else short(Z_95 * float(np.max(sd)), 2)
