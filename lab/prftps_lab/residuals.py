"""The paper's comparison: normalised residual against communication rounds."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np
from numpy.random import Generator

from prftps.core.encoding import Floats
from prftps.core.node import ScheduleName
from prftps.solvers.paper import prftps_gd
from prftps.solvers.problem import Pooled, uniform_penalty
from prftps.solvers.settings import Solver
from prftps_coordinator import cost
from prftps_lab.baselines import BASELINES, Baseline
from prftps_lab.network import Network
from prftps_lab.problem import Problem

OURS = "prftps-gd"
Curve = dict[int, float]  # round -> residual

_BLOW_UP = 100
_FLOOR = 1e-13  # below this, rounding would pick the step


def compare(
    problem: Problem, schedule: ScheduleName, rounds: int, seed: int
) -> dict[str, tuple[float, Curve]]:
    """Each method's tuned step and its curve."""
    graph = problem.graph
    price = cost.costs(graph, cost.largest_degree(graph)[0], 1)[schedule]
    iterations = max(1, (rounds - price.set_up_rounds) // price.rounds)
    # Averages are exact, so plain gradient descent can stand in for the core while its step is tuned.
    step = _tune(partial(_residuals, problem, _centralised, iterations, seed + 1), problem)
    ours = {at: value for at, value in _core(problem, schedule, step, iterations, seed) if at <= rounds}
    curves = {OURS: (step, ours)}
    for name, method in BASELINES.items():
        step = _tune(partial(_residuals, problem, method, rounds, seed + 1), problem)
        curves[name] = step, dict(enumerate(_residuals(problem, method, rounds, seed, step)))
    return curves


def _tune(run: Callable[[float], list[float]], problem: Problem) -> float:
    """The same search for all: coarse, then fine, for the least late residual or the earliest floor."""

    def score(step: float) -> tuple[float, int]:
        found = run(step)
        late = max(found[-1 - len(found) // 10 :])
        return max(late, _FLOOR), sum(value > _FLOOR for value in found)

    coarse = min((2.0**power / problem.curvature for power in range(-9, 4)), key=score)
    return min((coarse * 2 ** (power / 6) for power in range(-5, 6)), key=score)


@np.errstate(all="ignore")
def _residuals(problem: Problem, method: Baseline, rounds: int, seed: int, step: float) -> list[float]:
    found = [problem.residual(problem.start)]
    for points in islice(method(problem, step, np.random.default_rng(seed)), rounds):
        found.append(problem.residual(points))
        if not found[-1] < _BLOW_UP * found[0]:
            return [*found[:-1], math.inf]
    return found


def _centralised(problem: Problem, step: float, random: Generator) -> Iterator[Floats]:
    x = problem.start
    while True:
        x = x - step * problem.gradients(x).mean(axis=0)
        yield x


def _core(
    problem: Problem, schedule: ScheduleName, step: float, iterations: int, seed: int
) -> Iterator[tuple[int, float]]:
    """The product's own solver and protocol, with the rounds that they count."""
    names = list(problem.graph)
    visits: dict[int, Floats] = {}

    def local(agent: int, x: Floats, hessian: bool) -> Floats:
        node = network.nodes[names[agent]]
        at = node.rounds if node.position else 0
        visits.setdefault(at, problem.start)[agent] = x
        return problem.local(agent, x)

    solver, penalty = Solver("gd", step, iterations + 1, 0), uniform_penalty(problem.optimum.size, 0, 0)
    programs = {
        name: partial(prftps_gd, Pooled(partial(local, agent), penalty), problem.start[agent], solver)
        for agent, name in enumerate(names)
    }
    network = Network(problem.graph.edges, programs, schedule, seed)
    network.run()
    return ((at, problem.residual(points)) for at, points in sorted(visits.items()))
