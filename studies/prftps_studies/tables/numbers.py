"""Numbers in text. One file uses one decimal mark, which the site states or the file's own numbers show."""

import math
import re

from prftps.errors import DataError
from prftps_studies.tables.rules import Data

_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TRUTHS = {"true": 1.0, "false": 0.0}
_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
_SPACES = " \xa0\u202f\u2009"
_KEYS = "set decimal and thousands in the site file's [data]"


class CellError(Exception):
    """Says what is wrong with a cell, without its value."""


def value_of(text: str) -> float | None:
    """Return the number that a text stands for, with either decimal mark, or None."""
    plain = text.strip().replace("\N{MINUS SIGN}", "-")
    return float(plain.replace(",", ".")) if _NUMBER.fullmatch(plain) else _TRUTHS.get(plain.casefold())


def mark_in(text: str) -> str | None:
    return "." if "." in text else "," if "," in text else None


class Numbers:
    def __init__(self, data: Data) -> None:
        self.usual_mark, self.point_is_decimal = ".", False
        self._stated = data.decimal or _OTHER_MARK.get(data.thousands or "")
        self._proven: set[str] = set()  # by a number in which the mark cannot part thousands
        self._grouped = None
        if data.thousands:
            self._gap = f"[{_SPACES if data.thousands in _SPACES else re.escape(data.thousands)}]"
            self._grouped = re.compile(rf"[+-]?[1-9][0-9]{{0,2}}({self._gap}[0-9]{{3}})+([.,][0-9]*)?")

    @property
    def sure_mark(self) -> str | None:
        return self._stated or (min(self._proven) if len(self._proven) == 1 else None)

    def ungrouped(self, text: str) -> str:
        return re.sub(self._gap, "", text) if self._grouped and self._grouped.fullmatch(text) else text

    def read(self, text: str) -> float | None:
        """Parse a number by the site's rules and note its decimal mark. Return None if it is no number."""
        text = self.ungrouped(text.strip().replace("\N{MINUS SIGN}", "-"))
        value = value_of(text)
        if value is None:
            return None
        if (mark := mark_in(text)) and mark not in self._proven:
            if self._stated not in (None, mark):
                raise CellError(
                    f"a {_MARK_NAMES[mark]} here is neither the decimal mark nor between groups of three "
                    f"digits: {_KEYS}"
                )
            if not MAYBE_THOUSANDS.fullmatch(text) or (mark == "." and self.point_is_decimal):
                self._proven.add(mark)
        if math.isinf(value):
            raise CellError("the number is too large for a float64")
        return value

    def judge(self, places: dict[str, str]) -> list[str]:
        """Check the file's decimal marks, given each one's first place in order, and return any warning."""
        if self._stated or not places:
            return []
        (mark, place), *others = places.items()
        for other, where in others:
            raise DataError(
                f"{where}: a {_MARK_NAMES[other]} here, but a {_MARK_NAMES[mark]} in an earlier number, and "
                f"a file has one decimal mark. If the other one separates thousands, {_KEYS}"
            )
        if mark in self._proven:
            return []
        doubt = f"{place}: each {mark!r} could mark decimals or thousands"
        if mark != self.usual_mark:
            raise DataError(f"{doubt}: {_KEYS}")
        return [f"{doubt}, and was read as decimals: to settle it, {_KEYS}"]
