"""The product's core in a job that may lose links and members, in virtual time, with seeded faults.

Time goes in ticks, and this file stands in for the driver: its heartbeats, its timeout and its closing grace.
Each input says whose it is, so a sum shows which members are in it.
"""

import random
from collections import defaultdict, deque
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from prftps.core import averaging
from prftps.core.averaging import Averager, Request
from prftps.core.encoding import NARROW
from prftps.core.exchange import Neighbours
from prftps.core.losses import TICKS, Tolerance
from prftps.core.node import Node
from prftps.core.pushsum import PushSum
from prftps.core.tree import Tree
from prftps.errors import PrftpsError
from prftps_lab.memory_journal import MemoryJournal

LOST_AFTER = TICKS
GRACE = 6
TIMEOUT = 4 * LOST_AFTER
FOREVER = 10**6
BLOCK = 8  # values
NAMES = [f"site-{letter}" for letter in "abcdefgh"]
_SETS = 1 << len(NAMES)
_LAST_TICK = 4 * TIMEOUT
_MOST_FRAMES = 200_000


class Fault(NamedTuple):
    """Strikes `delay` frames after the first `event`, and lasts for `ticks`.

    The events are "start", "loss", "closing", "settled", and (stage, position) for the stages "begun",
    "second shares", "opened" and "finished".
    """

    kind: str  # "cut" and "reset" take edges, "pause" and "crash" an agent
    what: object
    event: object = "start"
    delay: int = 0
    ticks: int = FOREVER


@dataclass
class Scenario:
    edges: list
    schedule: str
    max_links: int = 0
    max_members: int = 0
    faults: list = field(default_factory=list)
    sizes: tuple = (2, 2)  # of the averages
    unusable: tuple = ()  # an agent, and the average in which it enters NaN
    computing: dict = field(default_factory=dict)  # ticks, by agent and the average that follows
    pace: int = FOREVER  # frames that the network moves in a tick
    seed: int = 0

    @property
    def names(self):
        return sorted({source for source, _ in self.edges})

    def input(self, name, position):
        values = (1 << NAMES.index(name)) + _SETS * (position + 100.0 * np.arange(self.sizes[position]))
        if self.unusable == (name, position):
            values[-1] = np.nan
        return values


class Opening(NamedTuple):
    agent: str
    position: int
    members: frozenset


class LossyNetwork:
    def __init__(self, scenario):
        self.scenario, self.names, self.now = scenario, scenario.names, 0
        self.nodes, self.journals = {}, {name: MemoryJournal() for name in self.names}
        self.outcomes = {name: [] for name in self.names}  # that the program's latest life was given
        self.given = []  # (agent, position, outcome), over all lives
        self.openings, self.handed_over = set(), []
        self.second_shares = set()  # (agent, position, source): push-sum's frames that tell of an input
        self.errors, self.retired, self.struck = {}, set(), []
        self.lost_members, self.lost_links = set(), set()  # by the word of any who was not given up
        self.untold = defaultdict(int)  # ticks in which a member could have heard that it was given up
        self.links = {edge: deque() for edge in scenario.edges}
        self.watch = None  # sees each frame as it is sent

        self._random = random.Random(scenario.seed)
        self._secrets = {frozenset(edge): self._random.randbytes(32) for edge in scenario.edges}
        self._cut_until, self._held_until = dict.fromkeys(self.links, 0), dict.fromkeys(self.links, 0)
        self._down, self._paused = {}, {}  # until when
        self._busy, self._frames, self._events, self._armed = [], 0, set(), []
        self._heard, self._ticked, self._settled_at, self._computed_at = {}, {}, {}, {}
        self._acting, self._is_handing_over, self._position = None, {}, {}

    @np.errstate(all="ignore")
    def run(self):
        with self._observed():
            for name in self.names:
                self._boot(name)
            self._note("start")
            while self._is_running() and self.now < _LAST_TICK and self._frames < _MOST_FRAMES:
                self._deliver()
                self._tick()
        return self

    def token(self, source, target):
        return self._tolerance(source).token(source, target)

    def _is_running(self):
        ended = self.retired | set(self.errors)
        away = self._down | self._paused
        return any(name not in ended and away.get(name, 0) < FOREVER for name in self.names)

    def _is_up(self, name):
        return not (name in self._down or name in self._paused or name in self.retired or name in self.errors)

    # The network and the clock.

    def _deliver(self):
        """Move a tick's frames. Those on links that are held wait, and none is more than a tick late."""
        busy = self._busy = [edge for edge, queue in self.links.items() if queue]
        overdue = {edge: len(self.links[edge]) for edge in busy}
        moved = 0
        while busy and self._frames < _MOST_FRAMES:
            while self._armed and self._armed[-1][0] <= self._frames:
                self._strike(self._armed.pop()[1])
            at = int(self._random.random() * len(busy))
            source, target = edge = busy[at]
            queue = self.links[edge]
            is_held = target in self._paused or self._held_until[edge] > self.now
            if not queue or is_held or (moved >= self.scenario.pace and overdue.get(edge, 0) <= 0):
                busy[at] = busy[-1]
                busy.pop()
                continue
            data, moved, self._frames = queue.popleft(), moved + 1, self._frames + 1
            overdue[edge] = overdue.get(edge, 0) - 1
            if self._is_up(target) and self._act(target, self.nodes[target].receive, source, data):
                self._heard[edge] = self.now

    def _tick(self):
        self.now += 1
        for name in [name for name, until in self._down.items() if until <= self.now]:
            del self._down[name]
            self._boot(name)
            for target in self.nodes[name].neighbours.targets:  # it takes a while to dial
                self._held_until[name, target] = self.now + self._random.choice((0, 0, 1, 2))
        for name in self._random.sample(self.names, len(self.names)):
            if self._is_up(name):
                self._act(name, self._keep_time, name)
        # One that wakes reads its frames before its clock.
        self._paused = {name: until for name, until in self._paused.items() if until > self.now}
        if self.lost_members:
            for name in filter(self._could_be_told, self.lost_members):
                self.untold[name] += 1

    def _keep_time(self, name):
        node = self.nodes[name]
        node.heartbeat()
        node.tick(self.now - self._ticked[name])
        self._ticked[name] = self.now
        if node.barrier.settled:
            if self.now - self._settled_at.setdefault(name, self.now) >= GRACE:
                node.barrier.release()
        elif silent := [s for s in node.remaining.sources if self.now - self._heard[s, name] > TIMEOUT]:
            node.give_up_on(silent)
            raise TimeoutError(silent)

    def _could_be_told(self, name):
        node = self.nodes[name]
        return (
            self._is_up(name)
            and not node.barrier.settled
            and any(
                self._is_up(source)
                and name in self.nodes[source].losses.members
                and source not in node.losses.members
                and max(self._cut_until[source, name], self._held_until[source, name]) <= self.now
                for source in node.neighbours.sources
            )
        )

    # Faults.

    def _note(self, event):
        if event not in self._events:
            self._events.add(event)
            self._armed += [(self._frames + f.delay, f) for f in self.scenario.faults if f.event == event]
            self._armed.sort(key=lambda armed: -armed[0])

    def _strike(self, fault):
        kind, what, until = fault.kind, fault.what, self.now + fault.ticks
        if kind in ("cut", "reset"):
            for edge in what:
                self.links[edge].clear()
                if kind == "cut":
                    self._cut_until[edge] = max(self._cut_until[edge], until)
        elif what in self.retired or what in self.errors:
            return
        elif what in self._down or kind == "crash":
            self._down[what] = max(until, self._down.get(what, 0), self._paused.pop(what, 0))
            for target in self.nodes[what].neighbours.targets:  # some of its last frames never left
                queue = self.links[what, target]
                for _ in range(self._random.randint(0, len(queue))):
                    queue.pop()
        else:
            self._paused[what] = max(until, self._paused.get(what, 0))
        self.struck.append(fault)

    # An agent.

    def _tolerance(self, name):
        secrets = {min(pair - {name}): secret for pair, secret in self._secrets.items() if name in pair}
        return Tolerance(self.scenario.max_links, self.scenario.max_members, LOST_AFTER, name, secrets)

    def _boot(self, name):
        neighbours = Neighbours(
            tuple(source for source, target in self.links if target == name),
            tuple(target for source, target in self.links if source == name),
        )
        self.nodes[name] = node = Node(
            bytes(8),
            neighbours,
            self.scenario.schedule,
            self.journals[name],
            name.encode(),
            entropy=self._random.randbytes,
            tolerance=self._tolerance(name),
        )
        self.outcomes[name], self._ticked[name] = [], self.now
        self._heard |= {(source, name): self.now for source in neighbours.sources}
        self._settled_at.pop(name, None)
        self._act(name, node.start)

    def _act(self, name, action, *arguments):
        node, self._acting, result = self.nodes[name], name, None
        losses = node.losses
        try:
            result = action(*arguments)
            # Two members that return after the end hear only each other, and accuse those who have closed.
            if node.losses is not losses and name not in self.lost_members:
                self.lost_members |= set(node.losses.members) - self.retired
                self.lost_links.update(node.losses.links)
                self._note("loss")
            if node.ready and node.wants_request:
                self._serve(name, node)
        except (PrftpsError, TimeoutError) as error:
            self.errors[name] = error
            node.leave()
        for target, data in node.outbox:
            if self.watch:
                self.watch(name, target, data)
            if self._cut_until[edge := (name, target)] <= self.now:
                if not self.links[edge]:
                    self._busy.append(edge)
                self.links[edge].append(data)
        node.outbox.clear()
        return result

    def _serve(self, name, node):
        """Be the program, which takes each average and goes on whatever comes of it."""
        outcomes, scenario = self.outcomes[name], self.scenario
        while node.wants_request and not node.barrier.level:
            if len(outcomes) < (position := node.position):
                outcomes.append(node.outcome)
                self.given.append((name, position - 1, node.outcome))
                if self._is_handing_over.pop(name, False):
                    self.handed_over.append(node.outcome)
                self._note(("finished", position - 1))
            ticks = scenario.computing.get((name, position), 0)
            if ticks and self.now < self._computed_at.setdefault((name, position), self.now + ticks):
                return
            if position == len(scenario.sizes):
                node.close()
                self._note("closing")
            else:
                self._note(("begun", position))
                values = scenario.input(name, position)
                node.submit(Request(values.copy), values)
        if node.barrier.settled:
            self._note("settled")
        if node.barrier.passed:
            node.retire()
            self.retired.add(name)

    # What is opened, read from the schedules' own variables and not from what they tell the node.

    @contextmanager
    def _observed(self):
        def step(averager, context, request, *rest):
            self._is_handing_over[self._acting] = bool(request.topic)
            self._position[self._acting] = int.from_bytes(context[:8])
            return real_step(averager, context, request, *rest)

        def spy(real, sums_in):
            return lambda schedule, *rest: self._watched(real(schedule, *rest), partial(sums_in, schedule))

        real_step = Averager.step
        with (
            patch.object(averaging, "_MAX_BLOCK_BYTES", BLOCK * NARROW.value_bytes),
            patch.object(Averager, "step", step),
            patch.object(Tree, "totals", spy(Tree.totals, _sums_in_tree)),
            patch.object(PushSum, "totals", spy(PushSum.totals, _sums_in_push_sum)),
        ):
            yield

    def _watched(self, rounds, sums_in):
        name, received = self._acting, None
        is_watched = not self._is_handing_over.get(name)
        for exchanges in count():
            try:
                exchange = rounds.send(received)
            except StopIteration as stop:
                if is_watched and stop.value:
                    self._note_opening(name, stop.value[0])
                return stop.value
            if is_watched and (total := sums_in(rounds)) is not None:
                self._note_opening(name, total)
                is_watched = False
            received = yield exchange
            if is_watched and exchanges == 2 and self.scenario.schedule == "push-sum":
                self.second_shares |= {(name, self._position[name], source) for source in exchange.expect}
                self._note(("second shares", self._position[name]))

    def _note_opening(self, name, total):
        _, flag, first = NARROW.decode(total, 1)[:3].tolist()
        if not flag:  # or else it is noise
            rest, bits = divmod(int(first), _SETS)
            members = frozenset(member for at, member in enumerate(NAMES) if bits >> at & 1)
            position = rest // len(members) % 100
            self.openings.add(Opening(name, position, members))
            self._note(("opened", position))


def _sums_in_tree(tree, rounds):
    variables = rounds.gi_frame.f_locals
    if variables["bodies"] and variables["bodies"][0]:
        return NARROW.parse_total(variables["bodies"][0], variables["counts"][0])
    return None


def _sums_in_push_sum(push_sum, rounds):
    """An agent whose kernel is short has the sum before the last round."""
    state = (rounds.gi_yieldfrom or rounds).gi_frame.f_locals.get("state")
    if state and len(state.rows[0].history) >= len(push_sum._kernels[0]):
        return state.final_value(push_sum._kernels)
    return None
