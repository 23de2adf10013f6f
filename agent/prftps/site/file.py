"""The site file: where a site's data are, how to read them, and its policy."""

from pathlib import Path
from typing import Any, NamedTuple

from msgspec import field

from prftps.schema import Settings
from prftps.settings import read_settings
from prftps.site.policy import Policy
from prftps.tasks import kinds


class _Tables(Settings):
    data: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, Any] = field(default_factory=dict)
    policy: Policy = field(default_factory=Policy)


class SiteFile(NamedTuple):
    policy: Policy
    data: Path | None = None
    rules: Any = None  # for reading the data, which only the reader of tables understands


def load_site_file(path: Path) -> SiteFile:
    found = read_settings(path, _Tables)
    if not (found.data or found.columns):
        return SiteFile(found.policy)
    file, rules = kinds.load(kinds.READING_RULES)(found.data, found.columns, str(path))
    return SiteFile(found.policy, path.parent / file.replace("\\", "/") if file else None, rules)
