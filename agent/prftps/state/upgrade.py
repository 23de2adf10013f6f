"""Takes over a run that was left half way in format 1.

Its outcomes answer the requests of older solvers, so they are never replayed: every agent takes the run
again from the top. What carries over is which inputs the site had entered.
"""

import hmac
import zlib
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from prftps.core.encoding import Floats
from prftps.core.history import changed_input
from prftps.packing import unpack
from prftps.state.session_file import SessionFile

_SEAL_BYTES = 8


@dataclass(frozen=True)
class EarlierInputs:
    """Format 1 kept a bare CRC-32 of each input. These are the same, keyed so that they cannot be guessed."""

    secret: bytes
    seals: bytes

    def check(self, position: int, values: Floats) -> None:
        earlier = self.seals[position * _SEAL_BYTES : (position + 1) * _SEAL_BYTES]
        if earlier and earlier != _seal(self.secret, position, _checksum(values)):
            raise changed_input(position)


def seals_of(path: Path, session: int, secret: bytes) -> bytes:
    with closing(SessionFile(path, "journal", 1)) as file:
        records = file.records() if file.belongs_to(session) else ()
        return b"".join(_seal(secret, at, unpack(body, list[Any])[0]) for at, (body, _) in enumerate(records))


def _checksum(values: Floats) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data, values.ndim)


def _seal(secret: bytes, position: int, checksum: int) -> bytes:
    return hmac.digest(secret, repr((position, checksum)).encode(), "sha256")[:_SEAL_BYTES]
