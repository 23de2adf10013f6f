"""Takes over a run that was left half way in an earlier format.

Its outcomes answer the requests of older solvers and studies, so they are never replayed: every agent takes
the run again from the top. What carries over is which inputs the site had entered.
"""

import hmac
import zlib
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from prftps.core.encoding import Floats
from prftps.core.history import Step, changed_input
from prftps.core.journal import DIGEST_BYTES
from prftps.packing import unpack
from prftps.state.session_file import SessionFile

_SEAL_BYTES = 8


@dataclass(frozen=True)
class EarlierInputs:
    secret: bytes
    seals: bytes  # format 1 kept a bare CRC-32 of each input: these are keyed, so that they cannot be guessed
    commitments: bytes  # of later formats, as they were

    def check(self, step: Step) -> None:
        """Raise if an input that a program gave, and no solver, has changed."""
        at, size = step.position, 2 * DIGEST_BYTES
        seal = self.seals[at * _SEAL_BYTES : (at + 1) * _SEAL_BYTES]
        if seal and seal != _seal(self.secret, at, _checksum(step.values)):
            raise changed_input(at)
        commitment = self.commitments[at * size : (at + 1) * size]
        if commitment.startswith(step.history.digest) and not commitment.endswith(step.seal(self.secret)):
            raise changed_input(at)


def seals_of(path: Path, session: int, secret: bytes) -> bytes:
    with closing(SessionFile(path, "journal", 1)) as file:
        records = file.records() if file.belongs_to(session) else ()
        return b"".join(_seal(secret, at, unpack(body, list[Any])[0]) for at, (body, _) in enumerate(records))


def commitments_of(path: Path, session: int, version: int) -> bytes:
    with closing(SessionFile(path, "commitments", version)) as file:
        return file.read(0, file.size - file.size % (2 * DIGEST_BYTES)) if file.belongs_to(session) else b""


def _checksum(values: Floats) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data, values.ndim)


def _seal(secret: bytes, position: int, checksum: int) -> bytes:
    return hmac.digest(secret, repr((position, checksum)).encode(), "sha256")[:_SEAL_BYTES]
