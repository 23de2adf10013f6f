"""One job for one start of an agent: that in its state folder, or the next if that one has ended."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress

from prftps import storage
from prftps.core.losses import given_up
from prftps.daemon.agent import Agent, open_job
from prftps.daemon.coordinator_link import QUICK_CALL, CoordinatorLink
from prftps.daemon.options import Options
from prftps.daemon.process import Process, open_process
from prftps.daemon.tracker import SingleRun
from prftps.errors import PeerError
from prftps.remedies import Remedy
from prftps.state.folder import MEMBERSHIP, RESULT, Membership
from prftps.state.status import Status

_COORDINATOR_STARTS = 10.0  # seconds that it takes, beside an agent that could resume


@asynccontextmanager
async def open_agent(options: Options) -> AsyncIterator[Agent]:
    with open_process(options) as process:
        async with open_single_run(process) as agent:
            yield agent


@asynccontextmanager
async def open_single_run(process: Process, afresh: bool = False) -> AsyncIterator[Agent]:
    """With `afresh`, the coordinator starts beside the agent, and a job with a result is not taken again."""
    options = process.options
    stored = storage.load(options.state / MEMBERSHIP, Membership)
    if stored is None or (stored.job, stored.name) != (options.invite.job, options.invite.name):
        stored = Membership(options.invite.job, options.invite.name, 0)
    tracker = SingleRun(stored.ended, stored.digests, stored.assignment)
    has_result = (options.state / RESULT).exists()
    async with AsyncExitStack() as stack:
        if tracker.job and (afresh or options.start_over or not has_result):
            await stack.enter_async_context(process.listening(stored.port))
            tracker = await _choose(process, tracker, has_result, afresh)
        yield await stack.enter_async_context(open_job(process, options, tracker, tracker.job))


async def _choose(process: Process, present: SingleRun, has_result: bool, afresh: bool) -> SingleRun:
    """Ask the coordinator whether the stored job still stands, and if not, for the next."""
    assert process.links is not None and present.job is not None
    options, name = process.options, present.job.plan.name
    process.report(Status(options.invite.name, phase="idle", waiting_for=["the coordinator"]))
    present.telling = (present.job.id, "done") if has_result else None
    is_finished = afresh and has_result
    if present.over is None and not is_finished:
        with closing(CoordinatorLink(options, process.links, present)) as coordinator:
            await (coordinator.call(_COORDINATOR_STARTS) if afresh else coordinator.call_if_listening())
    present.telling = None
    if not (is_finished or present.can_move_on(options.start_over or afresh)):
        return present
    must_move, following = is_finished or present.over is not None, present.moved_on(has_result)
    with closing(CoordinatorLink(options, process.links, following)) as coordinator, suppress(TimeoutError):
        async with asyncio.timeout(options.patience if must_move else QUICK_CALL):
            is_worth_asking = True
            while is_worth_asking and await coordinator.ask() is None:
                is_worth_asking = must_move or coordinator.has_been_offered_an_open_job
    if following.job:
        logging.getLogger("prftps").info("%s has ended, so this agent takes the next job", name)
        return following
    if must_move and present.is_given_up and not (has_result or options.start_over):
        raise given_up(options.invite.name)
    if must_move:
        raise PeerError(
            f"{name} has ended, and the coordinator has no new job for this site: {Remedy.AWAIT_A_JOB}"
        )
    return present
