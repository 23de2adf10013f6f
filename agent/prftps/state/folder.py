"""The files in an agent's state folder."""

from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from msgspec import field, json

from prftps import storage
from prftps.bootstrap import Slice
from prftps.errors import StorageError
from prftps.net.sockets import KeyPair
from prftps.packing import MalformedError, unpack
from prftps.state.checkpoint import CHECKPOINT, COMMITMENTS, JOURNAL
from prftps.state.releases import RELEASES

KEY, MEMBERSHIP, STATUS, RESULT = "key.json", "membership.json", "status.json", "result.json"
TRACE = "trace.csv"
RUN_FILES = (MEMBERSHIP, STATUS, RESULT, TRACE, CHECKPOINT, JOURNAL, COMMITMENTS, RELEASES)

Phase = Literal[
    "idle", "bootstrap", "review", "loading", "discovery", "averaging", "closing",
    "paused", "done", "failed", "stopped",
]  # fmt: skip


class Membership(storage.Stored, frozen=True):
    job: bytes
    name: str
    port: int  # so that `--bind HOST:0` comes back where its neighbours look
    packed_slice: bytes | None = None  # msgpack, because JSON has no infinite bounds
    key: bytes | None = None  # the public one that the neighbours know

    @property
    def slice(self) -> Slice | None:
        try:
            return unpack(self.packed_slice, Slice) if self.packed_slice else None
        except MalformedError:
            raise StorageError(f"{MEMBERSHIP} is damaged: delete it, and start the coordinator") from None


class Status(storage.Stored, frozen=True):
    """Counts and neighbours' names only: nothing here depends on a private value."""

    agent: str
    job: str | None = None
    phase: Phase = "bootstrap"
    agents: int = 0
    averages: int = 0
    rounds: int = 0
    restarts: int = 0
    frames_sent: int = 0
    bytes_sent: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    links_in: dict[str, bool] = field(default_factory=dict)
    links_out: dict[str, bool] = field(default_factory=dict)
    waiting_for: list[str] = field(default_factory=list)
    computing_seconds: int = 0  # for how long the others have been waiting for this site's own work
    error: str | None = None


def own_keys(folder: Path) -> KeyPair:
    """Made on first use. The caller holds the folder's lock."""
    keys = storage.load(folder / KEY, KeyPair)
    if keys is None:
        storage.save(folder / KEY, keys := KeyPair.generate())
    return keys


def keys_for(folder: Path, job: bytes) -> KeyPair:
    """Refuses to go on in a job with another key than the one that the neighbours were given."""
    member, keys = storage.load(folder / MEMBERSHIP, Membership), storage.load(folder / KEY, KeyPair)
    known = member is not None and member.job == job and member.packed_slice
    if member and known and (keys is None or member.key not in (None, keys.public)):
        raise StorageError(
            f"{folder / KEY} is lost or replaced, and the neighbours know this site only by that key: "
            "restore it, or use a new folder and a new invite, which the operator makes with `prftps "
            "invite --replace`"
        )
    return own_keys(folder)


def save_status(folder: Path, status: Status) -> None:
    """Never raises, as a report is not worth a run."""
    try:
        storage.save(folder / STATUS, status, durable=False)
    except StorageError:  # a full disk, which the status must tell of, still has room in the file's own block
        with suppress(OSError), open(folder / STATUS, "r+b", opener=storage.private) as file:
            file.write(json.encode(status))
            file.truncate()


def load_status(folder: Path) -> Status | None:
    """It is not synced, so a power cut can leave it empty."""
    with suppress(StorageError):
        return storage.load(folder / STATUS, Status)
    return None


def stored_result(folder: Path) -> dict[str, Any] | None:
    return storage.load(folder / RESULT, dict[str, Any])
