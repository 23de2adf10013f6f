"""The site file: where a site's data are, how to read them, and its policy."""

from pathlib import Path

from msgspec import field

from prftps.schema import Table, Text
from prftps.settings import read_settings
from prftps.site.policy import Policy
from prftps_studies.tables.rules import ColumnRules, Data


class SiteFile(Table):
    data: Data = field(default_factory=Data)
    columns: dict[Text, ColumnRules] = field(default_factory=dict)
    policy: Policy = field(default_factory=Policy)


def load_site_file(path: Path) -> tuple[SiteFile, Path | None]:
    """Also gives the data's path, which is taken out of the tables since it is no rule for reading."""
    found = read_settings(path, SiteFile)
    file, found.data.file = found.data.file, None
    return found, path.parent / file.replace("\\", "/") if file else None
