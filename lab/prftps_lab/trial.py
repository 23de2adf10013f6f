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
from prftps_lab.baselines import BASELINES
from prftps_lab.lockstep import noise_of
from prftps_lab.problem import Benchmark, Local, local_function
from prftps_lab.run.launcher import launch
from prftps_lab.run.program import ProgramResult
from prftps_lab.run.work import Work
from prftps_lab.simulation import simulate

OURS = "prftps-gd"

_PROGRAM = """from prftps_lab.trial import take_part

async def program(name, peer):
    return await take_part({!r}, name, peer)
"""


class Mark(NamedTuple):
    """Where one agent stands after an iteration."""

    rounds: int
    bytes: int
    clock: float  # seconds, on a clock that all processes of a machine share
    distance: float  # from the optimum


class Trial(msgspec.Struct):
    method: str
    step: float
    iterations: int
    seed: int

    @property
    def solver(self) -> Solver:
        return Solver("gd", self.step, self.iterations, tolerance=0)

    async def run(self, name: str, peer: Peer, function: Local, start: Floats, optimum: Floats) -> list[Mark]:
        if self.method == OURS:  # it pays for discovery, which began when the links were up
            free_rounds, free_bytes, began = 0, 0, peer._driver.linked_at
        else:  # a baseline goes through discovery too, but has no use for it
            free_rounds, free_bytes, began = peer.rounds, peer.bytes, time.monotonic()
        marks = [Mark(0, 0, began, float(np.linalg.norm(start - optimum)))]

        def mark(x: Floats) -> None:
            distance = float(np.linalg.norm(x - optimum))
            marks.append(Mark(peer.rounds - free_rounds, peer.bytes - free_bytes, time.monotonic(), distance))

        if self.method == OURS:
            await peer.minimize(function, start, callback=mark)
        else:
            points = BASELINES[self.method](
                peer, function.gradient, start, self.step, noise_of(name, self.seed)
            )
            for _ in range(self.iterations):
                mark(await anext(points))
        return marks

    def simulated(self, problem: Benchmark) -> list[list[Mark]]:
        job = {
            "graph": {"edges": list(problem.job.graph.edges)},
            "task": {"kind": "custom"},
            "solver": msgspec.to_builtins(self.solver),
            "protocol": {"schedule": problem.job.plan.protocol.schedule},
        }

        async def program(name: str, peer: Peer) -> list[Mark]:
            return await self.run(name, peer, problem.functions[name], problem.starts[name], problem.optimum)

        return list(simulate(job, program=program, seed=self.seed).values())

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
    return await orders.trial.run(
        name, peer, function, np.array(orders.starts[name]), np.array(orders.optimum)
    )
