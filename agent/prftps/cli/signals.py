"""Signals end a command by cancelling its task, so that it cleans up as it would after an error."""

import asyncio
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def cancel_on(*numbers: int, first: Callable[[int], None] = lambda number: None) -> Iterator[None]:
    """Let any of these signals cancel the running task within the block, after telling `first` which."""
    task, loop = asyncio.current_task(), asyncio.get_running_loop()
    assert task is not None

    def stop(number: int) -> None:
        first(number)
        task.cancel()

    # Not the loop's own handlers: they also fire for a forked child's signals, and none is put back after.
    earlier = {
        number: signal.signal(number, lambda number, _: loop.call_soon_threadsafe(stop, number))
        for number in numbers
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
