"""A model of the hazard, from a formula."""

import math

import numpy as np
from msgspec import UNSET, UnsetType

from prftps.schema import Levels, Text
from prftps.studies.analyses.regression import FromFormula
from prftps.studies.cohort import Cohort
from prftps.studies.fitting.family import Family
from prftps.studies.guard.cells import MORE_ROWS, Cell, Rows
from prftps.studies.models import FAMILIES
from prftps.studies.section import Result, Section, Stored
from prftps.studies.survival.risk_sets import RiskSets
from prftps.studies.survival.times import FollowUp

_MOST_STRATA = 10_000  # combinations of levels, each of which is a cell that the guard counts


class CoxRegression(FromFormula, tag="cox"):
    weight: Text | UnsetType = UNSET

    def chosen_family(self) -> Family:
        return FAMILIES["cox"]

    def declare(self, levels: Levels) -> None:
        super().declare(levels)
        model = self.model
        for name in model.strata:
            if name not in levels:
                raise ValueError(f"{name!r} makes strata, so declare its levels in [task.levels]")
            if name == model.outcome.name or any([v.name for v in term] == [name] for term in model.terms):
                raise ValueError(f"{name!r} makes strata, so it cannot be the event or a term of its own")
        if math.prod(len(levels[name]) for name in model.strata) > _MOST_STRATA:
            raise ValueError(f"there are over {_MOST_STRATA:,} strata: merge levels, or use fewer columns")
        if model.entry in levels or model.entry == model.time:
            raise ValueError("in Surv(start, stop, event), start and stop are two columns of numbers")

    def asked(self) -> Result:
        parts = {"entry": self.model.entry, "strata": list(self.model.strata)}
        return super().asked() | {key: value for key, value in parts.items() if value}

    def in_words(self) -> list[str]:
        model, (first, *rest) = self.model, super().in_words()
        first += f", with each row at risk from {model.entry}" * bool(model.entry)
        return [first + f", in strata of {' and '.join(model.strata)}" * bool(model.strata), *rest]

    def cannot_hide(self) -> list[str]:
        several = "the guard counts rows, so with start times a person who has several can fill a cell alone"
        return super().cannot_hide() + [several] * bool(self.model.entry)

    def rows(self, cohort: Cohort, min_rows: int) -> Rows:
        rows, model = super().rows(cohort, min_rows), self.model
        rows.others |= {name: cohort.columns[name] for name in model.strata}
        if len(model.strata) > 1:
            named = [(cohort.columns[s], [f"{s}={each}" for each in model.levels[s]]) for s in model.strata]
            rows.cross(named, {}, min_rows)
        if model.entry or model.strata:
            # These can leave most events alone in their risk sets, where they add nothing to any sum.
            sets = RiskSets(FollowUp.of(cohort, model))
            compared = sets.over_risk_sets(np.ones((cohort.rows, 1)))[:, 0] > 1
            rows.cells["the events at which another row is at risk"] = Cell(int(compared.sum()), MORE_ROWS)
        return rows

    @staticmethod
    def section(result: Stored, study: Stored) -> Section:
        section, asked = FromFormula.section(result, study), result.get("asked", {})
        if "entry" in asked:
            section.methods.append(f"Each row is at risk only after its {asked['entry']}.")
        if "strata" in asked:
            section.methods.append(f"Each stratum of {' and '.join(asked['strata'])} has its own baseline.")
        return section
