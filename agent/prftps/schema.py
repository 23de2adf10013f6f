"""What every table of a job file shares: its types, its limits, and how names compare."""

import math
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated

from msgspec import Meta, Struct

MAX_COLUMNS = 10_000
MAX_WITH_HESSIAN = 1_000
INTERCEPT = "intercept"

NAME_PATTERN = r"\A\w([\w .-]{0,61}\w)?\Z"
Name = Annotated[str, Meta(pattern=NAME_PATTERN)]
Text = Annotated[str, Meta(pattern=r"\A[^\x00-\x1f\x7f]{1,200}\Z")]
Seconds = Annotated[float, Meta(gt=0, le=1e9)]
Amount = Annotated[float, Meta(ge=0, le=1e300)]
DeclaredLevels = dict[Text, list[Text | int | float | bool]]
Levels = Mapping[str, Sequence[str]]


class Settings(Struct, forbid_unknown_fields=True, dict=True):
    """A table of the job file, in which a misspelt key is an error."""


def spelling(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split()))


def fold(name: str) -> str:
    """Normalise a column's name, so that names match whatever their case and spacing."""
    return spelling(name.casefold())


def check_names(names: Sequence[str], what: str, key: Callable[[str], str] = fold) -> None:
    if len(names) > MAX_COLUMNS:
        raise ValueError(f"{len(names):,} {what}s are more than the limit of {MAX_COLUMNS:,}")
    for name, count in Counter(map(key, names)).items():
        if count > 1 or not name:
            raise ValueError(f"the {what} {name!r} is {'used twice' if name else 'blank'}")


def check_interval(name: str, lower: float, upper: float) -> None:
    if not (lower <= upper and lower < math.inf and upper > -math.inf):
        raise ValueError(f"the bounds of {name} leave no value: give [lower, upper], with inf for no bound")


def levels_as_text(declared: DeclaredLevels) -> Levels:
    levels = {column: [str(level).strip() for level in given] for column, given in declared.items()}
    for column, names in levels.items():
        if len(names) < 2:
            raise ValueError(f"{column!r} needs at least two levels")
        check_names(names, f"level of {column}", spelling)
    return levels
