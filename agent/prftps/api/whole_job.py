"""The Python API for every job but a custom one."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from prftps.daemon.job import run_job
from prftps.daemon.options import Options
from prftps.daemon.single_run import open_agent
from prftps.errors import InputError
from prftps.settings import convert_settings
from prftps.site.file import load_site_file
from prftps.site.inputs import Site
from prftps.site.policy import Policy

PathLike = str | os.PathLike[str]


async def take_part(
    invite: PathLike,
    data: Any = None,
    *,
    site: PathLike | None = None,
    policy: Mapping[str, Any] | PathLike | None = None,
    accept: str | None = None,
    state: PathLike = "state",
    bind: str = "127.0.0.1:0",
    advertise: str | None = None,
    pins: Mapping[str, str] | None = None,
    timeout: float | None = None,
    allow_two_agents: bool = False,
    checkpoints: bool = True,
    start_over: bool = False,
    compute_limit: float | None = None,
    proxy: str | None = None,
    trace: bool = False,
) -> dict[str, Any]:
    """Run this site's agent to the end of its job, and return result.json as a dict.

    `data` is a path, or any table with the Arrow stream interface. `policy` is a site file's [policy] as a
    dict, or a site file to take it from. The other arguments match the flags of `prftps agent`.
    """

    def read_site() -> Site:
        own = site_of(data, site)
        if isinstance(policy, Mapping):
            return replace(own, policy=convert_settings(policy, Policy, "the policy"))
        return own if policy is None else replace(own, policy=load_site_file(Path(policy)).policy)

    read_site().stamps()  # a mistyped path should not wait for the others
    options = Options.of(
        invite,
        state,
        bind,
        advertise,
        pins,
        proxy,
        timeout=timeout,
        allow_two_agents=allow_two_agents,
        checkpoints=checkpoints,
        start_over=start_over,
        compute_limit=compute_limit,
        trace=trace,
        accept=accept,
    )
    async with open_agent(options) as agent:
        return dict((await run_job(agent, read_site, lambda task, result: None)).result)


def site_of(data: Any, site_file: PathLike | None) -> Site:
    if isinstance(data, str | os.PathLike):
        data = Path(data)
    elif not (hasattr(data, "__arrow_c_stream__") or (data is None and site_file)):
        raise InputError(
            "data must be a path, or a table with the Arrow stream interface, as pandas' and polars' are"
        )
    return Site(data).under(None if site_file is None else Path(site_file))
