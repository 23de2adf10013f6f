"""A site's earlier jobs. Two jobs that differ by a few rows, or by one site, reveal that difference.

A column is kept as counts of its values' hashes in a few bins, under a secret pad. Two such sketches tell
how many rows differ, as long as those are few. Without the site's key, they tell nothing.
"""

import hashlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from msgspec import Struct, field
from msgspec.structs import replace

from prftps import storage
from prftps.core.encoding import Floats
from prftps.errors import InputError
from prftps.schema import fold

EARLIER = "earlier.json"
MEMBERS_CHANGED = (
    "the members may have changed since the job {}. Comparing the two results would show the sums of a site "
    "that is in only one"
)

_BIN_BITS = 7  # 128 bins, so that the few rows that matter seldom share one
Sketches = list[tuple[str, bytes]]  # of each column, on each set of rows that it is summed over


class Sketch(Struct, frozen=True):
    job: str
    column: str
    counts: bytes


class Earlier(storage.Stored, frozen=True):
    last_job: str = ""
    members: bytes = b""  # the coordinator's token for them
    agents: int = 0
    sketches: list[Sketch] = field(default_factory=list)

    def risks(self, sketches: Sketches, members: bytes, min_rows: int) -> list[str]:
        found = [MEMBERS_CHANGED.format(self.last_job)] if self.last_job and members != self.members else []
        new = self._new(sketches)
        near = {
            old.job: None
            for old in self.sketches
            for column, counts in new
            if column == old.column and _rows_apart(old.counts, counts) < min_rows
        }
        if near:
            found.append(
                f"this site's rows differ from those of the earlier job {', '.join(near)} by fewer than "
                f"{min_rows}. Comparing the results would show those rows"
            )
        return found

    def check_count(self, members: bytes, agents: int) -> None:
        """Raise if the same members now count differently.

        Discovery counts the agents, whatever the coordinator says.
        """
        if self.last_job and members == self.members and agents != self.agents:
            raise InputError(
                f"the coordinator gave the members as those of the job {self.last_job}, but there are "
                f"{agents} agents and not {self.agents}. No private value was sent: ask its operator why"
            )

    def with_job(self, name: str, sketches: Sketches, members: bytes, agents: int) -> "Earlier":
        new = [Sketch(name, *entry) for entry in self._new(sketches)]
        return replace(self, last_job=name, members=members, agents=agents, sketches=self.sketches + new)

    def _new(self, sketches: Sketches) -> Sketches:
        """Keep the new sketches. Rows that an earlier job used just as they are show nothing more."""
        known = {(old.column, old.counts) for old in self.sketches}
        return [entry for entry in dict.fromkeys(sketches) if entry not in known]


def load_earlier(folder: Path) -> Earlier:
    return storage.load(folder / EARLIER, Earlier) or Earlier()


def sketches_of(columns: Iterable[tuple[str, Floats]], secret: bytes) -> Sketches:
    return [(fold(name), _sketch(fold(name), values, secret)) for name, values in columns]


def _sketch(name: str, values: Floats, secret: bytes) -> bytes:
    stream = hashlib.shake_256(secret + b"sketch" + name.encode()).digest(8 + (4 << _BIN_BITS))
    factor, pad = np.frombuffer(stream, "<u8", 1) | 1, np.frombuffer(stream, "<u4", offset=8)
    bits = (values + 0.0).view(np.uint64)
    bins = ((bits ^ (bits >> 32)) * factor) >> (64 - _BIN_BITS)
    return bytes(np.bincount(bins.astype(int), minlength=pad.size).astype("<u4") + pad)


def _rows_apart(one: bytes, other: bytes) -> int:
    """Count the rows that came, and those that went, and return the larger."""
    change = (np.frombuffer(one, "<u4") - np.frombuffer(other, "<u4")).view(np.int32)
    return int(max(change[change > 0].sum(), -change[change < 0].sum()))
