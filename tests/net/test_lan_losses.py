"""Losses on real hosts, with a namespace for each (make test-lan)."""

import signal
import subprocess
import uuid
from contextlib import ExitStack

import numpy as np
import pytest

from processes import PRFTPS, prftps, stored, until
from support import write_csv

pytestmark = pytest.mark.lan

SITES = [f"site-{index}" for index in range(8)]
ADDRESSES = {name: f"192.168.78.{10 + index}" for index, name in enumerate([*SITES, "operator"])}
STUDY = """
graph.kind = "exponential"
[task]
kind = "study"
analyses = [
    {name = "baseline", kind = "describe", columns = ["age", "dose"]},
    {name = "risk", kind = "regression", family = "binomial", formula = "relapse ~ age + dose"},
    {name = "hazard", kind = "cox", formula = "Surv(days, relapse) ~ age + dose"},
]
"""


@pytest.fixture
def on(tmp_path):
    """on(machine, *command) starts a process there."""
    prefix = uuid.uuid4().hex[:8]

    def ip(text):
        subprocess.run(["ip", *text.split()], check=True)

    def on(machine, *command):
        with (tmp_path / f"{machine}.log").open("a") as log:
            command = ["ip", "netns", "exec", prefix + machine, *command]
            process = subprocess.Popen(
                command, cwd=tmp_path, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        for machine in ("switch", *ADDRESSES):
            ip(f"netns add {prefix}{machine}")
            stack.callback(ip, f"netns del {prefix}{machine}")
        ip(f"-n {prefix}switch link add lan up type bridge")
        for machine, address in ADDRESSES.items():
            own = prefix + machine
            ip(f"-n {prefix}switch link add to-{machine} up master lan type veth peer eth0 netns {own}")
            ip(f"-n {own} address add {address}/24 dev eth0")
            ip(f"-n {own} link set eth0 up")
        yield on


def write_study(path, protocol):
    rng = np.random.default_rng(0)
    for name in SITES:
        age, dose = rng.normal(60, 10, 80), rng.gamma(4, size=80)
        columns = {"age": age, "dose": dose, "days": rng.exponential(300 / dose) + 1}
        write_csv(path.with_name(f"{name}.csv"), columns | {"relapse": 1 * (rng.normal(60, 20, 80) < age)})
    agents = "".join(f"agents.{name}.data = '{name}.csv'\n" for name in SITES)
    path.write_text(f"protocol = {{{protocol}}}\n{agents}{STUDY}")


# After its set-up the tree needs only some links, so it may never miss one that is cut later.
@pytest.mark.parametrize(("schedule", "is_cut_midway"), [("push-sum", True), ("tree", False)])
async def test_a_study_with_two_links_firewalled_keeps_every_bit(on, tmp_path, schedule, is_cut_midway):
    def block(source, target):
        rule = f"ip saddr {ADDRESSES[source]} tcp dport 7701 drop"
        table = f"table inet cut {{ chain in {{ type filter hook input priority 0; {rule}; }}; }}"
        assert on(target, "nft", table).wait(30) == 0

    write_study(tmp_path / "job.toml", f"schedule = '{schedule}', max_lost_links = 2")
    block("site-0", "site-1")
    if not is_cut_midway:
        block("site-4", "site-6")
    operator = f"{ADDRESSES['operator']}:7700"
    on("operator", *PRFTPS, "coordinator", "job.toml", "--state=operator", f"--bind={operator}")
    agents = [
        on(
            name,
            *[*PRFTPS, "agent", f"--invite=operator/invites/{name}", "--wait-for-invite=120"],
            *[f"--state={name}", f"--bind={ADDRESSES[name]}:7701", f"--data={name}.csv"],
        )
        for name in SITES
    ]
    if is_cut_midway:
        await until(lambda: "opened" in read(tmp_path / "site-6" / "record.txt"), 200)
        agents[6].send_signal(signal.SIGSTOP)  # so that the run cannot end first
        block("site-4", "site-6")
        agents[6].send_signal(signal.SIGCONT)
    assert [agent.wait(200) for agent in agents] == [0] * 8
    said = prftps("jobs", "--state", tmp_path / "operator").stdout
    assert "job has lost the link site-0 -> site-1, the link site-4 -> site-6" in said

    write_study(tmp_path / "calm.toml", f"schedule = '{schedule}'")
    assert prftps("run", "calm.toml", cwd=tmp_path).returncode == 0
    for name in SITES:
        result, calm = (stored(folder / name / "result.json") for folder in (tmp_path, tmp_path / "out"))
        assert (result["lost_links"], result["agents"], len(result["analyses"])) == (2, 8, 3)
        assert result["analyses"] == calm["analyses"]


def read(path):
    return path.read_text() if path.exists() else ""
