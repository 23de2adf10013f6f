"""A user's own program, as both `simulate` and `prftps run --program` call it."""

import inspect
from collections.abc import Awaitable, Callable
from typing import Any

from prftps.api.peer import Peer
from prftps.errors import InputError

PeerProgram = Callable[[str, Peer], Awaitable[Any]]

_FORM = "must be an `async def program(name, peer)`"


async def follow(program: PeerProgram, name: str, peer: Peer) -> Any:
    """Run a program, and return its value.

    A lambda may wrap it, so only calling it shows whether it has the right form.
    """
    try:
        work = program(name, peer)
    except Exception as error:
        raise InputError(f"the program failed before it could be awaited: it {_FORM}") from error
    if not inspect.isawaitable(work):
        raise InputError(f"the program {_FORM}")
    if inspect.iscoroutine(value := await work):
        value.close()
        raise InputError(
            f"the program returned a call of {value.__name__} that never ran: put `await` before it"
        )
    return value
