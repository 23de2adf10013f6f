"""An event loop whose clock jumps to the next timer, so that waiting costs nothing and computing no time."""

import asyncio
import selectors
from typing import Any


class _Clock(selectors.DefaultSelector):
    now = 0.0
    threads = 0  # calls in an executor, for which the clock stands still

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout == 0 or timeout is None:
            return super().select(timeout)
        events = super().select(None if self.threads else 0)
        if not events:
            self.now += timeout
        return events


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._clock = _Clock()
        super().__init__(self._clock)
        # A timer is due if it is before now + this. The real clock's would be lost in rounding after months.
        self._clock_resolution = 1e-6

    def time(self) -> float:
        return self._clock.now

    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> asyncio.Future[Any]:  # type: ignore[override]
        future = super().run_in_executor(executor, func, *args)
        self._clock.threads += 1
        future.add_done_callback(self._thread_ended)
        return future

    def _thread_ended(self, _: object) -> None:
        self._clock.threads -= 1
