"""Federated averaging of a linear model, with no server.

    prftps run examples/fedavg/job.toml --program examples/fedavg/program.py:fedavg

Each site reads only NAME.csv, takes a few gradient steps on it, and enters its model with its number of rows
as the weight. All learn the total number of rows, and the weighted mean of the models after every round.
No site's model is shown, but the sequence tells about as much as the pooled X'X and X'y would.
Nothing here adds noise, so this is not differential privacy.
"""

from pathlib import Path

import numpy as np

ROUNDS, LOCAL_STEPS, STEP = 30, 5, 0.1


async def fedavg(name, peer):
    rows = np.loadtxt(Path(__file__).parent / f"{name}.csv", delimiter=",", skiprows=1, ndmin=2)
    features, target = rows[:, :-1], rows[:, -1]
    model = {"w": np.zeros(features.shape[1]), "b": 0.0}
    for _ in range(ROUNDS):
        w, b = model["w"], model["b"]
        for _ in range(LOCAL_STEPS):
            error = features @ w + b - target
            w, b = w - STEP * features.T @ error / len(rows), b - STEP * error.mean()
        model = await peer.average({"w": w, "b": b}, weight=len(rows))
    return {"w": model["w"].tolist(), "b": float(model["b"])}
