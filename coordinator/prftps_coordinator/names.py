"""Agents' names: which are allowed, and how a message lists them."""

import re
from collections import Counter

from prftps.errors import InputError
from prftps.schema import NAME_PATTERN

_NAMED = 6  # as many as fit on a line


def check_agent_names(names: list[str], source: str) -> None:
    spellings = Counter(name.casefold() for name in names)
    for name in names:
        # Names become folders, on file systems that may ignore case.
        if not re.match(NAME_PATTERN, name) or spellings[name.casefold()] > 1:
            raise InputError(
                f"{source}: {name!r} cannot name an agent: use up to 63 letters, digits and underscores, "
                "with any spaces, dots or hyphens inside, and differ from the others in more than case"
            )


def listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")
