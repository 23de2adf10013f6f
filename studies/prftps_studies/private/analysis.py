"""What a differentially private study asks of each kind of analysis."""

from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.tasks.inputs import Result
from prftps_studies.cohort import Cohort
from prftps_studies.computation import Analysis
from prftps_studies.fitting.inference import Z_95
from prftps_studies.private.gaussian_mechanism import GaussianMechanism, Noisy
from prftps_studies.result_types import PrivateStudyResult
from prftps_studies.section import Section, short

A = TypeVar("A", bound=Analysis)
Ranges = Mapping[str, tuple[float, float]]

CLEAR = 3.0  # sds of noise. A count below this may be nobody, so nothing is divided by it.
_REDRAWS = 400  # which give the noise's sd to 4%


class Private(Generic[A]):
    """The private form of an analysis.

    Making one raises ValueError for whatever the job asks that it cannot give.
    """

    uses_ranges = True

    def __init__(self, analysis: A, ranges: Ranges) -> None:
        self.analysis, self.ranges = analysis, ranges

    def run(self, cohort: Cohort, mechanism: GaussianMechanism, share: float) -> Program[Result]:
        """Run the analysis on its share of the budget.

        The rows may go into `mechanism` and nowhere else: no branch, shape or error may depend on them.
        """
        raise NotImplementedError

    @staticmethod
    def section(result: Any, study: PrivateStudyResult) -> Section:
        raise NotImplementedError

    @staticmethod
    def noise_in_words(result: Any) -> str:
        raise NotImplementedError

    def span(self, name: str) -> tuple[float, float]:
        if name in self.analysis.levels:
            return 0, len(self.analysis.levels[name]) - 1
        if name not in self.ranges:
            raise ValueError(
                f"differential privacy needs a range for {name!r} that does not come from the data: give "
                "[lowest, highest] in [task.ranges], or declare its levels"
            )
        return self.ranges[name]

    def made_up(self, name: str, places: Floats) -> Floats:
        """Make up values of a column, from places between 0 and 1."""
        low, high = self.span(name)
        if name in self.analysis.levels:
            return np.minimum(np.floor(places * (high + 1)), high)
        return low + places * (high - low)

    def made_up_rows(self, rows: int) -> Cohort:
        """Make up rows for a forecast: levels are equally common, and a number's range is six sds."""
        random, columns = np.random.RandomState(0), {}
        for name in dict.fromkeys(need.name for need in self.analysis.needs()):
            shape = 1 if name in self.analysis.levels else 4
            columns[name] = self.made_up(name, random.beta(shape, shape, rows))
        return Cohort(columns, rows)


def redrawn(statistic: Callable[[Floats], Floats], noisy: Noisy) -> Floats:
    """Compute the statistic under further draws of the same noise, along a new first axis.

    It uses no site's rows.
    """
    draws = np.random.RandomState(0).normal(noisy.sums, noisy.sd, (_REDRAWS, *noisy.sums.shape))
    with np.errstate(all="ignore"):
        return statistic(draws)


def whole(count: float) -> int:
    return max(round(count), 0)


def within(sd: float | list[float] | None) -> str:
    """Write the distance within which 95% of the noise lies. Of several, the largest."""
    return "-" if sd is None else short(Z_95 * float(np.max(sd)), 2)
