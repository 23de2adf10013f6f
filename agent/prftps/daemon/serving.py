"""A standing agent: it keeps its key and port, and takes job after job."""

import asyncio
import logging
import secrets
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

from prftps import storage
from prftps.core.losses import given_up
from prftps.daemon.agent import open_job
from prftps.daemon.coordinator_link import ENDED_ELSEWHERE, CoordinatorLink
from prftps.daemon.job import ReadSite, Show, run_job
from prftps.daemon.process import Process
from prftps.daemon.serving_state import ServingState
from prftps.errors import InputError, MendableError, PrftpsError, StorageError
from prftps.lifecycle import Why, why_of
from prftps.site import approval
from prftps.site.budget import load_budget
from prftps.site.inputs import Site
from prftps.site.record import SiteRecord
from prftps.state.folder import RESULT, stored_result
from prftps.state.serving_file import JOBS, SERVING, TakenJob, load_serving_state, new_folder, outcome_in
from prftps.state.status import STATUS, Status, load_status

log = logging.getLogger("prftps")

_LOOK_FOR_NEWS = 10.0  # seconds of silence, after which the status says why
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 10.0  # seconds between tries; whoever mends a fault is soon answered


class _UnreadableSiteError(MendableError):
    """The site file, or a file that it names, is missing or mistyped."""


async def serve(process: Process, site: ReadSite, show: Show) -> None:
    """Ends only when it is cancelled, or the coordinator refuses it."""
    job_loop = _JobLoop(process, site, show)
    while True:
        async with process.listening(job_loop.serving.stored.port) as links:
            try:
                await job_loop.take_turn(links.address.port)
            except (StorageError, _UnreadableSiteError) as error:
                job_loop.pause(error)


class _JobLoop:
    def __init__(self, process: Process, site: ReadSite, show: Show) -> None:
        self._process, self._site, self._show = process, site, show
        self._state, self._name = process.options.state, process.options.invite.name
        stored = load_serving_state(self._state, process.options.invite.job)
        save, make_folder = partial(storage.save, self._state / SERVING), partial(new_folder, self._state)
        self.serving = ServingState(stored, secrets.token_bytes(8), save, make_folder)
        self._last_error: str | None = None
        self._pause, self._paused_by = 0.0, ""

    async def take_turn(self, port: int) -> None:
        """One try at one job."""
        serving = self.serving
        await self._sit_out_pause()
        serving.listen_on(port)
        job = serving.stored.job or await self._await_a_job()
        storage.make_subfolder(self._state / job.folder)
        approval.move_answer(self._state / job.folder, self._state)
        if serving.over or serving.is_given_up:
            return self._end(job, self._note_end_elsewhere(job))
        if serving.is_overtaken:
            return self._set_aside(job)
        try:
            is_done = await self._run(job)
        except PrftpsError as error:
            pauses = self._process.options.tries_again_after(error)
            return self.pause(error) if pauses else self._end(job, str(error))
        if is_done:
            self._end(job, None)

    def pause(self, error: PrftpsError) -> None:
        job, is_own = self.serving.stored.job, why_of(error) is Why.OWN_FAULT
        if self.serving.must_leave and not isinstance(error, StorageError):
            self._pause = 0.0
            return
        is_new, self._paused_by = str(error) != self._paused_by, str(error)
        self._pause = _FIRST_PAUSE if is_new else min(2 * self._pause, _LONGEST_PAUSE)
        self.serving.stage = "paused" if is_own else "preparing"
        if is_new:
            log.warning("paused, with all jobs kept: %s", error)
        waits = ["this site to be fixed" if is_own else "the other sites"]
        self._process.report(
            Status(self._name, job.name if job else None, "paused", waiting_for=waits, error=str(error))
        )

    def _link(self) -> closing[CoordinatorLink]:
        assert self._process.links is not None
        return closing(CoordinatorLink(self._process.options, self._process.links, self.serving))

    async def _sit_out_pause(self) -> None:
        """In touch with the coordinator, which may say that the job has ended."""
        if not self._pause:
            return
        had_to_leave = self.serving.must_leave
        with self._link() as coordinator, suppress(TimeoutError):
            async with asyncio.timeout(self._pause):
                while self.serving.must_leave == had_to_leave:
                    await coordinator.ask()

    async def _await_a_job(self) -> TakenJob:
        serving, waiting_for, is_ready = self.serving, "the coordinator", False
        self._check_site()
        serving.stage, self._pause, self._paused_by = "preparing", 0.0, ""
        with self._link() as coordinator:
            while (job := serving.stored.job) is None:
                idle = Status(
                    self._name,
                    phase="idle",
                    waiting_for=[waiting_for],
                    error=self._last_error,
                    is_ready_for_a_job=is_ready,
                )
                self._process.report(idle)
                try:
                    async with asyncio.timeout(_LOOK_FOR_NEWS):
                        await coordinator.ask()
                except TimeoutError:
                    waiting_for, is_ready = await coordinator.awaited(), False
                    continue
                if coordinator.unsaved:
                    raise coordinator.unsaved
                is_ready = not serving.duplicates
                duplicates = " and ".join(serving.duplicates)
                waiting_for = (
                    f"one of this site's two copies to stop, at {duplicates}" if duplicates else "a job"
                )
        return job

    async def _run(self, job: TakenJob) -> bool:
        """False if it is overtaken. It then stops as for a restart, so that the others just wait."""
        options = replace(self._process.options, job_folder=self._state / job.folder)
        try:
            async with asyncio.timeout(None) as turn:
                self.serving.on_overtaken = partial(turn.reschedule, 0)
                async with open_job(self._process, options, self.serving, self.serving.offer) as agent:
                    await run_job(agent, self._read_site, self._show)
        except TimeoutError:
            if not turn.expired():
                raise
            return False
        finally:
            self.serving.on_overtaken = None
        return True

    def _set_aside(self, job: TakenJob) -> None:
        approval.move_answer(self._state, self._state / job.folder)
        approval.close(self._state, approved=True)
        self.serving.set_aside()
        self._pause, self._paused_by = 0.0, ""
        log.info("%s waits for another site, and is set aside for a job that can run now", job.name)

    def _check_site(self) -> None:
        """Find a fault in the site's files before a job has to wait for it."""
        try:
            (site := self._site()).stamps()
        except InputError as error:
            raise _UnreadableSiteError(str(error)) from None
        load_budget(self._state, site.policy)  # for `prftps budget`

    def _read_site(self) -> Site:
        try:
            return self._site()
        except InputError as error:
            raise MendableError(str(error)) from None

    def _note_end_elsewhere(self, job: TakenJob) -> str | None:
        """Returns why there is no result."""
        folder, record = self._state / job.folder, SiteRecord(self._state)
        why = str(given_up(self._name)) if self.serving.is_given_up else ENDED_ELSEWHERE[self.serving.over]
        error = None if outcome_in(folder) == "done" else why
        approval.close(self._state, approved=False)
        record.turn_to(job.name, job.digest)
        record.end(error or "done")
        return error

    def _end(self, job: TakenJob, error: str | None) -> None:
        folder = self._state / job.folder
        result = stored_result(folder) if folder == self._state else None
        if result and not (self._state / JOBS / job.name).exists():  # of a single run that was carried on
            storage.make_subfolder(copy := self._state / new_folder(self._state, job.name))
            storage.save(copy / RESULT, result)
        outcome, status = outcome_in(folder), load_status(folder)
        if status is None or status.phase != outcome:
            storage.save(folder / STATUS, Status(self._name, job.name, outcome, error=error))
        self.serving.end(outcome)
        if error:
            log.error("%s: %s", job.name, error)
        self._last_error, self._pause, self._paused_by = error, 0.0, ""
