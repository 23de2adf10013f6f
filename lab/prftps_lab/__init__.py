"""Knows everything: the in-memory network, the baselines and the paper's figures."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from prftps_lab.simulation import simulate

__all__ = ["simulate"]


def __getattr__(name: str) -> object:
    """Load `simulate` on first use, so that other commands do not load the network."""
    if name != "simulate":
        raise AttributeError(f"module 'prftps_lab' has no attribute {name!r}")
    from prftps_lab.simulation import simulate

    return simulate
