"""The paper's comparison: normalised residual against communication rounds, bytes and seconds."""

import logging
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps_coordinator import cost
from prftps_coordinator.degree import largest_degree
from prftps_lab.methods import OURS, Method, choose
from prftps_lab.problem import Benchmark
from prftps_lab.trial import Trial

log = logging.getLogger("prftps")

Curve = dict[float, float]  # a cost -> the residual
Search = Callable[[Floats], Floats]  # some steps -> the residuals, with a column for each

_COARSE_STEPS = 2.0 ** np.arange(-9, 4)  # over the curvature
_FINE_FACTORS = 2.0 ** (np.arange(-5, 6) / 6)  # they fill the gaps on both sides of the best coarse step
_BLOW_UP = 100  # times the first residual, at which a step is ruled out even if it recovers
_FLOOR = 1e-13  # below this, rounding would pick the step


class TunedRun(NamedTuple):
    step: float
    curves: dict[str, Curve]  # against "round", and on processes against "bytes" and "seconds" too


def compare(
    problem: Benchmark, rounds: int, seed: int, processes: bool = False, methods: Iterable[Method] = ()
) -> dict[str, TunedRun]:
    """Run each method at its fixed step, or else at the best that a search finds."""
    graph, schedule = problem.job.graph, problem.job.plan.protocol.schedule
    price = cost.costs(graph, largest_degree(graph), 1)[schedule]
    iterations, runs = max(1, (rounds - price.set_up_rounds) // price.rounds), {}
    for method in methods or choose():
        log.info("%s: %srunning it", method.name, "" if method.step else "tuning its step, and ")
        trial = Trial(method, method.step or 0.0, iterations, rounds, seed)
        step = trial.step = method.step or _tune(problem, replace(trial, seed=seed + 1))
        curves = _curves(trial.on_processes(problem) if processes else trial.simulated(problem), rounds)
        runs[method.name] = TunedRun(step, curves if processes else {"round": curves["round"]})
    return runs


@np.errstate(all="ignore")
def _tune(problem: Benchmark, trial: Trial) -> float:
    """Search a method's step, coarse and then fine, for the least area under the curve that is drawn.

    The last residual alone would choose a small step for a noisy method, and slow it in all earlier rounds.
    """
    if not problem.curvature > 0:
        raise InputError("the function has no curvature from which to choose a step: give a smooth objective")
    if trial.method.name == OURS:
        search: Search = partial(_by_gradient_descent, problem, trial.iterations)
    else:
        search = partial(_one_by_one if trial.method.source else _all_at_once, problem, trial)

    def best(steps: Floats) -> float:
        steps = np.array([float(f"{step:.3g}") for step in steps])  # so that --step can repeat a run
        found = search(steps)
        areas = np.log(np.maximum(found, _FLOOR)).mean(axis=0)
        is_stable = (found < _BLOW_UP * found[0]).all(axis=0)
        return float(steps[np.where(is_stable, areas, np.inf).argmin()])  # the least step, if none is stable

    return best(best(_COARSE_STEPS / problem.curvature) * _FINE_FACTORS)


def _by_gradient_descent(problem: Benchmark, iterations: int, steps: Floats) -> Floats:
    """Run plain gradient descent, which can stand in for PrFTPS-GD in tuning, as averages are exact."""
    points = [np.tile(problem.mean_start, (steps.size, 1))]
    for _ in range(iterations):
        points.append(points[-1] - steps[:, None] * problem.gradient(points[-1]))
    distances: Floats = np.linalg.norm(np.array(points) - problem.optimum, axis=-1)
    distances[0] = np.mean([np.linalg.norm(start - problem.optimum) for start in problem.starts.values()])
    distances *= len(problem.starts) / distances[0]
    return distances


def _all_at_once(problem: Benchmark, trial: Trial, steps: Floats) -> Floats:
    return _residuals(replace(trial, step=steps.tolist()).simulated(problem))


def _one_by_one(problem: Benchmark, trial: Trial, steps: Floats) -> Floats:
    """Try rising steps, until one blows up. A user's method may take norms, which would mix candidates."""
    found = np.full((trial.rounds + 1, steps.size), np.nan)
    for column, step in enumerate(steps.tolist()):
        try:
            curve = _curves(replace(trial, step=step).simulated(problem), trial.rounds)["round"]
        except InputError:
            if not column:
                raise
            break  # on the overflow of a step that is too large
        latest = np.searchsorted(list(curve), np.arange(len(found)), "right") - 1
        found[:, column] = np.array(list(curve.values()))[latest]
        if not found[-1, column] < _BLOW_UP * found[0, column]:
            break
    return found


def _residuals(marks: list[list[Any]]) -> Floats:
    """Compute the paper's residuals: the sum over agents of |x_i(t) - x*| / |x_i(0) - x*|."""
    if len({len(own) for own in marks}) > 1:
        raise InputError("a method must yield equally often at every agent")
    distances = np.array([[distance for *_, distance in own] for own in marks], float)
    residuals: Floats = (distances / distances[:, :1]).sum(axis=0)
    return residuals


@np.errstate(all="ignore")
def _curves(marks: list[list[Any]], most_rounds: int) -> dict[str, Curve]:
    """Turn the agents' marks into curves.

    An iteration is over when the last agent has finished it, and costs what all of them sent.
    """
    residual = _residuals(marks)
    residual[np.isnan(residual)] = np.inf  # after an overflow
    rounds, sent, clock, _ = np.array(marks, float).transpose(2, 1, 0)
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
