"""The sampler and the accounting, both from OpenDP."""

from functools import cache
from typing import Any, NamedTuple

from prftps.errors import MendableError

_SEARCHED = 0.05, 1e6  # scales, which cover every epsilon that a job may have


class Privacy(NamedTuple):
    """For adding or removing one row."""

    epsilon: float
    delta: float

    def __str__(self) -> str:
        return f"epsilon {self.epsilon:g} with delta {self.delta:g}"


@cache
def scale_for(privacy: Privacy) -> float:
    """The noise's sd at which one sum, to which a row adds at most 1, would spend it all."""
    dp = _opendp()

    def suffices(scale: float) -> bool:
        noisy = dp.m.make_gaussian(dp.atom_domain(T="i64"), dp.absolute_distance(T="i64"), scale)
        return bool(dp.c.make_zCDP_to_approxDP(noisy).map(1).epsilon(privacy.delta) <= privacy.epsilon)

    return float(dp.binary_search(suffices, bounds=_SEARCHED))


def add_noise(sums: list[int], scale: float) -> list[int]:
    """Discrete Gaussian, from the system's own randomness."""
    dp = _opendp()
    space = dp.vector_domain(dp.atom_domain(T="i64")), dp.l2_distance(T="i64")
    return list(dp.m.make_gaussian(*space, scale)(sums))


def _opendp() -> Any:
    try:
        import opendp.prelude as dp
    except ImportError:
        raise MendableError(
            'differential privacy needs OpenDP: in the checkout, run pip install ".[dp]"'
        ) from None
    dp.enable_features("contrib")
    return dp
