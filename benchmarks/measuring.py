"""Timing whole commands, and printing tables and targets."""

import shutil
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent
BIN = Path(sys.executable).parent
RELEASE = "5564fa4"
SCHEDULES = ("push-sum", "tree")
TARGETS = []


def table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def target(work, measured, *, at_least=None, at_most=None):
    """For the last table."""
    holds = measured >= at_least if at_least else measured <= at_most
    goal = f"at least {at_least}" if at_least else f"at most {at_most}"
    TARGETS.append((work, goal, f"{measured:.3g}", "holds" if holds else "**missed**"))


def ms(seconds):
    return f"{1000 * seconds:,.{2 if seconds < 0.01 else 1 if seconds < 0.1 else 0}f} ms"


def output(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wall_time(*command):
    start = time.monotonic()
    output(*command)
    return time.monotonic() - start


def peak_megabytes():
    # Not getrusage, whose peak is inherited from the parent.
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def earlier_release(folder, commit=RELEASE):
    """What to put before a command, to run it on that release's code."""
    subprocess.run(["git", "archive", "-o", folder / "release.tar", commit], cwd=HERE.parent, check=True)
    shutil.unpack_archive(folder / "release.tar", folder / "release")
    return "env", "PYTHONPATH=" + ":".join(
        str(folder / "release" / part) for part in ("agent", "coordinator", "studies", "lab")
    )
