"""What an agent must remember across a crash. The daemon keeps it on disk, the lab in memory.

Programs are deterministic, so the outcomes of their steps are a complete checkpoint: a restarted
program runs from the top and is handed the recorded outcomes until it has caught up.
"""

from enum import StrEnum
from typing import NamedTuple, Protocol

import msgspec

from prftps.core.averaging import Outcome


class Stage(StrEnum):
    RUNNING = "running"
    FINISHED = "finished"  # this agent's program has ended
    SETTLED = "settled"  # everybody's has


class Marks(msgspec.Struct, frozen=True):
    session: int = 0  # how many programs have run to their end on this state
    attempt: int = 0
    stage: Stage = Stage.RUNNING
    agents: int = 0  # with set_up_rounds, stored once finished: by then discovery may be impossible
    set_up_rounds: int = 0


class Record(NamedTuple):
    input_checksum: int
    outcome: Outcome


class Journal(Protocol):
    marks: Marks

    def __len__(self) -> int: ...
    def read(self, index: int) -> Record: ...
    def append(self, record: Record) -> None: ...
    def truncate(self, length: int) -> None: ...
    def mark(self, marks: Marks) -> None:
        """Durable on return. A new session starts with no records."""
