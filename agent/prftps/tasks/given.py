"""Reads the arrays, labels and bounds that a site's own code gives, and refuses what is ambiguous."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from prftps.core.encoding import Floats
from prftps.errors import InputError

Bounds = tuple[ArrayLike | None, ArrayLike | None]  # lower and upper
Labels = tuple[int | str, ...]  # along one axis. None at all where they only count from zero.

_FROM_PAIRS = "for a list of (low, high) pairs, one for each unknown, give bounds=tuple(np.array(pairs).T)"


def as_reals(values: Any, what: str) -> NDArray[Any]:
    """Return an array of real numbers, with no copy where the caller has one already."""
    if type(values) is not np.ndarray and str(getattr(values, "dtype", None)) == "torch.float32":
        with suppress(TypeError, RuntimeError):  # such as a sparse one, which `as_floats` refuses
            values = values.detach().cpu().numpy()
    if type(values) is np.ndarray and values.dtype.kind in "biuf" and values.itemsize <= 8:
        return values
    return as_floats(values, what)


def as_floats(values: ArrayLike, what: str) -> Floats:
    """Return a private float64 copy, and refuse what numpy would convert with silent loss."""
    if hasattr(values, "detach") and hasattr(values, "is_complex") and not values.is_complex():
        values = values.detach().cpu().double()  # numpy has no bfloat16, and takes no tensor with a graph
    try:
        array = np.asanyarray(values)
        if array.dtype.kind in "biufO" or np.can_cast(array.dtype, float):
            filled = np.ma.filled(array.astype(float), np.nan) if hasattr(array, "mask") else array
            return np.array(filled, float)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        if isinstance(values, list | tuple):
            return _stacked([as_floats(part, what) for part in values], what)
    raise InputError(f"{what} must be an array of real numbers")


def _stacked(parts: list[Floats], what: str) -> Floats:
    if other := [part.shape for part in parts if part.shape != parts[0].shape]:
        raise InputError(
            f"{what} must be an array of real numbers, but lists arrays of unequal shapes, {parts[0].shape} "
            f"and {other[0]}: give a dict of them by name, or join them into one with "
            "np.concatenate(arrays, axis=None)"
        )
    return np.array(parts)


def labels_of(values: Any) -> list[Labels]:
    """Return the labels along each axis of a Series or a data frame, and no entry for anything else."""
    if hasattr(values, "iloc"):
        return [as_labels(axis.tolist()) for axis in values.axes]
    is_frame = hasattr(values, "columns") and hasattr(values, "to_numpy")  # as polars' are, with no index
    return [(), as_labels(list(values.columns))] if is_frame else []


def as_labels(names: list[Any]) -> Labels:
    labels = tuple(int(n) if isinstance(n, int | float) and n % 1 == 0 else str(n) for n in names)
    return () if labels == tuple(range(len(labels))) else labels


class Unknowns:
    """The shape of x, and any labels that x0, the bounds and the derivatives give it.

    An objective gets x as a bare array, and may read it by position. So labels are compared, never reordered.
    """

    def __init__(self, x0: ArrayLike) -> None:
        self.start = as_floats(x0, "x0")
        self.shape, self.size = self.start.shape, self.start.size
        self.labels: list[Labels] = []
        self._check_labels(labels_of(x0), "x0")

    def gradient(self, given: ArrayLike) -> Floats:
        gradient = as_floats(given, "the objective's gradient")
        if not _is_laid_out_as(gradient.shape, self.shape):
            raise InputError(
                f"the objective must return (value, gradient), with a gradient of shape {self.shape} as x "
                f"has, and not {gradient.shape}: transpose or reshape it to match"
            )
        self._check_labels(labels_of(given), "the gradient")
        return gradient.ravel()

    def hessian(self, given: ArrayLike) -> Floats:
        hessian, square = as_floats(given, "the objective's Hessian"), (self.size, self.size)
        if hessian.shape != square and not _is_laid_out_as(hessian.shape, self.shape * 2):
            raise InputError(
                f"the objective's Hessian must have the shape {square}, in the order of x.ravel(), and not "
                f"{hessian.shape}"
            )
        if len(self.shape) == 1:
            for axis in labels_of(given):
                self._check_labels([axis], "the Hessian")
        return hessian.reshape(square)

    def box(self, bounds: Any) -> tuple[Floats, Floats]:
        """Return the lower and the upper bound of each unknown."""
        try:
            low, high = bounds
            lower = np.broadcast_to(_side(low, -math.inf), self.shape).ravel()
            upper = np.broadcast_to(_side(high, math.inf), self.shape).ravel()
        except (TypeError, ValueError):
            raise InputError(
                f"give bounds=(lower, upper), each a number, None or an array of x0's shape, {self.shape}; "
                f"{_FROM_PAIRS}"
            ) from None
        if {self.shape, np.shape(low), np.shape(high)} == {(2,)} and _may_be_pairs(bounds, lower, upper):
            raise InputError(
                "with two unknowns, these bounds could be (lower, upper), or a pair for each unknown as in "
                f"scipy. For the first, give bounds=(np.array(lower), np.array(upper)); {_FROM_PAIRS}"
            )
        for side in bounds:
            if np.shape(side) == self.shape:
                self._check_labels(labels_of(side), "a bound")
        return lower, upper

    def _check_labels(self, axes: list[Labels], what: str) -> None:
        found = [axis for axis in axes if axis]
        if found and self.labels and found != self.labels:
            raise InputError(
                f"{what} has other labels, or another order of them, than x0, the bounds or an earlier "
                "gradient had: put them all in one order, with .reindex"
            )
        self.labels = self.labels or found


def _is_laid_out_as(found: tuple[int, ...], wanted: tuple[int, ...]) -> bool:
    """Return whether two shapes match, but for flattening and axes of length one."""
    axes = [[length for length in shape if length != 1] for shape in (found, wanted)]
    return math.prod(found) == math.prod(wanted) and (axes[0] == axes[1] or min(map(len, axes)) <= 1)


def _side(side: Any, default: float) -> Floats:
    """Read one side of the bounds. None is no bound, within an array too."""
    if isinstance(side, list | tuple | None) or getattr(side, "dtype", None) == np.dtype(object):
        entries = np.array(side, object)
        side = np.where(np.equal(entries, np.array(None)), default, entries)
    return as_floats(side, "a bound")


def _may_be_pairs(bounds: Any, lower: Floats, upper: Floats) -> bool:
    """Return whether two bounds of two entries each could also be meant as a pair for each unknown."""
    is_tuple = isinstance(bounds, tuple)
    if any(hasattr(side, "iloc") or (is_tuple and hasattr(side, "shape")) for side in bounds):
        return False
    lows, highs = zip(*bounds, strict=True)
    low, high = _side(lows, -math.inf), _side(highs, math.inf)
    is_sensible = (low <= high).all() and (low < high).any()
    if not is_sensible or (np.array_equal(low, lower) and np.array_equal(high, upper)):
        return False
    is_as_documented = is_tuple and all(isinstance(side, list) for side in bounds)
    return not (is_as_documented and (lower < upper).all())
