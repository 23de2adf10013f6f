"""A result as tidy tables: one observation in each row, with every digit."""

import csv
import io
import re
from collections.abc import Mapping

from prftps.notices import printable
from prftps_studies.section import Section

_FORMULA_STARTS = ("=", "+", "-", "@")
_NAME_LENGTH = 60


def csv_files(sections: Mapping[str, Section]) -> dict[str, str]:
    files: dict[str, str] = {}
    for name, section in sections.items():
        stem = re.sub(r"[^\w-]+", "-", name).strip("-")[:_NAME_LENGTH] or "analysis"
        for suffix, rows in section.files.items():
            file, copies = f"{stem}{suffix}.csv", 1
            while file.casefold() in map(str.casefold, files):
                file = f"{stem}{suffix}-{(copies := copies + 1)}.csv"
            text = io.StringIO()
            csv.writer(text).writerows([_inert(cell) for cell in row] for row in rows)
            files[file] = text.getvalue()
    return files


def _inert(cell: object) -> object:
    """Escape a cell, since a spreadsheet would run text that begins like a formula."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text
