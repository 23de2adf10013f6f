"""One method at one step, as each agent's program: in `simulate`, or in a process of its own."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import msgspec
import numpy as np

from prftps.api.peer import Peer
from prftps.core.encoding import Floats
from prftps.plan import Plan
from prftps.solvers.settings import Solver
from prftps_coordinator.job import load_job
from prftps_lab.methods import OURS, Method
from prftps_lab.problem import Benchmark, Local, local_function
from prftps_lab.run.launcher import launch
from prftps_lab.run.program import ProgramResult
from prftps_lab.run.work import Work
from prftps_lab.simulation import simulate

_PROGRAM = """from prftps_lab.trial import take_part

async def program(name, peer):
    return await take_part({!r}, name, peer)
"""


class Mark(NamedTuple):
    """Where one agent stands after an iteration."""

    rounds: int
    bytes: int
    clock: float  # seconds, on a clock that all processes of a machine share
    distance: Any  # from the optimum, for each step


def noise_of(name: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, *name.encode()])


class Trial(msgspec.Struct):
    method: Method
    step: float | list[float]  # a baseline can take several at once
    iterations: int  # at most
    rounds: int  # after which no iteration begins
    seed: int

    @property
    def solver(self) -> Solver:
        if self.method.name != OURS:
            return Solver()
        return Solver("gd", cast(float, self.step), self.iterations, tolerance=0)

    async def run(
        self, name: str, peer: Peer, function: Local, start: Floats, optimum: Floats, has_frames: bool = True
    ) -> list[Mark]:
        step = np.array(self.step)[:, None] if isinstance(self.step, list) else self.step
        start, driver, marks = start * np.ones_like(step), peer._driver, list[Mark]()

        def mark(x: Floats) -> None:
            distance = np.linalg.norm(x - optimum, axis=-1).tolist()
            marks.append(Mark(peer.rounds, peer.bytes if has_frames else 0, time.monotonic(), distance))

        mark(start)
        if self.method.name == OURS:
            await peer.minimize(function, start, callback=mark)
        else:
            points = self.method.load()(peer, function.gradient, start, step, noise_of(name, self.seed))
            async for x in points:
                mark(x)
                if peer.rounds - marks[0].rounds >= self.rounds:
                    break
        # Every method goes through the set-up, but only one that takes averages has a use for it.
        if driver.node.position:
            marks[0] = Mark(0, 0, driver.linked_at, marks[0].distance)
        free = marks[0]
        return [
            each._replace(rounds=each.rounds - free.rounds, bytes=each.bytes - free.bytes) for each in marks
        ]

    @np.errstate(all="ignore")  # a step may be too large
    def simulated(self, problem: Benchmark) -> list[list[Mark]]:
        """Run on the job's graph and schedule, and on links that only drop messages."""
        job = {
            "graph": {"edges": list(problem.job.graph.edges)},
            "task": {"kind": "custom"},
            "solver": msgspec.to_builtins(self.solver),
            "protocol": {"schedule": problem.job.plan.protocol.schedule},
            "testbed": {"loss": problem.job.testbed.loss, "seed": problem.job.testbed.seed},
        }

        async def program(name: str, peer: Peer) -> list[Mark]:
            own = problem.functions[name], problem.starts[name], problem.optimum
            return await self.run(name, peer, *own, has_frames=False)

        return list(simulate(job, program=program, seed=self.seed, fast=True).values())

    def on_processes(self, problem: Benchmark) -> list[list[Any]]:
        """Run on the job's graph, [protocol] and [testbed]. A distance that is not finite becomes None."""
        job = problem.job
        starts = {name: start.tolist() for name, start in problem.starts.items()}
        orders = _Orders(
            self, str(job.path), problem.objective, problem.ridge.tolist(), starts, problem.optimum.tolist()
        )
        plan = Plan(job.plan.name, {"kind": "custom"}, self.solver, job.plan.protocol).completed()
        with tempfile.TemporaryDirectory() as scratch:
            program = Path(scratch) / "program.py"
            program.write_text(_PROGRAM.format(msgspec.json.encode(orders)))
            work = Work(program=f"{program}:program", allow_two_agents=True)
            results = launch(replace(job, plan=plan), Path(scratch) / "out", work)
        return [cast(ProgramResult, result)["value"] for result in results.values()]


class _Orders(msgspec.Struct):
    """What a process needs besides its own data."""

    trial: Trial
    job: str
    objective: str | None
    ridge: list[float]
    starts: dict[str, list[float]]
    optimum: list[float]


async def take_part(encoded: bytes, name: str, peer: Peer) -> list[Mark]:
    orders = msgspec.json.decode(encoded, type=_Orders)
    function = local_function(load_job(Path(orders.job)), name, np.array(orders.ridge), orders.objective)
    with np.errstate(all="ignore"):
        return await orders.trial.run(
            name, peer, function, np.array(orders.starts[name]), np.array(orders.optimum)
        )
