"""One file for each kind of model, and one line for it here."""

from typing import TYPE_CHECKING, Literal

from prftps_studies.fitting.family import Family
from prftps_studies.fitting.result import StoredModel
from prftps_studies.models.cox import Cox
from prftps_studies.models.linear import Linear
from prftps_studies.models.log_binomial import LogBinomial
from prftps_studies.models.logistic import Logistic
from prftps_studies.models.negative_binomial import NegativeBinomial
from prftps_studies.models.ordinal import Ordinal
from prftps_studies.models.piecewise_exponential import PiecewiseExponential
from prftps_studies.models.poisson import Poisson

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
    FamilyName = Literal[tuple(family.name for family in _ALL if not family.has_baseline_hazard)]


def family_named(name: str, link: str | None) -> Family:
    links = {family.link: family for family in _ALL if family.name == name}
    if link and link not in links:
        choices = " or ".join(f'"{each}"' for each in links)
        raise ValueError(f'family = "{name}" takes no link = "{link}": choose {choices}')
    return links[link] if link else FAMILIES[name]


def family_of(stored: StoredModel) -> Family:
    """Return the family that made this result."""
    return family_named(stored.result["family"], stored.result.get("link"))
