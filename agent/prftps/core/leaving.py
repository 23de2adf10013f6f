"""What a leave message may say: one name, and only of an agent that went silent or runs another release.

Any other cause may be a site's data. Then the leave message is empty, and so are those that follow from it:
"it was not I" would name that site by elimination.
"""

from typing import Literal

from msgspec import Struct

from prftps.errors import Code, PeerError
from prftps.packing import MalformedError, unpack
from prftps.remedies import Remedy
from prftps.schema import Name


class Cause(Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    fault: Literal["silent", "release"]
    name: Name

    def __str__(self) -> str:
        if self.fault == "release":
            return f"{self.name} runs another release of prftps: install the same at every site"
        return f"{self.name} went silent, so the others stopped: see that it runs and can reach them"


def read_cause(body: bytes) -> Cause | None:
    """Decode a leave message's cause. The message counts even if that is unreadable."""
    try:
        return unpack(body, Cause)
    except MalformedError:
        return None


def departure(name: str, cause: Cause | None) -> PeerError:
    """Make the error for an agent that follows `name` out of the run."""
    if cause:
        without = f". {Remedy.GO_ON_WITHOUT}" if cause.fault == "silent" else ""
        return PeerError(f"{cause}, and {Remedy.RESUME}{without}")
    return PeerError(
        f"{name} left the run, for its own reason or after another site: find and fix the cause, and "
        f"{Remedy.RESUME}",
        code=Code.FOLLOWED,
    )
