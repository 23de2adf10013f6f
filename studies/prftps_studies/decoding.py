"""Decodes a stored result, of this release or an earlier one.

result.json names neither its kind nor its release. Only this file works those out from the keys.
"""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, TypedDict, cast

import msgspec

from prftps_studies import result_types as types
from prftps_studies.models import FAMILIES

Kind = Literal["mean", "custom", "regression", "study"]
_Json = dict[str, Any]

_KIND_BY_KEY: dict[str, Kind] = {
    "mean": "mean",
    "x": "custom",
    "coefficients": "regression",
    "analyses": "study",
}


class NoResultError(ValueError):
    """What was given is no result of a task."""


class ProgramResultError(NoResultError):
    """What was given holds the value that a user's program returned."""


class Decoded(NamedTuple):
    kind: Kind
    job: str
    sites: int
    min_rows: int
    is_private: bool
    result: Any  # of its kind's type


class _StudyFields(TypedDict):
    job: str
    agents: int
    min_rows: int


class _AnyModel(TypedDict):
    family: str
    rows: int
    converged: bool
    message: str
    deviance: types.Number
    coefficients: dict[str, types.Number]


class _NamedAnalysis(TypedDict):
    kind: str
    asked: dict[str, Any]


class _WithAnalyses(TypedDict):
    analyses: dict[str, _NamedAnalysis]


_TASKS: dict[Kind, Any] = {
    "mean": types.MeanResult,
    "custom": types.CustomRowsResult,
    "regression": _AnyModel,
}
_EXACT: dict[str, Any] = {
    "describe": types.TableResult,
    "regression": _AnyModel,
    "cox": _AnyModel,
    "kaplan-meier": types.SurvivalResult[types.SurvivalCurve],
    "cumulative-incidence": types.IncidenceResult,
}
_PRIVATE: dict[str, Any] = {
    "describe": types.PrivateTableResult,
    "regression": _AnyModel,
    "kaplan-meier": types.SurvivalResult[types.PrivateCurve],
}


def decode(stored: Mapping[str, Any]) -> Decoded:
    """Tell a result's kind, upgrade it and validate it. Raises NoResultError."""
    if "program" in stored:
        raise ProgramResultError
    kind = next((kind for key, kind in _KIND_BY_KEY.items() if key in stored), None)
    if kind is None:
        raise NoResultError("it has the keys of no kind of result")
    header = {"min_rows": 1, **stored}
    _validate(header, _StudyFields)
    about = kind, header["job"], header["agents"], header["min_rows"]
    if kind != "study":
        _validate(stored, _TASKS[kind])
        return Decoded(*about, False, stored)
    _validate(stored, _WithAnalyses)
    try:
        study = decode_study(stored)
    except (LookupError, TypeError, AttributeError, StopIteration) as error:  # it is not yet validated
        raise NoResultError(f"it has the shape of no release's study: {error!r}") from None
    for part, expected in _typed_parts(study):
        _validate(part, expected)
    return Decoded(*about, study["is_private"], study)


def decode_study(stored: Mapping[str, Any]) -> types.StudyResult:
    """Return a copy of a study's result in today's form, with its optional keys filled in."""
    study = copy.deepcopy(dict(stored))
    is_private = study["is_private"] = "privacy" in study
    _fill(study, where=[], missing="cohort", derived={}, labels={}, units={}, flow=None, waived=[], rough=[])
    if study["flow"]:
        _fill_flow(study["flow"])
    for analysis in study["analyses"].values():
        _fill(analysis, error=None, converged=True)
        if analysis["error"] is not None:
            continue
        if study["flow"]:
            _fill_flow(analysis["flow"])
        if analysis["kind"] == "describe":
            _upgrade_table(analysis, is_private)
        elif analysis["kind"] == "kaplan-meier":
            _upgrade_curves(analysis, is_private)
    return cast(types.StudyResult, study)


def _fill(found: _Json, **defaults: object) -> None:
    for key, value in defaults.items():
        found.setdefault(key, value)


def _fill_flow(flow: _Json) -> None:
    _fill(flow, zero={}, is_withheld=False, on_its_own=None, left_out=0, gave_way=[])


def _upgrade_table(table: _Json, is_private: bool) -> None:
    tables = [table["overall"], *(table["groups"].values() if table["by"] else ())]
    if "sizes" not in table:  # 304b24f, in which all columns had the same rows
        table["sizes"] = [next(iter(each.values()))["n"] for each in tables]
    if is_private:
        _fill(table, differences_noise=None)  # 173a65d
    for summaries in tables:
        for summary in summaries.values():
            _fill(summary, missing=None)


def _upgrade_curves(result: _Json, is_private: bool) -> None:
    for curve in result["curves"].values():
        if is_private:
            _fill(curve, counts_noise={})  # 173a65d
        elif "survival_between" not in curve:  # 304b24f
            result["has_rounded_times"] = True
            _fill(curve, total_events=sum(curve["events"]), median_between=None, median_interval=[None, None])
            _fill(curve, median_status="not reached" if curve["median"] is None else "reached")


def _typed_parts(study: types.StudyResult) -> Iterator[tuple[Mapping[str, Any], Any]]:
    """Yield the study and each analysis, with the type that it must have."""
    yield study, types.PrivateStudyResult if study["is_private"] else types.ExactStudyResult
    kinds = _PRIVATE if study["is_private"] else _EXACT
    for analysis in study["analyses"].values():
        if analysis["error"] is not None:
            yield analysis, types.FailedAnalysis
        elif analysis["kind"] in kinds:
            yield analysis, kinds[analysis["kind"]]
        else:
            raise NoResultError(f"there is no analysis of the kind {analysis['kind']!r}")


def _validate(found: Mapping[str, Any], expected: Any) -> None:
    try:
        msgspec.convert(found, expected)
    except msgspec.ValidationError as error:
        raise NoResultError(str(error)) from None
    if expected is _AnyModel and found["family"] not in FAMILIES:
        raise NoResultError(f"there is no family {found['family']!r}")
