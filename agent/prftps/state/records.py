"""An outcome as the journal stores it."""

from typing import Literal

import numpy as np
from msgspec import Struct, msgpack

from prftps.core.averaging import Outcome, Problem
from prftps.core.fixed_point import Totals
from prftps.core.journal import Milestone, Record

_LONG_BYTES = b"\xc6"  # msgpack's mark for bytes with a length of 32 bits


class _StoredRecord(Struct, array_like=True):
    reached: Milestone
    mean: bytes  # empty if there are `steps`
    mixed: bytes
    problem: Problem | None
    agents: int
    rounds: int
    lost: tuple[str, ...] = ()
    rounding: tuple[Literal["<i4", "<i8"], int, float] | None = None  # the word, divisor and resolution
    steps: bytes = b""


_encode, _decode = msgpack.Encoder().encode, msgpack.Decoder(_StoredRecord).decode


def pack(record: Record) -> tuple[bytes, bytes | memoryview]:
    """Return a record's bytes in two parts, so that long totals are not copied."""
    pooled, mixed, *rest = record.outcome
    after_the_mean = np.ascontiguousarray(mixed, "<f8").data, *rest
    if not isinstance(pooled, Totals):
        return _encode([record.reached, np.ascontiguousarray(pooled, "<f8").data, *after_the_mean]), b""
    rounding = pooled.steps.dtype.str, pooled.divisor, pooled.resolution
    head = _encode([record.reached, b"", *after_the_mean, rounding, None]).removesuffix(_encode(None))
    return head + _LONG_BYTES + pooled.steps.nbytes.to_bytes(4), pooled.steps.view(np.uint8).data


def unpack(body: bytes) -> Record:
    stored = _decode(body)
    mean, mixed = (np.frombuffer(values, "<f8") for values in (stored.mean, stored.mixed))
    outcome = Outcome(mean, mixed, stored.problem, stored.agents, stored.rounds, stored.lost)
    if stored.rounding:
        word, divisor, resolution = stored.rounding
        outcome = outcome._replace(pooled=Totals(np.frombuffer(stored.steps, word), divisor, resolution))
    return Record(stored.reached, outcome)
