"""Each column's mean over all pooled rows that have a value, correctly rounded."""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import partial
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from prftps.core.averaging import Program, Request
from prftps.errors import InputError
from prftps.schema import Text, check_names
from prftps.solvers.settings import Solver
from prftps.text import aligned
from prftps_studies.cohort import Cohort
from prftps_studies.computation import Setting, TableTask
from prftps_studies.guard.cells import Cell, Cells, check_cells, column_cells
from prftps_studies.guard.outliers import check_outliers
from prftps_studies.result_types import MeanResult
from prftps_studies.section import Section, Tabular
from prftps_studies.tables.reader import Table


class Mean(TableTask, tag="mean"):
    uses_solver = False

    columns: Annotated[list[Text], Meta(min_length=1)]

    def __post_init__(self) -> None:
        check_names(self.columns, "column")

    def in_words(self) -> list[str]:
        return [f"the means of {', '.join(self.columns)}"]

    def reveals(self, solver: Solver) -> list[str]:
        return ["the number of sites, and each column's pooled count and mean"]

    def typical_length(self, solver: Solver) -> int:
        return len(self.columns)

    def cohort(self, table: Table) -> Cohort:
        """Keep every row that has some value."""
        empty = int(np.logical_and.reduce([np.isnan(values) for values in table.columns.values()]).sum())
        return Cohort(table.columns, table.rows - empty, empty)

    def quality_warnings(self, table: Table) -> Iterator[str]:
        for name, values in table.columns.items():
            if 2 * (count := int(np.isnan(values).sum())) > table.rows:
                yield f"{name} is missing in most rows: {count:,} of {table.rows:,}"

    def cells(self, cohort: Cohort, min_rows: int) -> Cells:
        cells: Cells = {}
        for name, values in cohort.present():
            cells[f"rows with {name}"] = Cell(values.size, "Leave that column out")
            cells |= column_cells(name, values, (), min_rows)
        return cells

    def run(self, cohort: Cohort, setting: Setting) -> Program[MeanResult]:
        guard, present = setting.guard, dict(cohort.present())
        if guard.is_on:
            yield from check_outliers(
                guard, [cohort.columns.values(), *([values] for values in present.values())]
            )
            yield from check_cells(guard, self.cells(cohort, guard.min_rows))
        own_counts = np.array([values.size for values in present.values()], float)
        outcome = yield Request(lambda: own_counts, b"counts", divisor=1, about="each column's count")
        counts = dict(zip(present, map(int, outcome.checked()), strict=True))
        if empty := [name for name, count in counts.items() if count == 0]:
            raise InputError(
                f"no site has a value for {', '.join(empty)}: remove that from the job's columns"
            )

        means = dict.fromkeys(present, 0.0)
        # Dividing inside the average rounds only once. Columns with the same count share an average.
        for count in sorted(set(counts.values())):
            group = [name for name in present if counts[name] == count]
            sums = partial(np.fromiter, (_exact_sum(present[name].tolist()) for name in group), object)
            outcome = yield Request(sums, b"sums", exact=True, divisor=count, about="each column's mean")
            means.update(zip(group, outcome.checked().tolist(), strict=True))
        return {"mean": means, "counts": counts}

    @staticmethod
    def printed(result: MeanResult, of_agents: Mapping[str, Any]) -> list[str]:
        rows = [(name, repr(mean), result["counts"][name]) for name, mean in result["mean"].items()]
        return ["", "", aligned([("column", "mean", "values"), *rows])]

    @staticmethod
    def shown_rows(result: MeanResult) -> None:
        return None  # each column has its own count

    @staticmethod
    def sections(result: MeanResult) -> dict[str, Section]:
        tidy = [(name, result["counts"][name], mean) for name, mean in result["mean"].items()]
        table: Tabular = [("column", "mean", "values"), *((name, f"{mean:.6g}", n) for name, n, mean in tidy)]
        method = "each mean is over all pooled rows that have a value in its column."
        return {"means": Section([], [table], [], {"": [("column", "n", "mean"), *tidy]}, [method])}


def _exact_sum(values: list[float]) -> Fraction:
    total = Fraction(0)
    try:
        while rest := math.fsum(values):
            total += Fraction(rest)
            values.append(-rest)
    except OverflowError:
        total += sum(map(Fraction, values))
    return total
