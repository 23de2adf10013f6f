"""One model on its own, from a list of columns."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

from msgspec import UNSET, UnsetType, field

from prftps.core.averaging import Program
from prftps.errors import InputError
from prftps.schema import Amount, DeclaredLevels, Levels, Text, check_names, levels_as_text
from prftps.solvers.settings import Solver
from prftps.tasks.inputs import Inputs, Result
from prftps.tasks.solved import Solved, in_headline, solver_shortfalls
from prftps.tasks.task import Shortfall
from prftps.text import aligned
from prftps_studies.cohort import Cohort, lost_rows
from prftps_studies.computation import Setting, TableTask, dropped_rows
from prftps_studies.fitting.model import Model
from prftps_studies.fitting.of_model import OfModel
from prftps_studies.fitting.reporting import model_section
from prftps_studies.fitting.result import (
    RegressionTaskResult,
    StoredModel,
    decode_model,
)
from prftps_studies.fitting.specification import Errors
from prftps_studies.formulas.terms import Term, Variable
from prftps_studies.guard.cells import Cells
from prftps_studies.guard.screen import screen
from prftps_studies.models import FamilyName, Link, family_named, family_of
from prftps_studies.section import Section
from prftps_studies.tables.reader import Table


class Regression(OfModel, TableTask, tag="regression"):
    target: Text
    features: list[Text]
    family: FamilyName = "gaussian"
    intercept: bool = True
    weight: Text | None = None
    offset: Text | None = None
    l1: Amount = 0.0
    l2: Amount = 0.0
    levels: DeclaredLevels = field(default_factory=dict)
    bounds: dict[Text, tuple[float, float]] = field(default_factory=dict)
    exposure: Text | UnsetType = UNSET
    trials: Text | UnsetType = UNSET
    errors: Errors | UnsetType = UNSET
    cluster: Text | UnsetType = UNSET
    link: Link | UnsetType = UNSET

    def __post_init__(self) -> None:
        check_names(self.columns, "column")
        for column in self.levels:
            if column not in (self.target, *self.features):
                raise ValueError(f"levels are given for {column!r}, which is not the target or a feature")
        _ = self.model  # which checks the rest

    @property
    def columns(self) -> list[str]:
        others = (self.weight, self.offset, self.exposure, self.trials, self.cluster)
        return [self.target, *self.features, *(name for name in others if name)]

    @cached_property
    def model(self) -> Model:
        terms: list[Term] = [(Variable.of(name),) for name in self.features]
        return Model(
            family_named(self.family, self.link or None),
            Variable.of(self.target),
            [(), *terms] if self.intercept else terms,
            levels_as_text(self.levels),
            weight=self.weight,
            offset=self.offset,
            exposure=self.exposure or None,
            trials=self.trials or None,
            cluster=self.cluster or None,
            errors=self.errors or None,
            l1=self.l1,
            l2=self.l2,
            bounds=self.bounds,
        )

    @property
    def used_levels(self) -> Levels:
        return self.model.levels

    def unknowns(self) -> Sequence[str]:
        return self.model.names

    def check_inputs(self, job: str, solver: Solver, inputs: Inputs) -> None:
        super().check_inputs(job, solver, inputs)
        names = self.model.names
        if inputs.start is not None and (solver.step is None or len(inputs.start) != len(names)):
            raise InputError(f'--start needs method = "gd" with a step, and a value for each of {names}')

    def quality_warnings(self, table: Table) -> Iterator[str]:
        yield from lost_rows(table)
        yield from super().quality_warnings(table)

    def cells(self, cohort: Cohort, min_rows: int) -> Cells:
        return self.rows(cohort, min_rows).all_cells(min_rows)

    def run(self, cohort: Cohort, setting: Setting) -> Program[Result]:
        cleared = yield from screen(setting.guard, partial(self.rows, cohort))
        found = yield from self.fit(cohort, setting, cleared, consumes_cohort=True, with_details=False)
        result: RegressionTaskResult = {**found.result, "rows_dropped_here": cohort.dropped}
        return {**result}

    @staticmethod
    def sections(result: RegressionTaskResult) -> dict[str, Section]:
        stored = decode_model(result)
        return {"model": model_section(stored, family_of(stored), result).noting_failure(result)}

    @staticmethod
    def printed(result: Any, of_agents: Mapping[str, Any]) -> list[str]:
        return [in_headline(result), *_estimates(decode_model(result)), dropped_rows(of_agents)]

    @staticmethod
    def shortfalls(result: Solved) -> list[Shortfall]:
        return solver_shortfalls(result)


def _estimates(stored: StoredModel) -> list[str]:
    """Return the lines that show a fitted model in the terminal."""
    result = stored.result
    deviance = "not finite" if result["deviance"] is None else f"{result['deviance']:.10g}"
    heading = [f"{result['family']} regression on {result['rows']} pooled rows, deviance {deviance}", ""]
    own = Section()
    family_of(stored).add_to(own, stored)
    more = [line for text in (*map(aligned, own.tables), *own.notes) for line in (text, "")]
    if result["standard_errors"] is None:
        estimates = [(row.term, row.estimate) for row in stored.coefficients]
        why = "No standard errors: they need a converged fit with no penalty or bounds, and spare rows."
        return [*heading, aligned([("", "estimate"), *estimates]), "", *more, why]
    rows = [
        (term, estimate, error, _three_digits(statistic), _three_digits(p_value), lower, upper)
        for term, estimate, error, statistic, p_value, lower, upper in stored.coefficients
    ]
    header = "", "estimate", "std error", result["test"], "p", "2.5%", "97.5%"
    lines = [*heading, aligned([header, *rows]), "", *more]
    if errors := result.get("errors"):
        lines.append(f"The standard errors are {'cluster-robust' if errors == 'cluster' else 'robust'}.")
    return lines


def _three_digits(value: float | None) -> str | None:
    return None if value is None else f"{value:.3g}"
