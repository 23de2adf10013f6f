"""What an eavesdropper learns of one agent's gradient, from Push-Pull and from PrFTPS.

    python examples/eavesdropper/program.py

She knows the protocol and the agent's links, and has broken the encryption of those that she taps.
"""

import tempfile
from pathlib import Path

import numpy as np

from prftps_lab import seen_by, simulate

EDGES = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "a"), ("a", "c")]
JOB = {"graph": {"edges": EDGES}, "task": {"kind": "custom"}}
GRADIENTS = {"a": [0.25, -1.5], "b": [2.0, 0.5], "c": [-3.0, 1.0], "d": [1.0, 4.0]}
LINKS_OF_A = [edge for edge in EDGES if "a" in edge]
TARGETS_OF_A = 2


async def push_pull(name, peer):
    """The first round of Push-Pull, whose tracker y begins as the gradient."""
    await peer.exchange({"x": np.zeros(2), "y": np.array(GRADIENTS[name]) / (1 + len(peer.targets))})


async def prftps(name, peer):
    await peer.average(GRADIENTS[name])


def attack_push_pull(frames):
    first = next(frame for frame in frames if frame["kind"] == "exchange" and frame["source"] == "a")
    return np.array(first["values"]["y"]) * (1 + TARGETS_OF_A)


def attack_prftps(frames):
    """Undo equation (2) of the paper, and then the masks. What an untapped link carried counts as zero."""
    frames = [frame for frame in frames if frame["call"] == 1]
    start, modulus = frames[0]["round"], frames[0]["modulus"]

    def seen(end, round_):
        own = (frame for frame in frames if frame[end] == "a" and frame["round"] == start + round_)
        return [np.array(frame["values"], object) for frame in own]

    first, second = seen("source", 1)[0], seen("source", 2)[0]  # each share is alpha / (2 + targets)
    alpha = first * (2 + TARGETS_OF_A)
    beta = 2 * (second * (2 + TARGETS_OF_A) - sum(seen("target", 1)) - first)
    whole = (alpha + beta + sum(seen("source", 0)) - sum(seen("target", 0))) % modulus
    return np.array([(n - modulus if n > modulus // 2 else n) / 2**56 for n in whole])


def eavesdrop(program, attack, links, seed=0):
    with tempfile.TemporaryDirectory() as folder:
        transcript = Path(folder) / "frames.jsonl"
        simulate(JOB, program=program, transcript=transcript, seed=seed)
        return attack(seen_by(transcript, links=links))


if __name__ == "__main__":
    print("a's gradient:                    ", np.array(GRADIENTS["a"]))
    print("Push-Pull, one link tapped:      ", eavesdrop(push_pull, attack_push_pull, LINKS_OF_A[:1]))
    print("PrFTPS, all links tapped but one:", eavesdrop(prftps, attack_prftps, LINKS_OF_A[:-1]))
    print("PrFTPS, all of a's links tapped: ", eavesdrop(prftps, attack_prftps, LINKS_OF_A))
