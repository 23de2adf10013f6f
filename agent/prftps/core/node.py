"""One agent's side of the protocol: attempts, replay and closing.

The driver feeds `receive`, `submit` and `heartbeat`, sends what appears in `outbox`, and watches
`outcome`. Any call may raise a PrftpsError, after which the driver calls `leave` and stops.

There is one way to recover. Whoever restarts, or finds a frame lost or damaged, begins a new attempt,
and everybody who hears of it follows. An attempt starts with discovery, which also finds the oldest
finished step. Nobody finishes a step before everybody has begun it, so the others are at most one
step ahead, and they take that step again with fresh masks. `history.py` sees to it that the sum is the same.
"""

import secrets
from collections import Counter
from collections.abc import Iterable
from typing import Literal, NoReturn, cast

import numpy as np
from msgspec.structs import replace

from prftps.core import frames
from prftps.core.averaging import Averager, Outcome, Request
from prftps.core.closing import Barrier
from prftps.core.discovery import discover
from prftps.core.encoding import Numbers
from prftps.core.exchange import Exchange, Neighbours, Rounds, Schedule
from prftps.core.field import Entropy
from prftps.core.frames import Frame, Heartbeat, Inbox, Kind
from prftps.core.history import History, ResumeState, Step
from prftps.core.journal import Journal, Marks, Milestone, Stage
from prftps.core.leaving import Cause, departure, read_cause
from prftps.core.pushsum import PushSum
from prftps.core.tree_set_up import grow, set_up_rounds
from prftps.core.unmasked import UnmaskedExchanges, UnmaskedMessage
from prftps.errors import InputError, PeerError
from prftps.packing import MalformedError, pack
from prftps.remedies import Remedy

ScheduleName = Literal["push-sum", "tree"]

_IDLE = Exchange({}, ())
_DATA = Kind.DATA
_MAX_JUMP = 1 << 20  # in attempts or sessions


class Node:
    def __init__(
        self,
        job: bytes,
        neighbours: Neighbours,
        schedule: ScheduleName,
        journal: Journal,
        secret: bytes,
        *,
        plan: bytes = b"",
        min_agents: int = 3,
        entropy: Entropy = secrets.token_bytes,
    ) -> None:
        self.neighbours = neighbours
        self.outbox: list[tuple[str, bytes]] = []
        self.outcome: Outcome | None = None  # of the request last submitted
        self.exchanged: dict[str, bytes] | None = None  # what the last exchange brought, by source
        self.unmasked = UnmaskedExchanges(neighbours.sources)
        self.agents, self.set_up_rounds = journal.marks.agents, journal.marks.set_up_rounds
        self.position = 0  # steps whose outcome the program has been given
        self.step_rounds = 0
        self.under_review = False  # the site has yet to approve the job
        self.elsewhere: dict[str, int | None] = {}  # whose last frame was of another job, and how far ahead
        self.cause: Cause | None = None  # for which this agent leaves, if the others may know it
        self.restarts = 0
        self.restart_reason = ""
        self.dropped: Counter[str] = Counter()
        self.barrier = Barrier(neighbours.sources)
        # An agent that finished before a crash cannot count on discovery: the others may be gone.
        self.ready = journal.marks.stage is not Stage.RUNNING

        self._job, self._plan, self._schedule, self._journal = job, plan, schedule, journal
        self._held_upstream: dict[str, bool] = {}
        self._min_agents, self._entropy = min_agents, entropy
        self._started, self._span = False, journal.marks.span
        self._history, self._reached = History(journal, secret), Milestone()
        self._current: Step | None = None
        self._previous: Step | None = None
        self._left: dict[str, tuple[int, Cause | None]] = {}  # who left, in which attempt, and why
        self._first_attempt = journal.marks.attempt + 1
        self._begin(self._first_attempt)

    # What the program does.

    def start(self) -> None:
        """Join discovery. Nobody sends a private value until everybody has called this."""
        self._started = True
        self._advance()

    @property
    def wants_request(self) -> bool:
        return self._current is None and self.unmasked.current is None

    @property
    def rounds(self) -> int:
        return self.set_up_rounds + self.step_rounds + self.unmasked.sent

    @property
    def calls(self) -> int:
        return self.position + self.unmasked.sent

    @property
    def opened(self) -> int:
        """How many steps there are up to the last one that opened a sum."""
        return self._reached.steps

    def next_step(self, request: Request, values: Numbers) -> Step:
        return Step(self.position, self._reached, request, values)

    def submit(self, request: Request, values: Numbers) -> None:
        self.outcome = None
        step = self.next_step(request, values)
        self._history.commit(step)
        if self.position < len(self._journal):
            self._finish(step)
        else:
            self._current = step
        self._advance()

    def exchange(self, body: bytes) -> None:
        """Send this, unmasked, to each target. `exchanged` is set once each source's has come."""
        self.exchanged = None
        self._send_unmasked(self.unmasked.begin(self.position, body, self._span))
        self.exchanged = self.unmasked.collect()
        self._advance()

    def withdraw(self) -> None:
        """Forget the last step if it failed, so that the program can resume with a corrected input."""
        if self.outcome and self.outcome.problem and self.position == len(self._journal):
            self._history.forget(self.position - 1, self._reached.steps)

    def close(self) -> None:
        """Begin to close, once the program has ended and its result is safe.

        Keep serving until `barrier.passed`.
        """
        self.barrier.enter(self._span, self._journal.marks.stage is Stage.SETTLED)
        self.barrier.rise()
        self._announce_level()
        self._check_departures()

    def retire(self) -> None:
        """End the session. Only for an agent whose barrier is settled."""
        self.barrier.release()
        self.heartbeat()
        self._journal.mark(Marks(self._journal.marks.session + 1, self._attempt))

    def leave(self) -> None:
        """Tell the others that this agent is going. `leaving.py` says what they learn of why."""
        for target in self.neighbours.targets:
            self._send(target, Kind.LEAVE, body=pack(self.cause) if self.cause else b"")

    def give_up_on(self, silent: list[str]) -> None:
        """Name the first of these as the cause. Raises if one has left, which explains its silence."""
        if gone := [name for name in silent if name in self._left]:
            self._follow(gone[0])
        self.cause = Cause("silent", silent[0])

    # What the network does.

    def heartbeat(self, targets: Iterable[str] | None = None) -> None:
        """Show that this agent is alive, and let each receiver see whether a frame was lost."""
        steps = self.position + (self._current is not None)
        body = frames.encode_heartbeat(
            Heartbeat(self.awaits_approval, self._first_attempt, steps, self.unmasked.sent)
        )
        for target in self.neighbours.targets if targets is None else targets:
            self._send(target, Kind.HEARTBEAT, self.barrier.level, body)

    def receive(self, source: str, data: bytes | memoryview) -> bool:
        """Take in a frame. Returns whether it shows that `source` is alive in this run."""
        if len(data) > frames.MAX_FRAME_BYTES:
            return self._drop("oversized")
        try:
            frame = frames.decode(data)
            heartbeat = frames.decode_heartbeat(frame.body) if frame.kind is Kind.HEARTBEAT else None
        except MalformedError:
            if frames.is_of_another_release(data, self._job):
                self.cause = Cause("release", source)
                raise departure(source, self.cause) from None
            return self._drop("malformed")
        session = self._journal.marks.session
        if frame.job != self._job:
            self.elsewhere[source] = frames.jobs_ahead(frame.job, self._job)
        if frame.job != self._job or frame.session < session or source not in self._inboxes:
            return self._drop("foreign")
        if self.elsewhere:
            self.elsewhere.pop(source, None)
        if frame.attempt > self._attempt or frame.session > session:
            if max(frame.attempt - self._attempt, frame.session - session) > _MAX_JUMP:
                return self._drop("future")
            if frame.session > session and not self._follow_session(frame.session):
                return True
            self._restart(
                max(frame.attempt, self._attempt + (frame.session > session)), "another agent began anew"
            )
        if source in self._left and frame.attempt > self._left[source][0]:
            del self._left[source]

        if frame.kind is _DATA and frame.attempt == self._attempt:
            if reason := self._inboxes[source].put(frame):
                self._drop(reason)
        elif frame.kind is Kind.UNMASKED and frame.attempt == self._attempt:
            self.unmasked.put(source, frame)
            self.exchanged = self.unmasked.collect() or self.exchanged
        elif heartbeat:
            self._hear_heartbeat(source, frame, heartbeat)
        elif frame.kind is Kind.LEAVE and frame.attempt >= self._first_attempt:
            self._left[source] = frame.attempt, read_cause(frame.body)
        else:
            self._drop("stale")
        self._advance()
        return True

    def waiting_for(self) -> list[str]:
        if self.barrier.level:
            return self.barrier.behind()
        boxes = self._inboxes
        awaited = [name for name in self._exchange.expect if boxes[name].arrived == boxes[name].taken]
        return list(dict.fromkeys(awaited + self.unmasked.missing()))

    @property
    def awaits_approval(self) -> bool:
        """True if an approval is due here or upstream.

        Waiting has no cycles, so the news dies out once it is false.
        """
        return not self.ready and (self.under_review or any(map(self._held_upstream.get, self.waiting_for())))

    # Attempts.

    def _begin(self, attempt: int) -> None:
        # Stored before anything is sent, so that a restart never mixes two lives in one attempt.
        self._journal.mark(replace(self._journal.marks, attempt=attempt))
        self._attempt = attempt
        self._inboxes = {source: Inbox() for source in self.neighbours.sources}
        self._sent = dict.fromkeys(self.neighbours.targets, 0)
        self._rounds = self._run_attempt()
        self._exchange = next(self._rounds)
        for message in self.unmasked.kept:
            self._send_unmasked(message)

    def _restart(self, attempt: int, reason: str) -> None:
        self.restarts += 1
        self.restart_reason = reason
        self._begin(attempt)

    def _run_attempt(self) -> Rounds[None]:
        yield _IDLE
        while not self._started:
            yield _IDLE
        resume_state = self._history.resume_state(self._plan)
        if self._schedule == "tree":
            tree, agents, diameter, resume_state = yield from grow(
                self.neighbours, resume_state, self._entropy
            )
            schedule, rounds, span = cast(Schedule, tree), set_up_rounds(diameter), diameter + 1
        else:
            found = yield from discover(self.neighbours, resume_state, self._entropy)
            schedule, rounds = PushSum(self.neighbours, found, self._entropy), found.rounds
            agents, span, resume_state = found.agents, found.agents, found.resume_state
        if agents < self._min_agents:
            raise InputError(
                f"with only two agents, each would learn the other's input: {Remedy.THIRD_AGENT}"
            )
        resume_state.check()
        self._rewind(resume_state)
        self.agents, self.set_up_rounds, self._span, self.ready = agents, rounds, span, True
        averager = Averager(self.neighbours, schedule, agents, self._entropy)

        def take(step: Step) -> Rounds[Outcome]:
            context = step.position.to_bytes(8) + step.history.digest
            outcome = yield from averager.step(context, step.request, step.values)
            resume_state.confirm(step, outcome)
            return outcome

        if self.position > resume_state.oldest:
            assert self._previous is not None
            yield from take(self._previous)
        while True:
            while (step := self._current) is None:
                yield _IDLE
            self._history.record(step, (yield from take(step)))
            self._finish(step)

    def _rewind(self, resume_state: ResumeState) -> None:
        """Forget the steps that somebody lacks, unless the program has used one and can repeat it."""
        keep = resume_state.oldest + (self.position == resume_state.oldest + 1)
        if keep < len(self._journal):
            self._journal.mark(replace(self._journal.marks, stage=Stage.RUNNING))
            self._history.forget(keep, resume_state.newest.steps)
        if self.position > keep:
            raise PeerError(
                f"another site lost its latest checkpoints, so this one went back too: {Remedy.RESUME}"
            )

    def _finish(self, step: Step) -> None:
        self._reached, outcome = self._journal.read(step.position)
        # A step that failed must fail again, even if the input at fault has been corrected since.
        self._previous = step._replace(values=np.full(step.values.shape, np.nan)) if outcome.problem else step
        self._current = None
        self.position += 1
        self.step_rounds += outcome.rounds
        self.outcome = outcome

    def _advance(self) -> None:
        """Run the attempt until it needs a frame that has not come, or a request."""
        while True:
            expect, label = self._exchange.expect, self._exchange.label
            for source in expect:
                inbox = self._inboxes[source]
                if inbox.arrived == inbox.taken:
                    return self._check_departures() if self._left else None
            bodies = []
            for source in expect:
                if (frame := self._inboxes[source].take()).label == label:
                    bodies.append(frame.body)
            try:
                exchange = self._exchange = self._rounds.send(bodies if len(bodies) == len(expect) else None)
            except MalformedError as error:
                self._drop("malformed")
                self._restart(self._attempt + 1, str(error))
                continue
            if exchange is _IDLE:
                return self._check_departures() if self._left else None
            for target, body in exchange.send.items():
                self._send(target, _DATA, exchange.label, body)
                self._sent[target] += 1

    def _check_departures(self) -> None:
        """Follow one who left only once it is needed, so that a step that can still finish does."""
        needed = self._left if self.barrier.level else self.waiting_for()
        for name in needed:
            if name in self._left and not self.barrier.settled:
                self._follow(name)

    def _follow(self, leaver: str) -> NoReturn:
        self.cause = next((cause for _, cause in self._left.values() if cause), None)
        raise departure(leaver, self.cause)

    def _hear_heartbeat(self, source: str, frame: Frame, heartbeat: Heartbeat) -> None:
        self._held_upstream[source] = heartbeat.is_held
        if frame.attempt == self._attempt and (
            self.unmasked.are_lost(source, heartbeat, frame.label > 0)
            or frame.round > self._inboxes[source].arrived
        ):
            self._restart(self._attempt + 1, f"frames from {source} were lost")
        if frame.label and self._current is not None and self.position >= frame.average:
            raise PeerError(
                f"{source} has finished, but this agent asks for another average: "
                "every site must make the same calls"
            )
        self.barrier.hear(source, frame.label)
        if self.barrier.rise():
            self._announce_level()

    def _announce_level(self) -> None:
        stage = Stage.SETTLED if self.barrier.settled else Stage.FINISHED
        if stage is not self._journal.marks.stage:
            self._journal.mark(
                Marks(
                    self._journal.marks.session,
                    self._attempt,
                    stage,
                    self.agents,
                    self.set_up_rounds,
                    self._span,
                )
            )
        self.heartbeat()

    def _follow_session(self, session: int) -> bool:
        """Follow a neighbour that has retired, so that all have finished.

        Returns whether to join its new session.
        """
        if self.barrier.level:
            self.barrier.release()
        elif not self.ready:
            self._journal.mark(Marks(session, self._attempt))
        return not self.ready

    def _send(self, target: str, kind: Kind, label: int = 0, body: bytes = b"") -> None:
        session, sent = self._journal.marks.session, self._sent[target]
        frame = Frame(
            frames.VERSION, self._job, session, self._attempt, kind, self.position, sent, label, body
        )
        self.outbox.append((target, frames.encode(frame)))

    def _send_unmasked(self, message: UnmaskedMessage) -> None:
        where = self._job, self._journal.marks.session, self._attempt
        frame = Frame(
            frames.VERSION,
            *where,
            Kind.UNMASKED,
            message.position,
            message.number,
            self._first_attempt,
            message.body,
        )
        data = frames.encode(frame)
        self.outbox += [(target, data) for target in self.neighbours.targets]

    def _drop(self, reason: str) -> bool:
        self.dropped[reason] += 1
        return False
