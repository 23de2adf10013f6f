"""One job at one site, from its review to its stored result."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import msgspec

from prftps import storage
from prftps.core.encoding import Floats
from prftps.core.node import Node
from prftps.daemon.agent import Agent
from prftps.daemon.consent import seek_consent
from prftps.daemon.driver import Driver
from prftps.daemon.trace import Trace
from prftps.errors import Code, DataError, MovedOnError, PeerError
from prftps.plan import Plan
from prftps.remedies import Remedy
from prftps.site.anonymous_abort import AbortedError
from prftps.site.earlier import EARLIER, Earlier, load_earlier
from prftps.site.inputs import Loaded, Site
from prftps.site.objective import forget_own_code
from prftps.solvers.problem import Watch
from prftps.state.folder import RESULT, JobResult, discard_result, stored_result
from prftps.tasks.inputs import Result
from prftps.tasks.task import Task

log = logging.getLogger("prftps")

ReadSite = Callable[[], Site]  # anew each time, since its files may have changed
Show = Callable[[type[Task], JobResult], None]

_QUIET_SECONDS = 3.0  # a fault is reported once, at the end, unless the others keep this site waiting


class Finished(NamedTuple):
    task: type[Task]  # which knows how to read the result
    result: JobResult


async def run_job(agent: Agent, read_site: ReadSite, show: Show) -> Finished:
    """Take a job to its end.

    `show` is given the result as soon as it is safe, which is before the others can let this agent go.
    """

    def site_for_job() -> Site:
        site = read_site()
        return mandate.inputs_for(site, agent.assignment.plan) if agent.assignment else site

    def shown(result: JobResult) -> Finished:
        finished = Finished(agent.assignment.plan.task_type if agent.assignment else Task, result)
        show(*finished)
        return finished

    folder, mandate = agent.options.run_folder, agent.options.mandate
    result = stored_result(folder)
    has_ended = bool(result) and not agent.journal.is_under_way
    if mandate.keeps_files or not has_ended:
        await _check_files(agent, site_for_job(), has_ended)
    if result and has_ended:
        log.info("this run has ended. For a new one, %s", Remedy.NEW_RUN)
        return shown(result)
    try:
        found = await _compute(agent, site_for_job)
    except PeerError as error:
        if result is None or agent.options.tries_again_after(error):
            raise
        agent.finish_alone(error)
        return shown(result)
    if result and msgspec.json.decode(msgspec.json.encode(found)) != result:  # an upgrade took the run again
        discard_result(folder)
    storage.save(folder / RESULT, found)
    finished = shown(stored_result(folder) or found)  # where a number that is not finite is None
    shortfalls = [each.reason for each in finished.task.shortfalls(finished.result)]
    await agent.finish(", but ".join(["done", *shortfalls]))
    return finished


async def _check_files(agent: Agent, site: Site, has_ended: bool) -> None:
    if agent.has_run and not site.is_in_memory:
        agent.bind_to_inputs(site.digest())
    elif has_ended and agent.assignment:
        agent.bind_to_inputs((await agent.worker.submit(partial(site.load, agent.assignment.plan))).digest)


async def _compute(agent: Agent, read_site: ReadSite) -> JobResult:
    plan, folder = await agent.plan(), agent.options.state
    earlier = load_earlier(folder)
    assert agent.assignment is not None
    members = agent.assignment.members
    unknowns = plan.task.unknowns()
    traces_x = agent.options.trace and unknowns is not None

    def watch(x: Floats) -> None:
        trace.add(x)

    site, loaded, driver = await _get_ready(agent, read_site, earlier, watch if traces_x else None)
    program, _, fault, sketches = loaded
    if agent.options.trace:
        trace = Trace(agent.options.run_folder, driver, unknowns or ())
        program = program if traces_x else trace.each_average(program)
    try:
        with _reporting(fault):
            if site.policy:
                agents = driver.node.agents
                earlier.check_count(members, agents)
                storage.save(folder / EARLIER, earlier.with_job(plan.name, sketches, members, agents))
            found = await driver.run(program)
    except AbortedError as error:
        if site.policy:
            storage.save(folder / EARLIER, earlier)
        with suppress(PeerError):
            await driver.close()  # so that no leave message stands out, and any input may change
        cause = fault or error
        cause.code = Code.ABORTED
        raise cause from None
    return result_of(plan.name, agent.options.invite.name, driver.node, found)


def result_of(job: str, agent: str, node: Node, found: Result) -> JobResult:
    """Put what the program found beside the keys that every result has."""
    about = {"job": job, "agent": agent, "agents": node.agents - len(node.left_out), "rounds": node.rounds}
    if node.detector:
        about |= {"lost_members": list(node.left_out), "lost_links": len(node.losses.links)}
    return cast(JobResult, {"format": storage.FORMAT, **about, "averages": node.opened, **found})


async def _get_ready(
    agent: Agent, read_site: ReadSite, earlier: Earlier, watch: Watch | None
) -> tuple[Site, Loaded, Driver]:
    """Get the site's approval, load its data, and link up.

    Approvals can take days. After each wait, a site whose files have changed begins again.
    """
    known = agent.assignment
    assert known is not None
    while True:
        site = replace(read_site(), neighbours=known.neighbours)
        if site.objective:
            forget_own_code(site.objective)
        revision = site.revision()
        loaded, risks = None, []
        if site.policy and earlier.last_job and not agent.has_run:
            if site.keeps_sketches(known.plan):  # the review says how the rows compare with earlier jobs'
                site.policy.check(known.plan, known.neighbours.names)
                loaded = await _load(agent, site, known.plan, watch)
            min_rows = max(known.plan.protection.min_rows, site.policy.min_rows)
            risks = earlier.risks(loaded.sketches if loaded else [], known.members, min_rows)
        await seek_consent(agent, site.policy, risks)
        if read_site().revision() != revision:
            continue
        agent.tracker.stage = "ready"  # before the data are loaded, whose fate the coordinator must not see
        loaded = loaded or await _load(agent, site, known.plan, watch)
        agent.bind_to_inputs(loaded.digest)
        with _reporting(loaded.fault):
            driver = await agent.connect()
        if read_site().revision() == revision:
            return site, loaded, driver


async def _load(agent: Agent, site: Site, plan: Plan, watch: Watch | None) -> Loaded:
    agent.enter("loading")
    agent.record.note("read", site.describe())
    noisy_outputs = agent.noisy_outputs if plan.protection.cost else None
    return await agent.worker.submit(
        partial(site.load, plan, agent.process.keys.sealing_key, watch, noisy_outputs)
    )


@contextmanager
def _reporting(fault: DataError | None) -> Iterator[None]:
    """Report a fault in the site's own data in place of one of the network, which matters less to it."""
    notice = asyncio.get_running_loop().call_later(_QUIET_SECONDS, _say_why_it_stays, fault)
    try:
        yield
    except (AbortedError, MovedOnError):
        raise
    except PeerError as error:
        raise fault or error from None
    finally:
        notice.cancel()


def _say_why_it_stays(fault: Exception | None) -> None:
    if fault:
        log.warning("%s. The agent stays until it can abort the run anonymously", fault)
