"""How far a serving agent has got, and the folders of its jobs."""

import hashlib
import re
from itertools import count
from pathlib import Path

from msgspec import Struct, field
from msgspec.structs import replace

from prftps import storage
from prftps.lifecycle import Outcome, job_id
from prftps.schema import NAME_PATTERN
from prftps.state.folder import MEMBERSHIP, RESULT, Membership
from prftps.state.status import load_status

SERVING, JOBS = "serving.json", "jobs"
_FORMAT = 3


class TakenJob(Struct, frozen=True):
    id: str
    number: int
    folder: str  # from the state folder
    name: str
    digest: str


class StoredServingState(Struct, frozen=True):
    network: bytes
    port: int = 0
    job: TakenJob | None = None
    aside: dict[str, TakenJob] = field(default_factory=dict)  # by id: begun, and left for another job
    ended: dict[str, Outcome] = field(default_factory=dict)  # by id
    digests: dict[str, str] = field(default_factory=dict)  # of those
    has_forgotten: bool = False  # a job that it was in
    format: int = _FORMAT


class _FirstFormat(storage.Stored, frozen=True):
    """serving.json in format 1, which only counted the jobs."""

    number: int = 0  # of the job that it is in, or waits for
    folder: str | None = None


def load_serving_state(state: Path, network: bytes) -> StoredServingState:
    stored = storage.load(state / SERVING, StoredServingState, _FORMAT)
    if stored and stored.network == network:
        stored = _with_job_ids(state, stored) if stored.format == 1 else stored
        return stored if stored.format == _FORMAT else _with_digests(state, stored)
    # A single run of this network, in the state folder itself, is carried on there.
    member = storage.load(state / MEMBERSHIP, Membership)
    if member and (job := _job_in(state, ".", network)):
        present = None if job.id in member.ended else job
        return StoredServingState(network, member.port, present, ended=member.ended, digests=member.digests)
    return StoredServingState(network, stored.port if stored else 0)


def outcome_in(folder: Path) -> Outcome:
    return "done" if (folder / RESULT).exists() else "failed"


def new_folder(state: Path, name: str) -> str:
    """Choose a job's folder.

    A job's name is never a path, and a result is never replaced. A try that failed makes way.
    """
    if not re.match(NAME_PATTERN, name):
        letters = "-".join(re.findall("[A-Za-z0-9]+", name))[:40] or "job"
        name = f"{letters}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
    own = state / JOBS / name
    status = load_status(own) if outcome_in(own) == "failed" else None
    if status and status.phase == "failed":
        with storage.writing(own):
            own.rename(state / _unused(state, f"{name}.failed"))
    return _unused(state, name)


def _unused(state: Path, name: str) -> str:
    choices = (f"{JOBS}/{name}" if copy == 1 else f"{JOBS}/{name}.{copy}" for copy in count(1))
    return next(folder for folder in choices if not (state / folder).exists())


def _job_in(state: Path, folder: str, network: bytes) -> TakenJob | None:
    member = storage.load(state / folder / MEMBERSHIP, Membership)
    known = member.assignment if member and member.job == network else None
    return TakenJob(known.id, known.number, folder, known.plan.name, known.plan.digest) if known else None


def _jobs_in(state: Path, network: bytes) -> list[TakenJob]:
    folders = (".", *(f"{JOBS}/{path.name}" for path in (state / JOBS).glob("*")))
    return [job for folder in folders if (job := _job_in(state, folder, network))]


def _with_digests(state: Path, stored: StoredServingState) -> StoredServingState:
    """Upgrade from format 2, which did not keep the digests of the jobs that had ended."""
    digests = {job.id: job.digest for job in _jobs_in(state, stored.network) if job.id in stored.ended}
    return replace(stored, digests=digests, format=_FORMAT)


def _with_job_ids(state: Path, stored: StoredServingState) -> StoredServingState:
    """Upgrade from format 1. The jobs' own folders show how they ended."""
    old = storage.load(state / SERVING, _FirstFormat)
    assert old is not None
    ended: dict[str, Outcome] = {job_id(number): "failed" for number in range(old.number)}
    for job in _jobs_in(state, stored.network):
        if job.id in ended:
            ended[job.id] = outcome_in(state / job.folder)
    present = None
    if old.folder:  # it has no assignment until every neighbour has registered
        unlinked = TakenJob(job_id(old.number), old.number, old.folder, Path(old.folder).name, "")
        present = _job_in(state, old.folder, stored.network) or unlinked
    return replace(stored, job=present, ended=ended)
