"""`join` for code with no asyncio. The agent has its own thread, and stays alive while that code computes."""

import asyncio
import atexit
import contextvars
import inspect
import os
import sys
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import (
    AbstractAsyncContextManager,
    closing,
    contextmanager,
    nullcontext,
    suppress,
)
from functools import partial, wraps
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from prftps.api.peer import Peer, join
from prftps.errors import InputError, PeerError, PrftpsError

P = ParamSpec("P")
T = TypeVar("T")


class Running(Generic[T]):
    """Work that is under way in another thread's loop."""

    def __init__(self, work: Callable[[], Awaitable[T]], loop: asyncio.AbstractEventLoop) -> None:
        self.ended: Future[T] = Future()

        async def settle() -> None:
            try:
                self.ended.set_result(await work())
            except BaseException as error:  # SystemExit too, which would stop the loop
                self.ended.set_exception(error)

        self._loop, self._task = loop, asyncio.run_coroutine_threadsafe(settle(), loop)

    def wait(self) -> T:
        """Return the result. Ctrl-C cancels the work, and waits for its leave messages; a second does not."""
        try:
            return self.ended.result()
        finally:
            self.cancel()

    def cancel(self) -> None:
        if not self.ended.done():
            self._loop.call_soon_threadsafe(self._loop.call_soon, self._task.cancel)  # once it has begun
            self.ended.exception()


class LoopThread:
    """An event loop in a thread of its own, which leaves a notebook's alone."""

    def __init__(self, new_loop: Callable[[], asyncio.AbstractEventLoop]) -> None:
        self._runner = asyncio.Runner(loop_factory=new_loop)
        self._loop = self._runner.get_loop()
        context = contextvars.copy_context()  # which holds the mode, for the remedies in messages
        self._thread = threading.Thread(target=context.run, args=(self._serve,), name="prftps", daemon=True)
        self._thread.start()

    @property
    def is_closed(self) -> bool:
        return self._loop.is_closed()

    def start(self, work: Callable[[], Awaitable[T]]) -> "Running[T]":
        return Running(work, self._loop)

    def wait(self, work: Callable[[], Awaitable[T]]) -> T:
        return self.start(work).wait()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()

    def _serve(self) -> None:
        with self._runner:
            self._loop.run_forever()


def _waiting(
    method: Callable[Concatenate[Peer, P], Awaitable[T]],
) -> Callable[Concatenate["BlockingPeer", P], T]:
    @wraps(method)
    def call(self: "BlockingPeer", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._call(lambda peer: method(peer, *args, **kwargs))

    return call


class BlockingPeer:
    """A `Peer` whose calls need no `await`, as `connect` returns it."""

    def __init__(self, stay: AbstractAsyncContextManager[Peer]) -> None:
        import uvloop

        self._stay, self._calling, self._process = stay, threading.Lock(), os.getpid()
        self._thread = LoopThread(uvloop.new_event_loop)
        # In the background, so that one thread can connect several agents before it uses any.
        self._joining = self._thread.start(stay.__aenter__)
        atexit.register(self._leave_at_exit)
        # Whatever is wrong at this site, such as its invite or folder, shows before the first wait.
        self._thread.wait(partial(asyncio.sleep, 0))
        if self._joining.ended.done():
            self._joined()

    average = _waiting(Peer.average)
    minimize = _waiting(Peer.minimize)
    exchange = _waiting(Peer.exchange)

    def close(self) -> None:
        """End this site's part, and wait until no other agent needs it. A second call does nothing."""
        self._leave(None)

    def __enter__(self) -> Self:
        self._joined()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._leave(error)

    def __getattr__(self, name: str) -> Any:
        """Pass on the rest of a peer."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._joined(), name)

    def __dir__(self) -> list[str]:
        return [*dir(Peer), "close"]

    def _joined(self) -> Peer:
        if self._process != os.getpid():  # to wait for the agent's thread would be for ever
            raise InputError("this peer belongs to the process that connected: call connect in this one")
        try:
            return self._joining.wait()
        except asyncio.CancelledError:
            raise PeerError("this agent was stopped before the others had joined: connect again") from None
        except BaseException as error:
            self._leave(error)
            raise

    def _call(self, work: Callable[[Peer], Awaitable[T]]) -> T:
        peer = self._joined()
        if self._thread.is_closed:
            raise PeerError(
                "this agent has left the run, because it was closed or its `with` block ended: connect again"
            )
        with self._alone():
            return self._thread.wait(partial(work, peer))

    @contextmanager
    def _alone(self) -> Iterator[None]:
        if not self._calling.acquire(blocking=False):  # to wait for the other call could be for ever
            raise InputError(
                "this peer is in the middle of a call: do not call it from an objective, a callback or a "
                "second thread"
            )
        try:
            yield
        finally:
            self._calling.release()

    def _leave(self, error: BaseException | None) -> None:
        if self._thread.is_closed:
            return
        with nullcontext() if error else self._alone(), closing(self._thread):
            atexit.unregister(self._leave_at_exit)
            self._joining.cancel()
            if not self._joining.ended.exception():
                details = (type(error), error, error.__traceback__) if error else (None, None, None)
                self._thread.wait(partial(self._stay.__aexit__, *details))

    def _leave_at_exit(self) -> None:
        """End as a `with` block around the whole program would."""
        if self._process == os.getpid():  # a forked child has no agent
            with suppress(PrftpsError):
                self._leave(getattr(sys, "last_value", None))


def _with_arguments_of(
    original: Callable[P, object],
) -> Callable[[Callable[..., BlockingPeer]], Callable[P, BlockingPeer]]:
    def decorate(function: Callable[..., BlockingPeer]) -> Callable[P, BlockingPeer]:
        function.__dict__["__signature__"] = inspect.signature(original).replace(
            return_annotation=BlockingPeer
        )
        return function

    return decorate


@_with_arguments_of(join)
def connect(invite: str | os.PathLike[str], **options: Any) -> BlockingPeer:
    """Take part in a custom job from code with no asyncio, such as a script or a notebook.

    The agent runs in a thread of its own, so your code may compute for longer than the timeout. It joins in
    the background, and its first use waits for the other sites. Make one call at a time.

    Args:
        invite: The line from the coordinator's operator, or a file that holds it.
        **options: Those of `join`.

    Returns:
        A peer with all of `Peer`'s methods and properties, whose calls need no `await`. Use it in a `with`
        block, or call its `close()` at the end.

    Raises:
        InputError: The invite or an argument is unusable.
        StorageError: The state folder is in use, as by a peer that has not been closed.

    Example:
        ```python
        # at each site
        import prftps

        peer = prftps.connect("invite.txt")
        print(peer.average(42))
        peer.close()
        ```
    """
    return BlockingPeer(join(invite, **options))
