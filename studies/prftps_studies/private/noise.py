"""The sampler, and the scale of a job's noise, both from OpenDP."""

from functools import cache
from typing import Any

from prftps.accounting import Privacy as Privacy
from prftps.errors import MendableError

_SEARCHED = 0.05, 1e6  # scales, which cover every epsilon that a job may have


@cache
def scale_for(privacy: Privacy) -> float:
    """Find the noise's sd at which one sum, to which a row adds at most 1, would spend it all."""
    dp = _opendp()

    def suffices(scale: float) -> bool:
        noisy = dp.measurements.make_gaussian(
            dp.domains.atom_domain(T="i64"), dp.metrics.absolute_distance(T="i64"), scale
        )
        return bool(
            dp.combinators.make_zCDP_to_approxDP(noisy).map(1).epsilon(privacy.delta) <= privacy.epsilon
        )

    return float(dp.mod.binary_search(suffices, bounds=_SEARCHED))


def add_noise(sums: list[int], scale: float) -> list[int]:
    """Add discrete Gaussian noise, from the system's own randomness."""
    dp = _opendp()
    space = dp.domains.vector_domain(dp.domains.atom_domain(T="i64")), dp.metrics.l2_distance(T="i64")
    return list(dp.measurements.make_gaussian(*space, scale)(sums))


def _opendp() -> Any:
    try:
        # Not its prelude, which takes seconds to load scikit-learn and Polars.
        import opendp.combinators
        import opendp.domains
        import opendp.measurements
        import opendp.metrics
    except ImportError:
        raise MendableError(
            'differential privacy needs OpenDP: in the checkout, run pip install ".[dp]"'
        ) from None
    opendp.mod.enable_features("contrib")
    return opendp
