"""What the server knows of each member, as it stores it."""

from pathlib import Path

from msgspec import Struct, field

from prftps import storage
from prftps.bootstrap import Invite
from prftps.net.address import Address
from prftps.net.outlink import Target
from prftps.net.sockets import KeyPair

STATE, PRESENCE, INVITES = "coordinator.json", "presence.json", "invites"


class Seat(Struct):
    secret: bytes
    holder: Target | None = None
    served: bool = False  # it has stored the slice of the job that it is at
    at: int = 0  # it has ended every earlier job
    fetched: int | None = None  # the last job that it has stored


class State(storage.Stored, frozen=True):
    digest: bytes  # of the first job
    job: bytes  # the network's id
    keys: KeyPair
    seats: dict[str, Seat]
    port: int = 0  # so that `--bind HOST:0` comes back where the invites point
    address: Address | None = None
    timeout: float = 300.0

    def invite(self, name: str, secret: bytes) -> Invite:
        assert self.address is not None
        return Invite(self.address, self.keys.public, self.job, name, secret, self.timeout)


class Presence(storage.Stored, frozen=True):
    heard: dict[str, float] = field(default_factory=dict)  # when, by the wall clock
    cannot_reach: dict[str, list[str]] = field(default_factory=dict)


def write_invite(invite: Invite, path: Path) -> None:
    with storage.writing(path):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
    storage.write_file(path, f"{invite.to_text()}\n".encode(), durable=False)
