"""What a program's calls take and give: one array, or several by name."""

import math
from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta
from numpy.typing import ArrayLike

from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.packing import Count
from prftps.tasks.given import as_floats

Given = ArrayLike | Mapping[str, ArrayLike]
Arrays = Floats | dict[str, Floats]
Shape = Annotated[tuple[Count, ...], Meta(max_length=32)]  # numpy's own limit


class Layout(NamedTuple):
    """The names in order, or None for a lone array, and each one's shape."""

    names: tuple[str, ...] | None
    shapes: tuple[Shape, ...]

    def split(self, flat: Floats) -> list[Floats]:
        """Cut a vector into the arrays, which are views of it."""
        ends = [0, *accumulate(map(math.prod, self.shapes))]
        return [
            flat[start:end].reshape(shape)
            for (start, end), shape in zip(pairwise(ends), self.shapes, strict=True)
        ]

    def restore(self, flat: Floats) -> Arrays:
        if self.names is None:
            (shape,) = self.shapes
            return flat.reshape(shape)
        return dict(zip(self.names, self.split(flat), strict=True))


def flatten(values: Given) -> tuple[Layout, Floats]:
    """Copy the values into one vector, and return it with their layout.

    The order of names does not matter.
    """
    if not isinstance(values, Mapping):
        own = as_floats(values, "the input")
        return Layout(None, (own.shape,)), own.ravel()
    if not values or not all(isinstance(name, str) for name in values):
        raise InputError("named arrays must be a dict with at least one entry, and with text for its keys")
    names = tuple(sorted(values))
    arrays = [as_floats(values[name], f"the input {name!r}") for name in names]
    return Layout(names, tuple(each.shape for each in arrays)), np.concatenate(arrays, axis=None)
