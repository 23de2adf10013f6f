"""status.json: what an agent is doing, for `prftps status`, the progress line and the metrics."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

from msgspec import field, json

from prftps import storage
from prftps.errors import StorageError

STATUS = "status.json"

Phase = Literal[
    "idle", "bootstrap", "review", "loading", "discovery", "averaging", "closing",
    "paused", "done", "failed", "stopped",
]  # fmt: skip


class Status(storage.Stored, frozen=True):
    """What an agent is doing, in counts and neighbours' names. Nothing here depends on a private value."""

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
    lost_members: list[str] = field(default_factory=list)
    lost_links: int = 0
    waiting_for: list[str] = field(default_factory=list)
    computing_seconds: int = 0  # for how long the others have been waiting for this site's own work
    error: str | None = None
    is_ready_for_a_job: bool = False  # it is idle, and the coordinator would give it the next


def save_status(folder: Path, status: Status) -> None:
    """Write the status. It never raises, as a report is not worth a run."""
    try:
        storage.save(folder / STATUS, status, durable=False)
    except StorageError:  # a full disk, which the status must tell of, still has room in the file's own block
        with suppress(OSError), open(folder / STATUS, "r+b", opener=storage.private) as file:
            file.write(json.encode(status))
            file.truncate()


def load_status(folder: Path) -> Status | None:
    """Read the status, if there is one. It is not synced, so a power cut can leave it empty."""
    with suppress(StorageError):
        return storage.load(folder / STATUS, Status)
    return None
