"""A site's own rows as a task would see them. It holds private values, and is only for the site's screen."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from prftps.core.encoding import Floats
from prftps_studies.computation import TableTask
from prftps_studies.data_quality import quality_warnings
from prftps_studies.guard.outliers import stands_out
from prftps_studies.tables.dates import as_text
from prftps_studies.tables.reader import Table
from prftps_studies.tables.rules import Column


def preview(table: Table, task: TableTask, min_rows: int) -> dict[str, Any]:
    missing = {name: int(np.isnan(values).sum()) for name, values in table.columns.items()}
    warnings = list(
        dict.fromkeys([*table.warnings, *quality_warnings(table, task)])
    )  # a private read leaves these out
    cohort, levels = task.cohort(table), task.used_levels  # which takes the columns out of the table
    read = {column.name: column for column in task.columns_to_read()}
    columns = {}
    for name, values in cohort.present():
        if name not in read:
            continue
        columns[name] = {"missing": missing[name], **_summary(values, read[name], levels.get(name, ()))}
        is_guarded = min_rows > 1 and name not in levels and not read[name].is_date
        if is_guarded and stands_out([values], min_rows):
            warnings.append(
                f"one value of {name} is such an extreme outlier that the guard would refuse or suppress "
                "its sums"
            )
    cells = task.cells(cohort, min_rows)
    return {
        "rows_used": cohort.rows,
        "rows_dropped": cohort.dropped,
        "columns": columns,
        "warnings": warnings,
        "min_rows": min_rows,
        "thin_cells": {name: cell.rows for name, cell in cells.items() if 0 < cell.rows < min_rows},
    }


def _summary(values: Floats, column: Column, levels: Sequence[str]) -> dict[str, Any]:
    if column.is_identifier:
        return {"groups": np.unique(values).size}
    if levels:
        counts = np.bincount(values.astype(int), minlength=len(levels)).tolist()
        return {"levels": dict(zip(levels, counts, strict=True))}
    if not (known := values[~np.isnan(values)]).size:
        return {"min": None, "max": None}
    shown = as_text if column.is_date else float
    return {"min": shown(known.min()), "max": shown(known.max())}
