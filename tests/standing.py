"""A standing network of real processes, for tests to run jobs on."""

import json
import subprocess
import time

import numpy as np
import pandas as pd
from click.testing import CliRunner

from prftps.site import approval
from prftps_coordinator import operator
from prftps_lab.testbed import free_port
from processes import PRFTPS, Site, prftps, until

NAMES = ["north", "south", "east"]
MEAN = 'kind = "mean"\ncolumns = ["x", "y"]'
UNGUARDED = "approval = 'automatic'\nmin_rows = 1"
FIT = 'kind = "regression"\ntarget = "y"\nfeatures = ["x"]'


class Standing:
    def __init__(self, folder):
        self.folder, self.state, self.port = folder, folder / "coordinator", free_port()
        self.sites, self.coordinator = [], None
        self.first = self.job("first")

    def job(self, name, task=MEAN, order=NAMES, more=""):
        agents = "".join(f"agents.{each}.data = '{each}.csv'\n" for each in order)
        (path := self.folder / f"{name}.toml").write_text(
            f"graph.kind = 'ring'\n{agents}[disclosure]\n[task]\n{task}\n{more}"
        )
        return path

    def add(self, name, *flags, policy="approval = 'automatic'"):
        rng = np.random.default_rng(len(self.sites))
        rows = pd.DataFrame(rng.normal(size=(40, 3)), columns=list("xyz")).assign(
            twice=lambda rows: 2 * rows.x
        )
        rows.assign(z=rows.z.mask(rows.index == 3)).to_csv(self.folder / f"{name}.csv", index=False)
        (self.folder / f"{name}.toml").write_text(f"data.file = '{name}.csv'\n[policy]\n{policy}")
        site = Site(self.folder, name, "--site", self.folder / f"{name}.toml", "--wait-for-invite=60", *flags)
        self.sites.append(site)
        return site

    def restart(self, *flags, env=None):
        self.stop()
        arguments = [
            "coordinator",
            self.first,
            "--state",
            self.state,
            f"--bind=127.0.0.1:{self.port}",
            *flags,
        ]
        self.coordinator = subprocess.Popen([*PRFTPS, *arguments], stderr=subprocess.DEVNULL, env=env)

    def stop(self):
        if self.coordinator:
            self.coordinator.kill()
            self.coordinator.wait()

    def command(self, *arguments):
        return prftps(*arguments, "--state", self.state)

    def members(self):
        return self._shown(operator.members)["members"]

    def jobs(self):
        return self._shown(operator.jobs)

    def _shown(self, command):
        """Without the cost of a process, and not so often that polling starves the others."""
        time.sleep(0.03)
        return json.loads(CliRunner().invoke(command, ["--json", "--state", self.state]).stdout)

    async def ended(self, name, sites=None):
        def phases():
            return [site.stored(f"jobs/{name}/status.json").get("phase") for site in sites or self.sites]

        await until(lambda: all(phase in ("done", "failed") for phase in phases()))
        return phases()

    async def start(self):
        self.restart()
        for name in NAMES:
            self.add(name, "--serve").start(stdin=subprocess.DEVNULL)
        assert await self.ended("first") == ["done"] * 3


async def answer(site, word, job=None):
    """Returns the review."""

    def pending():
        question = site.stored("review.json")
        return question if job in (None, question.get("job")) else None

    question = await until(pending)
    approval.answer(site.state, question["digest"], {"approve": True, "decline": False}[word])
    return " ".join(question["text"].split())
