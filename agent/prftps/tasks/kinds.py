"""Code that is loaded by name, once a job or a site file needs it. A job picks only a kind."""

import importlib
from functools import cache
from typing import Any

KINDS = {
    "mean": "prftps_studies.tasks.mean:Mean",
    "custom": "prftps.tasks.custom:Custom",
    "regression": "prftps_studies.tasks.regression:Regression",
    "study": "prftps_studies.study:Study",
}

# The daemon reads no table itself.
READING_RULES = "prftps_studies.tables.rules:rules_in"
CUSTOM_ON_ROWS = "prftps_studies.tasks.custom:protection_of"


@cache
def load(name: str) -> Any:
    """Import what one of the names above stands for."""
    module, _, attribute = name.partition(":")
    return getattr(importlib.import_module(module), attribute)
