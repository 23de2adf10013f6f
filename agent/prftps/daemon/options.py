"""What a site chooses for its agent, whether by flags or from Python."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from prftps.bootstrap import Invite
from prftps.daemon.mandate import OneJob
from prftps.errors import InputError
from prftps.lifecycle import SINGLE_RUN, Ending, Then, Why, why_of
from prftps.net.address import Address


@dataclass(frozen=True)
class Options:
    invite: Invite
    state: Path
    bind: Address
    advertise: Address | None = None
    pins: Mapping[str, str] = field(default_factory=dict)
    timeout: float | None = None
    allow_two_agents: bool = False
    allow_member_loss: bool = False
    checkpoints: bool = True
    start_over: bool = False
    compute_limit: float | None = None
    accept: str | None = None  # the digest of a job that needs no asking
    proxy: Address | None = None  # SOCKS5, for every connection that the agent makes
    trace: bool = False
    endings: Mapping[Why, Ending] = field(default_factory=SINGLE_RUN.copy)
    mandate: OneJob = field(default_factory=OneJob)
    job_folder: Path | None = None

    @classmethod
    def of(
        cls,
        invite: str | os.PathLike[str],
        state: str | os.PathLike[str],
        bind: str,
        advertise: str | None,
        pins: Mapping[str, str] | None,
        proxy: str | None,
        **settings: Any,
    ) -> "Options":
        """Make the options from a Python program's arguments."""
        addresses = Address.parse(bind), Address.parse(advertise) if advertise else None
        options = cls(Invite.find(os.fspath(invite)), Path(state), *addresses, pins or {}, **settings)
        for name, seconds in (("timeout", options.timeout), ("compute_limit", options.compute_limit)):
            if seconds is not None and not seconds > 0:
                raise InputError(f"the {name} must be a positive number of seconds")
        return replace(options, proxy=Address.parse(proxy) if proxy else None)

    @property
    def run_folder(self) -> Path:
        """The folder for the files of one job."""
        return self.job_folder or self.state

    @property
    def patience(self) -> float:
        return self.timeout or self.invite.timeout

    @property
    def longest_wait(self) -> float:
        """The seconds until an agent gives up on others. One that would only try again just waits on."""
        return math.inf if self.endings[Why.NETWORK].then is Then.PAUSE else self.patience

    def tries_again_after(self, error: BaseException) -> bool:
        return self.endings[why_of(error)].then is Then.PAUSE

    @property
    def interface(self) -> Address:
        """Where to listen.

        With no more said, the agent is dialled where it came from, so it must listen in that family.
        """
        if self.bind.is_wildcard and self.advertise is None and self.invite.coordinator.is_ipv6:
            return Address("::", self.bind.port)
        return self.bind
