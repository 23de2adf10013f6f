"""The Python API: join a custom job, then average and minimise."""

import asyncio
import inspect
import os
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from prftps.api.arrays import Arrays, Given, arrays_of, joined
from prftps.api.average import Average, scale_of
from prftps.api.messages import bodies_for, from_bytes
from prftps.core.averaging import Outcome, Program, Request
from prftps.core.encoding import Floats, Numbers
from prftps.core.node import Node
from prftps.daemon.options import Options
from prftps.daemon.single_run import open_agent
from prftps.daemon.trace import Trace
from prftps.errors import AverageError, InputError, PeerError
from prftps.packing import MalformedError
from prftps.plan import Plan
from prftps.solvers.problem import Fit, Watch
from prftps.state.checkpoint import NO_FILES
from prftps.state.upgrade import EarlierInputs
from prftps.tasks.custom import Custom, Objective, minimise
from prftps.tasks.given import Bounds


class Steps(Protocol):
    """What a peer needs of its driver."""

    @property
    def node(self) -> Node: ...
    @property
    def name(self) -> str: ...
    @property
    def frames_sent(self) -> int: ...
    @property
    def bytes_sent(self) -> int: ...
    @property
    def linked_at(self) -> float: ...
    async def step(self, request: Request, values: Numbers) -> Outcome: ...
    async def exchange(self, bodies: Mapping[str, bytes]) -> dict[str, bytes]: ...
    async def run(self, program: Program[Fit]) -> Fit: ...
    async def leave(self, patience: float) -> None: ...


class _Turn:
    """Lets one call through at a time, and none after one that broke off."""

    def __init__(self, driver: Steps) -> None:
        self._driver, self._lock = driver, asyncio.Lock()
        self._unusable: str | None = None

    async def __aenter__(self) -> None:
        await self._lock.acquire()
        if self._unusable:
            self._lock.release()
            raise PeerError(f"this agent has left the run, because {self._unusable}: join again")

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            if error is not None and not isinstance(error, AverageError):
                # The others are in the middle of a call that this agent will not finish.
                self._unusable = "an earlier call failed or was cancelled"
                await self._driver.leave(0)
        finally:
            self._lock.release()

    async def end(self) -> bool:
        """Let no further call through. Returns whether no call broke off."""
        async with self._lock:
            whole, self._unusable = self._unusable is None, "its `async with` block ended"
        return whole


class Peer:
    """This site's agent, as `join` returns it. Every site must make the same calls in the same order."""

    def __init__(
        self,
        driver: Steps,
        plan: Plan,
        earlier: EarlierInputs | None = None,
        trace: Trace | None = None,
        seed: int = 0,
    ) -> None:
        self._driver, self._task, self._solver = driver, cast(Custom, plan.task), plan.solver.resolved()
        self._earlier, self._trace, self._seed = earlier, trace, seed
        self._turn = _Turn(driver)

    @property
    def agents(self) -> int:
        """How many agents there are, as found by discovery, less those in `lost`."""
        return self._driver.node.agents - len(self.lost)

    @property
    def lost(self) -> list[str]:
        """The sorted names of the members that the last average lacks. Every survivor has the same."""
        return list(self._driver.node.left_out)

    @property
    def sources(self) -> tuple[str, ...]:
        """The in-neighbours' names."""
        return self._driver.node.neighbours.sources

    @property
    def targets(self) -> tuple[str, ...]:
        """The out-neighbours' names."""
        return self._driver.node.neighbours.targets

    @property
    def rounds(self) -> int:
        """The communication rounds so far, with the set-up, as an undisturbed run would count them."""
        return self._driver.node.rounds

    @property
    def frames(self) -> int:
        """How many frames this agent has sent since it joined."""
        return self._driver.frames_sent

    @property
    def bytes(self) -> int:
        """How many bytes those frames held, before encryption."""
        return self._driver.bytes_sent

    @cached_property
    def random(self) -> "np.random.Generator":
        """This agent's own generator, from the seed and its name. Whoever knows both can draw the same."""
        return np.random.default_rng(list(f"{self._seed} {self._driver.name}".encode()))

    def trace(self, x: Given) -> None:
        """Add an iterate of the program's own algorithm to trace.csv, if the run is traced."""
        if self._trace:
            layout, arrays = arrays_of(x)
            self._trace.add(layout.restore(joined(arrays)))

    async def exchange(
        self, values: Given | None = None, *, to: Mapping[str, Given | None] | None = None
    ) -> dict[str, Arrays]:
        """Send an array, or a dict of them, UNMASKED to each out-neighbour, and return each in-neighbour's.

        With `to`, each target that it names gets its own message, and the others none. It waits for the
        in-neighbours alone. Nothing of it is stored, so after a crash every agent must start again.
        """
        async with self._turn:
            heard = await self._driver.exchange(bodies_for(self.targets, values, to))
            try:
                return {source: from_bytes(heard[source]) for source in sorted(heard)}
            except MalformedError:
                raise PeerError("a neighbour sent something other than arrays: check its release") from None

    async def average(
        self,
        values: Given,
        *,
        weight: float | None = None,
        exact: bool = False,
        bound: float | None = None,
        resolution: float | None = None,
    ) -> Any:
        """Return the mean over all agents of an array, or of a dict of them, with the same bits at each.

        Values must be below 2^55, and count to 2^-56. With `exact`, any finite ones will do, and the mean is
        correctly rounded. With a `bound` on their size and a `resolution`, they are rounded to that and sent
        in narrower words. For any other value, every agent gets an AverageError, and may go on.

        With a `weight`, this holds for the weight and for weight * values, whose totals all agents learn.
        """
        async with self._turn:
            agents = self.agents
            average = Average(values, weight, exact, scale_of(bound, resolution, exact, agents), agents)
            if self._earlier:
                request = average.earlier_request()
                self._earlier.check(self._driver.node.next_step(request, request.compute()).unrounded())
            request = average.request()
            return average.result(await self._driver.step(request, request.compute()))

    async def minimize(
        self, fun: Objective, x0: ArrayLike, *, bounds: Bounds | None = None, callback: Watch | None = None
    ) -> Fit:
        """Minimise the mean of the agents' functions, with the job's solver and penalties.

        `fun(x)` returns (value, gradient), and a Hessian too for method = "newton". It runs in a thread.
        So does `callback(x)`, once after each iteration. `bounds` is (lower, upper), the same at every agent.
        """

        def watch(x: Floats) -> None:
            self.trace(x)
            if callback is not None:
                callback(x)

        async with self._turn:
            if callback is not None and (not callable(callback) or inspect.iscoroutinefunction(callback)):
                raise InputError("the callback must be a plain function of x, and not an `async def`")
            self._earlier = None  # that release's solver took other steps
            watcher = None if callback is None and self._trace is None else watch
            return await self._driver.run(
                minimise(fun, x0, self._task, self._solver, bounds=bounds, watch=watcher)
            )


@asynccontextmanager
async def join(
    invite: str | os.PathLike[str],
    *,
    state: str | os.PathLike[str] = "state",
    bind: str = "127.0.0.1:0",
    advertise: str | None = None,
    pins: Mapping[str, str] | None = None,
    timeout: float | None = None,
    allow_two_agents: bool = False,
    allow_member_loss: bool = False,
    checkpoints: bool = True,
    start_over: bool = False,
    compute_limit: float | None = None,
    proxy: str | None = None,
    trace: bool = False,
    seed: int = 0,
) -> AsyncIterator[Peer]:
    """Run this site's agent for the length of an `async with` block.

    `invite` is the line itself, or a file that holds it. The other arguments match the flags of
    `prftps agent`. After a crash, run the same program again: finished calls replay from `state`.
    """
    if not isinstance(seed, int | np.integer):  # None would look like a fresh seed, and be a known one
        raise InputError("the seed must be a whole number, and the same one after a restart")
    options = Options.of(
        invite,
        state,
        bind,
        advertise,
        pins,
        proxy,
        timeout=timeout,
        allow_two_agents=allow_two_agents,
        allow_member_loss=allow_member_loss,
        checkpoints=checkpoints,
        start_over=start_over,
        compute_limit=compute_limit,
        trace=trace,
    )
    async with open_agent(options) as agent:
        agent.bind_to_inputs(NO_FILES)
        plan = await agent.plan()
        if plan.kind != "custom":
            raise InputError(
                f'the job {plan.name} is not of kind "custom": take part in it with prftps.take_part, or '
                "`prftps agent`"
            )
        driver = await agent.connect()
        traced = Trace(options.run_folder, driver) if trace else None
        peer = Peer(driver, plan, agent.journal.earlier, traced, seed)
        try:
            yield peer
        except AverageError:
            driver.node.withdraw()
            raise
        if await peer._turn.end():
            await agent.finish()
