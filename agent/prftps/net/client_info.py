"""What an agent tells the coordinator of itself when it dials: its release, and whether it uses a proxy.

It travels as the line's routing id, inside CURVE. In the hello, an earlier coordinator would refuse it.
"""

import secrets
from typing import Annotated

from msgspec import Meta, Struct

from prftps.core import frames
from prftps.packing import Count, MalformedError, pack, unpack
from prftps.version import __version__

_UNIQUE_BYTES = 16  # a routing id must be no other caller's, and nobody may guess it


class ClientInfo(Struct, frozen=True, array_like=True):
    release: Annotated[str, Meta(pattern=r"\A[0-9A-Za-z.+!-]{1,40}\Z")] | None = None  # early ones do not say
    frames: Count = 0  # their version
    has_proxy: bool = False

    @property
    def is_compatible(self) -> bool:
        return self.frames == frames.VERSION


def routing_id(has_proxy: bool) -> bytes:
    return pack(ClientInfo(__version__, frames.VERSION, has_proxy)) + secrets.token_bytes(_UNIQUE_BYTES)


def client_info_in(route: bytes) -> ClientInfo:
    try:
        return unpack(route[:-_UNIQUE_BYTES], ClientInfo)
    except MalformedError:
        return ClientInfo()
