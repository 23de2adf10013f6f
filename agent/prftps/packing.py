"""msgpack in and out, with the types checked. Nothing decoded here is ever executed."""

from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import msgpack
import msgspec

T = TypeVar("T")
Count = Annotated[int, msgspec.Meta(ge=0)]


class MalformedError(Exception):
    """The bytes are not what the format allows."""


def pack(value: Any) -> bytes:
    packed: bytes = msgpack.packb(msgspec.to_builtins(value, builtin_types=(bytes,)))
    return packed


def unpack(data: bytes | memoryview, kind: type[T]) -> T:
    try:
        # A header alone must not be able to claim much memory.
        plain = msgpack.unpackb(data, max_array_len=16384, max_map_len=16384, max_ext_len=0)
        return msgspec.convert(plain, kind, builtin_types=(bytes,))
    except (ValueError, TypeError, OverflowError, msgspec.ValidationError) as error:
        raise MalformedError(str(error)) from None


def codec(kind: type[T]) -> tuple[Callable[[T], bytes], Callable[[bytes | memoryview], T]]:
    """Make a `pack` and an `unpack` of one pass each, for the flat messages of every round."""
    decoder = msgspec.msgpack.Decoder(kind)

    def decode(data: bytes | memoryview) -> T:
        try:
            return decoder.decode(data)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise MalformedError(str(error)) from None

    return msgspec.msgpack.Encoder().encode, decode
