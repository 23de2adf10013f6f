"""An agent's line to the coordinator. A job that has its neighbours goes on whether or not that answers."""

import asyncio
import logging
import math
import time
from contextlib import suppress

from msgspec.structs import replace

from prftps import storage
from prftps.bootstrap import Assignment, Registration
from prftps.core.leaving import Cause
from prftps.core.losses import given_up
from prftps.daemon.options import Options
from prftps.daemon.tracker import Tracker
from prftps.errors import InputError, MendableError, MovedOnError, PeerError, PrftpsError, StorageError
from prftps.lifecycle import OPEN, State
from prftps.net.address import Address
from prftps.net.links import Links, slowdown
from prftps.packing import pack
from prftps.remedies import Remedy
from prftps.state.folder import MEMBERSHIP, Membership

log = logging.getLogger("prftps")

QUICK_CALL = 5.0  # seconds: a dozen round trips, as through a tunnel to another continent
_ASK_AFTER = 2.0  # seconds that a link has been down
ENDED_ELSEWHERE: dict[State | None, str] = {
    "withdrawn": "its operator has withdrawn this job",
    "failed": "this job was declined or has failed at another site",
    "done": "this job is done, but its result is not here, as after a restore: ask another site for it",
    None: "the coordinator no longer accepts this site's requests",
}
_HELD_FOR = {"approval": "another site's approval", "start": "every site to start"}


class CoordinatorLink:
    def __init__(
        self,
        options: Options,
        links: Links,
        tracker: Tracker,
        known: Assignment | None = None,
        stored: Membership | None = None,
    ) -> None:
        self.unsaved: StorageError | None = None  # why the coordinator's word could not be kept
        self.faults: list[str] = []  # at other sites, for which the job waits
        self._held_for: str | None = None  # for what the coordinator keeps the neighbours back
        self.assignment = known
        self.has_been_offered_an_open_job = False  # in the last answer
        self._options, self._stored, self._links, self._tracker = options, stored, links, tracker
        address = Address(options.interface.host, links.address.port).advertised_as(options.advertise)
        self._registration = Registration(links, options.invite, address)

    async def ask(self, served: bool = False) -> Assignment | None:
        """Report, and return the next answer's assignment if it is for the job that the site is in."""
        number, report = self.assignment.number if self.assignment else 0, self._tracker.report()
        reply = await self._registration.ask(served, number, self._down_links(), self._slowdown, report)
        self.has_been_offered_an_open_job = isinstance(reply, Assignment) and reply.state in OPEN
        try:
            latest = self._tracker.hear(reply)
        except StorageError as error:  # the coordinator says it again
            self.unsaved, latest = error, None
        if latest:
            self._name_faults(latest)
            self._name_hold(latest)
        return latest

    @property
    def waiting_for(self) -> list[str]:
        """What a site waits for until it has linked up."""
        if self._held_for:
            return [self._held_for]
        if self.assignment is None:
            return ["the coordinator"]
        return [] if self.assignment.held_for else self.assignment.missing

    @property
    def _is_given_up(self) -> bool:
        return self._tracker.is_given_up and not self._options.start_over  # which makes it an earlier run's

    @property
    def _must_leave(self) -> bool:
        return self._tracker.over is not None or self._is_given_up

    async def call(self, patience: float) -> Assignment | None:
        """Ask once, from a site that has its neighbours. Returns None if no answer comes."""
        with suppress(TimeoutError, PrftpsError):
            async with asyncio.timeout(patience):
                return await self.ask(served=True)
        return None

    async def call_if_listening(self) -> Assignment | None:
        """Ask once, but do not wait for a coordinator that has stopped."""
        return await self.call(QUICK_CALL) if await self._registration.is_listening() else None

    async def awaited(self) -> str:
        """What holds up a serving agent that has had no answer."""
        if (proxy := self._links.proxy) and proxy.is_down:
            return f"the proxy at {proxy.address}, which does not answer"
        if await self._registration.is_ignored():  # earlier releases drop a report unread
            return "the coordinator, which is there but does not answer: it may run an earlier release"
        return "the coordinator"

    async def learn(self, complete: bool) -> Assignment:
        """Wait for the task, and if asked to, for every neighbour to register."""
        if complete and self._stored and self._stored.packed_assignment:
            await self._wait_for_upgrades()
        await self._wait_for_assignment(complete)
        assert self.assignment is not None
        if not self.assignment.missing:
            self._check_pins(self.assignment)
            _check_link_secrets(self.assignment)
            self.store()
        return self.assignment

    async def stay_in_touch(self) -> PeerError:
        """Keep the coordinator informed, and follow neighbours that move, until the job has ended there."""
        with suppress(InputError):
            while not self._must_leave:
                self._take_addresses(await self.ask(served=True))
        if self._tracker.over != "withdrawn" and not self._is_given_up:
            await asyncio.sleep(_ASK_AFTER)  # the frames that end it in the usual way may be in flight
        return self.why_it_is_over()

    def why_it_is_over(self) -> PeerError:
        if self._is_given_up:
            return given_up(self._options.invite.name)
        with suppress(StorageError):  # the next start asks the coordinator
            self.store()
        return MovedOnError(f"{ENDED_ELSEWHERE[self._tracker.over]}: {Remedy.NEXT_JOB}")

    def store(self) -> None:
        invite, known = self._options.invite, self.assignment
        packed = pack(known) if known and not known.missing else None
        port, key = self._links.address.port, self._links.keys.public
        membership = Membership(invite.job, invite.name, port, packed, key, *self._tracker.memory_to_store())
        if membership != self._stored:
            storage.save(self._options.run_folder / MEMBERSHIP, membership)
            self._stored = membership

    def close(self) -> None:
        self._registration.hang_up()

    @property
    def _seconds_to_wait(self) -> float | None:
        return seconds if math.isfinite(seconds := self._options.longest_wait) else None

    @property
    def _slowdown(self) -> float:
        return min(
            max(1.0, self._options.patience / 10),
            slowdown(len(self.assignment.targets) if self.assignment else 0),
        )

    def _name_faults(self, latest: Assignment) -> None:
        """Log the faults of other sites, which only the coordinator can see."""
        faults = [str(Cause("release", latest.other_release))] if latest.other_release else []
        if latest.dead_proxy:
            faults.append(f"{latest.dead_proxy} is out of reach, and its proxy may be down: check its tunnel")
        for fault in faults:
            if fault not in self.faults:
                log.warning("%s", fault)
        self.faults = faults

    def _name_hold(self, latest: Assignment) -> None:
        held_for = _HELD_FOR[latest.held_for] if latest.held_for else None
        if held_for and held_for != self._held_for and self._tracker.stage == "ready":
            log.info("waiting for %s, so that no site is declared lost for being late", held_for)
        self._held_for = held_for if self._tracker.stage == "ready" else None

    def _down_links(self) -> list[str]:
        since = time.monotonic() - _ASK_AFTER * self._slowdown
        return [name for name, link in self._links.out.items() if link.down_since and link.down_since < since]

    def _take_addresses(self, latest: Assignment | None) -> None:
        """Take the neighbours' new addresses, but never a new key or task."""
        own = self.assignment
        assert own is not None
        if latest is None or latest.missing:
            return
        if (latest.number, latest.plan, latest.keys()) == (own.number, own.plan, own.keys()):
            self.assignment = replace(own, targets=latest.targets, address=latest.address)
            for name, target in latest.targets.items():
                self._links.out[name].target = target or self._links.out[name].target
            with suppress(StorageError):  # the journal reports a full disk
                self.store()

    async def _wait_for_upgrades(self) -> None:
        """Hold back a resumed job while a site runs another release, or has yet to start over too."""
        latest = await self.call_if_listening()
        try:
            async with asyncio.timeout(self._seconds_to_wait) as deadline:
                while latest and latest.missing:
                    if latest.held_for == "approval":
                        self._put_off(deadline)
                    latest = await self.call(QUICK_CALL)
        except TimeoutError:
            raise PeerError(self._why_no_assignment(latest, answered=True)) from None
        if self._must_leave:
            raise self.why_it_is_over()

    def _put_off(self, deadline: asyncio.Timeout) -> None:
        if deadline.when():
            deadline.reschedule(asyncio.get_running_loop().time() + self._options.patience)

    async def _wait_for_assignment(self, complete: bool) -> None:
        answered = False
        try:
            async with asyncio.timeout(self._seconds_to_wait) as deadline:
                while self.assignment is None or (complete and self.assignment.missing):
                    latest, answered = await self.ask(), True
                    if self._must_leave:
                        raise self.why_it_is_over()
                    if latest is None:
                        continue
                    own = self.assignment
                    if own and (latest.plan != own.plan or latest.neighbours != own.neighbours):
                        raise InputError("the coordinator changed the job: ask its operator for a new invite")
                    if (
                        own is None
                        or latest.missing != own.missing
                        or "approval" in (own.held_for, latest.held_for)
                    ):
                        self._put_off(deadline)
                    self.assignment = latest
        except TimeoutError:
            raise PeerError(self._why_no_assignment(self.assignment, answered)) from None

    def _why_no_assignment(self, known: Assignment | None, answered: bool) -> str:
        patience, proxy = self._options.patience, self._links.proxy
        if proxy and proxy.is_down:
            return f"{proxy.trouble}, and {Remedy.RETRY_HERE}"
        if known and (odd := known.other_release):
            return f"{Cause('release', odd)}, and {Remedy.AFTER_FAILURE}"
        if known and known.held_for and known.state == "failed":
            return f"{ENDED_ELSEWHERE['failed']}: once that is fixed, {Remedy.AFTER_FAILURE}"
        if known and known.held_for:
            return (
                f"not every site was ready within {patience:g} s, and a job that may lose members begins "
                f"with all of them: `prftps jobs` says which is not. Then {Remedy.AFTER_FAILURE}"
            )
        if known:
            return (
                f"{', '.join(known.missing)} did not register within {patience:g} s: "
                f"with the coordinator and any tunnels running, {Remedy.AFTER_FAILURE}"
            )
        if answered:
            return f"the coordinator has no job for this site: {Remedy.AWAIT_A_JOB}"
        return (
            f"the coordinator at {self._options.invite.coordinator} was silent for {patience:g} s: "
            "check that it runs, that this machine can reach it, and that the invite is current"
        )

    def _check_pins(self, known: Assignment) -> None:
        """Refuse other neighbours than those that are pinned, if any are."""
        pins, keys = self._options.pins, known.keys()
        if not pins:
            return
        for name, key in keys:
            if name not in pins:
                raise InputError(f"the neighbour {name} is not pinned: pin all neighbours, or none")
            if pins[name].strip().lower() != key.hex():
                raise InputError(
                    f"the coordinator's key for {name} is not the pinned one: ask {name} for its key"
                )
        neighbours = {name for name, _ in keys}
        if (strays := set(pins) - neighbours) and not self._options.mandate.may_leave_pins_out(neighbours):
            raise InputError(
                f"{', '.join(sorted(strays))} is pinned, but the coordinator names no such neighbour"
            )


def _check_link_secrets(known: Assignment) -> None:
    if known.plan.protocol.max_losses and not known.link_secrets.keys() >= set(known.neighbours.names):
        raise MendableError(
            "the job may lose links or members, but the coordinator sent no secrets that identify its "
            "links: it runs an earlier release, so upgrade it"
        )
