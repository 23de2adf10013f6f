"""One file for each check of a fitted model, and one line for it here."""

from typing import Any

from prftps_studies.checks.auc import Auc
from prftps_studies.checks.calibration import Calibration
from prftps_studies.checks.check import Check
from prftps_studies.checks.concordance import Concordance
from prftps_studies.checks.proportional_hazards import ProportionalHazards

_ALL: list[Check[Any]] = [
    # in the order in which they are shown
    Auc(),
    Calibration(),
    ProportionalHazards(),
    Concordance(),
]
CHECKS = {check.name: check for check in _ALL}
