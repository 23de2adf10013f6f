"""What the server knows of each member, as it stores it."""

from contextlib import suppress
from pathlib import Path

from msgspec import Struct, field
from msgspec.structs import replace

from prftps import storage
from prftps.bootstrap import Invite
from prftps.errors import StorageError
from prftps.lifecycle import LossReport, Outcome, Report, Stage
from prftps.net.address import Address
from prftps.net.client_info import ClientInfo
from prftps.net.links import slowdown
from prftps.net.outlink import Target
from prftps.net.sockets import KeyPair

STATE, PRESENCE, INVITES = "coordinator.json", "presence.json", "invites"
OUT_OF_REACH = 10.0  # seconds; an agent calls about every second, or more rarely if it has many edges


class MemberRecord(Struct, rename={"is_serving": "is_standing", "reported": "told"}):
    secret: bytes
    holder: Target | None = None
    served: bool = False  # it has stored the assignment of the job that it is at
    at: int = 0  # it has ended every earlier job
    fetched: int | None = None  # the last job that it has stored
    is_serving: bool = False  # it runs with --serve, and so calls every second
    reported: frozenset[int] = frozenset()  # the jobs of whose end it has told

    def within(self, jobs: int) -> "MemberRecord":
        """Drop what it says of jobs that the queue lacks, whose numbers will be used again."""
        fetched = self.fetched if self.fetched in range(jobs) else None
        return replace(
            self, at=min(self.at, jobs), fetched=fetched, reported=self.reported.intersection(range(jobs))
        )


class CoordinatorState(storage.Stored, frozen=True, rename={"records": "seats"}):
    digest: bytes  # of the first job
    job: bytes  # the network's id
    keys: KeyPair
    records: dict[str, MemberRecord]
    port: int = 0  # so that `--bind HOST:0` comes back where the invites point
    address: Address | None = None
    timeout: float = 300.0
    outcomes: dict[int, Outcome] = field(default_factory=dict)  # by job, and never by site

    @property
    def roster(self) -> dict[str, bytes]:
        return {name: member.secret for name, member in self.records.items()}

    def invite(self, name: str, secret: bytes) -> Invite:
        assert self.address is not None
        return Invite(self.address, self.keys.public, self.job, name, secret, self.timeout)


class Duplicates(Struct, frozen=True):
    addresses: tuple[str, ...]
    seen: float


class DownLink(Struct, frozen=True):
    """When a link was first and last reported down, with both of its ends in one job."""

    first: float
    last: float


class Presence(storage.Stored, frozen=True, rename={"duplicates": "twins", "clients": "cards"}):
    heard: dict[str, float] = field(default_factory=dict)  # when, by the wall clock
    cannot_reach: dict[str, list[str]] = field(default_factory=dict)
    down_links: dict[str, dict[str, DownLink]] = field(default_factory=dict)  # by source and target
    reports: dict[str, Report] = field(default_factory=dict)
    stages: dict[str, dict[int, Stage]] = field(default_factory=dict)  # the last, in each unreported job
    duplicates: dict[str, Duplicates] = field(default_factory=dict)
    clients: dict[str, ClientInfo] = field(default_factory=dict)
    other_release: set[str] = field(default_factory=set)  # so that no answer searches the cards
    begun: set[str] = field(default_factory=set)  # the jobs that may lose members, once all were ready
    losses: dict[str, dict[str, LossReport]] = field(default_factory=dict)  # by job, and by who tells


def patience_with(targets: int) -> float:
    """Return the seconds of silence after which a member with so many targets is out of reach."""
    return OUT_OF_REACH * slowdown(targets)


def load_presence(folder: Path) -> Presence:
    """Read what the members last said.

    A power cut can leave the file empty, and the members fill it again within seconds.
    """
    with suppress(StorageError):
        found = storage.load(folder / PRESENCE, Presence) or Presence()
        odd = {name for name, client in found.clients.items() if not client.is_compatible}
        return replace(found, other_release=odd)  # the coordinator may have been upgraded
    return Presence()


def write_invite(invite: Invite, path: Path) -> None:
    with storage.writing(path):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
    storage.write_file(path, f"{invite.to_text()}\n".encode(), durable=False)
