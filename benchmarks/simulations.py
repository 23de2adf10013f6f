"""The fast simulation, beside the full one and beside a plain loop."""

import statistics
import time
from functools import partial

import numpy as np
from sklearn.datasets import load_breast_cancer

from measuring import SCHEDULES, ms, table, target
from prftps_lab import simulate

CROWD, STEPS, STEP = 4096, 100, 1.0


def timed(work):
    start = time.monotonic()
    found = work()
    return time.monotonic() - start, found


def custom(count, kind, schedule):
    agents = {f"a{index}": {} for index in range(count)}
    return {
        "agents": agents,
        "graph": {"kind": kind},
        "task": {"kind": "custom"},
        "protocol": {"schedule": schedule},
    }


def logistic_gradients(count):
    """Each agent has one row of the breast cancer data, which are dealt again and again."""
    x, y = load_breast_cancer(return_X_y=True)
    x = np.column_stack([(x - x.mean(axis=0)) / x.std(axis=0), np.ones(len(y))])

    def gradient(rows, labels, w):
        return rows.T @ (1 / (1 + np.exp(-rows @ w)) - labels) + 0.01 * w

    return {f"a{i}": partial(gradient, x[[i % len(y)]], y[[i % len(y)]]) for i in range(count)}


def simulation():
    async def averages(name, peer):
        return [(await peer.average(peer.random.normal(size=10))).tolist() for _ in range(20)]

    async def descent(name, peer):
        w = np.zeros(31)
        for _ in range(STEPS):
            w = w - STEP * await peer.average(gradients[name](w))
        return w

    def plain_loop():
        w = np.zeros(31)
        for _ in range(STEPS):
            w = w - STEP * np.mean([gradient(w) for gradient in gradients.values()], axis=0)
        return w

    def rows():
        run = partial(simulate, custom(100, "random", "push-sum"), program=averages)
        (full, slowly), runs = timed(run), [timed(partial(run, fast=True)) for _ in range(5)]
        fast = statistics.median(seconds for seconds, _ in runs)
        assert runs[0][1] == slowly and runs[0][1].rounds == slowly.rounds
        target(
            "20 averages over 100 agents: fast simulation, times faster than full", full / fast, at_least=100
        )
        yield "20 averages, 100 agents, push-sum", ms(fast), f"the full simulation: {ms(full)}"
        for schedule in SCHEDULES:
            plain, expected = timed(plain_loop)
            job = custom(CROWD, "exponential", schedule)
            fast, found = timed(partial(simulate, job, program=descent, fast=True))
            assert np.abs(found["a0"] - expected).max() < 1e-12
            work = f"{STEPS} logistic steps, {CROWD:,} agents, {schedule}"
            target(f"{work}: fast simulation, over a plain loop", fast / plain, at_most=10)
            yield work, ms(fast), f"a plain loop: {ms(plain)}"

    gradients = logistic_gradients(CROWD)
    table("Simulation, set-up included", ("work", "fast", "beside"), rows())
