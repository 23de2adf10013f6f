"""A job's [testbed] on real sockets: a relay on each edge, whose address the sender gets for its target's."""

import asyncio
import time
from contextlib import AsyncExitStack

from msgspec.structs import replace

from prftps.bootstrap import Assignment, Reply
from prftps.net import descriptors
from prftps.net.address import Address
from prftps.net.outlink import Target
from prftps_coordinator.job import Job
from prftps_coordinator.server import Coordinator
from prftps_lab.conditions import Conditions
from prftps_lab.testbed import Relay

_FILES_PER_RELAY = 3  # its listener, and both ends of a connection


class Relays(AsyncExitStack):
    """A relay for each edge of a job. Ideal links get none."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self.began: float | None = None  # when the last sender learnt where to dial
        self._testbed = job.testbed
        self._relays = {edge: Relay(0) for edge in job.graph.edges if job.testbed.shapes_links}

    async def __aenter__(self) -> "Relays":
        descriptors.reserve(_FILES_PER_RELAY * len(self._relays))
        for edge, relay in self._relays.items():
            relay.conditions = Conditions(self._testbed, *edge)
            await self.enter_async_context(relay)
        return self

    def stand_in(self, coordinator: Coordinator) -> None:
        """Put the relays' addresses into the coordinator's answers.

        It is done from outside, so that a real coordinator has no code that sends an agent elsewhere.
        """
        direct = coordinator.assignment_for

        def assignment_for(name: str) -> Reply:
            if not isinstance(reply := direct(name), Assignment):
                return reply
            targets = {other: at and self._before(at, (name, other)) for other, at in reply.targets.items()}
            return replace(reply, targets=targets)

        if self._relays:
            coordinator.assignment_for = assignment_for  # type: ignore[method-assign]

    def _before(self, target: Target, edge: tuple[str, str]) -> Target:
        relay = self._relays[edge]
        if not relay.target_port:
            self.began = time.time()
            self.callback(asyncio.create_task(relay.conditions.keep_resetting(relay.reset)).cancel)
        relay.target_port = target.address.port
        return Target(target.key, Address(target.address.host, relay.port))
