"""Agents on a Ray cluster. Ray only places and restarts them: frames still travel over ZeroMQ."""

import contextlib
import logging
import os
import secrets
import shutil
import socket
import tempfile
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any

from prftps import storage
from prftps.cli import thread_limits
from prftps.errors import InputError, PeerError
from prftps.site.record import RECORD
from prftps.state.folder import RESULT, TRACE
from prftps.state.status import STATUS
from prftps_coordinator.job import Job
from prftps_lab.run.forks import LOG
from prftps_lab.run.work import Work, execute

_RESTARTS = 10
_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60  # as long as Ray itself gives a worker to start
_BROUGHT_BACK = (LOG, RESULT, STATUS, RECORD, TRACE)


class RayTasks:
    def __init__(self, address: str, job: Job, out: Path, invites: Path, work: Work) -> None:
        self._job, self._out, self._invites, self._work = job, out, invites, work
        self._run, self._ray = f"prftps-{secrets.token_hex(8)}", _connect(address)
        self._nodes = {
            node["NodeID"]: node["NodeManagerAddress"] for node in self._ray.nodes() if node["Alive"]
        }
        self.host: str = self._nodes[self._ray.get_runtime_context().get_node_id()]
        self._running: dict[Any, str] = {}
        self._warn_if_open()
        self._statuses: dict[str, int | None] = dict.fromkeys(job.sites)

    def start(self) -> None:
        task = self._ray.remote(num_cpus=0, max_calls=1, max_retries=_RESTARTS)(_be_an_agent)
        for name, node in zip(self._job.sites, cycle(self._nodes), strict=False):
            files, command = self._staged_files(name)
            command.append(f"--bind={self._nodes[node]}:0")
            self._running[self._on(node, task).remote(self._run, name, files, command)] = name

    def statuses(self) -> dict[str, int | None]:
        tasks = list(self._running)
        ended = self._ray.wait(tasks, num_returns=len(tasks), timeout=0)[0] if tasks else []
        for done in ended:
            name = self._running.pop(done)
            try:
                self._statuses[name], files = self._ray.get(done)
            except self._ray.exceptions.RayError as error:
                raise PeerError(
                    f"Ray could not keep {name} running ({type(error).__name__}): check that its node is up, "
                    "and has this release of prftps"
                ) from None
            with storage.writing(self._out / name):
                (self._out / name).mkdir(0o700, parents=True, exist_ok=True)
            for file, content in files.items():
                storage.write_file(self._out / name / file, content, durable=False)
        return self._statuses

    def close(self) -> None:
        for task in self._running:
            self._ray.cancel(task, force=True)
        tidy = self._ray.remote(num_cpus=0)(_tidy)
        self._ray.wait(
            [self._on(node, tidy).remote(self._run) for node in self._nodes],
            num_returns=len(self._nodes),
            timeout=10,
        )
        self._ray.shutdown()

    def _warn_if_open(self) -> None:
        """Warn of a cluster with no authentication.

        The nodes are asked, since one with no token may accept a client that has one.
        """
        ask = self._ray.remote(num_cpus=0)(_demands_a_token)
        try:
            answers = [self._on(node, ask).remote() for node in self._nodes]
            if all(self._ray.get(answers, timeout=_WORKER_SECONDS)):
                return
            found = "this Ray cluster has no authentication"
        except self._ray.exceptions.RayError:
            found = "this Ray cluster does not say if it has authentication. It may have none"
        logging.getLogger("prftps").warning(
            "%s, so whoever can reach it can run code on it and read the sites' data: "
            "start every node with RAY_AUTH_MODE=token and a secret in RAY_AUTH_TOKEN",
            found,
        )

    def _on(self, node: str, task: Any) -> Any:
        """Place an agent, always on the same node, which has its checkpoint."""
        strategy = self._ray.util.scheduling_strategies.NodeAffinitySchedulingStrategy(node, soft=False)
        return task.options(scheduling_strategy=strategy)

    def _staged_files(self, name: str) -> tuple[dict[str, bytes], list[str]]:
        """Return the agent's files by their new names, since the nodes may share no disk, and its command."""
        job, work = self._job, self._work
        paths = {"invite": self._invites / name} | work.files(job, name)
        files = {f"{flag}-{path.name}": path for flag, path in paths.items()}
        flags = [f"--{flag}={flag}-{path.name}" for flag, path in paths.items()]
        module, _, function = (work.objective or work.program or "").rpartition(":")
        if module and (source := Path(module if module.endswith(".py") else f"{module}.py")).is_file():
            file = "program.py" if work.program else "objective.py"
            files[file], moved = source, f"{file}:{function}"
            work = replace(work, program=moved) if work.program else replace(work, objective=moved)
        contents = {file: path.read_bytes() for file, path in files.items()}
        return contents, work.command(job, name) + flags


def _connect(address: str) -> Any:
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    try:
        import ray
        import ray.util.scheduling_strategies
    except ImportError:
        raise InputError('--ray needs Ray: in the checkout, run pip install ".[ray]"') from None
    if "://" in address or (":" not in address and address != "auto"):
        raise InputError(
            "give --ray the HOST:PORT of a running cluster's head, and run this on one of its nodes"
        )
    try:
        if address != "auto":  # Ray itself would go on trying for many minutes
            host, _, port = address.rpartition(":")
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
        ray.init(
            address,
            logging_level=logging.ERROR,
            log_to_driver=False,
            runtime_env={"env_vars": thread_limits()},
        )
    except (OSError, OverflowError, ValueError, RuntimeError, ray.exceptions.RayError):
        raise PeerError(
            f"cannot join the Ray cluster at {address}: check that it runs, that this is one of its nodes, "
            "and that RAY_AUTH_MODE and RAY_AUTH_TOKEN are as they were when it was started"
        ) from None
    return ray


def _demands_a_token() -> bool:
    """Tell whether this node checks tokens.

    Ray has no public way to ask, and what an unset RAY_AUTH_MODE means depends on its release.
    """
    from ray._private.authentication.authentication_utils import is_token_auth_enabled

    return bool(is_token_auth_enabled())


def _be_an_agent(
    run: str, name: str, files: dict[str, bytes], command: list[str]
) -> tuple[int, dict[str, bytes]]:
    """Run one agent on a node. After a restart, the folder is as the last worker left it."""
    (home := Path(tempfile.gettempdir(), run)).mkdir(0o700, exist_ok=True)
    (folder := home / name).mkdir(exist_ok=True)
    for file, content in files.items():
        if not (folder / file).exists():
            storage.write_file(folder / file, content, durable=False)
    status = 0
    with (
        contextlib.chdir(folder),
        (folder / LOG).open("a", buffering=1) as log,
        contextlib.redirect_stderr(log),
    ):
        try:
            execute([*command, "--state=."])
        except SystemExit as end:
            status = int(end.code or 0)
    return status, {file: (folder / file).read_bytes() for file in _BROUGHT_BACK if (folder / file).exists()}


def _tidy(run: str) -> None:
    shutil.rmtree(Path(tempfile.gettempdir(), run), ignore_errors=True)
