"""Time zones, by the names that Arrow gives them. Arrow's own rules have no summer time after 2037."""

from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from prftps_studies.tables.dates import DAY_SECONDS, END_DAY, FIRST_DAY

_REMEMBERED = 1 << 16  # days, which is more than a lifetime


def zone_named(name: str) -> tzinfo | None:
    """Return the time zone of that name, or None if this machine does not know it."""
    try:
        if name.startswith(("+", "-")):
            return datetime.strptime(name, "%z").tzinfo
        return UTC if name == "UTC" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


def offsets_at(seconds: NDArray[np.int64], zone: tzinfo) -> NDArray[np.int64]:
    """Return the seconds by which the zone's clock is ahead of UTC, at each of these seconds since 1970."""
    seconds = seconds.clip((FIRST_DAY + 1) * DAY_SECONDS, (END_DAY - 3) * DAY_SECONDS)
    days, places = np.unique(seconds // DAY_SECONDS, return_inverse=True)
    offsets, next_offsets = (
        np.array([_offset(day * DAY_SECONDS, zone) for day in each.tolist()], np.int64)[places]
        for each in (days, days + 1)
    )
    changing = offsets != next_offsets  # only on these days does the time matter
    offsets[changing] = [_offset(second, zone) for second in seconds[changing].tolist()]
    return offsets


@lru_cache(_REMEMBERED)
def _offset(second: int, zone: tzinfo) -> int:
    return int(datetime.fromtimestamp(second, zone).replace(tzinfo=UTC).timestamp()) - second
