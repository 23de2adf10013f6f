"""Consensus ADMM: the point nearest to everybody's wish that breaks nobody's constraint.

    prftps run examples/admm/job.toml --program examples/admm/program.py:admm

Each agent reads only NAME.toml: its cost |x - wish|^2 / 2, and its constraint normal . x <= limit.
All learn each iteration's common point, and the mean distance of the agents' proposals from the last one.
The answer lies on the boundary of each constraint that binds, and the path to it can show that boundary's
direction, and the mean of the wishes. It does not say whose constraint it is.
"""

import tomllib
from pathlib import Path

import numpy as np

import prftps

RHO = 2.0  # the pull towards the common point. Any positive value converges.
TOLERANCE = 1e-10
MAX_ITERATIONS = 1000


async def admm(name, peer):
    own = tomllib.loads((Path(__file__).parent / f"{name}.toml").read_text())
    wish, normal = np.array(own["wish"], float), np.array(own["normal"], float)
    common, dual = np.zeros_like(wish), np.zeros_like(wish)
    for iteration in range(1, MAX_ITERATIONS + 1):
        # Minimise cost + RHO |x - common + dual|^2 / 2 within the constraint. Any local solver can go here.
        x = (wish + RHO * (common - dual)) / (1 + RHO)
        x -= max(0, normal @ x - own["limit"]) / (normal @ normal) * normal
        mean = await peer.average({"point": x + dual, "distance": np.linalg.norm(x - common)})
        common = mean["point"]
        dual += x - common
        if mean["distance"] < TOLERANCE:  # which bounds the primal and the dual residual
            return {"x": common.tolist(), "iterations": iteration}
    raise prftps.InputError(
        f"no agreement in {MAX_ITERATIONS} iterations: the constraints may have no point in common. "
        "If they have, change RHO or raise MAX_ITERATIONS"
    )
