"""A thread for the site's own computing, so that a slow gradient never silences the agent."""

import asyncio
import atexit
import contextvars
import ctypes
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

_EXIT_SECONDS = 5.0  # for an interrupted call to end: enough for a library to finish reading a large file
_unfinished: dict[asyncio.Future[Any], "Worker"] = {}


class Worker:
    """Runs calls in one thread, which unlike an executor's does not hold up the exit."""

    def __init__(self) -> None:
        self._calls: SimpleQueue[tuple[Callable[[], Any], asyncio.Future[Any]] | None] = SimpleQueue()
        self._pending: asyncio.Future[Any] | None = None
        context = contextvars.copy_context()  # which holds the mode, for the remedies in messages
        self._thread = threading.Thread(
            target=context.run, args=(self._serve,), name="prftps-worker", daemon=True
        )
        self._thread.start()
        self._is_calling = False

    def submit(self, call: Callable[[], T]) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        _unfinished[future] = self
        self._calls.put((call, future))
        self._pending = future
        return future

    def give_up(self, error: BaseException) -> None:
        """Stop waiting for the present call. The call itself goes on."""
        if self._pending:
            _settle(self._pending, self._pending.set_exception, error)

    def interrupt(self) -> None:
        """Ends the present call at its next line of Python, for a process that outlives the job."""
        if self._is_calling:
            thread = ctypes.c_ulong(self._thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(SystemExit))

    def close(self) -> None:
        self._calls.put(None)

    @np.errstate(all="ignore")  # overflow is expected at trial points, and is handled by value
    def _serve(self) -> None:
        while job := self._calls.get():
            call, future = job
            try:
                self._is_calling = True
                outcome = future.set_result, call()
            except BaseException as error:
                outcome = future.set_exception, error
            finally:
                self._is_calling = False
                del _unfinished[future]
            with suppress(RuntimeError):  # the loop has closed
                future.get_loop().call_soon_threadsafe(_settle, future, *outcome)


def is_any_call_unfinished() -> bool:
    return bool(_unfinished)


@atexit.register
def _end_calls() -> None:
    """Wait for calls that were given up, since Python's exit aborts on a thread that is inside C++."""
    for worker in set(_unfinished.copy().values()):
        worker.interrupt()
        worker.close()
        worker._thread.join(_EXIT_SECONDS)


def _settle(future: asyncio.Future[Any], setter: Callable[[Any], None], value: object) -> None:
    if not future.done():
        setter(value)
