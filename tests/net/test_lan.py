"""docs/lan.md and docs/tunnel.md, word for word, with a namespace for each machine (make test-lan)."""

import json
import os
import re
import shutil
import subprocess
import sys
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from prftps_lab.examples import write_example
from processes import prftps, stored, until
from support import ROOT

pytestmark = pytest.mark.lan

PAGES = {name: (ROOT / "docs" / f"{name}.md").read_text() for name in ("lan", "tunnel")}
ADDRESSES = dict(re.findall(r"^\| (\w+) \| (192\.168\.\S+) \|", PAGES["lan"], re.M)) | {
    "proxy": "192.168.77.20"
}
SITES = ["north", "south", "east"]
CUT = "table inet cut { chain in { type filter hook input priority 0; tcp dport 7701 drop; }; }"
NO_WAY_IN = (
    "table inet in { chain in { type filter hook input priority 0; policy drop; iif lo accept; ct state "
    "established accept; }; }"
)
ONLY_THE_PROXY = (
    "table inet out { chain out { type filter hook output priority 0; policy drop; oif lo accept; ip daddr "
    "192.168.77.20 tcp dport 3128 accept; }; }"
)
LONG = "[solver]\ntolerance = 0\nmax_iterations = 250\n"
# A namespace has no systemd. This runs what it would, and restarts the tunnel as its unit asks.
SYSTEMCTL = """#!/bin/bash
if [ "$1 $2" = "restart ssh" ]; then mkdir -p /run/sshd; /usr/sbin/sshd -D -e -o PidFile=none & exit; fi
unit=/etc/systemd/system/$3.service
while $(sed -n 's/^ExecStart=//p' $unit) & echo $! > tunnel.pid; wait $!; grep -q Restart=always $unit; do
    sleep $(sed -n 's/^RestartSec=//p' $unit)
done &
"""
# The namespaces share one table of processes, so `pkill -u USER` is kept to those of its own machine.
PKILL = """#!/bin/bash
for id in $(pgrep --ns $$ --nslist net "$@"); do kill $id; done
"""


def commands(page, where, site="north"):
    """A page's commands, with this site's name, address and port in place of north's."""
    text = dict(re.findall(r"```sh\n# on (.*?)\n(.*?)```", PAGES[page], re.S))[where]
    own = {"north": site, ADDRESSES["north"]: ADDRESSES[site], "7711": str(7711 + SITES.index(site))}
    return text if where == "operator" else re.sub("|".join(own), lambda found: own[found[0]], text)


@pytest.fixture
def on(tmp_path):
    """on(machine, script) starts a shell there, in which /etc, /home and /run are that machine's own."""
    prefix, path = uuid.uuid4().hex[:8], f"{tmp_path}/bin:{Path(sys.executable).parent}:{os.environ['PATH']}"
    (tmp_path / "bin").mkdir()
    for name, script in (("systemctl", SYSTEMCTL), ("pkill", PKILL)):
        (tmp_path / "bin" / name).write_text(script)
        (tmp_path / "bin" / name).chmod(0o755)

    def ip(text):
        subprocess.run(["ip", *text.split()], check=True)

    def on(machine, script):
        own = (
            "mount --bind .etc /etc; mount -t tmpfs none /home; mount -t tmpfs -o mode=755 none /run; "
            "mount -t tmpfs none /var/log"
        )
        with (tmp_path / f"{machine}.log").open("a") as log:
            shell = subprocess.Popen(
                ["ip", "netns", "exec", prefix + machine, "bash", "-ec", f"{own}\n{script}"],
                cwd=tmp_path / machine,
                env=os.environ | {"PATH": path},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                process_group=0,
            )
        stack.callback(end, shell)
        return shell

    def end(shell):
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, 9)
        shell.wait()

    with ExitStack() as stack:
        for machine in ("switch", *ADDRESSES):
            ip(f"netns add {prefix}{machine}")
            stack.callback(ip, f"netns del {prefix}{machine}")
        ip(f"-n {prefix}switch link add lan up type bridge")
        for machine, address in ADDRESSES.items():
            (tmp_path / machine).mkdir()
            subprocess.run(["cp", "-a", "/etc", tmp_path / machine / ".etc"], check=True)
            ip(
                f"-n {prefix}switch link add to-{machine} up master lan type veth peer eth0 netns "
                f"{prefix}{machine}"
            )
            ip(f"-n {prefix}{machine} address add {address}/24 dev eth0")
            ip(f"-n {prefix}{machine} link set eth0 up")
            ip(f"-n {prefix}{machine} link set lo up")
        yield on


class Guide:
    """The steps of docs/lan.md that a tunnel does not change."""

    def __init__(self, on, folder):
        self._on, self._folder = on, folder
        self.job = write_example("clinics", folder / "example")
        self.job.write_text(self.job.read_text() + LONG)

    def run(self, machine, script):
        assert self._on(machine, script).wait(60) == 0, self.log(machine)

    def log(self, machine):
        return (self._folder / f"{machine}.log").read_text()

    def stored(self, site, file):
        return stored(self._folder / site / "state" / file)

    async def invite(self):
        (self._folder / "operator" / "job.toml").write_text(re.sub("site = .*", "", self.job.read_text()))
        self._on("operator", commands("lan", "operator"))
        for name in SITES:
            invite = self._folder / "operator" / "coordinator" / "invites" / name
            await until(invite.exists)
            shutil.copy(invite, self._folder / name / "invite.txt")
            for suffix in ("csv", "toml"):
                shutil.copy(self.job.with_name(f"{name}.{suffix}"), self._folder / name)

    async def approve(self, job):
        for name in SITES:
            await until(lambda name=name: self.stored(name, "review.json").get("job") == job, 120)
            digest = re.findall(r"with digest (\w+)", self.log(name))[-1]
            self.run(name, commands("lan", "north, in another terminal", name).replace("DIGEST", digest))

    async def finish_and_run_a_second_job(self):
        self.run("operator", commands("lan", "operator, in another terminal"))
        await self.approve("without-dose")
        await until(lambda: all(self.stored(name, "jobs/without-dose/result.json") for name in SITES), 120)
        self.run("north", commands("lan", "north, afterwards"))
        assert "dose" not in self.stored("east", "jobs/without-dose/result.json")["coefficients"]
        assert prftps("run", self.job, cwd=self._folder).returncode == 0
        for name in SITES:
            expected = json.loads((self._folder / "out" / name / "result.json").read_text())
            assert self.stored(name, "jobs/clinics/result.json") == expected


async def test_the_guide_with_a_partition_that_heals(on, tmp_path):
    guide = Guide(on, tmp_path)
    await guide.invite()
    assert on("north", commands("lan", "north").replace(ADDRESSES["north"], "127.0.0.1")).wait(30) == 2
    assert "other machines cannot dial 127.0.0.1:7701" in guide.log("north")
    on("north", commands("lan", "north"))
    for name, flags in (("south", f"0.0.0.0:7701 --advertise {ADDRESSES['south']}"), ("east", "0.0.0.0")):
        on(name, commands("lan", "north", name).replace(ADDRESSES[name], flags))
    await guide.approve("clinics")

    await until(lambda: guide.stored("south", "status.json").get("averages"))
    guide.run("south", f"nft '{CUT}'")
    await until(lambda: "cannot reach south at 192.168.77.12:7701" in guide.log("north"))
    status = guide.stored("south", "status.json")
    assert status["links_in"] == {"north": False} and status["waiting_for"] == ["north"]
    guide.run("south", "nft delete table inet cut")
    await guide.finish_and_run_a_second_job()


async def test_the_tunnel_where_no_site_accepts_a_connection(on, tmp_path):
    guide = Guide(on, tmp_path)
    (tmp_path / "proxy" / "conf").write_text(f"Port 3128\nListen {ADDRESSES['proxy']}\nConnectPort 22\n")
    on("proxy", "tinyproxy -d -c conf")
    guide.run("operator", commands("tunnel", "operator"))
    await guide.invite()
    for name in SITES:
        guide.run(name, f"nft '{NO_WAY_IN}'")
        shutil.copy(tmp_path / "operator" / "host.pub", tmp_path / name)
        guide.run(name, commands("tunnel", "north", name))
        if name == "east":
            guide.run(name, f"nft '{ONLY_THE_PROXY}'\n" + commands("tunnel", "north, behind a proxy", name))
        shutil.copy(tmp_path / name / f"{name}.pub", tmp_path / "operator")
        guide.run("operator", commands("tunnel", "operator, for north", name))
        on(name, commands("tunnel", "north, at last", name))
    await guide.approve("clinics")

    for name in ("east", "north"):
        before = guide.stored(name, "status.json")
        await until(
            lambda name=name, before=before: (
                guide.stored(name, "status.json")["averages"] > before["averages"]
            )
        )
        os.kill(int((tmp_path / name / "tunnel.pid").read_text()), 9)
        assert not guide.stored(name, "jobs/clinics/result.json")
        await until(lambda name=name: False in guide.stored(name, "status.json")["links_out"].values())
    await guide.finish_and_run_a_second_job()

    # The account gives no shell, no other site's port, and no way to anywhere else.
    ssh = (
        "ssh -F none -i /etc/prftps/tunnel-key -o UserKnownHostsFile=/etc/prftps/known-hosts -o "
        "ExitOnForwardFailure=yes prftps-tunnel@192.168.77.10"
    )
    for misuse in ("true", "-N -R 192.168.77.10:7714:127.0.0.1:7701", "-W 192.168.77.20:3128"):
        assert on("south", f"{ssh} {misuse}").wait(20) == 255
    assert "administratively prohibited" in guide.log("south")

    def forwarded_ports():
        guide.run("operator", "ss -Hltn > listening")
        return set(re.findall(r":(771\d)", (tmp_path / "operator" / "listening").read_text()))

    assert forwarded_ports() == {"7711", "7712", "7713"}
    guide.run("operator", "prftps remove north --state coordinator")
    assert "north has a tunnel, its SSH key still works" in guide.log("operator")
    guide.run("operator", commands("tunnel", "operator, without north"))
    await until(lambda: "Permission denied" in guide.log("north"))
    await until(lambda: forwarded_ports() == {"7712", "7713"})


def test_the_tunnel_gives_up_on_a_host_that_accepts_and_says_nothing(on, tmp_path):
    (tmp_path / "north" / "host.pub").write_text("")
    on("operator", "nc -dkl 22")
    assert on("north", commands("tunnel", "north")).wait(30) == 0
    unit = "$(sed -n 's/^ExecStart=//p' /etc/systemd/system/prftps-tunnel.service)"
    assert on("north", f"until nc -z {ADDRESSES['operator']} 22; do sleep 0.1; done; {unit}").wait(40) == 255
    assert "timed out during banner exchange" in (tmp_path / "north.log").read_text()


async def test_a_host_name_may_resolve_late(on, tmp_path):
    job, hosts = write_example("clinics", tmp_path / "example"), tmp_path / "hosts"
    hosts.write_text("")
    private_hosts = f"mount --bind {hosts} /etc/hosts; exec prftps"
    on(
        "operator",
        f"exec prftps coordinator {job} --state . --bind 0.0.0.0:7700 --advertise operator.test:7700",
    )
    agents = [
        on(
            name,
            f"{private_hosts} agent --invite ../operator/invites/{name} --wait-for-invite 60 --state state "
            f"--bind 0.0.0.0:7701 --advertise {name}.test:7701 --data {job.with_name(f'{name}.csv')}",
        )
        for name in SITES
    ]
    for machines, sign in ((["operator"], "waiting for the coordinator"), (SITES, "cannot reach south")):
        await until(lambda sign=sign: sign in (tmp_path / "north.log").read_text())
        with hosts.open("a") as file:
            file.writelines(f"{ADDRESSES[machine]} {machine}.test\n" for machine in machines)
    assert [agent.wait(60) for agent in agents] == [0, 0, 0]
