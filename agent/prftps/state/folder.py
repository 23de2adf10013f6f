"""The files in an agent's state folder."""

import logging
from itertools import count
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

from msgspec import field

from prftps import storage
from prftps.bootstrap import Assignment
from prftps.errors import StorageError
from prftps.lifecycle import Outcome
from prftps.net.sockets import KeyPair
from prftps.packing import MalformedError, unpack
from prftps.state.checkpoint import CHECKPOINT, COMMITMENTS, JOURNAL
from prftps.state.noisy_outputs import RELEASES
from prftps.state.status import STATUS

KEY, MEMBERSHIP, RESULT, TRACE = "key.json", "membership.json", "result.json", "trace.csv"
PAID = "paid"
RUN_FILES = (MEMBERSHIP, STATUS, TRACE, CHECKPOINT, JOURNAL, COMMITMENTS, RELEASES)  # besides the result


class Membership(storage.Stored, frozen=True, rename={"packed_assignment": "packed_slice"}):
    job: bytes
    name: str
    port: int  # so that `--bind HOST:0` comes back where its neighbours look
    packed_assignment: bytes | None = None  # msgpack, because JSON has no infinite bounds
    key: bytes | None = None  # the public one that the neighbours know
    ended: dict[str, Outcome] = field(default_factory=dict)  # by id: the jobs that single runs have left
    digests: dict[str, str] = field(default_factory=dict)  # of those

    @property
    def assignment(self) -> Assignment | None:
        try:
            return unpack(self.packed_assignment, Assignment) if self.packed_assignment else None
        except MalformedError:
            raise StorageError(f"{MEMBERSHIP} is damaged: delete it, and start the coordinator") from None


class JobResult(TypedDict):
    """The keys that every result.json has. Its task adds its own."""

    format: int
    job: str
    agent: str
    agents: int
    rounds: int
    averages: int
    lost_members: NotRequired[list[str]]  # whom the last average lacks, in a job that may lose something
    lost_links: NotRequired[int]


def own_keys(folder: Path) -> KeyPair:
    """Load the site's keys, and make them on first use. The caller holds the folder's lock."""
    keys = storage.load(folder / KEY, KeyPair)
    if keys is None:
        storage.save(folder / KEY, keys := KeyPair.generate())
    return keys


def keys_for(folder: Path, job: bytes) -> KeyPair:
    """Load the site's keys, and refuse to go on in a job with others than the neighbours were given."""
    member, keys = storage.load(folder / MEMBERSHIP, Membership), storage.load(folder / KEY, KeyPair)
    known = member is not None and member.job == job and member.packed_assignment
    if member and known and (keys is None or member.key not in (None, keys.public)):
        raise StorageError(
            f"{folder / KEY} is lost or replaced, and the neighbours know this site only by that key: "
            "restore it, or use a new folder and a new invite, which the operator makes with `prftps "
            "invite --replace`"
        )
    return own_keys(folder)


def stored_result(folder: Path) -> JobResult | None:
    return cast(JobResult | None, storage.load(folder / RESULT, dict[str, Any]))


def holds_paid_result(folder: Path) -> bool:
    """Tell whether its result cost some of a privacy budget, and so may never be had again."""
    try:
        return "privacy" in (stored_result(folder) or {})
    except StorageError:  # it cannot be told, so it is kept
        return True


def discard_result(folder: Path) -> None:
    """Make way for a new run's result. One that was paid for moves to the next free folder under `paid`."""
    if not holds_paid_result(folder):
        with storage.writing(folder):
            return (folder / RESULT).unlink(missing_ok=True)
    kept = next(path for number in count(1) if not (path := folder / PAID / str(number)).exists())
    storage.make_subfolder(kept)
    with storage.writing(kept):
        (folder / RESULT).rename(kept / RESULT)
    logging.getLogger("prftps").info(
        "the earlier result was charged to the privacy budget, and is kept in %s", kept
    )
