"""A baseline at every agent, with no frames between them. Tuning takes too many rounds for `simulate`."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from types import coroutine
from typing import Any

import numpy as np

from prftps.core.encoding import Floats
from prftps_lab.baselines import Baseline, Step
from prftps_lab.problem import Benchmark


@dataclass(frozen=True)
class _LockstepPeer:
    targets: list[str]

    @coroutine
    def exchange(self, values: Any) -> Generator[Any, dict[str, Any], dict[str, Any]]:
        return (yield values)


def noise_of(name: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, *name.encode()])


def lockstep(problem: Benchmark, method: Baseline, step: Step, seed: int) -> Iterator[dict[str, Floats]]:
    """Compute each agent's point after every round. For a column of steps, it has a row for each."""
    graph = problem.job.graph
    sources = {name: sorted(graph.pred[name]) for name in graph}
    agents = {
        name: method(
            _LockstepPeer(list(graph[name])),
            problem.functions[name].gradient,
            start * np.ones_like(step),
            step,
            noise_of(name, seed),
        )
        for name, start in problem.starts.items()
    }
    while True:
        turns: dict[str, Any] = {name: anext(agent) for name, agent in agents.items()}
        sent, points = {name: next(turn) for name, turn in turns.items()}, {}
        for name, turn in turns.items():
            try:
                turn.send({source: sent[source] for source in sources[name]})
            except StopIteration as stop:
                points[name] = stop.value
        assert len(points) == len(agents), "a baseline must yield after each exchange"
        yield points
