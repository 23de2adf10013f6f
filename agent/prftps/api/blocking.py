"""`join` for code with no asyncio. The agent has its own thread, and stays alive while that code computes."""

import asyncio
import contextvars
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, AbstractContextManager, closing, contextmanager
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from prftps.api.peer import Peer, join
from prftps.errors import InputError, PeerError

P = ParamSpec("P")
T = TypeVar("T")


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

    def wait(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run the work in the loop, and return its result.

        Ctrl-C cancels the work, and waits for its leave messages. A second one does not wait.
        """
        ended: Future[T] = Future()

        async def settle() -> None:
            try:
                ended.set_result(await work())
            except BaseException as error:  # SystemExit too, which would stop the loop
                ended.set_exception(error)

        running = asyncio.run_coroutine_threadsafe(settle(), self._loop)
        try:
            return ended.result()
        finally:
            if not ended.done():
                self._loop.call_soon_threadsafe(self._loop.call_soon, running.cancel)  # once it has begun
                ended.exception()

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
        return self._call(partial(method, self._peer, *args, **kwargs))

    return call


class BlockingPeer:
    """A `Peer` whose calls need no `await`, as `connect` returns it."""

    def __init__(self, peer: Peer, thread: LoopThread) -> None:
        self._peer, self._thread, self._calling = peer, thread, threading.Lock()

    average = _waiting(Peer.average)
    minimize = _waiting(Peer.minimize)
    exchange = _waiting(Peer.exchange)

    def __getattr__(self, name: str) -> Any:
        """Pass on the rest of a peer, which waits for nothing."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._peer, name)

    def __dir__(self) -> list[str]:
        return dir(Peer)

    def _call(self, work: Callable[[], Awaitable[T]]) -> T:
        if self._thread.is_closed:
            raise PeerError("this agent has left the run, because its `with` block ended: connect again")
        if not self._calling.acquire(blocking=False):  # to wait for the other call could be for ever
            raise InputError(
                "this peer is in the middle of a call: make none from an objective, a callback or a second "
                "thread"
            )
        try:
            return self._thread.wait(work)
        finally:
            self._calling.release()


def _blocking(
    joining: Callable[P, AbstractAsyncContextManager[Peer]],
) -> Callable[P, AbstractContextManager[BlockingPeer]]:
    @contextmanager
    @wraps(joining, assigned=())  # for its signature
    def connect(*args: P.args, **kwargs: P.kwargs) -> Iterator[BlockingPeer]:
        """Run this site's agent for the length of a `with` block. The arguments are those of `join`."""
        import uvloop

        stay = joining(*args, **kwargs)
        with closing(LoopThread(uvloop.new_event_loop)) as thread:
            peer = thread.wait(stay.__aenter__)
            try:
                yield BlockingPeer(peer, thread)
            except BaseException as error:
                thread.wait(partial(stay.__aexit__, type(error), error, error.__traceback__))
                raise
            thread.wait(partial(stay.__aexit__, None, None, None))

    return connect


connect = _blocking(join)
