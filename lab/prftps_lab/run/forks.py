"""Agents on this machine, each a process of its own. They are forked once the imports are done."""

import ctypes
import gc
import hashlib
import importlib
import os
import signal
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import zmq

from prftps import storage
from prftps.bootstrap import Assignment, decode_reply
from prftps.core.tree import EdgeKey
from prftps.errors import InputError
from prftps.net.address import Address
from prftps.net.sockets import KeyPair
from prftps.packing import pack
from prftps_coordinator.job import Job
from prftps_lab.run.work import Work, execute

LOG = "agent.log"
_NEEDED_LATER = ("prftps.cli.agent", "concurrent.futures.thread", "encodings.idna", "numpy.ma")
_CROWD = 100  # agents, beyond which the machine's cores and memory run short
_NICENESS = 10
_MALLOC_OPTIONS = {-1: 0, -2: 0, -8: 1}  # glibc's M_TRIM_THRESHOLD, M_TOP_PAD and M_ARENA_MAX


class Forks:
    """Make it before any thread, socket or event loop, which a child could not use."""

    host = "127.0.0.1"  # at which the agents can reach this process

    def __init__(self, job: Job, out: Path, invites: Path, work: Work) -> None:
        self._running: dict[str, int] = {}
        self._statuses: dict[str, int | None] = dict.fromkeys(job.sites)
        _warm_up(job)
        gate, self._opener = os.pipe()
        try:
            for name in job.sites:
                folder = out / name
                files = work.files(job, name) | {"invite": (invites / name).resolve(), "state": folder}
                arguments = [*work.command(job, name), f"--bind={self.host}:0"]
                arguments += [f"--{flag}={path}" for flag, path in files.items()]
                self._fork(name, folder, arguments, gate)
        except BaseException:
            self.close()
            raise
        finally:
            os.close(gate)

    def start(self) -> None:
        """Let the agents begin. Call it once the invites are ready."""
        os.write(self._opener, bytes(len(self._running)))

    def statuses(self) -> dict[str, int | None]:
        for name, process in list(self._running.items()):
            ended, status = os.waitpid(process, os.WNOHANG)
            if ended:
                self._statuses[name] = os.waitstatus_to_exitcode(status)
                del self._running[name]
        return self._statuses

    def close(self) -> None:
        os.close(self._opener)
        # Agents survive this by design, and unlike a request, it cannot be ignored.
        for process in self._running.values():
            os.kill(process, signal.SIGKILL)
        for process in self._running.values():
            os.waitpid(process, 0)

    def _fork(self, name: str, folder: Path, arguments: list[str], gate: int) -> None:
        with storage.writing(folder):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            log = storage.private(str(folder / LOG), os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
        try:
            if not (process := os.fork()):
                os.close(self._opener)
                if len(self._statuses) > _CROWD:
                    _make_room()
                _be_an_agent(arguments, log, gate)
        except OSError as error:
            raise InputError(
                f"cannot start {name}: {error.strerror}. Raise the limit on processes, or use --ray"
            ) from None
        finally:
            os.close(log)
        self._running[name] = process


def _warm_up(job: Job) -> None:
    for module in (*_NEEDED_LATER, *job.plan.task.late_imports()):
        importlib.import_module(module)
    # The first use of each builds tables, which every child would otherwise build again.
    EdgeKey(bytes(32))
    hashlib.sha256(KeyPair.generate().sealing_key)
    with zmq.Context() as context:  # whose threads have ended before the first fork
        context.socket(zmq.PUSH).close()
    decode_reply(pack(Assignment(job.plan, Address(Forks.host, 1), {"a": None}, {"a": None})))
    sys.stdout.flush()
    # A child that replaced an entry would release the old one's name, and so copy the page that holds it.
    sys._clear_type_cache()
    gc.freeze()  # or each child's collector would copy every page that it looks at


def _make_room() -> None:
    os.nice(_NICENESS)  # all wait for the coordinator, which would get only one share of the cores
    with suppress(AttributeError):  # only glibc has it. Freed memory then goes back to the system at once.
        for option in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(*option)


def _be_an_agent(arguments: list[str], log: int, gate: int) -> NoReturn:
    status = 1
    try:
        nothing = os.open(os.devnull, os.O_RDWR)
        for descriptor, source in enumerate((nothing, nothing, log)):
            os.dup2(source, descriptor)
        sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
        if os.read(gate, 1):  # or else the launcher has gone
            if sys.platform != "linux":  # whose system libraries do not survive a fork
                os.execv(sys.executable, [sys.executable, "-P", "-m", *arguments])
            # The working folder's files must not shadow a library, and no two agents draw the same numbers.
            sys.path[:] = [entry for entry in sys.path if entry not in ("", str(Path.cwd()))]
            if random := sys.modules.get("numpy.random"):
                random.seed()
            execute(arguments)
    except SystemExit as end:
        status = end.code if isinstance(end.code, int) else int(end.code is not None)
    except BaseException:
        traceback.print_exc()
    finally:
        with suppress(OSError):
            sys.stderr.flush()
        os._exit(status)
