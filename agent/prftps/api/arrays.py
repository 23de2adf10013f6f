"""What a program's calls take and give: one array, or several by name."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.typing import ArrayLike

from prftps.core.encoding import Floats, Numbers
from prftps.errors import InputError
from prftps.packing import Count
from prftps.tasks.given import as_reals

Given = ArrayLike | Mapping[str, ArrayLike]
Arrays = Floats | dict[str, Floats]
Shape = Annotated[tuple[Count, ...], Meta(max_length=32)]  # numpy's own limit


class Layout(NamedTuple):
    """The names in order, or None for a lone array, and each one's shape."""

    names: tuple[str, ...] | None
    shapes: tuple[Shape, ...]

    def restore(self, flat: Floats) -> Arrays:
        if self.names is None:
            (shape,) = self.shapes
            return flat.reshape(shape)
        parts = (flat[start:end] for start, end in pairwise([0, *accumulate(map(math.prod, self.shapes))]))
        return dict(zip(self.names, map(np.ndarray.reshape, parts, self.shapes), strict=True))


def arrays_of(values: Given) -> tuple[Layout, list[Numbers]]:
    """Return the caller's own arrays with their layout. The order of names does not matter."""
    if not isinstance(values, Mapping):
        own = as_reals(values, "the input")
        return Layout(None, (own.shape,)), [own]
    if not values or not all(isinstance(name, str) for name in values):
        raise InputError("named arrays must be a dict with at least one entry, and with text for its keys")
    names = tuple(sorted(values))
    arrays = [as_reals(values[name], f"the input {name!r}") for name in names]
    return Layout(names, tuple(each.shape for each in arrays)), arrays


def joined(arrays: Sequence[Numbers]) -> Floats:
    """Copy arrays into one vector."""
    return np.concatenate(arrays, axis=None, dtype=float)
