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
    """Take part in a study, regression or mean, as `prftps agent` would, and return the result.

    The arguments from `state` on are those of `join`.

    Args:
        invite: The line from the coordinator's operator, or a file that holds it.
        data: A path, or a pandas, polars or DuckDB table. A query needs ORDER BY to resume after a crash.
        site: A site file. With it or with `policy`, the job waits for `prftps approve`.
        policy: A site file's [policy] table as a dict, or a site file to take it from.
        accept: The digest of a job to approve in advance.

    Returns:
        The content of result.json.

    Raises:
        InputError: The data do not fit the job, or the site's policy refuses it.
        PeerError: The coordinator or another agent stayed silent, or left.
        StorageError: The state folder is in use, full or damaged.

    Example:
        ```python
        # at each site of a study
        import asyncio

        import prftps

        result = asyncio.run(prftps.take_part("invite.txt", data="rows.csv"))
        ```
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
