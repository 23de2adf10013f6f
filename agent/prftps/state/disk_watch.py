"""Warns as the journal of a long run grows, well before the disk is full."""

import logging
import shutil
from pathlib import Path

from prftps import storage

_LOOK_EVERY = 1 << 20  # bytes, so that short averages seldom pay for the system call
_LARGE = 10**9  # bytes, which are worth a word on any disk
_LITTLE_ROOM = 1000  # averages, which a run of training may well have to go


class DiskWatch:
    """Warns each time that the journal has doubled, or the room for it has halved."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._next_look = folder, _LOOK_EVERY
        self._size_to_tell, self._room_to_tell = _LARGE, _LITTLE_ROOM

    def note(self, size: int, added: int) -> None:
        if size < self._next_look:
            return
        self._next_look = size + _LOOK_EVERY
        with storage.writing(self._folder):
            room = shutil.disk_usage(self._folder).free // added
        if size >= self._size_to_tell or room <= self._room_to_tell:
            self._size_to_tell = max(self._size_to_tell, 2 * size)
            self._room_to_tell = min(self._room_to_tell, (room - 1) // 2)
            logging.getLogger("prftps").warning(
                f"the checkpoint in {self._folder} has grown to {size / 1e6:,.0f} MB, and the disk has room "
                f"for {room:,} more such averages. It is emptied when the run ends. Make room, or split the "
                "work into several runs; with checkpoints=False, nothing is stored and no run can resume",
                extra={"fields": {"of": "disk"}},
            )
