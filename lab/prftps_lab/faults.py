"""What a job's [testbed] cuts, kills and drops. Real agents and simulated ones both go by this."""

import asyncio
import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from prftps.core.averaging import Outcome, Request
from prftps.core.encoding import Numbers
from prftps.core.node import Node
from prftps.daemon.driver import Driver, Outlet, Transport
from prftps_coordinator.job import Job, Testbed
from prftps_lab.conditions import TOO_HARSH


class Faults(NamedTuple):
    """What one agent suffers."""

    cuts: Mapping[str, int]  # after how many calls the link to each target is cut
    kill: int | None  # likewise
    loss: float = 0.0
    seed: int = 0

    @classmethod
    def of(cls, testbed: Testbed, name: str) -> Self:
        cuts = {cut.target: cut.after for cut in testbed.cuts if cut.source == name}
        kill = next((kill.after for kill in testbed.kills if kill.agent == name), None)
        return cls(cuts, kill, testbed.loss, testbed.seed)

    @property
    def are_none(self) -> bool:
        return not self.cuts and self.kill is None and not self.loss

    def drops(self, source: str, target: str, number: int) -> bool:
        """Tell whether a link loses its message in this exchange. It depends on no timing."""
        if not self.loss:
            return False
        draw = hashlib.blake2b(repr((self.seed, source, target, number)).encode(), digest_size=6)
        return int.from_bytes(draw.digest()) < self.loss * 2**48

    def arriving(self, heard: dict[str, bytes], target: str, number: int) -> dict[str, bytes]:
        """Drop messages on arrival, so that the sender pays for them and cannot tell."""
        return {source: body for source, body in heard.items() if not self.drops(source, target, number)}


class FaultyDriver(Driver):
    """A driver that suffers its faults between calls. What it has already sent still arrives."""

    def __init__(
        self, faults: Faults, on_death: Callable[[], object], node: Node, links: Transport, *rest: Any
    ) -> None:
        self.is_dead = False
        self.faults, self._on_death, self._cuttable = faults, on_death, _Cuttable(links, {})
        super().__init__(node, self._cuttable, *rest)
        self._cut()

    async def start(self) -> None:
        await self._suffer()
        await super().start()

    async def step(self, request: Request, values: Numbers) -> Outcome:
        outcome = await super().step(request, values)
        await self._suffer()
        return outcome

    async def exchange(self, bodies: Mapping[str, bytes]) -> dict[str, bytes]:
        number = self.node.unmasked.sent
        heard = await super().exchange(bodies)
        await self._suffer()
        return self.faults.arriving(heard, self.name, number)

    def is_cut_from(self, target: str) -> bool:
        return target in self._cuttable.cut

    @property
    def _is_due_to_die(self) -> bool:
        return self.faults.kill is not None and self.faults.kill <= self.node.calls

    def _cut(self) -> None:
        due = [target for target, after in self.faults.cuts.items() if after <= self.node.calls]
        for target in self.node.neighbours.targets if self._is_due_to_die else due:
            self._cuttable.cut[target] = _CutLink(f"the [testbed] has cut the link to {target}")

    async def _suffer(self) -> None:
        self._cut()
        if self._is_due_to_die:
            self.is_dead = True
            self._on_death()
            await asyncio.Event().wait()  # for ever, since the program could catch an error


@dataclass
class _CutLink:
    diagnosis: str
    is_down = True

    def send(self, data: bytes) -> None:
        """Lose the frame."""

    def warn_if_down(self) -> None:
        """Log nothing, since nobody could mend it."""


@dataclass
class _Cuttable:
    links: Transport
    cut: dict[str, Outlet]

    @property
    def out(self) -> Mapping[str, Outlet]:
        return {**self.links.out, **self.cut} if self.cut else self.links.out

    def drain(self) -> None:
        self.links.drain()


def advice(job: Job) -> str:
    """Say what to change in a job that its [testbed] may have brought down."""
    testbed, protocol = job.testbed, job.plan.protocol
    kinds = (
        ("cuts", [cut.name for cut in testbed.cuts], "max_lost_links", protocol.max_lost_links),
        ("kills", [kill.agent for kill in testbed.kills], "max_lost_members", protocol.max_lost_members),
    )
    excesses = [
        f"the [testbed] {key} {', '.join(names)}, and {limit_key} is {limit or 0}: list fewer `{key}`, "
        "or raise that limit in [protocol]"
        for key, names, limit_key, limit in kinds
        if len(names) > (limit or 0)
    ]
    if testbed.shapes_links:
        excesses.append(f"if it is the links that fail, {TOO_HARSH}")
    return "; ".join(excesses)
