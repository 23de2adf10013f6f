"""Federated averaging of a small PyTorch model, which goes on when a member is lost. It needs `torch`.

    prftps run examples/pytorch/job.toml --program examples/pytorch/program.py:train

Every member learns the common model after each round, and the total number of rows. That total falls by the
lost member's own number. Nothing here adds noise, so this is not differential privacy.
"""

import torch

from prftps import MemberLostError

ROUNDS, LOCAL_STEPS, STEP = 30, 10, 0.5


def new_model():
    torch.manual_seed(0)  # the same start at every site
    return torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2))


def draw_rows(random):
    """Points in the plane, labelled by whether they lie in a disc."""
    points = torch.tensor(random.normal(size=(random.integers(100, 300), 2)), dtype=torch.float32)
    return points, (points.norm(dim=1) < 1.2).long()


def improve(model, points, labels):
    optimiser = torch.optim.SGD(model.parameters(), lr=STEP)
    for _ in range(LOCAL_STEPS):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(points), labels).backward()
        optimiser.step()


async def train(name, peer):
    model, (points, labels) = new_model(), draw_rows(peer.random)
    for _ in range(ROUNDS):
        improve(model, points, labels)  # a longer computation belongs in asyncio.to_thread
        try:
            mean = await peer.average(model.state_dict(), weight=len(labels))
        except MemberLostError:
            continue  # not with the same values, which would show the lost member's model
        model.load_state_dict({key: torch.tensor(array) for key, array in mean.items()})
    accuracy = (model(points).argmax(dim=1) == labels).double().mean().item()
    return {"accuracy": round(accuracy, 3), "lost": peer.lost, "bias": model[2].bias.tolist()}
