"""A run's noisy sums, stored before they are used. With two draws, a member could average them."""

import hashlib
import logging
import secrets
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from msgspec import msgpack

from prftps.errors import InputError
from prftps.remedies import Remedy
from prftps.state.session_file import SessionFile

RELEASES = "releases.bin"
# Raise it whenever a private study asks for other sums. An earlier format's run then begins as a new one.
_FORMAT = 2
_RUN_BYTES = 16


class StoredNoisyOutputs:
    """A private run's noisy sums on disk.

    The first record names the run. Each later one holds a query's hash and its noisy sums.
    """

    def __init__(self, folder: Path, resumes: bool, pay: Callable[[bytes], None]) -> None:
        """Open the file. A run that does not resume draws anew, as the other sites do, and so pays anew."""
        self._path, self._pay, self._has_paid = folder / RELEASES, pay, False
        with self._file() as file:
            records = list(file.records()) if resumes and file.belongs_to(0) else []
            if resumes and file.size > 0 and not file.belongs_to(0):
                logging.getLogger("prftps").warning(
                    "an earlier release left this differentially private run unfinished, and asked for "
                    "different sums. It begins again with new noise, and its epsilon is charged to the "
                    "privacy budget again"
                )
            if not records:
                file.begin(0)
                records = [(run := secrets.token_bytes(_RUN_BYTES), file.write_record(0, run))]
            self.run, self._end = records[0][0], records[-1][1]
            file.cut(self._end)
            file.sync()
        self._stored = [body for body, _ in records[1:]]

    def once(self, index: int, query: bytes, draw: Callable[[], list[int]]) -> list[int]:
        asked = hashlib.sha256(query).digest()
        if not self._has_paid:
            self._pay(self.run)
            self._has_paid = True
        if index == len(self._stored):
            self._stored.append(body := msgpack.encode((asked, draw())))
            with self._file() as file:
                self._end = file.write_record(self._end, body)
                file.sync()
        answered, sums = msgpack.decode(self._stored[index], type=tuple[bytes, list[int]])
        if answered != asked:
            raise InputError(
                "this run asks for other noisy sums than before its restart, and none was sent: "
                f"{Remedy.START_OVER}"
            )
        return sums

    def _file(self) -> closing[SessionFile]:
        return closing(SessionFile(self._path, "releases", _FORMAT))
