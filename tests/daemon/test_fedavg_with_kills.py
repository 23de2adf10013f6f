"""Federated averaging on sixteen processes, of which two are killed. With -s it prints the delays."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest

from processes import PRFTPS, until
from support import SCHEDULES, exact_mean

pytestmark = pytest.mark.soak

COUNT, ROUNDS, LOST_AFTER = 16, 40, 10
PROGRAM = f"""
import asyncio, json, sys, time
import numpy as np
import prftps

async def main(name):
    rng = np.random.default_rng(int(name[1:]))
    features = rng.normal(size=(50, 3))
    target, model = features @ [2, -1, 0.5] + rng.normal(size=50), np.zeros(3)
    async with prftps.join(f"operator/invites/{{name}}", state=name, allow_member_loss=True) as peer:
        for _ in range({ROUNDS}):
            local = model - 0.2 * features.T @ (features @ model - target) / 50
            try:
                model = await peer.average(local, exact=True)
            except prftps.MemberLostError:
                print(json.dumps({{"at": time.time()}}), flush=True)
                continue
            step = {{"at": time.time(), "in": local.tolist(), "out": model.tolist(), "lost": peer.lost}}
            print(json.dumps(step), flush=True)

asyncio.run(main(sys.argv[1]))
"""


@pytest.fixture
def start(tmp_path):
    started = []

    def start(name, *command):
        with (tmp_path / f"{name}.out").open("w") as out, (tmp_path / f"{name}.log").open("w") as log:
            started.append(subprocess.Popen(command, cwd=tmp_path, stdout=out, stderr=log))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.mark.parametrize("schedule", SCHEDULES)
async def test_the_survivors_go_on_with_their_own_exact_mean(start, tmp_path, schedule):
    def steps(name):
        return [json.loads(line) for line in (tmp_path / f"{name}.out").read_text().split("\n")[:-1]]

    names, killed = [f"s{index}" for index in range(COUNT)], {}
    (tmp_path / "job.toml").write_text(
        "graph.kind = 'exponential'\ntask.kind = 'custom'\n"
        f"protocol = {{schedule = '{schedule}', max_lost_members = 2, lost_after = {LOST_AFTER}}}\n"
        + "".join(f"[agents.{name}]\n" for name in names)
    )
    start("operator", *PRFTPS, "coordinator", "job.toml", "--state=operator", "--bind=127.0.0.1:0")
    await until(lambda: all((tmp_path / "operator" / "invites" / name).exists() for name in names))
    agents = {name: start(name, sys.executable, "-c", PROGRAM, name) for name in names}
    for victim, after in (("s5", 5), ("s6", 20)):
        await until(lambda after=after: len(steps("s0")) >= after, 300)
        agents.pop(victim).kill()
        killed[victim] = time.time()
    assert [agent.wait(300) for agent in agents.values()] == [0] * (COUNT - 2)

    history = {name: steps(name) for name in names}
    for index, step in enumerate(history["s0"]):
        assert all(
            history[name][index].get(key) == step.get(key) for name in agents for key in ("out", "lost")
        )
        members = [history[name] for name in names if name not in step.get("lost", ())]
        if "out" in step and all(len(each) > index for each in members):  # the killed may not have printed
            assert np.array_equal(step["out"], exact_mean([each[index]["in"] for each in members]))
    assert (len(history["s0"]), history["s0"][-1]["lost"]) == (ROUNDS, ["s5", "s6"])
    for victim, at in killed.items():
        first = (next(step for step in history[name] if victim in step.get("lost", ())) for name in agents)
        print(f"{schedule}: all had a mean without {victim} after {max(s['at'] for s in first) - at:.2f} s")
