"""One agent's side of the protocol: attempts, replay and closing.

The driver feeds `receive`, `submit` and `heartbeat`, sends what appears in `outbox`, and watches
`outcome`. Any call may raise a PrftpsError, after which the driver calls `leave` and stops.

There is one way to recover. Whoever restarts, or finds a frame lost or damaged, begins a new attempt,
and everybody who hears of it follows. An attempt starts with discovery, which also finds the oldest
finished step. Nobody finishes a step before everybody has begun it, so the others are at most one
step ahead, and they take that step again with fresh masks. `history.py` sees to it that the sum is the same.

A loss is recovered from in the same way, by an attempt on what is left. `losses.py` decides what is lost,
and `handover.py` ends a step that must not be taken again without a member.
"""

import secrets
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Literal, NoReturn, cast

import numpy as np
from msgspec.structs import replace

from prftps.core import frames
from prftps.core.averaging import Averager, Outcome, Request
from prftps.core.closing import Barrier, one_average_more
from prftps.core.discovery import discover
from prftps.core.encoding import Numbers
from prftps.core.exchange import Exchange, Neighbours, Rounds, Schedule
from prftps.core.field import Entropy
from prftps.core.frames import Frame, Heartbeat, Inbox, Kind
from prftps.core.handover import Openings, hand_over
from prftps.core.history import History, Step
from prftps.core.journal import Journal, Marks, Milestone, Stage
from prftps.core.leaving import Cause, departure, read_cause
from prftps.core.losses import (
    NO_LOSSES,
    Detector,
    Losses,
    Probe,
    Tolerance,
    decode_losses,
    decode_probe,
    encode_losses,
    encode_probe,
)
from prftps.core.pushsum import HARMLESS_FRAMES, PushSum
from prftps.core.tree_set_up import grow, set_up_rounds
from prftps.core.unmasked import UnmaskedExchanges, UnmaskedMessage
from prftps.errors import Code, InputError, PeerError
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
        tolerance: Tolerance | None = None,
    ) -> None:
        self.neighbours = self.remaining = neighbours  # as the job has them, and without what is lost
        self.losses = NO_LOSSES
        self.left_out: tuple[str, ...] = ()  # the members that the program's last average lacks
        self.outbox: list[tuple[str, bytes]] = []
        self.outcome: Outcome | None = None  # of the request last submitted
        self.exchanged: dict[str, bytes] | None = None  # what the last exchange brought, by source
        self.unmasked = UnmaskedExchanges(neighbours.sources)
        self.agents, self.set_up_rounds = journal.marks.agents, journal.marks.set_up_rounds  # with the lost
        self.position = 0  # steps whose outcome the program has been given
        self.step_rounds = 0
        self.under_review = False  # the site has yet to approve the job
        self.elsewhere: dict[str, int | None] = {}  # whose last frame was of another job, and how far ahead
        self.cause: Cause | None = None  # for which this agent leaves, if the others may know it
        self.restarts = 0
        self.restart_reason = ""
        self.dropped: Counter[str] = Counter()
        self.observer: Callable[[int, Exchange | UnmaskedMessage], None] | None = None  # for a transcript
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
        self._openings = Openings(journal.committed)  # what an earlier life opened is not stored
        self._packed_losses = b""
        self.detector = tolerance and Detector(tolerance, neighbours, self._first_attempt)
        if self.detector and journal.marks.losses:
            self._take_losses(decode_losses(journal.marks.losses))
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

    def exchange(self, bodies: Mapping[str, bytes]) -> None:
        """Send each target its body, unmasked. `exchanged` is set once each source's has come."""
        self.exchanged = None
        if self.losses != NO_LOSSES:
            raise _exchange_after_a_loss()
        self._send_unmasked(self.unmasked.begin(self.position, bodies, self._span))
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
        is_deaf, is_settled = bool(self.detector and self.detector.is_deaf), self.barrier.settled
        body = frames.encode_heartbeat(
            Heartbeat(
                self.awaits_approval, self._first_attempt, steps, self.unmasked.sent, is_deaf, is_settled
            )
        )
        for target in self.neighbours.targets if targets is None else targets:
            self._send(target, Kind.HEARTBEAT, self.barrier.level, body)

    def tick(self, seconds: float) -> None:
        """Let time pass, in a job that may lose something."""
        if self.detector and not self.barrier.settled:
            losses, questions = self.detector.tick(seconds, self.losses)
            if losses != self.losses:
                self._lose(losses, self._attempt + 1)
                self._advance()
            for question in questions:
                self._flood(question)

    def receive(self, source: str, data: bytes | memoryview) -> bool:
        """Take in a frame. Returns whether it shows that `source` is alive in this run."""
        if len(data) > frames.MAX_FRAME_BYTES:
            return self._drop("oversized")
        try:
            frame = frames.decode(data)
            heartbeat = frames.decode_heartbeat(frame.body) if frame.kind is Kind.HEARTBEAT else None
            probe = decode_probe(frame.body) if frame.kind is Kind.PROBE else None
            losses = (
                self.losses if frame.losses in (self._packed_losses, b"") else decode_losses(frame.losses)
            )
        except MalformedError:
            if frames.is_of_another_release(data, self._job):
                self.cause = Cause("release", source)
                raise departure(source, self.cause) from None
            return self._drop("malformed")
        session = self._journal.marks.session
        if frame.job != self._job:
            self.elsewhere[source] = frames.jobs_ahead(frame.job, self._job)
        if frame.job != self._job or frame.session < session or source not in self.neighbours.sources:
            return self._drop("foreign")
        if source in self.losses.members:
            return self._drop("lost")
        if self.elsewhere:
            self.elsewhere.pop(source, None)
        if max(frame.attempt - self._attempt, frame.session - session) > _MAX_JUMP:
            return self._drop("future")
        if frame.session > session:
            if not self._follow_session(frame.session):
                return True
            self._restart(max(frame.attempt, self._attempt + 1), "another agent began anew")
            return self.receive(source, data)
        if self.detector and losses is not self.losses and not self.barrier.settled:
            merged = self.losses.merged(losses, self.detector.tolerance.max_links)
            if merged != self.losses:
                self._lose(merged, max(frame.attempt, self._attempt + 1))
        if frame.attempt > self._attempt:
            self._restart(frame.attempt, "another agent began anew")
        if source not in self._inboxes:
            self._advance()
            return self._drop("lost")
        if self.detector:
            self.detector.hear(source, heartbeat is not None and heartbeat.is_deaf)
        if source in self._left and frame.attempt > self._left[source][0]:
            del self._left[source]

        # No sum is opened among agents who disagree on what is lost.
        is_current = frame.attempt == self._attempt and frame.losses == self._packed_losses
        if frame.kind is _DATA and is_current:
            if reason := self._inboxes[source].put(frame):
                self._drop(reason)
        elif frame.kind is Kind.UNMASKED and is_current:
            self.unmasked.put(source, frame)
            self.exchanged = self.unmasked.collect() or self.exchanged
        elif heartbeat:
            self._hear_heartbeat(source, frame, heartbeat, is_current)
        elif probe and self.detector:
            self._flood(self.detector.hear_probe(probe))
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
        self._inboxes = {source: Inbox() for source in self.remaining.sources}
        self._sent = dict.fromkeys(self.neighbours.targets, 0)
        self._rounds = self._run_attempt()
        self._exchange = next(self._rounds)
        for message in self.unmasked.kept:
            self._send_unmasked(message)

    def _restart(self, attempt: int, reason: str) -> None:
        self.restarts += 1
        self.restart_reason = reason
        self._begin(attempt)

    def _lose(self, losses: Losses, attempt: int) -> None:
        """Begin an attempt on what is left."""
        marks, has_lost_a_member = self._journal.marks, losses.members != self.losses.members
        self._take_losses(losses)
        opened = marks.opened_before
        if has_lost_a_member:
            opened = max(opened, self._openings.steps_with(losses.members), len(self._journal))
        self._journal.mark(replace(marks, losses=self._packed_losses, opened_before=opened, span=0))
        self._span = 0
        self._restart(attempt, "a link or a member was lost")
        self.heartbeat()  # also to the lost, which is how they learn of it
        if self.unmasked.current:
            raise _exchange_after_a_loss()

    def _take_losses(self, losses: Losses) -> None:
        assert self.detector is not None
        # Before the check, so that the leave message says why. What fails the check is never stored.
        self.losses, self._packed_losses = losses, b"" if losses == NO_LOSSES else encode_losses(losses)
        self.detector.check(losses)
        self.remaining = self.detector.remaining(losses)
        self.barrier.begin_again(self.remaining.sources)
        self._left = {name: why for name, why in self._left.items() if name in self.remaining.sources}

    def _run_attempt(self) -> Rounds[None]:
        yield _IDLE
        while not self._started:
            yield _IDLE
        resume_state = self._history.resume_state(self._plan)
        neighbours, lost = self.remaining, self.losses.members
        if self._schedule == "tree":
            tree, agents, diameter, resume_state = yield from grow(neighbours, resume_state, self._entropy)
            schedule, rounds, span = cast(Schedule, tree), set_up_rounds(diameter), diameter + 1
        else:
            found = yield from discover(neighbours, resume_state, self._entropy)
            schedule, rounds = PushSum(neighbours, found, self._entropy), found.rounds
            agents, span, resume_state = found.agents, found.agents, found.resume_state
        if agents < self._min_agents:
            raise InputError(
                f"with only two agents, each would learn the other's input: {Remedy.THIRD_AGENT}"
            )
        if agents <= len(lost):  # or two halves could both go on
            raise PeerError(
                f"half of the members are lost: {', '.join(lost)}. {Remedy.START_OVER}", code=Code.LOST
            )
        resume_state.check()
        first_to_take = max(resume_state.oldest, resume_state.opened_before)
        self._rewind(first_to_take, resume_state.newest.steps)
        self.agents, self.set_up_rounds, self._span, self.ready = agents + len(lost), rounds, span, True
        if self.barrier.level and self._packed_losses and not self.barrier.settled:
            self.close()
        averager = Averager(neighbours, schedule, agents, self._entropy)

        def take(step: Step) -> Rounds[Outcome]:
            context = step.position.to_bytes(8) + step.history.digest
            if self.detector and self._schedule == "push-sum":
                self._openings.watch(step.position, self._inboxes, HARMLESS_FRAMES)
            on_open = partial(self._openings.note, step.position)
            outcome = yield from averager.step(context, step.request, step.values, on_open)
            resume_state.confirm(step, outcome)
            return outcome._replace(lost=lost) if lost else outcome

        for position in range(resume_state.oldest, first_to_take):
            yield from self._hand_over(averager, position)
        if self.position > first_to_take:
            assert self._previous is not None
            yield from take(self._previous)
        while True:
            while (step := self._current) is None:
                yield _IDLE
            self._history.record(step, (yield from take(step)))
            self._finish(step)

    def _hand_over(self, averager: Averager, position: int) -> Rounds[None]:
        handing = partial(
            hand_over,
            averager,
            position,
            lost=self.losses.members,
            on_open=partial(self._openings.note, position),
        )
        if position < len(self._journal):
            yield from handing(self._journal.read(position).outcome)
            return
        while (step := self._current) is None:
            yield _IDLE
        outcome = yield from handing(None)
        if step.request.shown is not None:  # the neighbours have changed, so this step mixes nothing
            outcome = outcome._replace(mixed=step.request.shown)
        self._history.record(step, outcome)
        self._finish(step)

    def _rewind(self, first_to_take: int, opened: int) -> None:
        """Forget the steps that must be taken again, unless the program has used one and can repeat it."""
        keep = first_to_take + (self.position == first_to_take + 1)
        if keep < len(self._journal):
            self._journal.mark(replace(self._journal.marks, stage=Stage.RUNNING))
            self._history.forget(keep, opened)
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
        self.outcome, self.left_out = outcome, outcome.lost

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
            if self.observer:
                self.observer(self._attempt, exchange)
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

    def _hear_heartbeat(self, source: str, frame: Frame, heartbeat: Heartbeat, is_current: bool) -> None:
        self._held_upstream[source] = heartbeat.is_held
        if is_current and (
            self.unmasked.are_lost(source, heartbeat, frame.label > 0)
            or frame.round > self._inboxes[source].arrived
        ):
            self._restart(self._attempt + 1, f"frames from {source} were lost")
        if frame.label and self._current is not None and self.position >= frame.average:
            raise one_average_more(source)
        before = self.barrier.level, self.barrier.settled
        if frame.losses == self._packed_losses:
            self.barrier.hear(source, frame.label)
        if heartbeat.is_settled and self.barrier.level and self._packed_losses:  # levels differ after a loss
            self.barrier.settle()
        self.barrier.rise()
        if (self.barrier.level, self.barrier.settled) != before:
            self._announce_level()

    def _announce_level(self) -> None:
        stage = Stage.SETTLED if self.barrier.settled else Stage.FINISHED
        if stage is not self._journal.marks.stage:
            found = {"agents": self.agents, "set_up_rounds": self.set_up_rounds, "span": self._span}
            self._journal.mark(replace(self._journal.marks, stage=stage, **found))
        self.heartbeat()

    def _follow_session(self, session: int) -> bool:
        """Follow a neighbour that has retired, so that all have finished.

        Returns whether to join its new session.
        """
        if self.barrier.level:
            self.barrier.release()
        elif not self.ready:
            self._journal.mark(Marks(session, self._attempt))
            self._openings = Openings(0)
            if self.detector:
                self._take_losses(NO_LOSSES)
        return not self.ready

    def _flood(self, probe: Probe | None) -> None:
        if probe:
            for target in self.remaining.targets:
                self._send(target, Kind.PROBE, body=encode_probe(probe))

    def _send(self, target: str, kind: Kind, label: int = 0, body: bytes = b"") -> None:
        self.outbox.append((target, self._frame(kind, self.position, self._sent[target], label, body)))

    def _send_unmasked(self, message: UnmaskedMessage) -> None:
        if self.observer:
            self.observer(self._attempt, message)
        header = Kind.UNMASKED, message.position, message.number, self._first_attempt
        for target in self.remaining.targets:
            self.outbox.append((target, self._frame(*header, message.bodies.get(target, b""))))

    def _frame(self, kind: Kind, position: int, number: int, label: int, body: bytes) -> bytes:
        session = self._journal.marks.session
        fields = frames.VERSION, self._job, session, self._attempt, kind, position, number, label, body
        return frames.encode((*fields, self._packed_losses) if self._packed_losses else fields)

    def _drop(self, reason: str) -> bool:
        self.dropped[reason] += 1
        return False


def _exchange_after_a_loss() -> PeerError:
    return PeerError(
        "a link or a member was lost, and `exchange` needs every link of the job's graph. Only averages can "
        f"go on after a loss: fix it, and {Remedy.START_OVER}",
        code=Code.LOST,
    )
