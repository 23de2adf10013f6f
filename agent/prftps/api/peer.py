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
    """One site's agent in a custom job. `join`, `connect` and `simulate` make it.

    Every site must make the same calls in the same order. Any call can raise `PeerError`, if another agent
    has left or stays silent, and `StorageError`, if the state folder cannot be written.
    """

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
        """The number of agents, not counting those in `lost`."""
        return self._driver.node.agents - len(self.lost)

    @property
    def lost(self) -> list[str]:
        """The sorted names of the members that were left out of the last average."""
        return list(self._driver.node.left_out)

    @property
    def sources(self) -> tuple[str, ...]:
        """The names of the in-neighbours, which send to this agent."""
        return self._driver.node.neighbours.sources

    @property
    def targets(self) -> tuple[str, ...]:
        """The names of the out-neighbours, to which this agent sends."""
        return self._driver.node.neighbours.targets

    @property
    def rounds(self) -> int:
        """The communication rounds so far, with the set-up, but not those repeated after a fault."""
        return self._driver.node.rounds

    @property
    def frames(self) -> int:
        """How many messages this agent has sent since it joined, including heartbeats."""
        return self._driver.frames_sent

    @property
    def bytes(self) -> int:
        """How many bytes those messages held, before encryption."""
        return self._driver.bytes_sent

    @cached_property
    def random(self) -> "np.random.Generator":
        """A numpy generator for this agent alone, seeded from its name and the testbed's seed or `join`'s.

        Whoever knows both can draw the same numbers. For secret noise, give `join` a secret seed.
        """
        return np.random.default_rng(list(f"{self._seed} {self._driver.name}".encode()))

    def trace(self, x: Given) -> None:
        """Add a row to trace.csv, if the run is traced. Otherwise, and in `simulate`, do nothing.

        Args:
            x: The iterate: an array, or a dict of arrays, whose names become those of the columns.

        Raises:
            InputError: `x` does not hold real numbers.

        Example:
            ```python
            peer.trace({"w": [0.5, 2.0], "loss": 0.1})
            ```
        """
        if self._trace:
            layout, arrays = arrays_of(x)
            self._trace.add(layout.restore(joined(arrays)))

    async def exchange(
        self, values: Given | None = None, *, to: Mapping[str, Given | None] | None = None
    ) -> dict[str, Arrays]:
        """Send UNMASKED messages to the out-neighbours, and return those of the in-neighbours.

        It takes one round, and waits only for the in-neighbours. An array travels in its own type.

        Args:
            values: An array, or a dict of arrays by name, for every target. It may take up to 1 MB.
            to: In place of `values`, a message for each of some targets, by name. The others get none.

        Returns:
            The messages that arrived, by sender. Their arrays are float64.

        Raises:
            InputError: A message is too large or holds no numbers, or `to` names an agent that is no target.
            PeerError: A neighbour made another call or restarted, or a link or member was lost.

        Example:
            ```python
            heard = await peer.exchange(to={peer.targets[0]: [1.0, 2.0]})
            ```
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
        """Return the mean of all agents' values, with the same bits at each. Every input stays masked.

        By default, values must be below 2^55 in size, and the error is at most 2^-56 plus two units in the
        last place. A pandas Series or DataFrame is matched by its labels, which all sites must then give.

        Args:
            values: A number, an array or a PyTorch tensor, or a dict of them by name, such as a `state_dict`.
            weight: This site's weight, zero or more, for a weighted mean. It is masked too, but all agents
                learn the total. The limits on size then apply to the weight and to weight * values.
            exact: Take any finite values, and round the mean correctly. It sends 23 times the bytes.
            bound: The largest size of any value, which lets the values travel in 4 or 8 bytes in place of 16.
                A larger value is an error, and is never clipped.
            resolution: The step to which the values are rounded, or else the weight and weight * values. The
                error is about resolution / mean weight, so weight by counts. Give it with `bound`.

        Returns:
            A float64 array of the same shape, or a dict of them with the same names.

        Raises:
            AverageError: At every agent, if some value or weight is NaN or out of range, the weights add up
                to zero, or the agents' shapes, names or arguments differ. The peer stays usable.
            MemberLostError: A member was lost after part of this average may have been revealed.
            InputError: The values are not real numbers, or the arguments contradict each other.

        Example:
            ```python
            mean = await peer.average({"w": [0.5, 2.0], "b": 1.0}, weight=120)
            rounded = await peer.average([0.5, 2.0], bound=8, resolution=1e-6)
            ```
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
        """Find a local minimum of the mean of all agents' functions, with the job's solver and penalties.

        Args:
            fun: This site's smooth function of x. It returns `(value, gradient)`, and also the Hessian if the
                solver is "newton". It runs in a thread, and must give the same result for the same x.
            x0: The starting point. Its shape, and the order of any labels, must be the same at every site.
            bounds: `(lower, upper)`, the same at every site. Each is a number, None or an array like `x0`.
                For scipy's list of pairs, write `tuple(np.array(pairs).T)`.
            callback: A function that gets a copy of x after each iteration.

        Returns:
            The fit. Check its `converged`, since a solver that stops short raises no error.

        Raises:
            AverageError: The agents' shapes or bounds differ.
            InputError: `fun` returned something unusable, or the bounds are malformed.

        Example:
            ```python
            fit = await peer.minimize(lambda x: ((x - 3) @ (x - 3), 2 * (x - 3)), [0.0], bounds=(0, 2))
            ```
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
    """Take part in a custom job, for the length of an `async with` block, which begins once all have joined.

    After a crash, run the same program again: its finished calls get their results from `state`.

    Args:
        invite: The line from the coordinator's operator, or a file that holds it.
        state: The folder for this site's key and checkpoint. Keep it, since the invite is bound to that key.
        bind: The HOST:PORT to listen on. Port 0 picks a free one.
        advertise: The HOST:PORT that neighbours should dial, if that is not `bind`.
        pins: Every neighbour's public key by name, from `prftps key`, if you do not trust the coordinator.
        timeout: The seconds of silence before this agent gives up, in place of the job's.
        allow_two_agents: Accept a job of two, in which each learns the other's input.
        allow_member_loss: Accept a job that may go on without this site, which can reveal its input.
        checkpoints: Store each average's result, so that the run can resume.
        start_over: Discard the stored run. Every site must do so.
        compute_limit: The seconds that this site may compute between two calls, in place of the job's.
        proxy: The HOST:PORT of a SOCKS5 proxy for all outgoing connections.
        trace: Write trace.csv in `state`.
        seed: The seed of `peer.random`.

    Raises:
        InputError: The invite or an argument is unusable, or the job is not a custom one.
        PeerError: The coordinator or another agent stayed silent, or left.
        StorageError: The state folder is in use, full or damaged.

    Example:
        ```python
        # at each site
        import asyncio

        import prftps


        async def main():
            async with prftps.join("invite.txt") as peer:
                print(await peer.average(42))


        asyncio.run(main())
        ```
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
