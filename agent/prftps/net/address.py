"""HOST:PORT, checked before it goes anywhere near a socket."""

import ipaddress
import re
from contextlib import suppress
from typing import Annotated

from msgspec import Meta, Struct

from prftps.errors import InputError

_HOST = r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}|[0-9A-Fa-f]{0,4}:[0-9A-Fa-f:.]{1,44}"


class Address(Struct, frozen=True, array_like=True):
    host: Annotated[str, Meta(pattern=rf"\A({_HOST})\Z")]
    port: Annotated[int, Meta(ge=0, le=65535)]

    @classmethod
    def parse(cls, text: str) -> "Address":
        host, _, port = text.strip().rpartition(":")
        host = "0.0.0.0" if host == "*" else host.removeprefix("[").removesuffix("]")
        if not (re.fullmatch(_HOST, host) and re.fullmatch("[0-9]{1,5}", port) and int(port) <= 65535):
            raise InputError(f"{text!r} is not an address: write HOST:PORT, such as 192.168.1.5:7701")
        return cls(host, int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if self.is_ipv6 else f"{self.host}:{self.port}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    @property
    def is_loopback(self) -> bool:
        with suppress(ValueError):
            return ipaddress.ip_address(self.host.removeprefix("::ffff:")).is_loopback
        return self.host == "localhost"

    def advertised_as(self, wanted: "Address | None") -> "Address":
        """Return what others should dial, for a socket that is bound here."""
        if wanted is not None and wanted.is_wildcard:
            raise InputError(
                f"nobody can dial {wanted}: advertise a name or address that reaches this machine"
            )
        return self if wanted is None else Address(wanted.host, wanted.port or self.port)
