"""An agent's life in one job: get an assignment, link up, and leave in good order."""

import asyncio
import dataclasses
import logging
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import cached_property, partial
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
from msgspec.structs import replace

from prftps import storage
from prftps.bootstrap import MOST_NAMES, Assignment
from prftps.core import frames
from prftps.core.losses import TICKS
from prftps.core.node import Node
from prftps.daemon.compute_limit import ComputeTimer, computation_at
from prftps.daemon.coordinator_link import CoordinatorLink
from prftps.daemon.driver import Driver, DriverSettings
from prftps.daemon.options import Options
from prftps.daemon.process import Process
from prftps.daemon.tracker import Tracker
from prftps.daemon.worker import Worker
from prftps.errors import InputError, MendableError, PeerError, PrftpsError, StorageError
from prftps.lifecycle import LossReport, Outcome, Then, Why, why_of
from prftps.net.links import Links, slowdown
from prftps.plan import Plan
from prftps.remedies import Remedy, option
from prftps.site import approval
from prftps.site.approval import Question
from prftps.site.budget import spend
from prftps.site.record import SiteRecord
from prftps.state.checkpoint import FileJournal
from prftps.state.folder import MEMBERSHIP, RESULT, TRACE, Membership, discard_result
from prftps.state.noisy_outputs import StoredNoisyOutputs
from prftps.state.status import STATUS, Phase, Status

T = TypeVar("T")
log = logging.getLogger("prftps")

_AGENTS_A_SECOND = 50  # so that a thousand agents on one machine leave it time to work
_REUSED_BYTES = 8 << 20  # more than the buffers of a block of an average, all together
_FAREWELL = 3.0  # how long an agent that fails early waits for neighbours to tell


@asynccontextmanager
async def open_job(
    process: Process, options: Options, tracker: Tracker, known: Assignment | None = None
) -> AsyncIterator["Agent"]:
    """Run an agent for the length of a block, and leave the job as the table of endings says."""
    _reuse_freed_memory()
    async with AsyncExitStack() as stack:
        journal = FileJournal(options.run_folder, process.keys.sealing_key, options.checkpoints)
        stack.callback(journal.close)
        agent = Agent(process, options, tracker, journal, stack, known)
        try:
            yield agent
            await agent.say_done()
        except BaseException as error:
            if (cause := await agent.abandon(error)) is error:
                raise
            raise cause from None
        finally:
            await agent.shut_down()


class Agent:
    """Call `plan`, `connect`, the driver's steps and `finish`, in that order."""

    make_driver: ClassVar[Callable[..., Driver]] = Driver  # a testbed puts its own here

    def __init__(
        self,
        process: Process,
        options: Options,
        tracker: Tracker,
        journal: FileJournal,
        stack: AsyncExitStack,
        known: Assignment | None,
    ) -> None:
        self.process, self.journal, self.worker = process, journal, stack.enter_context(closing(Worker()))
        self.tracker, self.record = tracker, SiteRecord(options.state)
        self.approved: Question | None = None  # for as long as the site can take that back
        self._refusal: InputError | None = None
        self._stack, self._stored = stack, _check_resume(options, journal, known)
        self._known = known or (self._stored.assignment if self._stored else None)
        if self._known:  # each job has its own
            options = dataclasses.replace(
                options, timeout=options.timeout or self._known.plan.protocol.timeout
            )
        self.options = options
        self._status = Status(options.invite.name)
        self._coordinator: CoordinatorLink | None = None
        self._driver: Driver | None = None
        self._linking: asyncio.Task[Driver] | None = None
        self._in_touch: asyncio.Task[None] | None = None
        self._compute_timer = ComputeTimer()
        self._tasks: list[asyncio.Task[Any]] = []

    @property
    def has_run(self) -> bool:
        return _has_run(self.options, self.journal)

    @cached_property
    def noisy_outputs(self) -> StoredNoisyOutputs:
        """The noisy sums of a differentially private job. Ask for them before the first average."""
        assert self.assignment is not None
        pay = partial(spend, self.options.state, self.assignment.plan)
        return StoredNoisyOutputs(self.options.run_folder, self.journal.is_under_way, pay)

    @property
    def assignment(self) -> Assignment | None:
        return self._coordinator.assignment if self._coordinator else self._known

    @property
    def _period(self) -> float:
        """The seconds between heartbeats. They grow with the network, or before set-up with the edges."""
        agents = self._driver.node.agents if self._driver else 0
        guess = slowdown(len(self.assignment.targets) if self.assignment else 0)
        period = min(self.options.patience / 5, max(1.0, agents / _AGENTS_A_SECOND) if agents else guess)
        protocol = self.assignment.plan.protocol if self.assignment else None
        return min(period, protocol.seconds_to_loss / TICKS) if protocol and protocol.max_losses else period

    def bind_to_inputs(self, inputs: str) -> None:
        """Tie the run to this digest of the site's files."""
        if not self.has_run:
            self.journal.bind(inputs)
        elif not self.journal.is_bound_to(inputs):
            raise MendableError(
                f"the data, objective or start changed since the run in {self.options.run_folder} began: "
                f"restore it, or {Remedy.START_OVER}"
            )

    async def plan(self) -> Plan:
        """Listens, registers, and returns as soon as the task is known."""
        options, last_port = self.options, self._stored.port if self._stored else 0
        links = self.process.links or await self._stack.enter_async_context(self.process.listening(last_port))
        coordinator = CoordinatorLink(options, links, self.tracker, self._known, self._stored)
        self._coordinator = self._stack.enter_context(closing(coordinator))
        coordinator.store()
        self.enter("bootstrap")
        self._spawn(self._keep_time())
        try:
            known = await coordinator.learn(complete=False)
        finally:
            if coordinator.assignment:
                _check_plan(coordinator.assignment.plan)
                self.record.begin(coordinator.assignment.plan)
        if known.plan.protocol.max_lost_members and not options.allow_member_loss:
            raise options.mandate.missing_consent(
                f"the job {known.plan.name} may go on without lost members, and the others could then work "
                f"out this site's part: agree to that with {option('--allow-member-loss')}"
            )
        if known.plan.protocol.max_lost_members and options.start_over:
            self.tracker.starts_over, self.tracker.losses = True, LossReport(known.id, (), ())
        self._compute_timer = ComputeTimer(options.compute_limit or known.plan.protocol.compute_limit or None)
        # In the background, so that the neighbours hear from this agent while it loads its data.
        self._linking = self._spawn(self._link_up(coordinator, links))
        return known.plan

    def raise_any_failure(self) -> None:
        """Raise what the network has met, for a caller that waits on something else."""
        if self._linking and self._linking.done() and (failure := self._linking.result().failure):
            raise failure

    async def connect(self) -> Driver:
        assert self._linking is not None
        self.tracker.stage = "ready"
        while not self._linking.done():
            self._status = replace(self._status, phase="bootstrap")
            await asyncio.wait([self._linking], timeout=self._period)
            self._check_approval()
        driver = self._linking.result()
        if not self.has_run:  # an earlier run's would pass for this one's beginning
            with storage.writing(self.options.run_folder):
                (self.options.run_folder / TRACE).unlink(missing_ok=True)
        self.enter("discovery")
        await driver.start()
        if self.approved:
            approval.make_final(self.options.state, self.approved)
        self._check_approval()
        self.approved = None
        self.enter("averaging")
        return driver

    async def finish(self, how: str = "done") -> None:
        assert self._driver is not None
        self.enter("closing")
        try:
            await self._driver.close()
        except PeerError as error:
            if self.options.tries_again_after(error):  # it stays, since the others may still need it
                raise
            return self.finish_alone(error)
        # Neighbours now exit, and would be redialled while this agent says its last word to the coordinator.
        for link in self.process.links.out.values() if self.process.links else ():
            link.is_needed = False
        self._end("done", how)

    def finish_alone(self, error: PeerError) -> None:
        log.warning("this agent has its result, but others may still need it: %s", error)
        self._end("done", "this agent is done, though others may not be")

    async def say_done(self) -> None:
        if word := self.options.endings[Why.DONE].last_word:
            await self._say_last(word if self._status.phase == "done" else "stopped")

    async def abandon(self, error: BaseException) -> BaseException:
        """Leave the job with no result. Returns the error, or a truer one that the coordinator gave."""
        will_return = self.process.will_return or self.tracker.is_overtaken
        why = Why.RESTART if will_return else why_of(error)
        ending, stopped = self.options.endings[why], not isinstance(error, Exception)
        stays = ending.then is not Then.EXIT or self.tracker.is_overtaken
        if stays and self.assignment and self.assignment.plan.task.needs_objective:
            self.worker.interrupt()  # only that may never end, and OpenDP crashes if it is interrupted
        self._tell_losses()
        if ending.last_word:
            await self._say_last(ending.last_word)
            if self._coordinator and self.tracker.over == "withdrawn" and isinstance(error, PeerError):
                error = self._coordinator.why_it_is_over()
        if self._linking and ending.tells_neighbours:
            await asyncio.wait([self._linking], timeout=0 if stopped else _FAREWELL)
            if self._driver:
                await self._driver.leave()
        if ending.then is not Then.PAUSE:
            # Only our own messages are known to hold no private value.
            reason = str(error) if isinstance(error, PrftpsError) else type(error).__name__
            self._status = replace(self._status, error=None if stopped else reason)
            self._end("stopped" if stopped else "failed", "stopped" if stopped else reason)
        return error

    async def _say_last(self, word: Literal["stopped"] | Outcome) -> None:
        if self._coordinator and self.assignment and self.process.links:
            if self._in_touch:
                self._in_touch.cancel()
            self.tracker.say_last(word)
            link = CoordinatorLink(self.options, self.process.links, self.tracker, self.assignment)
            link.faults = self._coordinator.faults  # or they are logged again
            with closing(link):
                await link.call_if_listening()

    async def shut_down(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _tell_losses(self) -> None:
        if self._driver and self.assignment and (detector := self._driver.node.detector):
            losses, own = self._driver.node.losses, self.options.invite.name
            sources = tuple(source for source, target in detector.cut(losses) if target == own)
            members = tuple(sorted(losses.members, key=lambda name: name != own))  # its own is never cut
            self.tracker.losses = LossReport(self.assignment.id, members[:MOST_NAMES], sources[:MOST_NAMES])

    def enter(self, phase: Phase) -> None:
        self._tell_losses()
        self._status = replace(self._status, phase=phase, computing_seconds=0)
        if self._driver:
            self._driver.node.under_review = phase == "review"
        if phase == "review":
            self.tracker.stage = "approval"
        # The phases in between can pass in milliseconds, and are stored with the next heartbeat.
        self.process.report(
            self.status(), store=phase not in ("loading", "discovery", "averaging", "closing")
        )

    def status(self) -> Status:
        known, driver, links = self.assignment, self._driver, self.process.links
        status = replace(self._status, job=known.plan.name if known else None)
        if self._coordinator and not status.error and status.phase != "done":
            status = replace(status, error="; ".join(self._coordinator.faults) or None)
        approvals = ["this site's approval"] if status.phase == "review" else []
        if driver is None or links is None:
            awaited = self._coordinator.waiting_for if self._coordinator else ["the coordinator"]
            return replace(status, waiting_for=approvals + awaited)
        node, silent = driver.node, driver.silent(3 * self._period)
        if node.awaits_approval and not approvals:
            approvals = ["another site's approval"]
        return replace(
            status,
            agents=node.agents - len(node.losses.members) if node.agents else 0,
            lost_members=list(node.losses.members),
            lost_links=len(node.losses.links),
            averages=node.opened,
            rounds=node.rounds,
            restarts=node.restarts,
            frames_sent=driver.frames_sent,
            bytes_sent=driver.bytes_sent,
            dropped=dict(node.dropped) | ({"stranger": links.strangers} if links.strangers else {}),
            links_in={name: name in driver.heard and name not in silent for name in node.remaining.sources},
            links_out={name: not links.out[name].down_since for name in node.remaining.targets},
            waiting_for=[] if status.phase == "done" else approvals + node.waiting_for(),
        )

    def _end(self, phase: Phase, how: str) -> None:
        try:
            self.record.end(how)
        except StorageError as error:  # it must not hide how the run ended
            log.warning("%s", error)
        self.enter(phase)
        if self.options.job_folder:
            with suppress(StorageError):
                storage.save(self.options.job_folder / STATUS, self.status(), durable=False)

    def _spawn(self, work: Coroutine[None, None, T]) -> asyncio.Task[T]:
        self._tasks.append(task := asyncio.create_task(work))
        return task

    async def _link_up(self, coordinator: CoordinatorLink, links: Links) -> Driver:
        options, known = self.options, await coordinator.learn(complete=True)
        self.tracker.starts_over = False
        fewest = 2 if options.allow_two_agents else 3
        job, schedule = frames.job_id(options.invite.job, known.number), known.plan.protocol.schedule
        secret, plan = self.process.keys.sealing_key, bytes.fromhex(known.plan.digest)
        tolerance = known.plan.protocol.tolerance(options.invite.name, known.link_secrets)
        node = Node(
            job,
            known.neighbours,
            schedule,
            self.journal,
            secret,
            plan=plan,
            min_agents=fewest,
            tolerance=tolerance,
        )
        node.under_review = self._status.phase == "review"
        settings = DriverSettings(
            options.invite.name, options.longest_wait, str(known.address), options.start_over
        )
        driver = Agent.make_driver(node, links, self.worker, self.record, settings)
        links.open(known.sources, known.targets, driver)
        self._driver = driver
        self._in_touch = self._spawn(_leave_when_over(coordinator, driver, self.worker))
        return driver

    async def _keep_time(self) -> None:
        while True:
            await asyncio.sleep(self._period)
            if self._driver:
                self._driver.tick()
            self._check_own_side()
            self._tell_losses()
            self.process.report(self.status())

    def _check_approval(self) -> None:
        if self.approved and approval.is_taken_back(self.options.state, self.approved):
            self._refusal = approval.declined(self.options.state, self.approved)
        if self._refusal:
            raise self._refusal

    def _check_own_side(self) -> None:
        """Fail the job if the site computes for too long, or has taken its approval back."""
        phase = self._status.phase
        call = computation_at(self._driver.node) if self._driver and phase == "averaging" else None
        try:
            self._compute_timer.check(phase if phase == "loading" else call)
            self._check_approval()
        except PrftpsError as error:
            self.worker.give_up(error)
            if self._driver:
                self._driver.fail(error)
        self._status = replace(self._status, computing_seconds=int(self._compute_timer.seconds))


async def _leave_when_over(coordinator: CoordinatorLink, driver: Driver, worker: Worker) -> None:
    driver.fail(error := await coordinator.stay_in_touch())
    worker.give_up(error)  # it may still be loading the data


def _reuse_freed_memory() -> None:
    """Or each long average gives its buffers back to the kernel, and the next takes a fault for each page.

    glibc keeps up to twice the largest block that was ever freed, unless its user has set limits.
    """
    np.empty(_REUSED_BYTES, np.uint8)  # never touched, so it takes no memory


def _check_plan(plan: Plan) -> None:
    try:
        plan.check(f"the job {plan.name}")
    except InputError as error:
        raise MendableError(
            f"{error}. It was queued under another release: use that one, or have the job withdrawn"
        ) from None


def _check_resume(options: Options, journal: FileJournal, known: Assignment | None) -> Membership | None:
    """Return what is stored of this job. It discards the stored run to start over, or for a later job."""
    folder, invite = options.run_folder, options.invite
    stored = storage.load(folder / MEMBERSHIP, Membership)
    same_job = stored is not None and (stored.job, stored.name) == (invite.job, invite.name)
    earlier = stored.assignment if stored and same_job else None
    if stored and earlier and known and earlier.id != known.id:
        stored = replace(stored, packed_assignment=None)
    if options.start_over or (earlier and stored and not stored.packed_assignment):
        discard_result(folder)
        journal.start_over()
    if stored and not same_job and _has_run(options, journal):
        raise InputError(f"{folder} holds a run of another job or agent: {Remedy.CLEAR_THE_FOLDER}")
    return stored if same_job else None


def _has_run(options: Options, journal: FileJournal) -> bool:
    return journal.is_under_way or (options.run_folder / RESULT).exists()
