"""Ends the process at once, and makes Ctrl-C and SIGTERM do so wherever nothing has to be cleaned up.

Python's own exit is unsafe while other code is under way. It ends a thread that is inside C++ by aborting the
process, and a KeyboardInterrupt can be swallowed, or turn into another error inside an import. Stored files
are written to survive a kill, so nothing is lost by skipping it.

This is the first module that the command loads, so it imports next to nothing.
"""

import atexit
import os
import signal
import sys

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def status_for(signal_number: int) -> int:
    """Return the exit status that a shell reports for a process that this signal ended."""
    return 128 + signal_number


def exit_now(status: int) -> None:
    """End the process and any `multiprocessing` workers, without waiting for threads or exit handlers."""
    if multiprocessing := sys.modules.get("multiprocessing.process"):
        for child in getattr(multiprocessing, "active_children", list)():  # its import may be under way
            child.kill()
    os._exit(status)


def exit_on_stop() -> None:
    """Make a stop signal end this process at once, from now on."""
    for number in STOP_SIGNALS:
        signal.signal(number, lambda number, _: exit_now(status_for(number)))
        # Python drops its handlers for the last part of its exit, by when the status is settled.
        atexit.register(signal.signal, number, signal.SIG_IGN)
