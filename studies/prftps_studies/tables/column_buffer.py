"""A column that grows as it is read. Touching fresh memory is most of what loading costs."""

import mmap
from contextlib import suppress

import numpy as np

from prftps.core.encoding import Floats

_GROWTH = 16  # unused room is never touched, so it costs nothing, and little is ever copied
_TIGHT_GROWTH = 1.25  # but it counts against a limit on address space
_SHORT = 1 << 12
_WORTH_HUGE_PAGES = 1 << 17  # values, or half of such a page


class ColumnBuffer:
    def __init__(self) -> None:
        self.values = self._room = np.empty(0)

    def extend(self, more: Floats) -> None:
        size = self.values.size + more.size
        if size > self._room.size:
            self._room = _room_for(size)
            self._room[: self.values.size] = self.values
        self._room[self.values.size : size] = more
        self.values = self._room[:size]


def _room_for(size: int) -> Floats:
    if size <= _SHORT:
        return np.empty(_SHORT)
    with suppress(MemoryError):
        return empty_column(size, _GROWTH)
    return empty_column(size, _TIGHT_GROWTH)


def empty_column(size: int, growth: float = 1) -> Floats:
    """Allocate a column in a memory mapping of its own, which unlike the heap is given back when freed."""
    if size <= _SHORT:
        return np.empty(size)
    try:
        room = mmap.mmap(-1, 8 * int(growth * size), mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except OSError:
        raise MemoryError from None
    if size >= _WORTH_HUGE_PAGES:
        with suppress(AttributeError, OSError):  # only Linux has them
            room.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(room)
