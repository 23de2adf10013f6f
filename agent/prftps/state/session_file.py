"""A file that belongs to one session and grows at its end, as the journal and the commitments do."""

import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

from prftps import storage
from prftps.errors import StorageError

_SESSION = struct.Struct("<Q")
_LENGTH_AND_CRC = struct.Struct("<QI")


class SessionFile:
    """A binary file of one session.

    Offsets count from the end of the header, which names the kind, the version and the session.
    """

    def __init__(self, path: Path, kind: str, version: int, extends: int | None = None) -> None:
        """Open the file. One of the version that this one `extends` only needs a new header."""
        self.path, self._magic = path, f"prftps {kind} {version}\n".encode()
        self._first = len(self._magic) + _SESSION.size
        with storage.writing(path):
            self._file = storage.private(str(path), os.O_CREAT | os.O_RDWR)
            found = os.pread(self._file, self._first, 0).partition(b"\n")[0].rpartition(b" ")[2]
        if found.isdigit() and int(found) > version:
            self.close()
            raise StorageError(f"{path} is from a later release: upgrade prftps")
        if found.isdigit() and int(found) == extends:
            self.write(-self._first, self._magic)

    def belongs_to(self, session: int) -> bool:
        return os.pread(self._file, self._first, 0) == self._magic + _SESSION.pack(session)

    def begin(self, session: int) -> None:
        self.cut(0)
        self.write(-self._first, self._magic + _SESSION.pack(session))

    @property
    def size(self) -> int:
        return os.fstat(self._file).st_size - self._first

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self._file, size, self._first + offset)

    def write(self, offset: int, data: bytes | memoryview) -> None:
        done = 0
        with storage.writing(self.path):
            while done < len(data):
                done += os.pwrite(self._file, memoryview(data)[done:], self._first + offset + done)

    def write_record(self, offset: int, body: bytes, tail: bytes | memoryview = b"") -> int:
        """Write a record, with no copy of its long `tail`, and return where the next one goes."""
        head = _LENGTH_AND_CRC.pack(len(body) + len(tail), zlib.crc32(tail, zlib.crc32(body))) + body
        self.write(offset, head)
        if tail:
            self.write(offset + len(head), tail)
        return offset + len(head) + len(tail)

    def records(self, offset: int = 0) -> Iterator[tuple[bytes, int]]:
        """Yield each body and the offset after it, up to the first that is torn or damaged."""
        while (start := offset + _LENGTH_AND_CRC.size) <= self.size:
            size, crc = _LENGTH_AND_CRC.unpack(self.read(offset, _LENGTH_AND_CRC.size))
            body = self.read(start, size) if start + size <= self.size else b""
            if not body or zlib.crc32(body) != crc:
                return
            offset = start + size
            yield body, offset

    def cut(self, size: int) -> None:
        with storage.writing(self.path):
            os.ftruncate(self._file, self._first + size)

    def sync(self) -> None:
        with storage.writing(self.path):
            storage.sync(self._file)

    def close(self) -> None:
        os.close(self._file)
