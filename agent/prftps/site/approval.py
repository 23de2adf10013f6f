"""A job that awaits a site's word, and that word, as files in the state folder.

While an approval can be taken back, it has a file in APPROVALS. `prftps decline` renames that file, and the
agent deletes it before its first sum. Only one of them can succeed, so the person is told the truth.
"""

import hashlib
import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from prftps import storage
from prftps.errors import InputError
from prftps.packing import pack

QUESTION, ANSWER, APPROVALS = "review.json", "approval.json", "approvals"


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
            f"no job awaits approval in {folder}: its agent has none yet, or must first be started, with "
            "--site FILE and that --state"
        )
    return question


def answer(folder: Path, digest: str, approved: bool) -> None:
    digest = digest.strip().lower()
    if not digest.isalnum():
        raise InputError("give the job's digest, as `prftps review` shows it")
    revocable, taken_back = _files_of(folder, digest)
    if not approved:
        with storage.writing(folder), suppress(FileNotFoundError):
            revocable.replace(taken_back)
            storage.sync_folder(taken_back.parent)
    question, given = storage.load(folder / QUESTION, Question), storage.load(folder / ANSWER, Answer)
    if question and question.digest == digest:
        if approved:
            with storage.writing(folder):
                taken_back.unlink(missing_ok=True)
            make_revocable(folder, question)
        return storage.save(folder / ANSWER, question.answered(approved))
    if taken_back.exists():
        if approved:
            raise InputError("this site has taken its approval back: have the job submitted again")
        return
    if given and given.digest == digest and given.approved == approved and question is None:
        return
    if not approved and question is None and (given or (folder / APPROVALS).exists()):
        raise InputError(
            "no job with this digest can be declined now. If it was approved, it is too late: this site has "
            "already sent its first sum, or the job has ended. To send no more, stop the agent"
        )
    pending(folder)
    raise InputError(f"the job that waits in {folder} has another digest: read it with `prftps review` first")


def make_revocable(folder: Path, question: Question) -> None:
    revocable, taken_back = _files_of(folder, question.digest)
    storage.make_subfolder(revocable.parent)
    if taken_back.exists() and not is_taken_back(folder, question):  # an earlier job's, with this digest
        with storage.writing(folder):
            taken_back.unlink(missing_ok=True)
    storage.save(revocable, question.answered(False), durable=False)


def make_final(folder: Path, question: Question) -> None:
    """End the time in which an approval can be taken back. Ask `is_taken_back` afterwards."""
    with storage.writing(folder):
        _files_of(folder, question.digest)[0].unlink(missing_ok=True)


def is_taken_back(folder: Path, question: Question) -> bool:
    refusal = storage.load(_files_of(folder, question.digest)[1], Answer)
    return refusal is not None and refusal.subject == question.subject


def declined(folder: Path, question: Question) -> InputError:
    """Clear a declined job away, so that it may be put again, and return the error that ends it."""
    close(folder, approved=False)
    with storage.writing(folder):
        for path in _files_of(folder, question.digest):
            path.unlink(missing_ok=True)
    return InputError(f"this site declined the job {question.job}, and sent nothing of its data")


def _files_of(folder: Path, digest: str) -> tuple[Path, Path]:
    return folder / APPROVALS / f"{digest}.json", folder / APPROVALS / f"{digest}.taken-back.json"


def answer_to(folder: Path, question: Question) -> bool | None:
    path = folder / ANSWER
    if path.exists() and not os.access(path, os.R_OK):  # another user's: it must not end a service
        logging.getLogger("prftps").warning("cannot read %s, so it is discarded: answer again", path)
        with storage.writing(path):
            path.unlink(missing_ok=True)
    if is_taken_back(folder, question):
        return False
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
