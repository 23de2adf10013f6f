"""A study under differential privacy. Whether and how a row counts depends on that row and the job alone."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from prftps.accounting import Privacy
from prftps.core.averaging import Program
from prftps.core.program import run_locally
from prftps.notices import warn_of_data
from prftps.tasks.inputs import NoisyOutputs
from prftps_studies.cohort import Cohort
from prftps_studies.formulas.terms import is_condition
from prftps_studies.in_step import all_of, together
from prftps_studies.private.analysis import CLEAR, Private, whole
from prftps_studies.private.gaussian_mechanism import GaussianMechanism, Unstored
from prftps_studies.private.kinds import KINDS
from prftps_studies.private.noise import scale_for
from prftps_studies.private.rows import Marked, mark
from prftps_studies.result_types import PrivateStudyResult
from prftps_studies.selection import within
from prftps_studies.study import Study
from prftps_studies.tables.reader import Table
from prftps_studies.tables.rules import Column

_FOR_ROWS = 0.01  # of the budget, to count the study's rows. The analyses share the rest.
_SLACK = 1e-9  # so that rounding cannot take the shares' sum over 1
_MOST_REPORTED = 3  # changes to the rows, in the one warning: a job must not be able to make that slow


class PrivateStudy:
    """A study's private form.

    Making one raises ValueError for whatever differential privacy does not cover.
    """

    def __init__(self, study: Study, privacy: Privacy) -> None:
        self.study, self.privacy, self._analyses = study, privacy, list[Private[Any]]()
        asked = [analysis.share or 1 for analysis in study.analyses]
        self._shares = [(1 - _FOR_ROWS - _SLACK) * each / sum(asked) for each in asked]
        self._ranges = dict(study.ranges or {})
        definitions = study.definitions
        conditions = (name for name in definitions.expressions if is_condition(definitions.written_out(name)))
        ranges = dict.fromkeys(conditions, (0.0, 1.0)) | self._ranges
        for analysis in study.analyses:
            with within(analysis):
                if (kind := analysis.asked()["kind"]) not in KINDS:
                    raise ValueError(
                        f'differential privacy does not cover kind = "{kind}": choose from {", ".join(KINDS)}'
                    )
                self._analyses.append(KINDS[kind](analysis, ranges))

    def columns_to_read(self) -> list[Column]:
        """List the columns to read, with no limits, since a value that breaks one may yet be clamped."""
        return [replace(each, lowest=-math.inf, highest=math.inf) for each in self.study.columns_to_read()]

    def cohort(self, table: Table) -> Cohort:
        return mark(table, self.study)

    def run(self, cohort: Cohort, noisy_outputs: NoisyOutputs, alone: bool) -> Program[PrivateStudyResult]:
        assert isinstance(cohort, Marked)
        mechanism = yield from GaussianMechanism.open(self.privacy, alone, noisy_outputs)
        programs, changes = [], []
        for private, part, share in zip(self._analyses, self.study.parts, self._shares, strict=True):
            own = cohort.usable(part, private, self._ranges)
            programs.append(private.run(own.cohort, mechanism.only_for(own.counts), share))
            changes += [(part.analysis.name, count, words) for words, count in own.changes.items()]
        are_clamped = cohort.are_clamped(self._ranges).astype(np.intp)
        counting = mechanism.only_for(cohort.in_study).count(are_clamped, 2, _FOR_ROWS, b"rows")
        rows, ends = yield from together(counting, all_of(programs))
        _warn_of(changes)
        results: dict[str, Any] = {}
        for analysis, end in zip(self.study.analyses, ends, strict=True):
            asked = analysis.asked()
            results[analysis.name] = {"kind": asked.pop("kind"), "asked": asked, **end}
        return {
            **self.study.as_asked(),  # type: ignore[typeddict-item]  # mypy wants the optional keys too
            "min_rows": 1,
            "privacy": {"epsilon": self.privacy.epsilon, "delta": self.privacy.delta},
            "ranges": self._ranges,
            "rows": whole(rows.sums.sum()),
            "rows_clamped": whole(rows.sums[1]) if rows.sums[1] > CLEAR * rows.sd else None,
            "analyses": results,
        }

    def forecast(self, rows: int, sites: int) -> dict[str, str]:
        """Run each analysis on made-up rows, with the noise that so many sites share."""
        scale, found = scale_for(self.privacy) * math.sqrt(sites / (sites - 1)), {}
        for each, share in zip(self._analyses, self._shares, strict=True):
            program = each.run(each.made_up_rows(rows), GaussianMechanism(scale, scale, Unstored()), share)
            found[each.analysis.name] = each.noise_in_words(run_locally(program))
        return found


def _warn_of(changes: list[tuple[str, int, str]]) -> None:
    """Warn of changes to the rows, only after the last average, since the others would wait for it."""
    if found := [change for change in changes if change[1]]:
        reported = [f"{analysis}: {count:,} {words}" for analysis, count, words in found[:_MOST_REPORTED]]
        if more := len(found) - len(reported):
            reported.append(f"and {more:,} more of the kind")
        warn_of_data("; ".join(reported))
