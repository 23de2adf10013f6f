"""Keeps forked children, such as an objective's `multiprocessing` workers, from acting as the agent.

A child inherits every open file and signal handler. It would hold the state folder's lock and the agent's
port after the agent has gone, and a signal for the child would stop the agent.
"""

import os
import signal
import threading

from prftps.stopping import STOP_SIGNALS

_own_descriptors: set[int] = set()


def withhold(descriptor: int) -> None:
    """Keep this open file from children that are forked from now on. Call `release` before closing it."""
    _own_descriptors.add(descriptor)


def release(descriptor: int) -> None:
    _own_descriptors.discard(descriptor)


def _drop_own_descriptors() -> None:
    """Point each at /dev/null. If it were closed, its owner in the child could close another file later."""
    if _own_descriptors:
        nothing = os.open(os.devnull, os.O_RDWR)
        while _own_descriptors:
            os.dup2(nothing, _own_descriptors.pop(), inheritable=False)
        os.close(nothing)


os.register_at_fork(after_in_child=_drop_own_descriptors)


def supervise_children() -> None:
    """Give forked children the default signal handling, and end them when this process ends in any way.

    It is for a process that is the agent's own. A program that calls `join` looks after its children itself.
    """
    alive_while_open, held_by_agent = os.pipe()
    withhold(held_by_agent)
    masks = threading.local()

    def block_signals() -> None:  # Python discards one that reaches a child before it has been set up
        masks.before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)

    def unblock_signals() -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, masks.before)

    def follow_agent() -> None:
        os.read(alive_while_open, 1)
        os._exit(1)

    def set_up_child() -> None:
        signal.set_wakeup_fd(-1)
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        threading.Thread(target=follow_agent, name="prftps-parent-watch", daemon=True).start()
        unblock_signals()

    os.register_at_fork(before=block_signals, after_in_parent=unblock_signals, after_in_child=set_up_child)
