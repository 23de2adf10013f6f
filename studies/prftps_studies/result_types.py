"""The keys of result.json, for all but fitted models and their checks.

A count is None where it is suppressed. A `Number` is None where it is suppressed or not finite.
`decoding.py` fills in the optional keys that rendering reads, and adds those marked "decoded".
"""

from collections.abc import Sequence
from typing import Any, Generic, Literal, NotRequired, TypedDict, TypeVar

Number = float | None
Way = Literal["missing", "zero", "excluded", "analyses"]


class MeanResult(TypedDict):
    mean: dict[str, float]
    counts: dict[str, int]


class CustomRowsResult(TypedDict):
    x: list[Number]
    converged: bool
    message: NotRequired[str]


# The flow of rows.


class GaveWay(TypedDict):
    """Why the guard left rows out of an analysis or of one of its columns, or withheld it."""

    column: NotRequired[str]
    is_withheld: bool
    missing: NotRequired[list[str]]
    zero: NotRequired[list[str]]
    excluded: NotRequired[list[str]]
    analyses: NotRequired[list[str]]  # whose rows were nearly the same


class FlowResult(TypedDict):
    excluded: dict[str, int | None]  # by criterion
    missing: dict[str, int | None]  # by column
    zero: NotRequired[dict[str, int | None]]
    incomplete: int | None
    analysed: int
    is_withheld: NotRequired[bool]
    # The study's own.
    read: NotRequired[int | None]
    left_out_anywhere: NotRequired[int | None]
    # An analysis's.
    on_its_own: NotRequired[int | None]
    left_out: NotRequired[int | None]
    gave_way: NotRequired[list[GaveWay]]


# Analyses.


class FromStudy(TypedDict, total=False):
    """What the study adds to an analysis's own result."""

    kind: str
    asked: dict[str, Any]
    rows: int
    flow: FlowResult
    rounded: list[str]  # the columns whose counts are published rounded


class AnalysisResult(FromStudy, total=False):
    """What the study reads of any analysis."""

    error: str | None
    converged: bool
    message: str


class FailedAnalysis(TypedDict):
    kind: str
    asked: dict[str, Any]
    error: str


class Summary(TypedDict, total=False):
    """One column of a table, in one group. It has either counts of levels, or a mean and a spread."""

    n: int | None
    missing: int | None
    counts: dict[str, int | None]
    percentages: dict[str, Number]
    mean: Number
    sd: Number
    quartiles: list[float] | None
    noise: dict[str, Any]  # in a private study, its sd in each statistic


def has_levels(summary: Summary) -> bool:
    return "counts" in summary


Summaries = dict[str, Summary]  # by column
Differences = dict[str, dict[str, Any]]  # by group and column: a number, or one for each level


class TableResult(FromStudy):
    by: str | None
    sizes: Sequence[int | None]  # overall, and then by group
    without_group: NotRequired[int | None]
    overall: Summaries
    groups: dict[str, Summaries]
    standardised_differences: Differences


class PrivateTableResult(TableResult):
    sizes_noise: list[float]
    differences_noise: Differences | None  # None from a release that did not measure it


class AtRisk(TypedDict):
    """What any curve has, for one group."""

    n: int | None
    times: list[float]
    at_risk: list[int | None]
    counted_at: NotRequired[list[float]]  # if it is interpolated at the other times


class Events(TypedDict):
    """One kind of event in one group, at each time."""

    standard_errors: list[Number]
    intervals: list[list[Number]]
    events: list[int | None]
    total_events: int | None


class Median(TypedDict):
    median: Number
    median_status: Literal["reached", "not reached", "hidden"]
    median_between: list[Number] | None
    median_interval: list[Number]


class SurvivalCurve(AtRisk, Events, Median):
    survival: list[Number]
    survival_between: NotRequired[list[list[float]]]  # bounds, in an exact study


class PrivateCurve(SurvivalCurve):
    noise: list[Number]
    counts_noise: dict[str, float]  # empty from a release that did not measure it


class Incidence(Events):
    incidence: list[float]
    incidence_between: list[list[float]]


class IncidenceCurves(AtRisk):
    causes: dict[str, Incidence]


class LogRankTest(TypedDict):
    statistic: Number
    df: int
    p_value: Number
    message: NotRequired[str]


C = TypeVar("C", bound=AtRisk)


class CurvesResult(FromStudy, Generic[C]):
    time: str
    by: str | None
    curves: dict[str, C]
    outcome: str


class SurvivalResult(CurvesResult[C]):
    log_rank: LogRankTest | None
    has_rounded_times: NotRequired[bool]  # decoded: its release rounded each time up to the grid


class IncidenceResult(CurvesResult[IncidenceCurves]):
    censored: str


# Studies.


class AsAsked(TypedDict):
    """The keys of the job that a study's result repeats."""

    columns: list[str]
    where: NotRequired[list[str]]
    missing: NotRequired[Literal["cohort", "by-analysis"]]
    derived: NotRequired[dict[str, str]]
    labels: NotRequired[dict[str, str]]
    units: NotRequired[dict[str, str]]


class _AnyStudy(AsAsked):
    min_rows: int
    rows: int
    flow: NotRequired[FlowResult | None]  # None from a private study, or a release that counted none
    analyses: dict[str, AnalysisResult]


class ExactStudyResult(_AnyStudy):
    is_private: NotRequired[Literal[False]]  # decoded
    rows_dropped_here: int
    waived: list[str]
    solver: dict[str, Any]
    rough: NotRequired[list[list[str | int]]]  # the paths of the counts that are published rounded


class PrivateStudyResult(_AnyStudy):
    is_private: NotRequired[Literal[True]]  # decoded
    privacy: dict[Literal["epsilon", "delta"], float]
    ranges: dict[str, tuple[float, float]]
    rows_clamped: int | None


StudyResult = ExactStudyResult | PrivateStudyResult
