"""The frame that travels along an edge, and the buffer in which early ones wait.

A DATA frame's body is defined where it is made: in `encoding.py` and `fixed_point.py` for an average, and in
`discovery.py` and `tree_set_up.py` for the set-up. `leaving.py`, `losses.py` and `api/messages.py` define the
bodies of LEAVE, PROBE and UNMASKED frames.
"""

from enum import IntEnum
from typing import Literal

import msgspec

from prftps.packing import Count, codec

VERSION: Literal[4] = 4
MAX_FRAME_BYTES = 1 << 20
_MAX_JOBS = 1 << 20
_MAX_LEAD = 8192  # frames; twice what the largest graph allows
_MAX_BACKLOG_BYTES = 48 << 20


class Kind(IntEnum):
    DATA = 0
    HEARTBEAT = 1
    LEAVE = 2
    UNMASKED = 3
    PROBE = 4


class Frame(msgspec.Struct, array_like=True, forbid_unknown_fields=True, gc=False):
    """What travels along an edge. It has no sender field to forge: the link's key says who sent it."""

    version: Literal[4]
    job: bytes
    session: Count
    attempt: Count
    kind: Kind
    average: Count  # how many the sender has finished
    round: Count  # the DATA frames before this one, on this edge and in this attempt. UNMASKED: its number
    label: Count  # DATA: which request this serves. HEARTBEAT: the closing level. UNMASKED: the incarnation
    body: bytes
    losses: bytes = b""  # that the sender knows of. It is left out while there are none.


class Heartbeat(msgspec.Struct, array_like=True, frozen=True):
    """A HEARTBEAT frame's body."""

    is_held: bool  # an approval is due, at the sender or upstream of it
    incarnation: Count  # the first attempt of the sender's process
    steps: Count  # how many it has begun
    unmasked: Count
    is_deaf: bool = False  # the sender hears none of its sources
    is_settled: bool = False  # it knows that everybody has finished


_, decode = codec(Frame)
encode = msgspec.msgpack.Encoder().encode  # a Frame, or a tuple of its first fields
encode_heartbeat, decode_heartbeat = codec(Heartbeat)


def job_id(network: bytes, number: int) -> bytes:
    """Name a job for its frames.

    The jobs of one network count up, so that a frame shows whether its sender is ahead or behind.
    """
    return ((int.from_bytes(network[:8]) + number) % 2**64).to_bytes(8)


def jobs_ahead(job: bytes, own: bytes) -> int | None:
    """Count how many jobs ahead of this agent's one is. None for a job of another network."""
    ahead = (int.from_bytes(job) - int.from_bytes(own) + _MAX_JOBS) % 2**64 - _MAX_JOBS
    return ahead if ahead < _MAX_JOBS else None


def is_of_another_release(data: bytes | memoryview, job: bytes) -> bool:
    """Tell whether a frame is of this job, but another version.

    Every release begins its frames with the version and the job.
    """
    start = bytes(data[1 : 4 + len(job)])
    return start[3:] == job and start[0] not in (0, VERSION)


class Inbox:
    """One in-edge's DATA frames in one attempt, put back in order."""

    def __init__(self) -> None:
        self.arrived = 0  # every round below this has come
        self.taken = 0
        self._waiting: dict[int, Frame] = {}
        self._bytes = 0

    def put(self, frame: Frame) -> str | None:
        """Keep a frame. Returns why it was dropped, if it was."""
        if frame.round < self.taken or frame.round in self._waiting:
            return "repeated"
        if frame.round > self.taken + _MAX_LEAD or self._bytes + len(frame.body) > _MAX_BACKLOG_BYTES:
            return "future"
        self._waiting[frame.round] = frame
        self._bytes += len(frame.body)
        while self.arrived in self._waiting:
            self.arrived += 1
        return None

    def take(self) -> Frame:
        frame = self._waiting.pop(self.taken)
        self.taken += 1
        self._bytes -= len(frame.body)
        return frame
