"""The sets of rows that a model's sums could single out."""

import math
from itertools import pairwise

import numpy as np

from prftps.core.encoding import Floats
from prftps_studies.cohort import Cohort
from prftps_studies.fitting.likelihood import Response
from prftps_studies.fitting.matrix import spline_column
from prftps_studies.fitting.model import Model
from prftps_studies.formulas.terms import Term, Variable, term_name
from prftps_studies.guard.cells import Cell, Rows, column_cells


def level_counts(cohort: Cohort, model: Model) -> dict[str, int]:
    factors = {v.name: levels for v in model.variables if (levels := v.levels_in(model.levels))}
    cells = (column_cells(name, cohort.columns[name], levels, 1) for name, levels in factors.items())
    return {name: cell.rows for each in cells for name, cell in each.items()}


def rows_of(cohort: Cohort, model: Model, min_rows: int) -> Rows:
    response, outcome = Response.of(cohort, model), model.outcome
    rows = Rows(cohort.rows, model.levels, reweighted=not model.family.is_least_squares)
    rows.features |= {v.name: cohort.evaluate(v.expression) for v in model.variables}
    rows.others[outcome.name] = cohort.evaluate(outcome.expression)
    rows.others |= {name: cohort.columns[name] for name in (*model.amounts, model.offset) if name}
    rows.frequency = model.trials or model.weight
    if rows.frequency:
        rows.log_weights.append(np.log2(response.weights))
    model.family.add_cells(rows, response, model)
    for term in model.terms:
        if len(term) > 1 or any(variable.knots for variable in term):
            _add_term(rows, term, min_rows)
    if model.identifier:
        sizes = np.unique(cohort.columns[model.identifier], return_counts=True)[1]
        rows.cells[f"groups by {model.identifier}"] = Cell(sizes.size, "Use a column with more groups")
        if model.group and model.family.is_least_squares:
            # Each trial variance weighs a group by its size, so the sums can be parted by size.
            remedy = f"Merge the smallest groups of {model.identifier} with others, or list them as missing"
            for size in range(1, min_rows):
                name = "groups of 1 row" if size == 1 else f"groups of {size} rows"
                rows.cells[name] = Cell(int(sizes[sizes == size].sum()), remedy)
    return rows


def _add_term(rows: Rows, term: Term, min_rows: int) -> None:
    """Add a term's cells, which cross the levels of its factors and the pieces of its splines."""
    factors: list[tuple[Floats, list[str]]] = []
    numbers: list[Floats] = []
    for variable in term:
        values = rows.features[variable.name]
        if levels := variable.levels_in(rows.levels):
            factors.append((values, [f"{variable.name}={level}" for level in levels]))
        elif variable.knots:
            pieces = np.searchsorted(variable.knots, values)
            factors.append((pieces.astype(float), _pieces(variable)))
            # A piece that is thin here but covered elsewhere would give its row a leverage of one.
            if not np.isin(np.bincount(pieces), range(1, min_rows)).any():
                for at in range(1, len(variable.knots) - 1):
                    bend = spline_column(values, variable.knots, at)
                    rows.derived[f"{variable.name}{at} {variable.knots}"] = bend
        else:
            numbers.append(values)
    product = {term_name(term): np.prod(numbers, axis=0)} if numbers else {}
    rows.cross(factors, product, min_rows)


def _pieces(spline: Variable) -> list[str]:
    return [f"{spline.name} from {a:g} to {b:g}" for a, b in pairwise([-math.inf, *spline.knots, math.inf])]
