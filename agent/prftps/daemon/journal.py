"""The checkpoint on disk: a small atomic file of marks, and an append-only file of outcomes.

Only the marks are synced. A record that a power cut tears or loses is simply averaged again.
"""

import os
import struct
import zlib
from pathlib import Path

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from prftps import storage
from prftps.core.averaging import Outcome, Problem
from prftps.core.journal import Marks, Record, Stage
from prftps.errors import StorageError
from prftps.packing import pack, unpack

CHECKPOINT, JOURNAL = "checkpoint.json", "journal.bin"

_MAGIC = b"prftps journal 1\n"
_SESSION = struct.Struct("<Q")
_LENGTH_AND_CRC = struct.Struct("<QI")
_FIRST = len(_MAGIC) + _SESSION.size


class Checkpoint(storage.Stored, frozen=True):
    marks: Marks = Marks()
    inputs: str = ""  # a digest of the site's data, objective and start


class _Record(Struct, array_like=True):
    input_checksum: int
    mean: bytes
    mixed: bytes
    problem: Problem | None
    agents: int
    rounds: int


class FileJournal:
    def __init__(self, folder: Path, keep_records: bool = True) -> None:
        self._checkpoint_path, self._path = folder / CHECKPOINT, folder / JOURNAL
        checkpoint = storage.load(self._checkpoint_path, Checkpoint) or Checkpoint()
        self.marks, self.inputs = checkpoint.marks, checkpoint.inputs
        self._keep_records = keep_records
        self._length, self._end = 0, _FIRST
        self._cursor = 0, _FIRST  # records are read in order, so one offset is enough
        with storage.writing(self._path):
            self._file = storage.private(str(self._path), os.O_CREAT | os.O_RDWR)
            header = os.pread(self._file, _FIRST, 0)
        if header.startswith(_MAGIC[:-2]) and not _MAGIC.startswith(header[: len(_MAGIC)]):
            self.close()
            raise StorageError(f"{self._path} is from a later release: upgrade prftps")
        if header == self._header() and keep_records:
            while (body := self._body_at(self._end)) is not None:
                self._length += 1
                self._end += _LENGTH_AND_CRC.size + len(body)
        self._cut()
        if not self._length:
            self.marks = replace(self.marks, stage=Stage.RUNNING)

    def __len__(self) -> int:
        return self._length

    def read(self, index: int) -> Record:
        body = self._body_at(self._offset_of(index))
        if body is None:
            raise StorageError(f"{self._path} changed while in use: start this agent again")
        stored = unpack(body, _Record)
        mean, mixed = (np.frombuffer(values, "<f8") for values in (stored.mean, stored.mixed))
        return Record(
            stored.input_checksum, Outcome(mean, mixed, stored.problem, stored.agents, stored.rounds)
        )

    def append(self, record: Record) -> None:
        if self._keep_records:
            mean, mixed, *rest = record.outcome
            body = pack(
                [record.input_checksum, mean.astype("<f8").tobytes(), mixed.astype("<f8").tobytes(), *rest]
            )
            self._end = self._write(self._end, _LENGTH_AND_CRC.pack(len(body), zlib.crc32(body)) + body)
        self._length += 1

    def truncate(self, length: int) -> None:
        self._length, self._end = length, self._offset_of(length if self._keep_records else 0)
        self._cut()

    def mark(self, marks: Marks) -> None:
        if marks.stage is Stage.FINISHED:
            with storage.writing(self._path):
                os.fsync(self._file)
        storage.save(self._checkpoint_path, Checkpoint(marks, self.inputs))
        before, self.marks = self.marks, marks
        if marks.session != before.session:
            self.truncate(0)

    def start_over(self) -> None:
        self.truncate(0)
        self.mark(replace(self.marks, stage=Stage.RUNNING))

    def close(self) -> None:
        os.close(self._file)

    def _header(self) -> bytes:
        return _MAGIC + _SESSION.pack(self.marks.session)

    def _cut(self) -> None:
        with storage.writing(self._path):
            os.ftruncate(self._file, self._end)
        self._write(0, self._header())

    def _write(self, offset: int, data: bytes) -> int:
        rest = memoryview(data)
        with storage.writing(self._path):
            while rest:
                rest = rest[os.pwrite(self._file, rest, offset + len(data) - len(rest)) :]
        return offset + len(data)

    def _offset_of(self, index: int) -> int:
        at, offset = self._cursor if self._cursor[0] <= index else (0, _FIRST)
        for _ in range(at, index):
            size, _ = _LENGTH_AND_CRC.unpack(os.pread(self._file, _LENGTH_AND_CRC.size, offset))
            offset += _LENGTH_AND_CRC.size + size
        self._cursor = index, offset
        return offset

    def _body_at(self, offset: int) -> bytes | None:
        start, end = offset + _LENGTH_AND_CRC.size, os.fstat(self._file).st_size
        if start > end:
            return None
        size, crc = _LENGTH_AND_CRC.unpack(os.pread(self._file, _LENGTH_AND_CRC.size, offset))
        body = os.pread(self._file, size, start) if start + size <= end else b""
        return body if body and zlib.crc32(body) == crc else None
