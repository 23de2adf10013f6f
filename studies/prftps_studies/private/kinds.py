"""The kinds of analysis that differential privacy covers, by their names in a job file."""

from typing import Any

from prftps_studies.private.analysis import Private
from prftps_studies.private.curves import PrivateCurves
from prftps_studies.private.regression import PrivateModel
from prftps_studies.private.table import PrivateTable
from prftps_studies.result_types import AnalysisResult, PrivateStudyResult
from prftps_studies.section import Section

KINDS: dict[str, type[Private[Any]]] = {
    "describe": PrivateTable,
    "regression": PrivateModel,
    "kaplan-meier": PrivateCurves,
}


def private_section(result: AnalysisResult, study: PrivateStudyResult) -> Section:
    kind = KINDS[result["kind"]]
    section = kind.section(result, study)
    section.notes.append(f"Differentially private. {kind.noise_in_words(result)}")
    if (clamped := study["rows_clamped"]) and kind.uses_ranges:
        section.notes.append(
            f"About {clamped:,} of the study's rows have a value outside the job's ranges. Results that "
            "use such a column are for the clamped values, and may be far off: widen the ranges."
        )
    return section
