"""The paper's comparison: normalised residual against communication rounds, bytes and seconds."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np

from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps_coordinator import cost
from prftps_lab.baselines import BASELINES, Step
from prftps_lab.lockstep import lockstep
from prftps_lab.problem import Benchmark
from prftps_lab.trial import OURS, Trial

log = logging.getLogger("prftps")

Curve = dict[float, float]  # a cost -> the residual
Method = Callable[[Step, int], Iterator[dict[str, Floats]]]  # (step, seed) -> the agents' points

_COARSE_STEPS = 2.0 ** np.arange(-9, 4)  # over the curvature
_FINE_FACTORS = 2.0 ** (np.arange(-5, 6) / 6)  # they fill the gaps on both sides of the best coarse step
_LATE_SHARE = 0.1  # of the rounds, over which a noisy method is judged by its worst
_BLOW_UP = 100  # times the first residual, at which a step is ruled out even if it recovers
_FLOOR = 1e-13  # below this, rounding would pick the step


class TunedRun(NamedTuple):
    step: float
    curves: dict[str, Curve]  # against "round", and on processes against "bytes" and "seconds" too


def compare(problem: Benchmark, rounds: int, seed: int, processes: bool = False) -> dict[str, TunedRun]:
    """Run each method at its tuned step."""
    graph, schedule = problem.job.graph, problem.job.plan.protocol.schedule
    if not problem.curvature > 0:
        raise InputError("the function has no curvature from which to choose a step: give a smooth objective")
    price = cost.costs(graph, cost.largest_degree(graph)[0], 1)[schedule]
    methods: dict[str, Method] = {OURS: partial(_centralised, problem)}
    methods |= {name: partial(lockstep, problem, baseline) for name, baseline in BASELINES.items()}
    runs = {}
    for name, method in methods.items():
        log.info("%s: tuning its step, and running it", name)
        iterations = max(1, (rounds - price.set_up_rounds) // price.rounds) if name == OURS else rounds
        step = _tune(problem, method, iterations, seed + 1)
        trial = Trial(name, step, iterations, seed)
        if processes:
            curves = _curves(trial.on_processes(problem), rounds)
        elif name == OURS:
            curves = {"round": _curves(trial.simulated(problem), rounds)["round"]}
        else:
            curves = {"round": dict(enumerate(residuals(problem, method(step, seed), rounds).tolist()))}
        runs[name] = TunedRun(step, curves)
    return runs


@np.errstate(all="ignore")
def residuals(problem: Benchmark, points: Iterator[dict[str, Floats]], iterations: int) -> Floats:
    """Compute the paper's residuals: the sum over agents of |x_i(t) - x*| / |x_i(0) - x*|."""
    first = [np.linalg.norm(start - problem.optimum) for start in problem.starts.values()]
    found = [
        np.linalg.norm(np.array([each[name] for name in problem.starts]) - problem.optimum, axis=-1).T
        @ np.reciprocal(first)
        for each in islice(points, iterations)
    ]
    return np.array([np.full_like(found[0], len(first)), *found])


def _tune(problem: Benchmark, method: Method, iterations: int, seed: int) -> float:
    """Search a method's step: coarse, then fine, for the least late residual or the earliest floor."""

    def best(steps: Floats) -> float:
        found = residuals(problem, method(steps[:, None], seed), iterations)
        late = np.maximum(found[-1 - int(_LATE_SHARE * len(found)) :].max(axis=0), _FLOOR)
        is_stable = (found < _BLOW_UP * found[0]).all(axis=0)
        rounds_to_floor = (found > _FLOOR).sum(axis=0)
        ranked = compress(zip(late, rounds_to_floor, steps, strict=True), is_stable)
        return float(min(ranked, default=[steps.min()])[-1])

    return best(best(_COARSE_STEPS / problem.curvature) * _FINE_FACTORS)


def _centralised(problem: Benchmark, step: Step, seed: int) -> Iterator[dict[str, Floats]]:
    """Run plain gradient descent, which can stand in for PrFTPS-GD in tuning, as averages are exact."""
    x = problem.mean_start * np.ones_like(step)
    while True:
        x = x - step * problem.gradient(x)
        yield dict.fromkeys(problem.starts, x)


def _curves(marks: list[list[Any]], most_rounds: int) -> dict[str, Curve]:
    """Turn the agents' marks into curves.

    An iteration is over when the last agent has finished it, and costs what all of them sent.
    """
    rounds, sent, clock, distance = np.array(marks, float).transpose(2, 1, 0)
    residual = (distance / distance[0]).sum(axis=1)
    costs = {
        "round": rounds.max(axis=1).astype(int),
        "bytes": sent.sum(axis=1).astype(int),
        "seconds": clock.max(axis=1) - clock[0].max(),
    }
    kept = costs["round"] <= most_rounds
    return {
        axis: dict(zip(each[kept].tolist(), residual[kept].tolist(), strict=True))
        for axis, each in costs.items()
    }
