"""Times a site's own computing. Heartbeats keep the others waiting meanwhile, so only it can call a halt."""

import math
import time
from collections.abc import Callable, Hashable

from prftps.core.node import Node
from prftps.errors import InputError
from prftps.remedies import Remedy


class ComputeTimer:
    def __init__(self, limit: float | None = None, clock: Callable[[], float] = time.monotonic) -> None:
        self.seconds = 0.0  # for which the present computation has been seen to run
        self._limit, self._clock = limit or math.inf, clock
        self._computation: Hashable | None = None
        self._began = 0.0

    def check(self, computation: Hashable | None) -> None:
        """Note which computation is under way, if any. Raises InputError once one has outlasted the limit."""
        if computation is None or computation != self._computation:
            self._computation, self._began = computation, self._clock()
        self.seconds = self._clock() - self._began
        if self.seconds > self._limit:
            raise InputError(
                f"this site's own computation has run for over {self._limit:g} s: fix the code, or "
                f"{Remedy.MORE_TIME}"
            )


def computation_at(node: Node) -> int | None:
    """Return the number of the call that the node's program works towards, or None while it waits."""
    return node.calls if node.ready and node.wants_request and not node.barrier.level else None
