"""One file for each kind of model, and one line for it here."""

from typing import TYPE_CHECKING, Literal

from prftps.studies.fitting.family import Family
from prftps.studies.models.cox import Cox
from prftps.studies.models.linear import Linear
from prftps.studies.models.logistic import Logistic
from prftps.studies.models.poisson import Poisson

_ALL: list[Family] = [
    Linear(),
    Logistic(),
    Poisson(),
    Cox(),
]
FAMILIES = {family.name: family for family in _ALL}

if TYPE_CHECKING:
    FamilyName = str
else:  # what the key `family` may say
    FamilyName = Literal[tuple(family.name for family in _ALL if not family.is_within_sites)]
