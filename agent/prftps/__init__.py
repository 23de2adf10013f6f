"""Exact private averages and joint model fits over a directed network, with no central server."""

import importlib
from typing import TYPE_CHECKING

from prftps.errors import AverageError, InputError, MemberLostError, PeerError, PrftpsError, StorageError
from prftps.version import __version__ as __version__

if TYPE_CHECKING:
    from prftps.api.blocking import connect
    from prftps.api.peer import Peer, join
    from prftps.api.whole_job import take_part
    from prftps.solvers.problem import Fit

__all__ = [
    "AverageError",
    "Fit",
    "InputError",
    "MemberLostError",
    "Peer",
    "PeerError",
    "PrftpsError",
    "StorageError",
    "connect",
    "join",
    "take_part",
]


def __getattr__(name: str) -> object:
    """Load a public name on first use, so that importing one module does not load the whole daemon."""
    if name not in __all__:
        raise AttributeError(f"module 'prftps' has no attribute {name!r}")
    module = {"connect": "blocking", "take_part": "whole_job"}.get(name, "peer")
    return getattr(importlib.import_module(f"prftps.api.{module}"), name)
