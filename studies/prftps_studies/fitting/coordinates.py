"""The three coordinates of a fit, and the pooled passes that define them.

*Coefficients* are in the user's units. *Standardised* ones belong to centred columns of about unit size.
The solver's *unknowns* are those again, or without a penalty or bounds, belong to orthonormal columns.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from prftps.core.averaging import Problem, Program, Request
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.notices import warn_of_data
from prftps.schema import INTERCEPT
from prftps.solvers.algebra import cholesky, dot, flattest_direction, invert, largest, matvec
from prftps.solvers.problem import Penalty
from prftps_studies.fitting.likelihood import Response
from prftps_studies.fitting.model import Model

_WORTH_CENTRING = 0.5  # spreads; a mean nearer to zero hardly worsens the condition number
_MAX_INFLATION = 1e13  # of a variance; the Gram matrix's rounding is not far beyond
_NO_SPREAD = 2.0**-40  # of a column's mean: less is rounding, and must not be scaled up
_CENTRE_STEPS = 256  # to a spread; a centre with few digits is subtracted without rounding
_INVOLVED = 1e-3  # of the largest part of a flat direction


@dataclass(frozen=True)
class Scaling:
    """A coefficient is `stretch` times the standardised one, but for the intercept's shift."""

    agents: int
    rows: int
    people: float
    centres: Floats
    scales: Floats
    y_centre: float
    y_scale: float
    unit: float  # the deviance is this many times the solver's
    curvature: float  # of a typical row
    start: Floats

    @property
    def stretch(self) -> Floats:
        return self.y_scale / self.scales

    def standardised_matrix(self, matrix: Floats) -> Floats:
        """Standardise the matrix in place, since it is too large to copy."""
        matrix -= self.centres
        matrix /= self.scales
        return matrix

    def coefficients(self, standardised: Floats) -> Floats:
        coefficients = standardised * self.stretch
        coefficients[0] += self.y_centre - dot(self.centres, coefficients)
        return coefficients

    def standardised(self, coefficients: Floats) -> Floats:
        shifted = coefficients.copy()
        shifted[0] -= self.y_centre - dot(self.centres, coefficients)
        return shifted / self.stretch

    def changes(self, standardised: Floats) -> Floats:
        """Map each column of standardised changes to changes of the coefficients."""
        changes = standardised * self.stretch[:, None]
        changes[0] -= matvec(changes.T, self.centres)
        return changes


def penalty_of(model: Model, factor: float, stretch: Floats | float = 1.0) -> Penalty:
    weight = np.full(len(model.names), factor) * stretch
    weight[: int(model.intercept)] = 0
    lower, upper = np.array([model.bounds.get(name, (-math.inf, math.inf)) for name in model.names]).T
    return Penalty(model.l1 * weight, model.l2 * weight * stretch, lower / stretch, upper / stretch)


def measure(matrix: Floats, response: Response, model: Model, counts: Mapping[str, int]) -> Program[Scaling]:
    """Pool the columns' centres and scales. `counts` are this site's rows in each level."""
    family, weights, has_units = model.family, response.weights, model.family.is_least_squares
    y = response.y - response.offset if has_units else response.y

    def own_totals() -> Floats:
        exposure = family.exposure(response.offset)
        sums = [1, weights.size, response.people.sum(), weights.sum(), weights @ y, weights @ exposure]
        return np.concatenate([sums, weights @ matrix, list(counts.values())])

    about = "the count of rows, and each column's sum"
    totals = yield from exact_sums(Request(own_totals, b"totals", about=about))
    first, sums, pooled_counts = np.split(totals, [6, 6 + matrix.shape[1]])
    agents, rows, people, total_weight, total_y, total_exposure = first.tolist()
    if rows == 0:
        raise InputError("no site has a complete row: check the job's columns against the files")
    check_empty_levels(counts, pooled_counts, model)
    mean_y, mean_exposure = total_y / total_weight, total_exposure / total_weight
    curvature = family.variance(mean_y)
    if not curvature:
        raise InputError(
            f"{model.outcome.name} has the same outcome in every pooled row, so there is nothing to fit"
        )

    # Centring moves the intercept, so it needs one that is free.
    centres = np.append(sums / total_weight, mean_y if has_units else 0)
    is_free = model.intercept and INTERCEPT not in model.bounds
    centres[: 1 if is_free else centres.size] = 0

    def own_squares() -> Floats:
        columns = zip([*matrix.T, y], centres, strict=True)
        return np.array([weights @ (column - centre) ** 2 for column, centre in columns])

    squares = yield from exact_sums(Request(own_squares, b"squares", about="each column's spread"))
    variances = squares / total_weight
    if not has_units:
        # A few far-out rows put the mean far from all others, whose digits centring would round away.
        loose = np.abs(centres) < _WORTH_CENTRING * np.sqrt(variances)
        variances, centres = variances + loose * centres**2, np.where(loose, 0.0, centres)
    variances[int(model.intercept) : -1] += model.l2 * people / (total_weight * curvature)
    # Powers of two, so that scaling rounds nothing, and bounds come back to the bit.
    scales = np.ldexp(1.0, np.frexp(np.maximum(np.sqrt(variances), np.abs(centres) * _NO_SPREAD))[1] - 1)
    centres = np.rint(centres / scales * _CENTRE_STEPS) / _CENTRE_STEPS * scales
    y_scale = float(scales[-1]) if has_units else 1.0

    start = np.zeros(len(scales) - 1)
    if model.intercept:
        start[0] = family.first_intercept(mean_y, mean_exposure) * scales[0]
    unit = total_weight * curvature * y_scale * y_scale
    sizes = int(agents), int(rows), people
    return Scaling(*sizes, centres[:-1], scales[:-1], float(centres[-1]), y_scale, unit, curvature, start)


def exact_sums(request: Request) -> Program[Floats]:
    """Pool a request's sums exactly, and raise InputError if they overflow."""
    outcome = yield replace(request, exact=True, divisor=1)
    if outcome.problem is Problem.UNUSABLE or not np.isfinite(outcome.mean).all():
        raise InputError("sums over some site's values overflow: rescale the largest columns, or the offset")
    return outcome.checked()


def check_empty_levels(names: Iterable[str], counts: Floats, model: Model) -> None:
    """Raise InputError for a level with no pooled rows, or only warn of it under a penalty."""
    if empty := [name for name, count in zip(names, counts, strict=True) if count == 0]:
        message = f"no site has a row with {', '.join(empty)}: remove that from the job's levels"
        if model.band_levels.intersection(empty):
            message += ", or its break from cut(), whose outer bands have no end"
        if not model.penalised:
            raise InputError(message)
        warn_of_data(message)


def whitening_basis(gram: Floats, model: Model) -> Floats:
    """Return the basis in which the columns are orthonormal, or raise InputError if they are collinear."""
    factor = cholesky(gram)
    if factor is not None and largest(basis := invert(factor)) ** 2 < _MAX_INFLATION:
        return basis
    flat = flattest_direction(gram, np.sqrt(np.arange(2.0, len(gram) + 2)))
    culprits = involved(flat, model.names, _INVOLVED)
    if (
        model.family.has_baseline_hazard and not gram.diagonal().all()
    ):  # as for each level of a site's own trait
        culprits = [model.names[int(gram.diagonal().argmin())]]
    where = f"{model.family.compares}, by stratum" if model.strata else model.family.compares
    if len(culprits) == 1:
        raise InputError(f"collinear columns: {culprits[0]} is constant {where}. {model.family.if_constant}")
    raise InputError(
        f"collinear columns: {where}, {', '.join(culprits)} determine each other, or so nearly "
        f"that the fit is too ill-conditioned. Remove one of them{model.family.or_penalty}"
    )


def involved(direction: Floats, names: Sequence[str], share: float) -> list[str]:
    """Name the coefficients that have at least this share of the direction's largest part."""
    sizes = {name: abs(size) for name, size in zip(names, direction.tolist(), strict=True)}
    if len(sizes) > 1:
        sizes.pop(INTERCEPT, None)
    return [name for name, size in sizes.items() if size >= share * max(sizes.values())]
