"""Push-sum on links that lose messages, as it is and with running sums.

    prftps run examples/lossy/job.toml --program examples/lossy/program.py:both

Each agent holds a mass and a weight, whose ratio should tend to the mean, 25. Nothing here is masked.
"""

import numpy as np

VALUES = {"a": 10.0, "b": 20.0, "c": 30.0, "d": 40.0}
ROUNDS = 150


async def push_sum(name, peer):
    """A lost message takes its share of the mass with it."""
    state = np.array([VALUES[name], 1.0])
    for _ in range(ROUNDS):
        share = state / (1 + len(peer.targets))
        state = sum((await peer.exchange(share)).values(), share)
    return {"estimate": state[0] / state[1], "mass": state[0]}


async def running_sums(name, peer):
    """Each message holds all that was ever sent on its link, so the next one makes up for a loss."""
    state, sent = np.array([VALUES[name], 1.0]), np.zeros(2)
    received = {source: np.zeros(2) for source in peer.sources}
    for _ in range(ROUNDS):
        state = state / (1 + len(peer.targets))
        sent = sent + state
        for source, total in (await peer.exchange(sent)).items():
            state, received[source] = state + total - received[source], total
    on_links = len(peer.targets) * sent - sum(received.values())  # sums to what has yet to arrive
    return {"estimate": state[0] / state[1], "mass": state[0] + on_links[0]}


async def both(name, peer):
    plain, robust = await push_sum(name, peer), await running_sums(name, peer)
    total_mass = peer.agents * await peer.average([plain["mass"], robust["mass"]])
    return {"estimates": np.round([plain["estimate"], robust["estimate"]], 9), "masses": total_mass.round(9)}
