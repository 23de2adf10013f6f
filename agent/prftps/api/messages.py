"""The messages of `peer.exchange`. Each array travels in its own type, and arrives as float64."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from prftps.api.arrays import Arrays, Given, Layout, arrays_of
from prftps.core.encoding import Numbers
from prftps.errors import InputError
from prftps.packing import MalformedError, codec

_MOST_BYTES = 10**6  # which leaves room in one frame
_FLOAT64 = "f8"
# By their names in numpy and PyTorch. Any other type travels as float64.
_NARROW_TYPES = {
    "bool": "u1",
    "int8": "i1",
    "uint8": "u1",
    "int16": "i2",
    "uint16": "u2",
    "int32": "i4",
    "uint32": "u4",
    "float16": "f2",
    "bfloat16": "f4",  # which numpy lacks
    "float32": "f4",
}
_DTYPES = {code: np.dtype(f"<{code}") for code in (_FLOAT64, *_NARROW_TYPES.values())}


class _PackedArrays(NamedTuple):
    layout: Layout
    data: bytes
    types: tuple[str, ...] = ()  # of each array. It is left out if all are float64.


_encode, _decode = codec(_PackedArrays)


def bodies_for(
    targets: Sequence[str], values: Given | None, to: Mapping[str, Given | None] | None
) -> dict[str, bytes]:
    """Check the arguments of one exchange, and pack the message of each target that gets one."""
    if values is not None and to is None:
        return dict.fromkeys(targets, to_bytes(values))
    if values is not None or not isinstance(to, Mapping):
        raise InputError(
            "give exchange either the values for every target, or to={TARGET: values}. "
            "With to={}, it sends nothing"
        )
    if strangers := [repr(name) for name in to if name not in targets]:
        raise InputError(
            f"this agent has no link to {', '.join(strangers)}: choose from peer.targets, which are "
            f"{', '.join(targets)}"
        )
    return {target: to_bytes(own) for target, own in to.items() if own is not None}


def to_bytes(values: Given) -> bytes:
    layout, parts = arrays_of(values)
    given = [values[name] for name in layout.names or ()] if isinstance(values, Mapping) else [values]
    types = tuple(map(_type_of, given, parts))
    data = b"".join(part.astype(_DTYPES[code]).tobytes() for part, code in zip(parts, types, strict=True))
    message: Any = (layout, data) if set(types) == {_FLOAT64} else (layout, data, types)
    if len(body := _encode(message)) > _MOST_BYTES:
        raise InputError(
            f"one message holds {_MOST_BYTES:,} bytes, or about {_MOST_BYTES // 8:,} values in float64: "
            "send them in several calls"
        )
    return body


def from_bytes(body: bytes) -> Arrays:
    layout, data, types = _decode(body)
    parts, offset = [], 0
    try:
        for shape, code in zip(layout.shapes, types or [_FLOAT64] * len(layout.shapes), strict=True):
            parts.append(np.frombuffer(data, _DTYPES[code], math.prod(shape), offset))
            offset += parts[-1].nbytes
        if offset == len(data):
            return layout.restore(np.concatenate(parts, dtype=float))
    except (ValueError, OverflowError, KeyError):
        pass
    raise MalformedError("the values do not fit their shapes")


def _type_of(given: Any, values: Numbers) -> str:
    """Choose the type in which one array travels: its own, if that is narrower and changes no value."""
    with suppress(TypeError, ValueError, RuntimeError):  # such as a list of tensors
        dtype = given.dtype if hasattr(given, "dtype") else np.asarray(given).dtype
        if dtype != np.float64:
            code = _NARROW_TYPES.get(getattr(dtype, "name", str(dtype)).removeprefix("torch."), _FLOAT64)
            has_gaps = _DTYPES[code].kind != "f" and np.isnan(values).any()  # as a masked array has
            return _FLOAT64 if has_gaps else code
    return _FLOAT64
