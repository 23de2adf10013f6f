"""Reads and validates a job file."""

import difflib
import hashlib
import re
import tomllib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import networkx as nx

from prftps.core.encoding import MAX_AGENTS
from prftps.errors import InputError
from prftps.net.bootstrap import NAME_PATTERN
from prftps.packing import pack
from prftps.plan import Custom, Mean, Plan, Protocol, Regression, Solver, Table, Text
from prftps.tables.layout import read_text
from prftps_coordinator.topology import Graph, check_connected, listed


class Site(Table):
    """For `run` and `compose` only. The server never sends or opens any of it."""

    data: Text | None = None
    start: list[float] | None = None


class _File(Plan, kw_only=True):
    graph: Graph
    agents: dict[str, Site] = msgspec.field(default_factory=dict)


_KEYS = {
    key
    for table in (_File, Graph, Site, Mean, Custom, Regression, Solver, Protocol)
    for key in table.__struct_fields__
}


@dataclass(frozen=True)
class Job:
    plan: Plan
    graph: nx.DiGraph
    sites: dict[str, Site]
    path: Path
    graph_file: str | None

    def digest(self) -> bytes:
        return hashlib.sha256(pack([self.plan, sorted(self.graph.edges)])).digest()

    def data_of(self, name: str) -> Path | None:
        data = self.sites[name].data
        return (self.path.parent / data.replace("\\", "/")).resolve() if data else None

    def check_local(self, objective: str | None, allow_two_agents: bool) -> None:
        """What `run` and `compose` need, beyond a valid job."""
        if len(self.sites) == 2 and not allow_two_agents:
            raise InputError(
                "of two agents, each would learn the other's input: add a third, or pass --allow-two-agents"
            )
        if isinstance(self.plan.task, Custom) != bool(objective):
            raise InputError('a job of kind "custom", and only that, needs --objective MODULE:FUNCTION')
        for name in self.sites if self.plan.task.columns else ():
            data = self.data_of(name)
            if data is None:
                raise InputError(
                    f'{self.path}: {name} has no data: add data = "FILE.csv" under [agents.{name}]'
                )
            if not data.is_file():
                raise InputError(
                    f"{name}'s data file {data} does not exist: paths are relative to the job file"
                )

    def agent_flags(self, name: str, objective: str | None, allow_two_agents: bool) -> list[str]:
        start = self.sites[name].start
        flags = [f"--objective={objective}"] * bool(objective) + ["--allow-two-agents"] * allow_two_agents
        return flags + ([] if start is None else [f"--start={','.join(map(repr, start))}"])


def load_job(path: Path, needs_task: bool = True) -> Job:
    try:
        tables: dict[str, Any] = {"name": path.stem, **tomllib.loads(read_text(path))}
        if not needs_task:
            tables.setdefault("task", {"kind": "custom"})
        found = msgspec.convert(tables, _File)
    except tomllib.TOMLDecodeError as error:
        hint = ": write paths with /, or in 'single quotes'" if re.search("Unescaped|hex", str(error)) else ""
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {_explain(str(error))}") from None

    if len(found.agents) > MAX_AGENTS:
        raise InputError(f"{path}: a job has at most {MAX_AGENTS:,} agents")
    graph = found.graph.build(list(found.agents), path.parent)
    if found.agents and (unknown := [name for name in graph if name not in found.agents]):
        raise InputError(
            f"{path}: the graph names the unknown agent {listed(unknown)}: add [agents.NAME] for each"
        )
    _check_names(list(graph), path)
    check_connected(graph)
    plan = Plan(found.name, found.task, found.solver, found.protocol)
    return Job(plan, graph, {name: found.agents.get(name, Site()) for name in graph}, path, found.graph.file)


def _check_names(names: list[str], path: Path) -> None:
    if not 2 <= len(names) <= MAX_AGENTS:
        raise InputError(f"{path}: a job needs 3 to {MAX_AGENTS:,} agents, and this has {len(names)}")
    spellings = Counter(name.casefold() for name in names)
    for name in names:
        # Names become folders, on file systems that may ignore case.
        if not re.match(NAME_PATTERN, name) or spellings[name.casefold()] > 1:
            raise InputError(
                f"{path}: {name!r} cannot name an agent: use up to 63 letters, digits and underscores, "
                "with any spaces, dots or hyphens inside, and differ from the others in more than case"
            )


def _explain(message: str) -> str:
    """msgspec's words, in a job file's terms."""
    if unknown := re.search(r"unknown field `(.*?)`", message):
        close = difflib.get_close_matches(unknown[1], _KEYS - {unknown[1]}, 1)
        message += f": did you mean `{close[0]}`?" if close else ": remove it, or move it to its table"
    message = re.sub(r"`str` matching regex '.*'", "one line of 1 to 200 characters", message)
    choices = {
        "task.kind": "regression, mean, custom",
        "task.family": "gaussian, binomial, poisson",
        "graph.kind": "ring, exponential, complete, random",
        "solver.method": "auto, gd, lbfgs, newton",
        "protocol.schedule": "push-sum, tree",
    }
    message += "".join(
        f": choose from {values}" for key, values in choices.items() if f"`$.{key}`" in message
    )
    for theirs, ours in (
        ("Object contains unknown field", "unknown key"),
        ("Object missing required field", "missing key"),
        (" - at `$.", " in `"),
    ):
        message = message.replace(theirs, ours)
    return message
