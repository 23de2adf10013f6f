"""An agent's place in its job: asked of the coordinator once, and then kept in the state folder."""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace

from prftps import storage
from prftps.bootstrap import Assignment, Registration
from prftps.core.leaving import Cause
from prftps.daemon.options import Options
from prftps.daemon.serving_state import FORGOTTEN, ServingState
from prftps.errors import InputError, MendableError, MovedOnError, PeerError, PrftpsError, StorageError
from prftps.lifecycle import Outcome, Report
from prftps.net.address import Address
from prftps.net.links import Links, slowdown
from prftps.packing import pack
from prftps.remedies import Remedy
from prftps.state.folder import MEMBERSHIP, Membership

log = logging.getLogger("prftps")

_REFRESH_PATIENCE = 10.0  # enough to dial a coordinator that is two seconds away
_ASK_AFTER = 2.0  # seconds that a link has been down
_LAST_WORD = 5.0  # seconds: a dozen round trips, as through a tunnel to another continent
_OVER = "this job has ended at another site, or its operator has withdrawn it"


class CoordinatorLink:
    def __init__(
        self,
        options: Options,
        links: Links,
        serving: ServingState | None = None,
        known: Assignment | None = None,
        stored: Membership | None = None,
    ) -> None:
        self._serving = serving
        self.unsaved: StorageError | None = None  # why the coordinator's word could not be kept
        self.faults: list[str] = []  # at other sites, for which the job waits
        self.assignment = known
        self._options, self._stored, self._links = options, stored, links
        self._number = known.number if known else options.number
        address = Address(options.interface.host, links.address.port).advertised_as(options.advertise)
        self._registration = Registration(links, options.invite, address)

    async def ask(self, served: bool = False) -> Assignment | None:
        """None while the coordinator has no job."""
        if self._serving:
            latest = await self._ask_for(self._serving, served)
        else:
            reply = await self._registration.ask(served, self._number, (), self._slowdown)
            latest = reply if isinstance(reply, Assignment) else None
        if latest:
            self._name_faults(latest)
        return latest

    async def tell(self, outcome: Outcome | None, silent: Sequence[str] = ()) -> None:
        """The last word of a single run, which is not worth a wait for a coordinator that has stopped."""
        assert self.assignment is not None
        report = Report(ended=(self.assignment.id, outcome)) if outcome else None
        with suppress(TimeoutError, PrftpsError):
            async with asyncio.timeout(_LAST_WORD):
                if await self._registration.is_listening():
                    reply = await self._registration.ask(True, self._number, silent, report=report)
                    if isinstance(reply, Assignment):
                        self._name_faults(reply)

    async def awaited(self) -> str:
        """What holds up a serving agent that has had no answer."""
        if (proxy := self._links.proxy) and proxy.is_down:
            return f"the proxy at {proxy.address}, which does not answer"
        if self._serving and await self._registration.is_ignored():  # earlier releases drop a report unread
            return "the coordinator, which is there but does not answer: it may run an earlier release"
        return "the coordinator"

    async def learn(self, complete: bool) -> Assignment:
        """Waits for the task, and if asked to, for every neighbour to register."""
        await self._wait_for_assignment(complete)
        assert self.assignment is not None
        if not self.assignment.missing:
            self._check_pins(self.assignment)
            self.store()
        return self.assignment

    async def follow_moves(self) -> None:
        """Tells the coordinator that this agent is served, and later asks it where lost neighbours went."""
        while True:
            with suppress(TimeoutError, InputError):
                async with asyncio.timeout(_REFRESH_PATIENCE * self._slowdown):
                    self._take_addresses(await self.ask(served=True))
            self._registration.hang_up()
            await asyncio.sleep(_ASK_AFTER / 2 * self._slowdown)
            while not self._down_links():
                await asyncio.sleep(_ASK_AFTER / 2 * self._slowdown)

    async def stay_in_touch(self) -> MovedOnError:
        """A serving agent has no timeout, so this is how it learns that the others have left its job."""
        with suppress(InputError):
            while self._is_current(latest := await self.ask(served=True)):
                self._take_addresses(latest)
        await asyncio.sleep(_ASK_AFTER)  # the frames that end it in the usual way may be in flight
        return MovedOnError(_OVER)

    def store(self) -> None:
        invite, known = self._options.invite, self.assignment
        packed = pack(known) if known and not known.missing else None
        membership = Membership(
            invite.job, invite.name, self._links.address.port, packed, self._links.keys.public
        )
        if membership != self._stored:
            storage.save(self._options.run_folder / MEMBERSHIP, membership)
            self._stored = membership

    def close(self) -> None:
        self._registration.hang_up()

    @property
    def _slowdown(self) -> float:
        return min(
            max(1.0, self._options.patience / 10),
            slowdown(len(self.assignment.targets) if self.assignment else 0),
        )

    async def _ask_for(self, serving: ServingState, served: bool) -> Assignment | None:
        reply = await self._registration.ask(
            served, self._number, self._down_links(), report=serving.report()
        )
        if isinstance(reply, Assignment) and not reply.members:
            raise MendableError("the coordinator runs an earlier release, which has only one job: upgrade it")
        had_forgotten, had_duplicates, latest = serving.stored.has_forgotten, bool(serving.duplicates), None
        try:
            latest = serving.hear(reply)
        except StorageError as error:  # the coordinator says it again
            self.unsaved = error
        if serving.stored.has_forgotten and not had_forgotten:
            log.warning("%s. The next job needs a person's approval", FORGOTTEN)
        if serving.duplicates and not had_duplicates:
            addresses = " and ".join(serving.duplicates)
            log.warning("two copies of this site run, at %s, and neither gets a job: stop one", addresses)
        return latest

    def _name_faults(self, latest: Assignment) -> None:
        """Of other sites, which only the coordinator can see."""
        faults = [str(Cause("release", latest.other_release))] if latest.other_release else []
        if latest.dead_proxy:
            faults.append(f"{latest.dead_proxy} is out of reach, and its proxy may be down: check its tunnel")
        for fault in faults:
            if fault not in self.faults:
                log.warning("%s", fault)
        self.faults = faults

    def _down_links(self) -> list[str]:
        since = time.monotonic() - _ASK_AFTER * self._slowdown
        return [name for name, link in self._links.out.items() if link.down_since and link.down_since < since]

    def _is_current(self, latest: Assignment | None) -> bool:
        if self._serving:
            return self._serving.over is None
        return latest is not None and latest.number == self._number

    def _take_addresses(self, latest: Assignment | None) -> None:
        """But never a new key or task."""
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

    async def _wait_for_assignment(self, complete: bool) -> None:
        patience, clock, answered = self._options.patience, asyncio.get_running_loop().time, False
        try:
            # A serving agent has nothing else to do.
            async with asyncio.timeout(None if self._options.serve else patience) as deadline:
                while self.assignment is None or (complete and self.assignment.missing):
                    latest, answered = await self.ask(), True
                    if (self.assignment or self._serving) and not self._is_current(latest):
                        raise MovedOnError(_OVER)
                    if latest is None:
                        continue
                    own = self.assignment
                    if own and (latest.plan != own.plan or latest.neighbours != own.neighbours):
                        raise InputError("the coordinator changed the job: ask its operator for a new invite")
                    if deadline.when() and (own is None or latest.missing != own.missing):
                        deadline.reschedule(clock() + patience)
                    self.assignment, self._number = latest, latest.number
        except TimeoutError:
            raise PeerError(self._why_no_assignment(answered)) from None

    def _why_no_assignment(self, answered: bool) -> str:
        patience, proxy = self._options.patience, self._links.proxy
        if proxy and proxy.is_down:
            return f"{proxy.trouble}, and {Remedy.RETRY_HERE}"
        if self.assignment and (odd := self.assignment.other_release):
            return f"{Cause('release', odd)}, and {Remedy.AFTER_FAILURE}"
        if self.assignment:
            return (
                f"{', '.join(self.assignment.missing)} did not register within {patience:g} s: "
                f"with the coordinator and any tunnels running, {Remedy.AFTER_FAILURE}"
            )
        if answered:
            return f"the coordinator has no job for this site: {Remedy.AWAIT_A_JOB}"
        return (
            f"the coordinator at {self._options.invite.coordinator} was silent for {patience:g} s: "
            "check that it runs, that this machine can reach it, and that the invite is current"
        )

    def _check_pins(self, known: Assignment) -> None:
        """With any pins, the neighbours must be exactly those: leaving one out can expose a site.

        Jobs that a serving agent takes may choose among them, but not down to one.
        """
        pins, keys = self._options.pins, known.keys()
        for name, key in keys if pins else ():
            if name not in pins:
                raise InputError(f"the neighbour {name} is not pinned: pin all neighbours, or none")
            if pins[name].strip().lower() != key.hex():
                raise InputError(
                    f"the coordinator's key for {name} is not the pinned one: ask {name} for its key"
                )
        neighbours = {name for name, _ in keys}
        if (strays := set(pins) - neighbours) and not (self._options.serve and len(neighbours) > 1):
            raise InputError(
                f"{', '.join(sorted(strays))} is pinned, but the coordinator names no such neighbour"
            )
