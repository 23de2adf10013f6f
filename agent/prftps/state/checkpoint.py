"""The checkpoint on disk: a small atomic file of marks, a file of commitments, and one of outcomes.

Outcomes are not synced. One that a power cut tears or loses is simply averaged again.
"""

import hmac
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from prftps import storage
from prftps.core.journal import DIGEST_BYTES, Commitment, Marks, Record, Stage
from prftps.errors import StorageError
from prftps.remedies import Remedy
from prftps.state import records, upgrade
from prftps.state.disk_watch import DiskWatch
from prftps.state.session_file import SessionFile

CHECKPOINT, JOURNAL, COMMITMENTS = "checkpoint.json", "journal.bin", "commitments.bin"
NO_FILES = ""  # the inputs of a program that brings its own values

# Raise this whenever a task or solver asks for other averages, so that an unfinished run starts again from
# the top (see upgrade.py). Otherwise its commitments refuse the replay.
_FORMAT = 5
_EXTENDED = 4  # whose records and commitments are valid as they are
_COMMITMENT_BYTES = 2 * DIGEST_BYTES


class Checkpoint(Struct, frozen=True):
    marks: Marks = Marks()
    inputs: str = ""  # a keyed digest of the site's data, objective and start
    earlier_inputs: bytes = b""  # see upgrade.py
    earlier_commitments: bytes = b""
    format: int = _FORMAT


class FileJournal:
    """The journal on disk. Without `keep_records`, it holds only the last step, in memory."""

    def __init__(self, folder: Path, secret: bytes, keep_records: bool = True) -> None:
        self._folder, self._secret, self._keep_records = folder, secret, keep_records
        found = storage.load(folder / CHECKPOINT, Checkpoint, _FORMAT) or Checkpoint()
        self._checkpoint = found
        self.committed = self._length = self._end = 0
        self._last: Record | None = None
        self._room = DiskWatch(folder)
        self._cursor = 0, 0  # records are read in order, so one offset is enough
        if found.format < _FORMAT:
            self._save(replace(found, format=_FORMAT) if found.format == _EXTENDED else self._upgraded(found))
        self.marks = self._checkpoint.marks
        with ExitStack() as stack:
            self._records, self._commitments = (
                stack.enter_context(closing(SessionFile(folder / name, kind, _FORMAT, _EXTENDED)))
                for name, kind in ((JOURNAL, "journal"), (COMMITMENTS, "commitments"))
            )
            for file in (self._records, self._commitments):
                if not (keep_records and file.belongs_to(self.marks.session)):
                    file.begin(self.marks.session)
            self._recount()
            self.close = stack.pop_all().close
        if not self._length:
            self.marks = replace(self.marks, stage=Stage.RUNNING)

    @property
    def is_under_way(self) -> bool:
        """True if a share of some input may have left, in a run that has not been closed."""
        return bool(self.committed or self.earlier)

    @property
    def earlier(self) -> upgrade.EarlierInputs | None:
        """The inputs of a run that an earlier release left half way."""
        seals, commitments = self._checkpoint.earlier_inputs, self._checkpoint.earlier_commitments
        return upgrade.EarlierInputs(self._secret, seals, commitments) if seals or commitments else None

    def bind(self, inputs: str) -> None:
        self._save(replace(self._checkpoint, inputs=self._sealed(inputs)))

    def is_bound_to(self, inputs: str) -> bool:
        return self._checkpoint.inputs == self._sealed(inputs)

    def commitment(self, index: int) -> Commitment | None:
        if index >= self.committed or not self._keep_records:
            return None
        entry = self._commitments.read(index * _COMMITMENT_BYTES, _COMMITMENT_BYTES)
        return Commitment(entry[:DIGEST_BYTES], entry[DIGEST_BYTES:])

    def commit(self, index: int, commitment: Commitment) -> None:
        if self._keep_records:
            self._commitments.write(index * _COMMITMENT_BYTES, b"".join(commitment))
            self._commitments.sync()
        self.committed = max(self.committed, index + 1)

    def __len__(self) -> int:
        return self._length

    def read(self, index: int) -> Record:
        if self._last and index == self._length - 1:
            return self._last
        body, after = next(self._records.records(self._offset_of(index)), (None, 0))
        if body is None:
            raise StorageError(f"{self._records.path} changed while in use: {Remedy.RETRY_HERE}")
        self._cursor = index + 1, after
        return records.unpack(body)

    def append(self, record: Record) -> None:
        if self._keep_records:
            start, self._end = self._end, self._records.write_record(self._end, *records.pack(record))
            self._room.note(self._end, self._end - start)
        self._length, self._last = self._length + 1, record

    def truncate(self, length: int) -> None:
        self._length, self._last, self._end = length, None, self._offset_of(length)
        self._cursor = 0, 0
        self._records.cut(self._end)

    def mark(self, marks: Marks) -> None:
        if marks.stage is Stage.FINISHED:
            self._records.sync()
        if marks.session == self.marks.session:
            self._save(replace(self._checkpoint, marks=marks))
        else:
            self._save(Checkpoint(marks, self._checkpoint.inputs))
            self._clear(marks.session)
        self.marks = marks

    def start_over(self) -> None:
        self._clear(self.marks.session)
        self.marks = replace(self.marks, stage=Stage.RUNNING, losses=b"", opened_before=0)
        self._save(Checkpoint(self.marks))

    def _clear(self, session: int) -> None:
        for file in (self._records, self._commitments):
            file.begin(session)
            file.sync()
        self._recount()

    def _recount(self) -> None:
        self.committed = self._commitments.size // _COMMITMENT_BYTES
        self._length, self._end, self._last, self._cursor = 0, 0, None, (0, 0)
        for _, after in self._records.records():
            self._length, self._end = self._length + 1, after
        self._records.cut(self._end)

    def _offset_of(self, index: int) -> int:
        at, offset = self._cursor if self._cursor[0] <= index else (0, 0)
        for _, after in islice(self._records.records(offset), index - at):
            offset = after
        return offset

    def _save(self, checkpoint: Checkpoint) -> None:
        storage.save(self._folder / CHECKPOINT, checkpoint)
        self._checkpoint = checkpoint

    def _sealed(self, inputs: str) -> str:
        return hmac.new(self._secret, inputs.encode(), "sha256").hexdigest()

    def _upgraded(self, old: Checkpoint) -> Checkpoint:
        marks = Marks(old.marks.session, old.marks.attempt)
        inputs = self._sealed(old.inputs) if old.format == 1 else old.inputs
        if old.marks.stage is Stage.SETTLED:  # nobody needs anything more of this agent
            return Checkpoint(marks, inputs)
        if old.format == 1:
            return Checkpoint(
                marks, inputs, upgrade.seals_of(self._folder / JOURNAL, marks.session, self._secret)
            )
        commitments = upgrade.commitments_of(self._folder / COMMITMENTS, marks.session, old.format)
        commitments += old.earlier_commitments[len(commitments) :]  # of a run that was being taken again
        return Checkpoint(marks, inputs, old.earlier_inputs, commitments)
