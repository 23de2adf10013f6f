"""A job that awaits a site's word, and that word, as two files in the state folder."""

import hashlib
import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from prftps import storage
from prftps.errors import InputError
from prftps.packing import pack

QUESTION, ANSWER = "review.json", "approval.json"


class Question(storage.Stored, frozen=True):
    job: str
    digest: str
    subject: bytes
    text: str
    risks: list[str]  # that come from this site's earlier jobs

    def answered(self, approved: bool) -> "Answer":
        return Answer(self.digest, self.subject, self.risks, approved)


class Answer(storage.Stored, frozen=True):
    digest: str
    subject: bytes
    risks: list[str]
    approved: bool


def subject_of(job_id: bytes, digest: str, neighbours: Iterable[Iterable[str]]) -> bytes:
    """Hash what an answer is about. Any change to it voids the answer."""
    return hashlib.sha256(pack([job_id, digest, *map(sorted, neighbours)])).digest()


def pending(folder: Path) -> Question:
    question = storage.load(folder / QUESTION, Question)
    if question is None:
        raise InputError(
            f"no job awaits approval in {folder}: start `prftps agent --site FILE` with that --state first"
        )
    return question


def answer(folder: Path, digest: str, approved: bool) -> None:
    given, digest = storage.load(folder / ANSWER, Answer), digest.strip().lower()
    if given and (given.digest, given.approved) == (digest, approved) and not (folder / QUESTION).exists():
        return
    question = pending(folder)
    if question.digest != digest:
        raise InputError(
            f"the job that waits in {folder} has another digest: read it with `prftps review` first"
        )
    storage.save(folder / ANSWER, question.answered(approved))


def answer_to(folder: Path, question: Question) -> bool | None:
    path = folder / ANSWER
    if path.exists() and not os.access(path, os.R_OK):  # another user's: it must not end a service
        logging.getLogger("prftps").warning("cannot read %s, so it is discarded: answer again", path)
        with storage.writing(path):
            path.unlink(missing_ok=True)
    given = storage.load(path, Answer)
    if given and given.subject == question.subject and set(question.risks) <= set(given.risks):
        return given.approved
    return None


def move_answer(source: Path, target: Path) -> None:
    """Move a job's answer.

    A job that is set aside keeps its answer in its own folder, so that nobody is asked twice.
    """
    with storage.writing(target), suppress(FileNotFoundError):
        (source / ANSWER).replace(target / ANSWER)


def close(folder: Path, approved: bool) -> None:
    """Remove the question.

    An approval stays, for a restart. After a decline, the same job may be put again.
    """
    with storage.writing(folder):
        (folder / QUESTION).unlink(missing_ok=True)
        if not approved:
            (folder / ANSWER).unlink(missing_ok=True)
