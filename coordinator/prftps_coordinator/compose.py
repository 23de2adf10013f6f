"""Writes a Compose project in which each agent's container sees only its own data, invite and state."""

import os
import re
import shutil
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import msgspec
import yaml

from prftps import __version__, storage
from prftps.errors import InputError
from prftps_coordinator.job import Job

_PORT = 7700
_PACKAGES = {
    "agent": "prftps",
    "coordinator": "prftps_coordinator",
    "studies": "prftps_studies",
    "lab": "prftps_lab",
}
_HEADER = """\
# Written by `prftps compose`. Each agent prints its result, and keeps it in /state/result.json.
# Each `up` runs afresh, on the job and the data as they are then.
"""


def write_project(job: Job, out: Path, objective: str | None, allow_two_agents: bool) -> Path:
    job.check_local(objective, allow_two_agents)
    out = out.resolve()
    with storage.writing(out):
        out.mkdir(parents=True, exist_ok=True)
        # A checkout builds from itself, with no extra. Anything else gets a copy of the installed code.
        is_checkout, extra = (out / "agent" / "prftps").is_dir(), "dp" if job.plan.protection.cost else None
        context = "." if is_checkout and not extra else _copy_source(out / "image", extra)
        project = _Project(job, out, context, objective, allow_two_agents).describe()
        path = out / "docker-compose.yml"
        text = yaml.safe_dump(project, sort_keys=False, default_flow_style=None, width=110)
        path.write_text(_HEADER + text.replace("$", "$$"))  # Compose would expand a $ in a user's path
    return path


class _Project:
    def __init__(
        self, job: Job, out: Path, context: str, objective: str | None, allow_two_agents: bool
    ) -> None:
        self._job, self._out, self._context = job, out, context
        self._objective, self._allow_two_agents = objective, allow_two_agents
        self._image = "prftps:checkout" if context == "." else f"prftps:{__version__}"
        self._image += "-dp" if job.plan.protection.cost else ""
        self._services = _service_names(list(job.sites))

    def describe(self) -> dict[str, Any]:
        services = {service: self._agent(name, service) for name, service in self._services.items()}
        # One service builds the image, and the others wait for it.
        first, *others = services
        services[first] |= {"build": self._context, "pull_policy": "build"}
        for service in others:
            services[service]["depends_on"] = [first]
        volumes = [
            m["source"] for service in services.values() for m in service["volumes"] if m["type"] == "volume"
        ]
        return {
            "services": {"coordinator": self._coordinator(), **services},
            "volumes": {name: {} for name in ("coordinator-state", *volumes)},
        }

    def _coordinator(self) -> dict[str, Any]:
        # The job file and its graph file, in the same relative places, and nothing else of their folder.
        job, graph = self._job.path.resolve(), self._job.graph_file
        files = [job, *([Path(os.path.normpath(job.parent / graph))] if graph else [])]
        base = Path(os.path.commonpath([file.parent for file in files]))
        inside = [
            file if graph and Path(graph).is_absolute() else Path("/job") / file.relative_to(base)
            for file in files
        ]
        command = ["coordinator", str(inside[0]), "--state=/state", f"--bind=0.0.0.0:{_PORT}"]
        command += [f"--advertise=coordinator:{_PORT}", "--mailboxes=/mail", "--exit-when-served", "--afresh"]
        mounts = [_volume("coordinator-state", "/state"), *map(self._file, files, map(str, inside))]
        mounts += [_volume(f"{service}-invite", f"/mail/{name}") for name, service in self._services.items()]
        # After the agents, whose containers give the invite volumes their owner.
        return _container(self._image, command, mounts) | {"depends_on": list(self._services.values())}

    def _agent(self, name: str, service: str) -> dict[str, Any]:
        command = ["agent", "--invite=/mail/invite", "--wait-for-invite=300", "--state=/state", "--afresh"]
        command += [f"--bind=0.0.0.0:{_PORT}", f"--advertise={service}:{_PORT}"]
        mounts = [
            _volume(f"{service}-invite", "/mail") | {"read_only": True},
            _volume(f"{service}-state", "/state"),
        ]
        if data := self._job.data_of(name):
            command.append("--data=/site/data.csv")
            mounts.append(self._file(data, "/site/data.csv"))
        if site_file := self._job.site_file_of(name):
            command.append("--site=/site/site.toml")
            mounts.append(self._file(site_file, "/site/site.toml"))
        objective = self._objective
        if objective:
            module, _, function = objective.rpartition(":")
            source = Path(module if module.endswith(".py") else f"{module}.py").resolve()
            if not source.is_file():
                raise InputError(
                    f"for Compose, --objective must name a single file, and {source} does not exist"
                )
            mounts.append(self._file(source, "/site/objective.py"))
            objective = f"/site/objective.py:{function}"
        command += self._job.agent_flags(name, objective, self._allow_two_agents)
        return _container(self._image, command, mounts)

    def _file(self, source: Path, target: str) -> dict[str, Any]:
        relative = os.path.relpath(source, self._out)
        return {"type": "bind", "source": f"./{relative}", "target": target, "read_only": True}


def _container(image: str, command: list[str], mounts: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "image": image,
        "pull_policy": "never",
        "command": command,
        "volumes": mounts,
        "init": True,
        "read_only": True,
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
    }


def _volume(name: str, target: str) -> dict[str, Any]:
    return {"type": "volume", "source": name, "target": target}


def _service_names(names: list[str]) -> dict[str, str]:
    """Name each agent's service.

    Each is also a host name, so it is lower-case ASCII that starts with a letter.
    """
    services: dict[str, str] = {}
    for name in names:
        service = re.sub("[^a-z0-9]+", "-", name.lower()).strip("-")[:40]
        while not service[:1].isalpha() or service in ("coordinator", "localhost", *services.values()):
            service = f"agent-{service or len(services)}"
        services[name] = service
    return services


def _copy_source(image: Path, extra: str | None) -> str:
    for folder, package in _PACKAGES.items():
        shutil.rmtree(image / folder / package, ignore_errors=True)
        source = str(resources.files(package))
        shutil.copytree(source, image / folder / package, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(Path(__file__).with_name("Dockerfile"), image)
    marked = (need.partition("; extra == ") for need in metadata.requires("prftps") or ())
    needs = [need for need, _, only_for in marked if only_for in ("", f'"{extra}"')]
    (image / "pyproject.toml").write_text(
        f'[project]\nname = "prftps"\nversion = "{__version__}"\n'
        f"dependencies = {msgspec.json.encode(needs).decode()}\n"
        'scripts = {prftps = "prftps.__main__:main"}\n'
        f"[tool.setuptools.packages.find]\nwhere = {list(_PACKAGES)}\n"
    )
    return "./image"
