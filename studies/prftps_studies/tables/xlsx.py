"""What an .xlsx file says and calamine does not: a sheet's span, formulas, hidden rows and date system."""

import re
import zipfile
from contextlib import suppress
from pathlib import PurePosixPath
from typing import NamedTuple
from xml.etree import ElementTree

# calamine takes 32 bytes for each cell of a sheet's span, filled or not.
_SMALL_SPAN = 2_000_000
_SPAN_PER_CELL = 20  # no table is that empty

# A parser would take longer than reading the sheet does. Tags may have a namespace's prefix.
_FILLED = re.compile(rb' r="([A-Z]{1,3})\d+"[^>/]*>(?!</)')
_ADDRESS = re.compile(rb' r="([A-Z]{1,3})(\d+)"')
_HAS_FORMULA = re.compile(rb"f(?<=[<:]f)[ >/]")
_FORMULA = re.compile(
    rb' r="([A-Z]{1,3})(\d+)"([^>/]*)>\s*<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[^>]*>)'
    rb"\s*(?:<(?:\w+:)?v\b[^>/]*>([^<]*))?"
)
_HIDDEN = re.compile(rb' hidden="(?:1|true)"')
_ROW = re.compile(rb'<(?:\w+:)?row\b[^>]*? r="(\d+)"')


class Markup(NamedTuple):
    """Rows count from 1, as Excel shows them, and columns from 0."""

    far_corner: str | None  # of a span that is nearly all empty
    uncomputed: dict[int, list[int]]  # by row, the columns whose formula has no result
    hidden: set[int]
    is_1904: bool = False  # the workbook counts its days from 1904, not 1900


def xlsx_markup(archive: zipfile.ZipFile) -> dict[str, Markup]:
    """Return each sheet's markup. Other kinds of workbook give none, and calamine reports any damage."""
    parts = {PurePosixPath(name.replace("\\", "/").lower()).name: name for name in archive.namelist()}
    found = {}
    with suppress(KeyError, ElementTree.ParseError):
        book, links = (
            ElementTree.fromstring(archive.read(parts[name]))
            for name in ("workbook.xml", "workbook.xml.rels")
        )
        targets = {link.get("Id"): PurePosixPath(link.get("Target", "").lower()).name for link in links}
        # A library that cannot compute asks the next program to do it.
        is_stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))
        is_1904 = any(each.get("date1904") in ("1", "true") for each in book.iterfind("{*}workbookPr"))
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
            if (target := targets.get(link)) in parts:
                xml = archive.read(parts[target])
                found[sheet.attrib["name"]] = Markup(
                    _far_corner(xml), _uncomputed(xml, is_stale), _hidden(xml), is_1904
                )
    return found


def _column(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _far_corner(xml: bytes) -> str | None:
    filled = _FILLED.findall(xml)
    last_value = max(xml.rfind(end) for end in (b"</v>", b":v>", b"</is>", b":is>"))
    last = _ADDRESS.match(xml, max(xml.rfind(b' r="', 0, last_value), 0))
    if not (filled and last):
        return None
    right, bottom = max(set(filled), key=_column), int(last[2])
    is_sparse = (_column(right) + 1) * bottom > max(_SMALL_SPAN, _SPAN_PER_CELL * len(filled))
    return f"{right.decode()}{bottom}" if is_sparse else None


def _uncomputed(xml: bytes, is_stale: bool) -> dict[int, list[int]]:
    """Find the formulas with no result: openpyxl stores none, and XlsxWriter stores 0 for each."""
    formulas = _FORMULA.findall(xml) if _HAS_FORMULA.search(xml) else []
    computed = {letters for letters, _, _, result in formulas if result not in (b"", b"0")}
    found: dict[int, list[int]] = {}
    for letters, row, attributes, result in formulas:
        is_empty = not result and b't="str"' not in attributes  # an empty text is a result
        if is_empty or (is_stale and result == b"0" and letters not in computed):
            found.setdefault(int(row), []).append(_column(letters))
    return found


def _hidden(xml: bytes) -> set[int]:
    tags = (_ROW.match(xml, xml.rfind(b"<", 0, found.start())) for found in _HIDDEN.finditer(xml))
    return {int(tag[1]) for tag in tags if tag}
