"""One file for each check of a fitted model, and one line for it here."""

from prftps.studies.checks.check import Check

_ALL: list[Check] = [
    # in the order in which they are shown
]
CHECKS = {check.name: check for check in _ALL}
