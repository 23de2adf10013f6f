"""Matches the entries of Series and data frames by label, by sending them in their labels' order."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prftps.tasks.given import Labels, as_labels, labels_of


class Matching(NamedTuple):
    order: NDArray[np.intp]  # of the flattened values
    topic: bytes  # empty where the labels, once sorted, only count from zero


def match_labels(values: Any) -> Matching | None:
    """Find the order in which to send a Series or a data frame, or a dict or list with some in it.

    Returns None if nothing has labels.
    """
    if type(values) is np.ndarray:
        return None
    if isinstance(values, Mapping):
        parts = [values[name] for name in sorted(values)]
    else:
        parts = list(values) if isinstance(values, list | tuple) else [values]
    if not any(any(labels_of(part)) for part in parts if not isinstance(part, float | int)):
        return None
    orders, labels, start = [], [], 0
    for at, part in enumerate(parts):
        places = np.arange(np.prod(np.shape(part), dtype=int)).reshape(np.shape(part))
        for axis, names in enumerate(labels_of(part)):
            if names:
                order = _sorted_order(names)
                places = places.take(order, axis)
                if in_order := as_labels([names[place] for place in order]):
                    labels.append((at, axis, in_order))
        orders.append(start + places.ravel())
        start += places.size
    return Matching(np.concatenate(orders), repr(labels).encode() if labels else b"")


def _sorted_order(labels: Labels) -> list[int]:
    """Return the places of the labels in sorted order.

    Repeated labels cannot be matched, so they stay as they are, and must be so at every site.
    """
    places = list(range(len(labels)))
    if len(set(labels)) < len(labels):
        return places
    return sorted(places, key=lambda place: (isinstance(labels[place], str), labels[place]))
