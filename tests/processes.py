"""Real `prftps` processes on loopback, each ended by the test that started it."""

import asyncio
import json
import subprocess
import sys
import time
from contextlib import suppress

from prftps_lab.testbed import free_port

PRFTPS = [sys.executable, "-m", "prftps"]


def prftps(*arguments, cwd=None):
    return subprocess.run(
        [*PRFTPS, *map(str, arguments)], capture_output=True, text=True, timeout=200, cwd=cwd
    )


def assert_refused(done, message, status=2):
    assert done.returncode == status and message in done.stderr, done.stderr
    assert "Traceback" not in done.stderr and done.stdout == ""


async def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        await asyncio.sleep(0.005)
    return found


def stored(path):
    with suppress(FileNotFoundError):
        return json.loads(path.read_text())
    return {}


class Site:
    """One `prftps agent` command, which can be run again and again."""

    def __init__(self, folder, name, *flags):
        self.name, self.state, self.port = name, folder / name, free_port()
        self.invite = folder / "coordinator" / "invites" / name
        self.flags, self.process = list(flags), None
        self._log = folder / f"{name}.log"

    def command(self, *more):
        own = ["agent", "--invite", self.invite, "--state", self.state, "--bind", f"127.0.0.1:{self.port}"]
        return [*own, *self.flags, *more]

    def start(self, *more, **options):
        with self._log.open("w") as log:
            command = [*PRFTPS, *map(str, self.command(*more))]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **options)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    async def exit_status(self):
        await until(lambda: self.process.poll() is not None, 120)
        assert "Traceback" not in self.log, self.log
        return self.process.returncode

    def stored(self, file):
        return stored(self.state / file)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def commitments(self):
        with suppress(FileNotFoundError):
            return (self.state / "commitments.bin").stat().st_size // 32
        return 0

    @property
    def journal_bytes(self):
        with suppress(FileNotFoundError):
            return (self.state / "journal.bin").stat().st_size
        return 0
