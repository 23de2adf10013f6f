"""One DISROPT rank: gradient tracking on the logistic problem. With no arguments, it only starts."""

import json
import sys
import time
from pathlib import Path

import numpy as np
from disropt.agents import Agent
from disropt.algorithms.gradient_tracking import DirectedGradientTracking
from disropt.functions import AbstractFunction
from disropt.problems import Problem
from mpi4py import MPI

world = MPI.COMM_WORLD
rank, count = world.Get_rank(), world.Get_size()
sources, targets = ([(rank + sign * hop) % count for hop in (1, 2)] for sign in (-1, 1))
agent = Agent(in_neighbors=sources, out_neighbors=targets, auto_local=False)


class Loss(AbstractFunction):
    """A numpy gradient, which is far faster than DISROPT's own differentiation."""

    def __init__(self, x, y, rows):
        self.x, self.y, self.rows = x, y, rows
        self.input_shape, self.output_shape = (x.shape[1], 1), (1, 1)
        self.differentiable, self.affine, self.quadratic = True, False, False

    def eval(self, w):
        return (
            np.sum(np.logaddexp(0, self.x @ w) - self.y * (self.x @ w)) / self.rows + 0.005 * w.T @ w / count
        )

    def subgradient(self, w, **_):
        return self.x.T @ (1 / (1 + np.exp(-self.x @ w)) - self.y) / self.rows + 0.01 * w / count

    def _expression(self):
        return "logistic loss"


def main(folder, step, iterations, *weights):
    table = np.loadtxt(Path(folder) / f"a{rank}.csv", delimiter=",", skiprows=1)
    agent.set_problem(Problem(Loss(table[:, 1:], table[:, :1], world.allreduce(len(table)))))
    weights = [1 - sum(map(float, weights)), *map(float, weights)]
    agent.in_weights = dict(zip([rank, *sources], weights, strict=True))
    agent.out_weights = dict(zip([rank, *targets], weights, strict=True))
    method = DirectedGradientTracking(agent, np.zeros((table.shape[1] - 1, 1)))
    world.Barrier()
    start = time.monotonic()
    method.run(iterations=int(iterations), stepsize=float(step))
    reports = world.gather(
        {"batches": [(start, time.monotonic())], "x": method.get_result().ravel().tolist()}
    )
    if rank == 0:
        print(json.dumps(reports))


if sys.argv[1:]:
    main(*sys.argv[1:])
