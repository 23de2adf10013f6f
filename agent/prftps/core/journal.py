"""What an agent must remember across a crash. The daemon keeps it on disk, the lab in memory.

Programs are deterministic, so the outcomes of their steps are a complete checkpoint: a restarted
program runs from the top and is handed the recorded outcomes until it has caught up.
"""

from enum import StrEnum
from typing import NamedTuple, Protocol

import msgspec

from prftps.core.averaging import Outcome
from prftps.packing import Count

DIGEST_BYTES = 16


class Stage(StrEnum):
    RUNNING = "running"
    FINISHED = "finished"  # this agent's program has ended
    SETTLED = "settled"  # everybody's has


class Marks(msgspec.Struct, frozen=True):
    session: int = 0  # how many programs have run to their end on this state
    attempt: int = 0
    stage: Stage = Stage.RUNNING
    agents: int = 0  # with what follows, stored once finished: by then discovery may be impossible
    set_up_rounds: int = 0
    span: int = 0  # of the closing barrier
    losses: bytes = b""  # as frames carry them
    opened_before: int = 0  # steps that may have been opened here before the last member was lost


class Milestone(msgspec.Struct, frozen=True, array_like=True):
    """The history up to the last step that opened a sum. It hashes only what every agent was given."""

    steps: Count = 0
    digest: bytes = bytes(DIGEST_BYTES)


class Record(NamedTuple):
    reached: Milestone
    outcome: Outcome


class Commitment(NamedTuple):
    """An agent's promise that after this history it enters the input with this seal, and no other."""

    history: bytes
    seal: bytes


class Journal(Protocol):
    marks: Marks

    @property
    def committed(self) -> int: ...
    def commitment(self, index: int) -> Commitment | None: ...
    def commit(self, index: int, commitment: Commitment) -> None:
        """Store a commitment, durably."""

    def __len__(self) -> int: ...
    def read(self, index: int) -> Record: ...
    def append(self, record: Record) -> None: ...
    def truncate(self, length: int) -> None:
        """Forget the later records. Commitments stay."""

    def mark(self, marks: Marks) -> None:
        """Store the marks, durably. A new session starts with no records and no commitments."""
