"""Reads and validates a job file."""

import hashlib
import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import msgspec
import networkx as nx

from prftps.core.encoding import MAX_AGENTS
from prftps.errors import InputError
from prftps.packing import pack
from prftps.plan import Plan
from prftps.schema import Settings, Text
from prftps.settings import convert_settings, read_settings
from prftps.site.file import load_site_file
from prftps_coordinator.exposure import check_shared_noise
from prftps_coordinator.names import check_agent_names, listed
from prftps_coordinator.resilience import check_losses
from prftps_coordinator.topology import Graph, check_connected, neighbours_in


class SiteFiles(Settings):
    """An agent's files and start, for `run` and `compose`. The server never sends or opens any of it."""

    data: Text | None = None
    site: Text | None = None
    start: list[float] | None = None


_Calls = Annotated[int, msgspec.Meta(ge=0)]  # averages and exchanges that an agent has finished


class Cut(Settings):
    source: Text = msgspec.field(name="from")
    target: Text = msgspec.field(name="to")
    after: _Calls = 0

    @property
    def name(self) -> str:
        return f"{self.source} -> {self.target}"


class Kill(Settings):
    agent: Text
    after: _Calls = 0


class Testbed(Settings):
    """What `run` and `simulate` do to links and agents. It is no part of the plan, and only they read it."""

    # Beyond a second each, a handshake's seven trips would outlast a real link's patience.
    delay: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.0  # seconds, one way
    jitter: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.0  # up to so many more
    bandwidth: Annotated[float, msgspec.Meta(ge=1000)] = (
        math.inf
    )  # bytes a second; less starves the heartbeats
    resets: Annotated[float, msgspec.Meta(ge=0, le=100)] = 0.0  # a second, on average
    loss: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.0  # the share of `exchange`'s messages
    seed: int = 0
    cuts: tuple[Cut, ...] = ()
    kills: tuple[Kill, ...] = ()

    @property
    def is_ideal(self) -> bool:
        return self == Testbed(seed=self.seed)

    @property
    def shapes_links(self) -> bool:
        return self != Testbed(seed=self.seed, loss=self.loss, cuts=self.cuts, kills=self.kills)

    def check(self, graph: nx.DiGraph, source: str) -> None:
        """Refuse a cut or a kill of what the graph does not have, or has lost already."""
        for cut in self.cuts:
            if not graph.has_edge(cut.source, cut.target):
                sender = f"{cut.source} is not an agent of the job"
                if cut.source in graph:
                    sender = f"{cut.source} sends to {listed(sorted(graph.successors(cut.source)))}"
                raise InputError(f"{source}: [testbed] cuts {cut.name}, which is not an edge: {sender}")
        killed = [kill.agent for kill in self.kills]
        if unknown := [name for name in killed if name not in graph]:
            raise InputError(f"{source}: [testbed] kills {listed(unknown)}, who is not an agent of the job")
        for name, times in Counter([*killed, *(cut.name for cut in self.cuts)]).items():
            if times > 1:
                raise InputError(f"{source}: [testbed] lists {name} more than once: keep one")


class _File(Plan, kw_only=True):
    graph: Graph
    agents: dict[str, SiteFiles] = msgspec.field(default_factory=dict)
    testbed: Testbed = msgspec.field(default_factory=Testbed)


@dataclass(frozen=True)
class Job:
    plan: Plan
    graph: nx.DiGraph
    sites: dict[str, SiteFiles]
    path: Path
    graph_file: str | None
    testbed: Testbed = field(default_factory=Testbed)

    def digest(self) -> bytes:
        return hashlib.sha256(pack([self.plan, sorted(self.graph.edges)])).digest()

    def data_of(self, name: str) -> Path | None:
        """Return an agent's data file, or None if it has none or the task uses none."""
        if not self.plan.task.columns:
            return None
        data, site_file = self._beside(self.sites[name].data), self.site_file_of(name)
        data = data or (site_file and load_site_file(site_file).data)
        return data and data.resolve()

    def site_file_of(self, name: str) -> Path | None:
        return self._beside(self.sites[name].site)

    def _beside(self, file: str | None) -> Path | None:
        return (self.path.parent / file.replace("\\", "/")).resolve() if file else None

    def check_count(self, allow_two_agents: bool) -> None:
        if len(self.sites) == 2 and not allow_two_agents:
            raise InputError(
                "of two agents, each would learn the other's input: add a third, or pass --allow-two-agents"
            )

    def check_noise(self, with_site_files: bool = False) -> None:
        """Refuse shared noise on a graph that one member splits. A coordinator opens no site's file."""

        def shares_noise(name: str) -> bool:
            site_file = self.site_file_of(name) if with_site_files else None
            policy = load_site_file(site_file).policy if site_file else None
            return self.plan.protection.shares_noise(policy, neighbours_in(self.graph, name))

        if self.plan.protection.cost:
            check_shared_noise(self.graph, shares_noise)

    def check_local(self, objective: str | None, allow_two_agents: bool) -> None:
        """Check what `run` and `compose` need, beyond a valid job."""
        self.check_count(allow_two_agents)
        if self.plan.task.needs_objective != bool(objective):
            raise InputError('a job of kind "custom", and only that, needs --objective MODULE:FUNCTION')
        if not self.plan.task.columns:
            return
        for name in self.sites:
            data = self.data_of(name)
            if data is None:
                raise InputError(
                    f'{self.path}: {name} has no data: add data = "FILE.csv", or site = "FILE.toml", '
                    f"under [agents.{name}]"
                )
            if not data.is_file():
                raise InputError(
                    f"{name}'s data file {data} does not exist: paths are relative to the file they are in"
                )

    def agent_flags(self, name: str, objective: str | None, allow_two_agents: bool) -> list[str]:
        start = self.sites[name].start
        flags = [f"--objective={objective}"] if objective else []
        if allow_two_agents:
            flags.append("--allow-two-agents")
        if self.plan.protocol.max_lost_members:
            flags.append("--allow-member-loss")
        if self.sites[name].site:  # whoever runs the job here holds the files too
            flags.append(f"--accept={self.plan.digest}")
        return flags + ([] if start is None else [f"--start={','.join(map(repr, start))}"])


def load_job(
    path: Path, needs_task: bool = True, without: Collection[str] = (), checks_losses: bool = True
) -> Job:
    defaults = {"name": path.stem} | ({} if needs_task else {"task": {"kind": "custom"}})
    return _checked(read_settings(path, _File, defaults), path, without, checks_losses)


def job_of(tables: Mapping[str, Any]) -> Job:
    """Make a job from what a job file would hold. Its paths are relative to the working folder."""
    path = Path("the job")
    return _checked(convert_settings({"name": "job", **tables}, _File, str(path)), path)


def _checked(found: _File, path: Path, without: Collection[str] = (), checks_losses: bool = True) -> Job:
    plan = Plan(found.name, found.task_table, found.solver, found.protocol, found.disclosure)
    plan.check(str(path))
    if len(found.agents) > MAX_AGENTS:
        raise InputError(f"{path}: a job has at most {MAX_AGENTS:,} agents")
    graph = found.graph.build(list(found.agents), path.parent)
    if found.agents and (unknown := [name for name in graph if name not in found.agents]):
        raise InputError(
            f"{path}: the graph names the unknown agent {listed(unknown)}: add [agents.NAME] for each"
        )
    found.testbed.check(graph, str(path))
    if strangers := [name for name in without if name not in graph]:
        raise InputError(f"--without names {listed(strangers)}, who is not in {path}")
    if without and found.graph.kind:
        graph = found.graph.build([name for name in graph if name not in without], path.parent)
    graph.remove_nodes_from(without)
    if not 2 <= len(graph) <= MAX_AGENTS:
        raise InputError(f"{path}: a job needs 3 to {MAX_AGENTS:,} agents, and this has {len(graph)}")
    check_agent_names(list(graph), str(path))
    check_connected(graph)
    if checks_losses:
        check_losses(graph, plan.protocol)
    sites = {name: found.agents.get(name, SiteFiles()) for name in graph}
    return Job(plan.completed(), graph, sites, path, found.graph.file, found.testbed)
