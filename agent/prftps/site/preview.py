"""A site's own rows as a task would see them. It holds private values, and is only for the site's screen."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from prftps.core.encoding import Floats
from prftps.studies.computation import Task
from prftps.studies.guard.outliers import stands_out
from prftps.tables.dates import as_text
from prftps.tables.reader import Table


def preview(table: Table, task: Task, min_rows: int) -> dict[str, Any]:
    missing = {name: int(np.isnan(values).sum()) for name, values in table.columns.items()}
    levels, cohort = task.used_levels, task.cohort(table)
    identifiers = {column.name for column in task.columns_to_read() if column.is_identifier}
    columns, cells = (
        {name: values for name, values in cohort.present() if name in missing},
        task.cells(cohort, min_rows),
    )
    dates = {column.name for column in task.columns_to_read() if column.is_date}
    unsummed = {*levels, *dates} if min_rows > 1 else columns
    far = [name for name, each in columns.items() if name not in unsummed and stands_out([each], min_rows)]
    return {
        "rows_used": cohort.rows,
        "rows_dropped": cohort.dropped,
        "columns": {
            name: {"missing": missing[name]}
            | (_span(values) if name in dates else _summary(values, levels.get(name), name in identifiers))
            for name, values in columns.items()
        },
        "warnings": table.warnings
        + [f"one value of {name} is so far out that the guard would refuse or hide its sums" for name in far],
        "min_rows": min_rows,
        "thin_cells": {name: cell.rows for name, cell in cells.items() if 0 < cell.rows < min_rows},
    }


def _span(days: Floats) -> dict[str, Any]:
    if not (known := days[~np.isnan(days)]).size:
        return {"min": None, "max": None}
    return {"min": as_text(known.min()), "max": as_text(known.max())}


def _summary(values: Floats, levels: Sequence[str] | None, is_identifier: bool) -> dict[str, Any]:
    if is_identifier:
        return {"groups": np.unique(values).size}
    if levels:
        counts = np.bincount(values.astype(int), minlength=len(levels)).tolist()
        return {"levels": dict(zip(levels, counts, strict=True))}
    if not values.size:
        return {"min": None, "max": None}
    return {"min": float(values.min()), "max": float(values.max())}
