"""Sites without processes: the product's trackers, consent, approvals and budget, on a disk in memory.

Only the loops around them are written again here, with a step for each of their waits.
"""

from contextlib import nullcontext, suppress
from functools import partial
from itertools import count
from pathlib import PurePosixPath
from types import SimpleNamespace

from prftps import lifecycle, storage
from prftps.bootstrap import Assignment, Refusal
from prftps.core import frames
from prftps.daemon import consent
from prftps.daemon.mandate import AnyJob, OneJob
from prftps.daemon.serving_state import ServingState
from prftps.daemon.tracker import SingleRun
from prftps.errors import InputError
from prftps.lifecycle import Then, Why, why_of
from prftps.net.address import Address
from prftps.net.client_info import ClientInfo
from prftps.net.outlink import Target
from prftps.site import approval
from prftps.site.budget import spend
from prftps.state.folder import MEMBERSHIP, RESULT
from prftps.state.serving_file import SERVING, StoredServingState
from prftps_coordinator import versions
from prftps_coordinator.job_queue import Roster

NETWORK, DISK, _FOLDERS = bytes(16), {}, count()
THIS_RELEASE, LAST_RELEASE = ClientInfo(frames=frames.VERSION), ClientInfo(frames=frames.VERSION - 1)


class MemoryPath(PurePosixPath):
    def exists(self):
        return self in DISK

    def unlink(self, missing_ok):
        DISK.pop(self, None)

    def replace(self, target):
        if self not in DISK:
            raise FileNotFoundError
        DISK[target] = DISK.pop(self)


class Unanswered(Exception):
    """In place of the wait for a person."""


def keep_files_in_memory(monkeypatch):
    def load(path, kind):
        found = DISK.get(path)
        return Roster(dict(found.secrets)) if found and kind is Roster else found  # the job queue edits it

    async def ask(agent, question):
        DISK[agent.options.state / approval.QUESTION] = question
        raise Unanswered

    monkeypatch.setattr(storage, "save", lambda path, value, durable=True: DISK.__setitem__(path, value))
    monkeypatch.setattr(storage, "load", load)
    monkeypatch.setattr(storage, "claim", lambda _: nullcontext())
    monkeypatch.setattr(storage, "make_subfolder", lambda _: None)
    monkeypatch.setattr(storage, "sync_folder", lambda _: None)
    monkeypatch.setattr(approval, "os", SimpleNamespace(access=lambda *_: True, R_OK=0))
    monkeypatch.setattr(consent, "_ask", ask)
    monkeypatch.setattr(consent.review, "review", lambda *_: "")  # nobody reads it, and it is slow
    monkeypatch.setattr(consent.log, "disabled", True)
    return DISK


class Site:
    """A site's way through one job, which is the same however it was started."""

    def __init__(self, world, name, secret, policy, client=THIS_RELEASE):
        self.world, self.name, self.secret, self.policy, self.client = world, name, secret, policy, client
        self.folder, self.holder = (
            MemoryPath("/nowhere", name),
            Target(name.encode().ljust(32), Address(name, 1)),
        )
        self.is_broken = False
        self.start()

    def forget_the_job(self):
        self.assignment = self.question = self.approved = None
        self.is_linked = self.is_computing = False

    def has_result(self, job):
        """For the checks. An agent looks only in the folder of the job that it is in."""
        return self.folder / job / "was run" in DISK

    def finds_result(self, job):
        return DISK.get(self.run_folder / RESULT) == job

    def store_result(self, job):
        DISK[self.folder / job / "was run"] = DISK[self.run_folder / RESULT] = job

    def has_begun(self, job):
        return self.folder / job / "journal" in DISK

    def is_in(self, job):
        return self.is_up and self.is_linked and self.assignment.id == job

    def call(self):
        """Report to the coordinator, as `CoordinatorLink.ask` and the server do."""
        world, job_states, own = self.world, self.world.job_states, self.assignment
        if not job_states:
            return
        number, report = own.number if own else 0, self.tracker.report()
        job_states.hear(self.name, self.holder, number, self.is_linked, report, world.now)
        versions.note_client(world.presence, self.name, self.client)
        unreached = [to for to in own.targets if not world.reaches(self.name, to)] if self.is_linked else []
        job_states.hear_of_links(self.name, unreached, world.now)
        reply = job_states.answer(self.name, world.now)
        if isinstance(reply, Refusal):
            world.seen["refused for its release"] += 1
            self.is_up = False
            return
        if isinstance(reply, Assignment) and reply.state == "withdrawn":
            world.heard_withdrawn.add((self.name, reply.id))
        if (offer := self.tracker.hear(reply)) and not self.is_linked:
            self.assignment, self.is_linked = offer, not offer.missing
            world.seen["held back for an upgrade"] += bool(offer.other_release)

    def get_ready(self):
        if self.is_broken:
            return self.leave(Why.OWN_FAULT)
        try:
            if self.tracker.stage != "ready":
                self.seek_consent()
            self.check_approval()
        except Unanswered:
            self.tracker.stage, self.question = "approval", approval.pending(self.folder)
        except InputError as error:
            self.fail(error)

    def seek_consent(self):
        if self.question and approval.answer_to(self.folder, self.question) is None:
            raise Unanswered
        job, invite = self.assignment.id, SimpleNamespace(job=NETWORK)
        agent = SimpleNamespace(
            options=SimpleNamespace(state=self.folder, mandate=self.mandate, accept=None, invite=invite),
            assignment=self.assignment,
            tracker=self.tracker,
            noisy_outputs=SimpleNamespace(run=job.encode()),
            record=SimpleNamespace(note=lambda *_: None),
            has_run=self.has_begun(job),
            approved=None,
        )
        with suppress(StopIteration):
            consent.seek_consent(agent, self.policy).send(None)
        self.tracker.stage, self.question, self.approved = "ready", None, agent.approved
        self.world.latest_approval[self.name] = self.assignment

    def check_approval(self):
        if self.approved and approval.is_taken_back(self.folder, self.approved):
            raise approval.declined(self.folder, self.approved)

    def send_first_sum(self):
        try:
            if self.approved:
                approval.make_final(self.folder, self.approved)
            self.check_approval()
            if self.assignment.plan.protection.cost:
                spend(self.folder, self.assignment.plan, self.assignment.id.encode())
        except InputError as error:
            return self.fail(error)
        self.approved, self.is_computing = None, True
        DISK[self.folder / self.assignment.id / "journal"] = "under way"

    def fail(self, error):
        if "budget refuses" in str(error):
            self.world.doomed.add(self.assignment.id)
            self.world.seen["over budget"] += 1
        else:
            assert "declined" in str(error)
            self.world.taken_back.discard((self.name, self.assignment.id))  # a later start is a new word
        self.leave(why_of(error))

    def leave(self, why):
        ending, job = self.endings[why], self.assignment.id if self.is_linked else None
        self.end_as(ending, why)
        self.forget_the_job()
        for other in self.world.agents.values() if ending.tells_neighbours else ():
            if other.is_in(job) and not other.finds_result(job):
                other.leave(Why.NETWORK)

    def answer(self, approved):
        if self.is_up and self.question:
            approval.answer(self.folder, self.question.digest, approved)
            if approved:
                self.world.approved[self.name, self.assignment.id] = self.question.risks
                self.world.taken_back.discard((self.name, self.assignment.id))
            else:
                self.world.doomed.add(self.assignment.id)


class ServingSite(Site):
    """The loop of `serving.py`."""

    serves, endings, mandate = True, lifecycle.SERVING_AGENT, AnyJob()

    @property
    def run_folder(self):
        return self.folder / self.tracker.stored.job.folder

    def start(self):
        stored = DISK.get(self.folder / SERVING) or StoredServingState(NETWORK)
        save = partial(storage.save, self.folder / SERVING)
        self.tracker = ServingState(
            stored, self.world.rng.randbytes(8), save, lambda name: f"{name}.{next(_FOLDERS)}"
        )
        self.is_up = True
        self.forget_the_job()

    def work(self):
        tracker, job = self.tracker, self.tracker.stored.job
        if job is None:
            return
        approval.move_answer(self.run_folder, self.folder)
        if tracker.over or self.finds_result(job.id):
            approval.close(self.folder, approved=False)
            tracker.end("done" if self.finds_result(job.id) else "failed")
            self.forget_the_job()
        elif tracker.is_overtaken:
            approval.move_answer(self.folder, self.run_folder)
            approval.close(self.folder, approved=True)
            tracker.set_aside()
            self.forget_the_job()
            self.world.seen["set aside"] += 1
        elif self.assignment:
            self.get_ready()

    def end_as(self, ending, why):
        if ending.then is Then.EXIT:
            self.is_up = False
        elif ending.then is Then.PAUSE:
            self.tracker.stage = "paused" if why is Why.OWN_FAULT else "preparing"
        else:
            self.tracker.end("failed")


class SingleRunSite(Site):
    """The start of `single_run.py`, by a person who adds --start-over after a result."""

    serves, endings, mandate = False, lifecycle.SINGLE_RUN, OneJob()

    @property
    def run_folder(self):
        return self.folder

    def start(self):
        self.forget_the_job()
        present = self.tracker = SingleRun(*DISK.get(self.folder / MEMBERSHIP, ({}, {})))
        self.is_up = True
        if present.job is None:
            return
        has_result = self.finds_result(present.job.id)
        if has_result and not self.world.has_a_new_job_for(self.name):
            self.is_up = False
            return
        present.telling = (present.job.id, "done") if has_result else None
        if present.over is None:
            self.call()
        present.telling, is_held_back = None, self.assignment and self.assignment.missing
        if self.is_up and present.can_move_on(starts_over=has_result):
            self.forget_the_job()
            self.tracker = present.moved_on(has_result)
            for _ in range(len(self.tracker.ended) + 1):
                if self.is_up and self.tracker.job is None:
                    self.call()
            if self.tracker.job:
                return self.store()
            self.tracker, self.is_up = present, self.is_up and not (has_result or present.over)
        if not is_held_back:
            self.assignment, self.is_linked = present.job, True
        self.store()

    def store(self):
        stored = DISK.get(self.folder / MEMBERSHIP, ({}, {}, None))[2]
        job = self.tracker.job
        if job and job.missing:
            job = stored if stored and stored.id == job.id else None
        DISK[self.folder / MEMBERSHIP] = (*self.tracker.memory_to_store(), job)

    def work(self):
        self.store()
        if self.assignment and self.finds_result(self.assignment.id):
            self.say_last("done")
            self.is_up = False
        elif self.tracker.over:
            self.world.seen["single run withdrawn"] += self.tracker.over == "withdrawn"
            self.leave(Why.OVER)
        elif self.assignment:
            self.get_ready()

    def end_as(self, ending, why):
        assert ending.then is Then.EXIT
        if ending.last_word and self.assignment:
            self.say_last(ending.last_word)
        self.is_up = False

    def say_last(self, word):
        self.tracker.say_last(word)
        self.call()
        self.store()
