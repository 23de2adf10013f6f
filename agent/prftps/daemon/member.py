"""An agent's place in its job: asked of the coordinator once, and then kept in the state folder."""

import asyncio
from contextlib import aclosing

from prftps import storage
from prftps.daemon.options import Options
from prftps.daemon.state import MEMBERSHIP, Membership
from prftps.errors import InputError, PeerError
from prftps.net.address import Address
from prftps.net.bootstrap import Registration, Slice
from prftps.net.sockets import KeyPair

_REFRESH_PATIENCE = 2.0


class Member:
    def __init__(self, options: Options, stored: Membership | None, keys: KeyPair, bound: Address) -> None:
        self.slice = stored.slice if stored else None
        self._options, self._stored, self._port = options, stored, bound.port
        self._registration = Registration(options.invite, keys, bound.advertised_as(options.advertise))
        self._store()

    async def learn(self, complete: bool) -> Slice:
        """Waits for the task, and if asked to, for every neighbour to register."""
        if self.slice is None or (complete and self.slice.missing):
            await self._ask(complete)
        assert self.slice is not None
        if not self.slice.missing:
            self._check_pins(self.slice)
            if self._store():
                await self.refresh()
        return self.slice

    async def refresh(self) -> Slice:
        """Takes new addresses from the coordinator, if it is there, but never a new key or task."""
        assert self.slice is not None
        latest = await self._registration.refresh(_REFRESH_PATIENCE)
        if latest and (latest.plan, latest.keys(), latest.missing) == (
            self.slice.plan,
            self.slice.keys(),
            [],
        ):
            self.slice = latest
            self._store()
        return self.slice

    async def _ask(self, complete: bool) -> None:
        patience, clock = self._options.patience, asyncio.get_running_loop().time
        try:
            async with (
                asyncio.timeout(patience) as deadline,
                aclosing(self._registration.slices(False)) as answers,
            ):
                async for latest in answers:
                    if self.slice and latest.plan != self.slice.plan:
                        raise InputError("the coordinator changed the job: ask its operator for a new invite")
                    if self.slice is None or latest.missing != self.slice.missing:
                        deadline.reschedule(clock() + patience)
                    self.slice = latest
                    if not (complete and latest.missing):
                        return
        except TimeoutError:
            if self.slice is None:
                raise PeerError(
                    f"the coordinator at {self._options.invite.coordinator} was silent for {patience:g} s: "
                    "check that it runs, that this machine can reach it, and that the invite is current"
                ) from None
            raise PeerError(
                f"{', '.join(self.slice.missing)} did not register within {patience:g} s: "
                "start every agent, with the coordinator running"
            ) from None

    def _check_pins(self, known: Slice) -> None:
        """With any pins, the neighbours must be exactly those: leaving one out can expose a site."""
        pins, keys = self._options.pins, known.keys()
        for name, key in keys if pins else ():
            if name not in pins:
                raise InputError(f"the neighbour {name} is not pinned: pin all neighbours, or none")
            if pins[name].strip().lower() != key.hex():
                raise InputError(
                    f"the coordinator's key for {name} is not the pinned one: ask {name} for its key"
                )
        if strays := set(pins) - {name for name, _ in keys}:
            raise InputError(
                f"{', '.join(sorted(strays))} is pinned, but the coordinator names no such neighbour"
            )

    def _store(self) -> bool:
        """Returns whether there was anything new."""
        invite, known = self._options.invite, self.slice
        membership = Membership.of(
            invite.job, invite.name, self._port, known if known and not known.missing else None
        )
        if membership == self._stored:
            return False
        storage.save(self._options.state / MEMBERSHIP, membership)
        self._stored = membership
        return True
