"""A model of the hazard, from a formula."""

from itertools import pairwise, product
from typing import Any

import numpy as np
from msgspec import UNSET, UnsetType

from prftps.core.averaging import Program, any_sites
from prftps.schema import Levels, Text
from prftps.solvers.settings import Solver
from prftps_studies.analyses.regression import FromFormula
from prftps_studies.cohort import Cohort
from prftps_studies.computation import ALL, Setting
from prftps_studies.fitting.family import Family
from prftps_studies.fitting.of_model import Fitted, that_apply
from prftps_studies.fitting.result import (
    CheckedModelResult,
    decode_model,
)
from prftps_studies.guard.cells import MORE_ROWS, Cell, Rows
from prftps_studies.guard.screen import Cleared
from prftps_studies.models import FAMILIES, family_of
from prftps_studies.models.piecewise_exponential import ProfileLikelihood
from prftps_studies.result_types import StudyResult
from prftps_studies.section import Section
from prftps_studies.survival.bins import FEW_BINS
from prftps_studies.survival.risk_sets import RiskSets
from prftps_studies.survival.times import Baseline, FollowUp

_MOST_STRATA = 10_000  # combinations of levels, each of which is a cell that the guard counts
_MOST_COMMON_STRATA = 20  # each has up to 50 bins, whose sums are pooled at every trial point


class CoxRegression(FromFormula, tag="cox"):
    weight: Text | UnsetType = UNSET
    baseline: Baseline | UnsetType = UNSET

    def chosen_family(self) -> Family:
        return FAMILIES["piecewise-exponential" if self.baseline == "common" else "cox"]

    def declare(self, levels: Levels) -> None:
        super().declare(levels)
        model = self.model
        for name in model.strata:
            if name not in levels:
                raise ValueError(f"{name!r} makes strata, so declare its levels in [task.levels]")
            if name == model.outcome.name or any([v.name for v in term] == [name] for term in model.terms):
                raise ValueError(f"{name!r} makes strata, so it cannot be the event or a term of its own")
        if model.stratum_count > (most := _MOST_COMMON_STRATA if self.baseline == "common" else _MOST_STRATA):
            raise ValueError(f"there are over {most:,} strata: merge levels, or use fewer columns")
        if model.entry in levels or model.entry == model.time:
            raise ValueError("in Surv(start, stop, event), start and stop are two columns of numbers")

    def asked(self) -> dict[str, Any]:
        parts = {"entry": self.model.entry, "strata": list(self.model.strata)}
        return super().asked() | {key: value for key, value in parts.items() if value}

    def in_words(self) -> list[str]:
        model, (first, *rest) = self.model, super().in_words()
        if model.entry:
            first += f", with each row at risk from {model.entry}"
        if model.strata:
            first += f", in strata of {' and '.join(model.strata)}"
        return [first, *rest]

    def reveals(self, solver: Solver) -> list[str]:
        by_bin = (
            "counts of events in time intervals, which are halved while they hold many events; and for each "
            "bin of time, at each iteration, the pooled time at risk and its sum with each column"
        )
        return super().reveals(solver) + that_apply({by_bin: self.baseline == "common"})

    def cannot_hide(self) -> list[str]:
        values = {
            "the guard counts rows, so with start times one person can fill a cell": self.model.entry,
            (
                "a common baseline's sums can give the exact time of a person who is the only one of a "
                "level to have an event or be censored in a time bin, and from that their other covariates"
            ): self.baseline == "common",
        }
        return super().cannot_hide() + that_apply(values)

    def rows(self, cohort: Cohort, min_rows: int) -> Rows:
        rows, model = super().rows(cohort, min_rows), self.model
        rows.others |= {name: cohort.columns[name] for name in model.strata}
        strata = [(cohort.columns[name], self._levels_of(name)) for name in model.strata]
        if len(strata) > 1:
            rows.cross(strata, {}, min_rows)
        if self.baseline == "common" and strata:
            # Each stratum's sums are pooled on their own.
            for name, values in rows.features.items():
                if name not in model.levels:
                    rows.cross(strata, {name: values}, min_rows)
                elif name not in model.strata:
                    rows.cross([*strata, (values, self._levels_of(name))], {}, min_rows)
            follow_up = FollowUp.of(cohort, model)
            events = np.bincount(follow_up.strata[follow_up.events], minlength=model.stratum_count)
            for name, count in zip(self._stratum_names(), events.tolist(), strict=True):
                rows.cells[f"the events in {name}"] = Cell(count, "Merge that stratum with another")
        elif self.baseline != "common" and (model.entry or strata):
            # These can leave most events alone in their risk sets, where they add nothing to any sum.
            sets = RiskSets(FollowUp.of(cohort, model))
            compared = sets.over_risk_sets(np.ones((cohort.rows, 1)))[:, 0] > 1
            rows.cells["the events at which another row is at risk"] = Cell(int(compared.sum()), MORE_ROWS)
        return rows

    def fit(
        self,
        cohort: Cohort,
        setting: Setting,
        cleared: Cleared,
        *,
        consumes_cohort: bool = False,
        with_details: bool = True,
    ) -> Program[Fitted]:
        fitted = yield from super().fit(
            cohort, setting, cleared, consumes_cohort=consumes_cohort, with_details=with_details
        )
        objective = fitted.problem.objective
        if isinstance(objective.likelihood, ProfileLikelihood):
            fitted.result["bins"] = dict(zip(self._stratum_names(), objective.likelihood.ends, strict=True))
        if self.model.penalised:  # without a penalty, such a column is an error
            vary = yield from any_sites([bool(each.any()) for each in objective.columns.matrix.T], b"varies")
            if constant := [name for name, does in zip(self.model.names, vary, strict=True) if not does]:
                fitted.result["not_estimated"] = constant
        return fitted

    def _levels_of(self, name: str) -> list[str]:
        return [f"{name}={level}" for level in self.model.levels[name]]

    def _stratum_names(self) -> list[str]:
        return [" with ".join(each) or ALL for each in product(*map(self._levels_of, self.model.strata))]

    @staticmethod
    def section(result: CheckedModelResult, study: StudyResult) -> Section:
        section, stored = FromFormula.section(result, study), decode_model(result)
        if stored.entry:
            section.methods.append(f"Each row is at risk only after its {stored.entry}.")
        if stored.strata:
            section.methods.append(f"Each stratum of {' and '.join(stored.strata)} has its own baseline.")
        if bins := stored.result.get("bins"):
            _add_bins(section, bins)
        family = family_of(stored)
        section.notes += [
            f"{name} is constant {family.compares}, so its ratio is the penalty's and says nothing of "
            f"the data. {family.if_constant}."
            for name in stored.result.get("not_estimated", [])
        ]
        return section


def _add_bins(section: Section, bins: dict[str, list[float]]) -> None:
    counts = [len(ends) for ends in bins.values() if ends]
    section.methods.append(
        f"The baseline hazard is constant within each of {sum(counts)} bins of time with similar numbers of "
        "events, and each row counts with its exact time in each. That approximates an unstratified Cox "
        "model with Breslow's method for ties."
    )
    section.files["-bins"] = [("stratum", "start", "end")] + [
        (name, start, end) for name, ends in bins.items() for start, end in pairwise([0, *ends])
    ]
    if min(counts) < FEW_BINS:
        section.notes.append(
            f"Few events, or few different times, leave a baseline with only {min(counts)} bins, so the "
            "ratios can differ from those of a Cox model."
        )
