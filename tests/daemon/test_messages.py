"""Remedies that fit the mode, and outputs that cannot stop an agent."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from prftps.core.history import changed_input
from prftps.daemon.worker import Worker
from prftps.remedies import Mode, Remedy, option, working_as

# What a user of each mode cannot do.
OUT_OF_REACH = {
    Mode.SINGLE: ["=True", "submit", "compose", "program"],
    Mode.SERVING: ["--start-over", "every agent", "=True", "compose", "program"],
    Mode.COMPOSE: ["--start-over", "--compute-limit", "every agent", "=True", "submit"],
    Mode.RUN: ["--start-over", "--compute-limit", "every agent", "=True", "submit", "compose"],
    Mode.PYTHON: ["--compute-limit", "--allow", "submit", "compose"],
}
PRINTER = """
import logging, os, sys
from prftps.cli import logs
logs.log_to_stderr()
logs.outlive_outputs()
with open(sys.argv[1], "w") as state:
    for _ in range(3):
        print("result")
        print("question", end="", file=sys.stderr, flush=True)
        logging.getLogger("prftps").info("news")
    assert state.fileno() > 2
    state.write("went on")
"""


@pytest.mark.parametrize("mode", Mode)
def test_every_remedy_can_be_carried_out_in_every_mode(mode):
    with working_as(mode):
        said = [f"{remedy}" for remedy in Remedy]
    assert all(said) and not [words for words in OUT_OF_REACH[mode] if words in " ".join(said)]


async def test_an_error_takes_its_remedy_from_the_mode_also_in_the_workers_thread():
    with working_as(Mode.SERVING):
        worker = Worker()
        assert "submit it again" in str(await worker.submit(lambda: changed_input(0)))
        assert option("--start-over") == "--start-over"
        worker.close()
    assert "start_over=True" in str(changed_input(0)) and option("--bind") == "bind="


@pytest.mark.parametrize("redirection", [">/dev/full", ">/dev/full 2>&1", ">&- 2>&-", "", "2>&1"])
def test_a_lost_output_stops_nothing(tmp_path, redirection):
    if "full" in redirection and not Path("/dev/full").exists():
        pytest.skip("this system has no /dev/full")
    reader, writer = os.pipe()
    os.close(reader)
    command = ["sh", "-c", f'exec "$@" {redirection}', "sh", sys.executable, "-c", PRINTER, tmp_path / "file"]
    ended = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True, timeout=60)
    os.close(writer)
    assert ended.returncode == 0 and (tmp_path / "file").read_text() == "went on"
    if "2>" not in redirection:
        assert ended.stderr.count("cannot print to standard output") == 1 and ended.stderr.count("news") == 3


@pytest.mark.parametrize(
    ("command", "heavy"), [("status", "numpy"), ("approve", "numpy"), ("jobs", "networkx")]
)
def test_a_quick_command_does_not_load_what_it_has_no_use_for(command, heavy):
    code = f"import sys, prftps.cli as c; c.main.get_command(None, {command!r}); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).split()
    assert "click" in loaded and heavy not in loaded
