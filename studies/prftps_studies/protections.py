"""How a job protects the rows that it reads: not at all, by the disclosure guard, or by noise."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np

from prftps.core.averaging import Program
from prftps.core.encoding import Floats
from prftps.errors import DataError
from prftps.notices import warn_of_data
from prftps.schema import MAX_WITH_HESSIAN, fold
from prftps.solvers.settings import Solver
from prftps.tasks.inputs import Inputs, Prepared, Result, SitePolicy
from prftps.tasks.protection import DEFAULT_MIN_ROWS, Disclosure, Protection, Rule
from prftps.tasks.task import Task
from prftps_studies.cohort import Cohort
from prftps_studies.computation import Setting, TableTask
from prftps_studies.data_quality import quality_warnings
from prftps_studies.guard import auto_approval
from prftps_studies.guard.rules import MAX_LEVELS, WITHOUT, Guard
from prftps_studies.tables.numbers import value_of
from prftps_studies.tables.reader import Table, empty_table, read_table
from prftps_studies.tables.rules import Column, Rules


class RowProtection(Protection):
    """Reads a site's table, and chooses the rows that `rows` asks for."""

    def __init__(self, task: Task, solver: Solver, rows: TableTask) -> None:
        super().__init__(task, solver)
        self.rows = rows

    def columns_in_words(self) -> list[str]:
        levels = self.rows.used_levels
        return [
            f"{name} ({', '.join(levels[name])})" if name in levels else name for name in self.rows.columns
        ]

    def prepare(self, inputs: Inputs) -> Prepared:
        try:
            table, fault = self.read(inputs.data, inputs.rules), None
            for warning in table.warnings:
                warn_of_data(warning)
            if inputs.note_read:
                inputs.note_read(table.columns.values())
            cohort = self.cohort(table)
        except DataError as error:
            fault, cohort = error, self.cohort(empty_table(self.columns_to_read()))
        return Prepared(self.program(cohort, inputs, fault is not None), fault, partial(self._summed, cohort))

    def columns_to_read(self) -> list[Column]:
        return self.rows.columns_to_read()

    def read(self, data: Path | Any, rules: Rules | None = None) -> Table:
        table = read_table(data, self.columns_to_read(), rules)
        return table._replace(warnings=table.warnings + quality_warnings(table, self.rows))

    def cohort(self, table: Table) -> Cohort:
        return self.rows.cohort(table)

    def program(self, cohort: Cohort, inputs: Inputs, has_fault: bool = False) -> Program[Result]:
        raise NotImplementedError

    def _summed(self, cohort: Cohort) -> Iterator[tuple[str, Floats]]:
        names = (column.name for column in self.rows.columns_to_read() if not column.is_identifier)
        for name, values in cohort.summed(names):
            yield name, comparable(values, self.rows.used_levels.get(name, ()))


def comparable(values: Floats, levels: Sequence[str]) -> Floats:
    """Give a column's values by what its levels stand for, since jobs order those as they like."""
    values = values[~np.isnan(values)]
    if not levels:
        return values
    numbers = [
        crc32(fold(level).encode()) if (value := value_of(level)) is None else value for level in levels
    ]
    found: Floats = np.array(numbers, float)[values.astype(int)]
    return found


class Unguarded(RowProtection):
    """Exact answers, with no disclosure guard."""

    def __init__(self, task: TableTask, solver: Solver, waived: frozenset[Rule]) -> None:
        super().__init__(task, solver, task)
        self.waived = waived

    def limits(self) -> list[str]:
        return [*super().limits(), *dict.fromkeys(self.rows.cannot_hide())]

    def warnings(self) -> list[str]:
        return [
            "the job has no disclosure guard, so its pooled values can show single rows: "
            f"ask its operator for min_rows = {DEFAULT_MIN_ROWS} in [disclosure]"
        ]

    def risks(self) -> list[str]:
        return list(dict.fromkeys([*super().risks(), *self.rows.risks()]))

    def manual_review_reasons(self) -> list[str]:
        waivers = [f'the job waives the rule "{rule}", so {WITHOUT[rule]}' for rule in sorted(self.waived)]
        task = self.rows
        of_formulas = auto_approval.manual_review_reasons(task.models(), task.variables(), task.used_levels)
        return list(dict.fromkeys([*waivers, *of_formulas, *task.manual_review_reasons()]))

    def objections(self, policy: SitePolicy) -> list[str]:
        found = super().objections(policy)
        if self.waived and policy.small_cells == "never":
            found.append('the job waives rules of the guard, which small_cells = "never" does not allow')
        if self.rows.shows_site_totals() and not policy.site_totals:
            found.append(
                "by_site, or a random intercept for the site, can show this site's own estimate or totals to "
                "another member: accept that with site_totals = true in [policy]"
            )
        return found

    def _too_few_rows(self, policy: SitePolicy) -> str:
        has = "has no disclosure guard" if self.min_rows == 1 else f"has min_rows = {self.min_rows}"
        return (
            f"the job {has}: ask its operator for min_rows = {policy.min_rows} in [disclosure], "
            "or lower min_rows in [policy]"
        )

    def program(self, cohort: Cohort, inputs: Inputs, has_fault: bool = False) -> Program[Result]:
        trusts_others = inputs.policy is None or inputs.policy.small_cells == "covered"
        guard = Guard(self.min_rows, trusts_others, self.waived)
        return self.rows.run(
            cohort,
            Setting(self.solver, guard, inputs.start, inputs.allows_unequal_starts, watch=inputs.watch),
        )


class Guarded(Unguarded):
    """Exact answers, under the disclosure guard. Making one raises ValueError for what it cannot see."""

    def __init__(self, task: TableTask, solver: Solver, waived: frozenset[Rule], min_rows: int) -> None:
        super().__init__(task, solver, waived)
        self.min_rows = min_rows
        for column, levels in task.used_levels.items():
            if len(levels) > MAX_LEVELS:
                raise ValueError(
                    f"{column!r} has {len(levels):,} levels, and the disclosure guard allows "
                    f"{MAX_LEVELS}: merge levels, or leave the column out"
                )
        if max([len(task.columns), *(len(model.names) for model in task.models())]) > MAX_WITH_HESSIAN:
            raise ValueError(
                f"the disclosure guard compares columns in pairs, and allows {MAX_WITH_HESSIAN:,}"
            )

    def promise(self) -> str:
        return (
            "is statistical disclosure control. It prevents accidents, such as revealing a level that fewer "
            f"than {self.min_rows} people have. It does not stop a member who decodes exact sums. To apply "
            "it, members also learn the pooled counts of small cells, and the size of the sites' largest "
            "row weights, but not which site they come from."
        )

    def warnings(self) -> list[str]:
        return []


def exact_protection(task: TableTask, solver: Solver, disclosure: Disclosure) -> Unguarded:
    if disclosure.epsilon:
        raise ValueError('differential privacy covers only kind = "study": use that, or remove epsilon')
    waived = frozenset(disclosure.waive or ())
    if disclosure.min_rows > 1:
        return Guarded(task, solver, waived, disclosure.min_rows)
    return Unguarded(task, solver, waived)
