"""A thread for the site's own computing, so that a slow gradient never silences the agent."""

import asyncio
import contextvars
import ctypes
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Worker:
    """Unlike an executor's, its thread does not hold up the exit when a call never returns."""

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
            self._is_calling = True
            try:
                outcome = future.set_result, call()
            except BaseException as error:
                outcome = future.set_exception, error
            self._is_calling = False
            with suppress(RuntimeError):  # the loop has closed
                future.get_loop().call_soon_threadsafe(_settle, future, *outcome)


def _settle(future: asyncio.Future[Any], setter: Callable[[Any], None], value: object) -> None:
    if not future.done():
        setter(value)
