"""The adapter between the protocol core and the event loop: frames, heartbeats and deadlines."""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

from prftps.core.averaging import Outcome, Program, Request
from prftps.core.encoding import Numbers
from prftps.core.leaving import Cause
from prftps.core.losses import NO_LOSSES
from prftps.core.node import Node
from prftps.errors import MovedOnError, PeerError
from prftps.remedies import Remedy, option

T = TypeVar("T")
log = logging.getLogger("prftps")

_FUTILE_RESTARTS = 10
_CLOSING_GRACE = 5.0
_MISMATCH_SECONDS = 3.0  # of nothing but another job's frames


class Outlet(Protocol):
    """What a driver needs of one out-edge."""

    @property
    def is_down(self) -> bool: ...
    @property
    def diagnosis(self) -> str: ...
    def send(self, data: bytes, /) -> None: ...
    def warn_if_down(self) -> None: ...


class Transport(Protocol):
    """What a driver needs of its agent's links."""

    @property
    def out(self) -> Mapping[str, Outlet]: ...
    def drain(self) -> None:
        """Deliver every frame that has come."""


class Executor(Protocol):
    """Where the site's own computing runs."""

    def submit(self, call: Callable[[], T]) -> asyncio.Future[T]: ...


class Logbook(Protocol):
    """Where a site notes what has left it."""

    def opened(self, kinds: str) -> None: ...
    def note(self, event: str, *lines: str) -> None: ...


@dataclass(frozen=True)
class DriverSettings:
    name: str
    timeout: float  # seconds of silence
    address: str = ""  # at which the neighbours dial this agent
    has_started_over: bool = False


class Driver:
    def __init__(
        self,
        node: Node,
        links: Transport,
        worker: Executor,
        record: Logbook,
        settings: DriverSettings,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.node, self.name, self._clock = node, settings.name, clock
        self.frames_sent = self.bytes_sent = 0
        self.failure: BaseException | None = None
        self.heard: dict[str, float] = {}
        self._links, self._worker, self._record = links, worker, record
        self._settings, self._timeout = settings, settings.timeout
        self._began = self._clock()
        self.linked_at = self._began  # when the last in-neighbour was first heard
        self._progress = self._began, 0, 0  # when, at which call, after how many restarts
        self._settled_at: float | None = None
        self._has_started = self._left = False
        self._ticked_at, self._noted_losses = self._began, NO_LOSSES
        self._waiter: tuple[Callable[[], bool], asyncio.Future[Any]] | None = None

    # What the agent awaits.

    async def start(self) -> None:
        """Join the set-up, and wait for its end. If it is called again, it only waits."""
        if not self._has_started:
            self._has_started = True
            self._act(self.node.start)
        await self._until(lambda: self.node.ready)

    async def step(self, request: Request, values: Numbers) -> Outcome:
        if self.failure:
            raise self.failure
        self._act(self.node.submit, request, values)
        await self._until(lambda: self.node.outcome is not None)
        assert self.node.outcome is not None
        if not self.node.outcome.problem:
            self._record.opened(request.about)
        return self.node.outcome

    async def exchange(self, bodies: Mapping[str, bytes]) -> dict[str, bytes]:
        """Send these to their targets, and return the bodies of the sources that sent one."""
        if self.failure:
            raise self.failure
        if not self.node.unmasked.sent:  # before anything leaves
            self._record.note("unmasked", f"the site's own program sends to {', '.join(self._links.out)}")
        self._act(self.node.exchange, bodies)
        await self._until(lambda: self.node.exchanged is not None)
        assert self.node.exchanged is not None
        return {source: body for source, body in self.node.exchanged.items() if body}

    async def run(self, program: Program[T]) -> T:
        outcome = None
        while True:
            step = await self.compute(partial(advance, program, outcome))
            if isinstance(step, StopIteration):
                result: T = step.value
                return result
            outcome = await self.step(*step)

    async def compute(self, call: Callable[[], T]) -> T:
        return await self._await(self._worker.submit(call), lambda: False)

    async def close(self) -> None:
        """Stay until nobody can need this agent any more."""
        self._act(self.node.close)
        await self._until(lambda: self.node.barrier.passed)
        self._act(self.node.retire)

    async def leave(self, patience: float = 1.0) -> None:
        """Tell the others once that this agent leaves, and give links that are coming up a moment."""
        self._announce_leaving()
        deadline = self._clock() + patience
        while self._clock() < deadline and any(link.is_down for link in self._links.out.values()):
            await asyncio.sleep(0.02)

    # What the network and the clock do.

    def on_frame(self, source: str, data: memoryview) -> None:
        if source not in self.heard:
            self.linked_at = self._clock()
        if self._act(self.node.receive, source, data):
            self.heard[source] = self._clock()

    def on_piece(self, source: str) -> None:
        if self.node.detector:
            self.node.detector.hear(source)
        self.heard[source] = self._clock()

    def fail(self, error: BaseException) -> None:
        def throw() -> None:
            raise error

        self._act(throw)

    def heartbeat(self) -> None:
        # A heartbeat for a link that is down would only pile up. The link gets one when it comes back.
        self._act(self.node.heartbeat, [name for name, link in self._links.out.items() if not link.is_down])

    def tick(self) -> None:
        self._links.drain()  # this process may have been the one that was stalled
        self.heartbeat()
        for link in self._remaining_links:
            link.warn_if_down()
        before, self._ticked_at = self._ticked_at, self._clock()
        self._act(self.node.tick, self._ticked_at - before)
        self._act(self._check_deadlines, self._ticked_at)

    def silent(self, seconds: float) -> list[str]:
        since = self._clock() - seconds
        return [name for name in self.node.remaining.sources if self.heard.get(name, self._began) < since]

    def losses_in_words(self) -> str:
        """Name the lost members and this site's lost links, and count the other lost links."""
        losses, cut = self.node.losses, self.node.detector.cut(self.node.losses) if self.node.detector else []
        parts = [f"the member {name}" for name in losses.members]
        parts += [f"the link {source} -> {target}" for source, target in cut]
        if elsewhere := len(losses.links) - len(cut):
            parts.append(f"{elsewhere} link{'s' if elsewhere > 1 else ''} between other sites")
        return ", ".join(parts)

    def _note_losses(self) -> None:
        self._noted_losses, lost = self.node.losses, self.losses_in_words()
        text = f"going on without {lost}" if lost else "trying every link again"
        log.warning("%s", text)
        self._record.note("lost", text)

    def _check_deadlines(self, now: float) -> None:
        node = self.node
        if node.barrier.settled:
            self._settled_at = self._settled_at or now
            if now - self._settled_at > min(self._timeout, _CLOSING_GRACE):
                node.barrier.release()
        elif node.elsewhere and (mismatch := self._mismatch()):
            raise mismatch
        elif silent := self.silent(self._timeout):
            node.give_up_on(silent)
            raise PeerError(self._diagnose(silent))
        since, calls, restarts = self._progress
        if node.calls != calls or node.restarts == restarts:
            self._progress = now, node.calls, node.restarts
        elif now - since > self._timeout and node.restarts - restarts >= _FUTILE_RESTARTS:
            raise PeerError(
                f"no average got through in {self._timeout:g} s, in {node.restarts - restarts} attempts "
                f"(last: {node.restart_reason}): check the network, and {Remedy.RESUME}"
            )

    def _mismatch(self) -> PeerError | None:
        """Name a neighbour that is in another job.

        One that is behind will catch up, and one stray frame shows nothing.
        """
        for name in self.silent(_MISMATCH_SECONDS):
            ahead = self.node.elsewhere.get(name, 0)
            if ahead is None:
                return PeerError(
                    f"{name} is in another job, from another coordinator: use invites from the same one"
                )
            if ahead > 0 and math.isfinite(self._timeout):  # one that waits without limit sees it come back
                return MovedOnError(f"{name} has gone on to a later job, so this one has ended there")
        return None

    def _diagnose(self, silent: list[str]) -> str:
        parts = [f"nothing heard from {', '.join(silent)} for {self._timeout:g} s"]
        parts += [
            f"{name} is still in an earlier job, and needs --serve to go on"
            for name in silent
            if name in self.node.elsewhere
        ]
        if any(name not in self.heard for name in silent):
            if self._settings.has_started_over:
                parts.append(
                    f"a site whose run has ended does not rejoin unless it passes {option('--start-over')} "
                    "too"
                )
            parts.append(
                f"if it is running, check that it can reach {self._settings.address} (--advertise, firewall)"
            )
        parts += [link.diagnosis for link in self._remaining_links if link.is_down]
        if lost := self.losses_in_words():
            parts.append(f"the job had already lost {lost}")
        return f"{'; '.join(parts)}. Then {Remedy.RESUME}. {Remedy.GO_ON_WITHOUT}"

    def _with_own_trouble(self, error: Exception) -> Exception:
        """Explain the error of an agent that hears itself called silent, since only it can know why."""
        if self.node.cause != Cause("silent", self.name):
            return error
        links = [link.diagnosis for link in self._links.out.values() if link.is_down]
        trouble = "; ".join(links) or "it was stalled, or its links were cut"
        return PeerError(
            f"the others heard nothing from this site, {self.name}: {trouble}. Then {Remedy.RESUME}"
        )

    # Plumbing.

    @property
    def _remaining_links(self) -> list[Outlet]:
        return [self._links.out[name] for name in self.node.remaining.targets]

    def _act(self, action: Callable[..., T], *arguments: object) -> T | None:
        """Call into the node.

        Every call goes through here, so that its frames are sent and its errors seen.
        """
        result = None
        if self.failure is None and not self._left:
            try:
                result = action(*arguments)
                if self.node.losses is not self._noted_losses:
                    self._note_losses()
            except Exception as error:
                self.failure = self._with_own_trouble(error)
                self._announce_leaving()
            self._flush()
        if self._waiter and not (future := self._waiter[1]).done():
            if self._waiter[0]():
                future.set_result(None)
            elif self.failure:
                future.set_exception(self.failure)
        return result

    def _announce_leaving(self) -> None:
        if not self._left:
            self._left = True
            self.node.leave()
            self._flush()

    def _flush(self) -> None:
        for target, data in self.node.outbox:
            self._links.out[target].send(data)
            self.frames_sent += 1
            self.bytes_sent += len(data)
        self.node.outbox.clear()

    async def _until(self, condition: Callable[[], bool]) -> None:
        if not condition():
            await self._await(asyncio.get_running_loop().create_future(), condition)

    async def _await(self, future: asyncio.Future[T], condition: Callable[[], bool]) -> T:
        if self.failure:
            future.cancel()
            raise self.failure
        self._waiter = condition, future
        try:
            return await future
        finally:
            self._waiter = None


def advance(program: Program[T], outcome: Outcome | None) -> tuple[Request, Numbers] | StopIteration:
    """Run a program to its next request, and compute that request's input."""
    try:
        request = next(program) if outcome is None else program.send(outcome)
    except StopIteration as stop:
        return stop
    return request, request.compute()
