"""Knows everything: the in-memory network, the baselines and the paper's figures."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from prftps_lab.simulation import simulate
    from prftps_lab.transcript import seen_by

__all__ = ["seen_by", "simulate"]


def __getattr__(name: str) -> object:
    """Load a public name on first use, so that other commands do not load the network."""
    if name not in __all__:
        raise AttributeError(f"module 'prftps_lab' has no attribute {name!r}")
    module = {"seen_by": "transcript", "simulate": "simulation"}[name]
    return getattr(importlib.import_module(f"prftps_lab.{module}"), name)
