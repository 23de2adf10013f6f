"""The log-rank test."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from prftps.core.averaging import Program, Request
from prftps.core.encoding import Floats
from prftps.studies.fitting.coordinates import exact_sums
from prftps.studies.fitting.inference import wald

NO_COMPARISON = (
    "it compares groups within each site, and no site has two groups at risk at one of its events, as when "
    "the groups are the sites themselves"
)


def log_rank(
    times: Floats, events: NDArray[np.bool_], groups: NDArray[np.intp], count: int
) -> Program[dict[str, Any]]:
    from scipy import special

    when, deaths = np.unique(times[events], return_counts=True)
    each = [np.sort(times[groups == at]) for at in range(count)]
    at_risk = np.array([own.size - own.searchsorted(when) for own in each], float)
    total = at_risk.sum(axis=0)
    shares, weights = at_risk / total, deaths * (total - deaths) / np.maximum(total - 1, 1)
    excess = np.bincount(groups[events], minlength=count) - shares @ deaths
    together = shares * weights @ shares.T * (1 - np.eye(count))
    own = np.vstack([excess, np.diag(together.sum(axis=1)) - together])
    about = "observed less expected events, with their variance"
    pooled = (yield from exact_sums(Request(own.ravel, b"log-rank", about=about))).reshape(own.shape)
    statistic, freedom = wald(pooled[0], pooled[1:])
    if not freedom:
        return {"statistic": None, "df": 0, "p_value": None, "message": NO_COMPARISON}
    return {"statistic": statistic, "df": freedom, "p_value": float(special.chdtrc(freedom, statistic))}
