"""Judges from a job alone whether it is eligible for automatic approval, by a list of what is allowed."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

from prftps.schema import Levels
from prftps_studies.fitting.model import Model
from prftps_studies.formulas.terms import Expression, Operation, Variable, is_condition, parts_of

MOST_COEFFICIENTS = 100  # different ones, in a whole job
MOST_LEVELS = 20  # more than most real categories have, so possibly an identifier
MOST_FORMS = 4  # of one column in a job: enough of any kind add up to a spike on one person
HIGHEST_POWER, HIGHEST_DEGREE = 3, 4  # of one column, and of a product such as weight / height^2
MOST_KNOTS = 7  # Harrell's most
CLOSEST_KNOTS = 1 / 50  # of the distance between the outer ones
MOST_COMPARISONS = 4  # in one condition: with more, it can describe one person
MOST_CUTS = 12  # of one column in a job: with more, their counts can close in on somebody's value


def manual_review_reasons(
    models: Sequence[Model], variables: Sequence[Variable], levels: Levels
) -> Iterator[str]:
    for name, declared in levels.items():
        if len(declared) > MOST_LEVELS:
            yield (
                f"{name} has {len(declared)} levels, whose sums are pooled apart: check that it is not an "
                "identifier"
            )
    if (width := len({name for model in models for name in model.names})) > MOST_COEFFICIENTS:
        yield (
            f"its models have {width:,} different coefficients: with enough columns, the rows can be "
            "reconstructed"
        )
    if any(lower > 0 or upper < 0 for model in models for lower, upper in model.bounds.values()):
        yield "bounds force coefficients away from zero, which can aim the sums at chosen people"
    variables = list(dict.fromkeys(variables))
    if unusual := [variable.name for variable in variables if not _is_allowed(variable)]:
        more = f", and {len(unusual) - 1} more like it," if len(unusual) > 1 else ""
        yield f"{unusual[0]}{more} is not a standard term, and could single out chosen people"
    forms: dict[str, set[Variable]] = defaultdict(set)
    cuts: dict[str, set[tuple[Expression, Expression]]] = defaultdict(set)
    for variable in variables:
        for compared, constants in (comparisons := _comparisons(variable.expression)) or ():
            for column in set(Variable("", compared).columns) - levels.keys():
                cuts[column] |= {(compared, constant) for constant in constants}
        if comparisons is None and (variable.knots or not isinstance(variable.expression, str)):
            for column in variable.columns:
                forms[column].add(variable)
    for column in (column for column, made in cuts.items() if len(made) > MOST_CUTS):
        yield f"{column} is cut at {len(cuts[column])} values, which together can single out chosen people"
    for column, found in forms.items():
        if len(found) > MOST_FORMS or len({each.knots for each in found if each.knots}) > 1:
            yield (
                f"{column} is used in {len(found)} computed forms, which together can single out chosen "
                "people"
            )


def _is_allowed(variable: Variable) -> bool:
    knots = variable.knots
    if len(knots) > MOST_KNOTS or any(
        b - a < CLOSEST_KNOTS * (knots[-1] - knots[0]) for a, b in pairwise(knots)
    ):
        return False
    if (comparisons := _comparisons(variable.expression)) is None:
        return _degree(variable.expression) <= HIGHEST_DEGREE
    return len(comparisons) <= MOST_COMPARISONS and all(
        _degree(compared) <= HIGHEST_DEGREE for compared, _ in comparisons
    )


def _comparisons(expression: Expression) -> list[tuple[Expression, tuple[Expression, ...]]] | None:
    """Return what an expression compares with which constants, or None if it does more than that."""
    if not isinstance(expression, Operation):
        return None
    name, operands = expression
    if name in ("&", "|", "!", "ifelse"):
        found = [[] if _is_constant(each) else _comparisons(each) for each in operands]
        return None if None in found else [one for each in found for one in each or ()]
    if (is_condition(expression) or name in ("cut", "cut before", "position")) and (
        varying := [each for each in operands if not _is_constant(each)]
    ):
        if len(varying) > 1:
            return None
        return _comparisons(varying[0]) or [(varying[0], tuple(filter(_is_constant, operands)))]
    return None


def _is_constant(expression: Expression) -> bool:
    return not any(isinstance(part, str) for part in parts_of(expression))


def _degree(expression: Expression) -> float:
    """Return an expression's degree as a polynomial in the columns, or infinity if it is not allowed."""
    match expression:
        case str():
            return 1
        case _ if _is_constant(expression):
            return 0
        case Operation("+" | "-" | "date", operands):
            return max(map(_degree, operands))
        case Operation("*", operands):
            return sum(map(_degree, operands))
        case Operation("/", (top, bottom)) if not _degree(bottom) or (_degree(top) and _is_product(bottom)):
            return _degree(top) + _degree(bottom)
        case Operation("^", (base, float(power))) if 0 < power <= HIGHEST_POWER and _is_simple(base):
            return max(power, 1) * _degree(base)
        case Operation("log" | "log10" | "sqrt", (inner,)) if _is_simple(inner):
            return _degree(inner)
    return float("inf")


def _is_product(expression: Expression) -> bool:
    """Return whether an expression is a product of columns and constants.

    With no shift, it can be near zero only where a column is.
    """
    return all(part.name in "*/^" for part in parts_of(expression) if isinstance(part, Operation))


def _is_simple(expression: Expression) -> bool:
    is_linear = all(
        part.name in ("+", "-", "*", "/", "date")
        for part in parts_of(expression)
        if isinstance(part, Operation)
    )
    return _is_product(expression) or (is_linear and _degree(expression) == 1)
