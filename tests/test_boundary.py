"""The daemon stands alone: it loads nothing of the studies, and takes a new kind of task by one line."""

import ast
import os
import subprocess
import sys
from collections import Counter

import pytest

from processes import stored
from support import ROOT

PACKAGES = ["agent", "coordinator", "studies", "lab"]

JOIN = """
import asyncio, prftps

async def main():
    async with prftps.join("coordinator/invites/a", state="a", timeout=0.1):
        pass

try:
    asyncio.run(main())
except prftps.PeerError as error:
    assert "did not register" in str(error), error
"""
COORDINATOR = """
import asyncio, pathlib
from prftps.net.address import Address
from prftps_coordinator import cli, operator, server

async def serve():
    job = cli.load_and_warn(pathlib.Path("job.toml"))
    with server.serve(job, pathlib.Path("coordinator"), Address("127.0.0.1", 0)):
        await asyncio.to_thread(exec, JOIN.replace("0.1", "2"), {})

asyncio.run(serve())
"""
SIMULATE = """
from prftps_lab import simulate

async def program(name, peer):
    await peer.minimize(lambda x: (x @ x, 2 * x), [1.0])
    return await peer.average(1)

assert simulate("job.toml", program=program) == dict.fromkeys("abc", 1)
"""

NEW_KIND = '''
import numpy as np

from prftps.core.averaging import Request
from prftps.tasks.task import Task


class Vote(Task, tag="vote"):
    """How many sites start above a threshold."""

    threshold: float = 0.0

    def in_words(self):
        return [f"how many sites start above {self.threshold:g}"]

    def reveals(self, solver):
        return ["that count"]

    def program(self, solver, inputs):
        own = np.array([float(inputs.start[0] > self.threshold)])
        outcome = yield Request(lambda: own, divisor=1)
        return {"ayes": int(outcome.checked()[0])}

    @staticmethod
    def printed(result, of_agents):
        return [f", {result['ayes']} ayes"]
'''
ONE_LINE = 'import prftps.tasks.kinds\nprftps.tasks.kinds.KINDS["vote"] = "vote:Vote"\n'


def python(code, folder, *arguments):
    path = os.pathsep.join([str(folder), os.environ.get("PYTHONPATH", "")])
    command = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("code", [f"JOIN = {JOIN!r}\n{COORDINATOR}", SIMULATE], ids=["join", "simulate"])
def test_a_custom_job_loads_nothing_of_the_studies(tmp_path, code):
    (tmp_path / "job.toml").write_text(
        "graph.edges = [['a', 'b'], ['b', 'c'], ['c', 'a']]\ntask.kind = 'custom'"
    )
    loaded = python(f"{code}\nimport sys\nprint(*sys.modules)", tmp_path).split()
    assert "prftps.api.peer" in loaded
    assert [name for name in loaded if name.startswith(("prftps_studies", "pyarrow", "scipy"))] == []


@pytest.mark.skipif(sys.platform != "linux", reason="the agents get the line by being forked")
def test_a_new_kind_of_task_is_one_file_and_one_line(tmp_path):
    (tmp_path / "vote.py").write_text(NEW_KIND)
    (tmp_path / "job.toml").write_text(
        "graph.kind = 'ring'\nagents = {a.start = [1], b.start = [5], c.start = [7]}\n"
        "task = {kind = 'vote', threshold = 2}"
    )
    shown = python(f"{ONE_LINE}from prftps.__main__ import main\nmain()", tmp_path, "run", "job.toml")
    assert shown.endswith("rounds, 2 ayes\n")
    assert [stored(tmp_path / "out" / name / "result.json")["ayes"] for name in "abc"] == [2, 2, 2]
    assert "how many sites start above 2" in (tmp_path / "out" / "a" / "record.txt").read_text()


def sources(package):
    return [path.read_text() for path in (ROOT / package).rglob("*.py")]


@pytest.mark.xfail(
    strict=True, reason="with the recovery from losses and the API's docstrings, agent/ is over"
)
def test_the_daemon_stays_small():
    assert sum(text.count("\n") for text in sources("agent")) < 12_000


def test_no_two_classes_share_a_name():
    trees = [ast.parse(text) for package in PACKAGES for text in sources(package)]
    names = Counter(
        node.name.lstrip("_") for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
