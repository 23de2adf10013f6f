"""One file for each kind of model, and one line for it here."""

from copy import copy
from typing import TYPE_CHECKING, Literal

from prftps_studies.fitting.family import Family
from prftps_studies.models.cox import Cox
from prftps_studies.models.linear import Linear
from prftps_studies.models.log_binomial import LogBinomial
from prftps_studies.models.logistic import Logistic
from prftps_studies.models.negative_binomial import NegativeBinomial
from prftps_studies.models.ordinal import Ordinal
from prftps_studies.models.piecewise_exponential import PiecewiseExponential
from prftps_studies.models.poisson import Poisson
from prftps_studies.section import Stored

_ALL: list[Family] = [
    Linear(),
    Logistic(),
    LogBinomial(),
    Poisson(),
    NegativeBinomial(),
    Ordinal(),
    Cox(),
    PiecewiseExponential(),
]
FAMILIES = {family.name: family for family in reversed(_ALL)}  # each with the first of its links
Link = Literal["identity", "logit", "log"]

if TYPE_CHECKING:
    FamilyName = str
else:  # what the key `family` may say
    FamilyName = Literal[tuple(family.name for family in _ALL if not family.is_within_sites)]


def family_named(name: str, link: str | None) -> Family:
    links = {family.link: family for family in _ALL if family.name == name}
    if link and link not in links:
        choices = " or ".join(f'"{each}"' for each in links)
        raise ValueError(f'family = "{name}" takes no link = "{link}": choose {choices}')
    return links[link] if link else FAMILIES[name]


def family_of(result: Stored) -> Family:
    """With the name that this result gives its ratios."""
    family = copy(family_named(result["family"], result.get("link")))
    family.ratio = result.get("ratio", family.ratio)
    return family
