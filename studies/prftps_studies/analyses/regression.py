"""A model from a formula."""

from collections.abc import Mapping, Sequence
from typing import Any

from msgspec import UNSET, UnsetType, field, to_builtins

from prftps.core.averaging import Program
from prftps.errors import InputError
from prftps.schema import Amount, Levels, Text
from prftps.solvers.settings import Solver
from prftps.tasks.inputs import Result
from prftps_studies.checks import CHECKS
from prftps_studies.checks.check import Check
from prftps_studies.checks.heterogeneity import Heterogeneity
from prftps_studies.checks.likelihood_ratio import LikelihoodRatio
from prftps_studies.cohort import Cohort
from prftps_studies.computation import Analysis, Setting
from prftps_studies.fitting.family import Family
from prftps_studies.fitting.model import Model
from prftps_studies.fitting.of_model import OfModel
from prftps_studies.fitting.reporting import model_section
from prftps_studies.fitting.result import (
    CheckedModelResult,
    decode_model,
    fitted_result,
)
from prftps_studies.fitting.specification import Errors
from prftps_studies.formulas.parser import parse
from prftps_studies.guard.screen import Cleared
from prftps_studies.in_step import in_step
from prftps_studies.models import FamilyName, Link, family_named, family_of
from prftps_studies.result_types import StudyResult
from prftps_studies.section import Section

_MODEL_KEYS = "weight", "offset", "exposure", "trials", "cluster", "errors", "l1", "l2", "bounds"
_FREE_KEYS = {"name", "formula", "errors", "checks", "against", "by_site"}  # in which nested ones may differ


class FromFormula(OfModel, Analysis):
    formula: str
    errors: Errors | None = None
    cluster: Text | None = None
    l1: Amount = 0.0
    l2: Amount = 0.0
    bounds: dict[Text, tuple[float, float]] = field(default_factory=dict)
    checks: list[Text] | UnsetType = UNSET
    against: Text | UnsetType = UNSET
    by_site: Text | UnsetType = UNSET

    def chosen_family(self) -> Family:
        raise NotImplementedError

    def declare(self, levels: Levels) -> None:
        super().declare(levels)
        formula, family = parse(self.formula, levels), self.chosen_family()
        if family.has_baseline_hazard != bool(formula.time):
            raise ValueError(
                'Surv(time, event) is the outcome of kind = "cox" and "kaplan-meier", and of no other'
            )
        keys = {key: value for key in _MODEL_KEYS if (value := getattr(self, key, None))}
        self._model = Model(family, levels=levels, bands=self.bands, **vars(formula), **keys)
        if unknown := set(self.checks or ()) - CHECKS.keys():
            raise ValueError(f"there is no check {unknown.pop()!r}: choose from {', '.join(CHECKS)}")
        self._checks = [check for name, check in CHECKS.items() if name in (self.checks or ())]
        if self.by_site:
            self._checks.append(Heterogeneity(self, self.by_site))
        for check in self._checks:
            check.accept(self.model)
        if self.against:
            self.rows_of = self.against

    def relate(self, analyses: Sequence[Analysis]) -> None:
        if not self.against:
            return
        others = {each.name: each for each in analyses if isinstance(each, FromFormula) and each is not self}
        try:
            if self.against not in others:
                raise ValueError(
                    f"choose from the study's other models: {', '.join(others) or 'it has none'}"
                )
            ours, theirs = to_builtins(self), to_builtins(others[self.against])
            differing = (key for key in ours | theirs if ours.get(key) != theirs.get(key))
            keys = [key for key in differing if key not in _FREE_KEYS]
            LikelihoodRatio().accept_pair(self.model, others[self.against].model, keys)
        except ValueError as error:
            raise ValueError(f"the analysis {self.name!r}, against {self.against!r}: {error}") from None

    def conclude(self, result: Any, others: Mapping[str, Any]) -> Any:
        if not self.against:
            return result
        test = LikelihoodRatio.between(
            fitted_result(result), fitted_result(others[self.against]), self.against
        )
        return result | {LikelihoodRatio.key: test}

    @property
    def model(self) -> Model:
        return self._model

    def asked(self) -> dict[str, Any]:
        return super().asked() | ({"group": self.model.group} if self.model.group else {})

    def in_words(self) -> list[str]:
        test = [f"with a likelihood-ratio test against {self.against}"] if self.against else []
        return [", ".join([*super().in_words(), *test, *(check.words for check in self._checks)])]

    def risks(self) -> list[str]:
        return [*super().risks(), *(risk for check in self._checks for risk in check.risks)]

    def cannot_hide(self) -> list[str]:
        words = dict.fromkeys(words for check in self._checks for words in check.cannot_hide)
        return [*super().cannot_hide(), *words]

    def shows_site_totals(self) -> bool:
        return bool(self.by_site) or super().shows_site_totals()

    def reveals(self, solver: Solver) -> list[str]:
        return [*super().reveals(solver), *(check.reveals for check in self._checks)]

    def run(self, cohort: Cohort, setting: Setting, cleared: Cleared) -> Program[Result]:
        fitted = yield from self.fit(cohort, setting, cleared)
        checks = self._checks if fitted.result["converged"] else []
        ends = yield from in_step([check.run(fitted) for check in checks])
        return {**fitted.result} | {
            check.key: {"error": str(end)} if isinstance(end, InputError) else end
            for check, end in zip(checks, ends, strict=True)
        }

    @staticmethod
    def section(result: CheckedModelResult, study: StudyResult) -> Section:
        stored = decode_model(result)
        section = model_section(stored, family_of(stored), study)
        kinds: list[type[Check[Any]]] = [LikelihoodRatio, *map(type, CHECKS.values()), Heterogeneity]
        for check in kinds:
            if check.key in stored.failed_checks:
                section.notes.append(f"The check {check.name} failed: {stored.failed_checks[check.key]}")
            elif check.key in stored.checks:
                check.add_to(section, stored.checks[check.key], study["min_rows"])
        return section


class RegressionAnalysis(FromFormula, tag="regression"):
    family: FamilyName = "gaussian"
    weight: Text | None = None
    offset: Text | None = None
    exposure: Text | None = None
    trials: Text | None = None
    link: Link | UnsetType = UNSET

    def chosen_family(self) -> Family:
        return family_named(self.family, self.link or None)
