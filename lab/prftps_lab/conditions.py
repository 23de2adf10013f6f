"""What a job's [testbed] does to one link. Real sockets and the simulation both go by this."""

import asyncio
import random
from collections.abc import Callable

from prftps_coordinator.job import Testbed

TOO_HARSH = "lower `resets` or `delay` in the job's [testbed], or raise `timeout` in its [protocol]"


class Conditions:
    def __init__(self, testbed: Testbed, source: str = "", target: str = "") -> None:
        self.testbed, self._name = testbed, repr((testbed.seed, source, target))
        self._jitter = random.Random(f"jitter {self._name}")

    def lane(self) -> "Lane":
        return Lane(self.testbed, self._jitter)

    async def keep_resetting(self, reset: Callable[[], None]) -> None:
        gaps = random.Random(f"resets {self._name}")
        while self.testbed.resets:
            await asyncio.sleep(gaps.expovariate(self.testbed.resets))
            reset()


class Lane:
    """One direction of one connection."""

    def __init__(self, testbed: Testbed, jitter: random.Random) -> None:
        self.free_at = self._last_arrival = 0.0
        self._testbed, self._jitter = testbed, jitter

    def arrival(self, now: float, size: int) -> float:
        """Return when bytes that are sent now arrive. As in TCP, none overtake."""
        self.free_at = max(now, self.free_at) + size / self._testbed.bandwidth
        delay = self._testbed.delay + self._jitter.uniform(0, self._testbed.jitter)
        self._last_arrival = max(self._last_arrival, self.free_at + delay)
        return self._last_arrival
