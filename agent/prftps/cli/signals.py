"""Signals end a command by cancelling its task, so that it cleans up as it would after an error."""

import asyncio
from collections.abc import Callable


def cancel_on(*numbers: int, first: Callable[[int], None] = lambda number: None) -> None:
    """Cancel the running task on any of these signals, after telling `first` which one came."""
    task = asyncio.current_task()
    assert task is not None

    def stop(number: int) -> None:
        first(number)
        task.cancel()

    for number in numbers:
        asyncio.get_running_loop().add_signal_handler(number, stop, number)
