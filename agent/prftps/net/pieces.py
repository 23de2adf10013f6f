"""Large frames travel in pieces, so that a slow link shows signs of life while it carries one."""

import secrets
import struct

import numpy as np

from prftps.core.frames import MAX_FRAME_BYTES

PIECE_BYTES = 1 << 15

_MARK = 0xC1  # the one byte with which no msgpack value starts
_HEADER = struct.Struct("<B8sII")  # the mark, the frame's random name, this piece's offset, the whole size


def split(frame: bytes) -> list[bytes]:
    if len(frame) <= PIECE_BYTES:
        return [frame]
    name, whole = secrets.token_bytes(8), memoryview(frame)
    return [
        _HEADER.pack(_MARK, name, offset, len(frame)) + whole[offset : offset + PIECE_BYTES]
        for offset in range(0, len(frame), PIECE_BYTES)
    ]


class Assembler:
    """One in-edge's frame in progress. A frame that lacks a piece is lost, and a heartbeat will show that."""

    def __init__(self) -> None:
        self._name, self._frame, self._filled = b"", memoryview(b""), 0

    def add(self, message: memoryview) -> memoryview | None:
        """Take a piece, and return the frame if that completes one.

        Whatever is not a piece is left for the node to judge.
        """
        if len(message) < _HEADER.size or message[0] != _MARK:
            return message
        _, name, offset, size = _HEADER.unpack_from(message)
        if size > MAX_FRAME_BYTES:
            return message
        if offset == 0:  # left unwritten, so that a false size takes no memory
            self._name, self._frame, self._filled = name, np.empty(size, np.uint8).data, 0
        end = offset + len(message) - _HEADER.size
        if (name, offset, size) != (self._name, self._filled, len(self._frame)) or end > size:
            return None
        self._frame[offset:end], self._filled = message[_HEADER.size :].cast("B"), end
        if end < size:
            return None
        frame, self._frame = self._frame, memoryview(b"")
        return frame
