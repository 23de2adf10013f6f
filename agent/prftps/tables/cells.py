"""What one cell means."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from prftps.core.encoding import Floats
from prftps.plan import fold

Arrange = Callable[[Floats], Floats]

MISSING = ("", "NA", "N/A", "#N/A", "NaN", "NULL", "None", "?", ".")
_FOLDED_MISSING = {fold(token) for token in MISSING}
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_MARK_NAMES = {".": "point", ",": "comma"}


class CellError(Exception):
    """Says what is wrong with a cell, without its value."""


@dataclass(frozen=True)
class Column:
    name: str
    levels: tuple[str, ...] = ()  # a cell then reads as its level's position
    lowest: float = -math.inf
    highest: float = math.inf
    range_hint: str = ""

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {_level_key(level): at for at, level in enumerate(self.levels)}

    def level(self, cell: str) -> float:
        key = _level_key(cell)
        if key in self._positions:
            return self._positions[key]
        if key in _FOLDED_MISSING:
            return math.nan
        raise CellError(
            f"the value is not one of the job's levels ({', '.join(self.levels)}): "
            "correct it, or have it declared in [task.levels]"
        )


def _level_key(text: str) -> str:
    """Exports turn the code 1 into 1.0 wherever a column has a gap."""
    return re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", fold(text))


class NumberReader:
    """Reads one file's numbers, which must all use the same decimal mark."""

    def __init__(self, usual_mark: str) -> None:
        self.mark: str | None = None
        self.proven = False  # some cell's mark cannot be a thousands separator
        self._usual_mark = usual_mark

    @property
    def ambiguous(self) -> bool:
        return not self.proven and self.mark not in (None, self._usual_mark)

    def read(self, cell: str, column: Column) -> float:
        text = cell.strip().replace("\N{MINUS SIGN}", "-")
        if not _NUMBER.fullmatch(text):
            if text.casefold() in _FOLDED_MISSING:
                return math.nan
            raise CellError(
                "not a plain number: remove units and thousands separators, leave a missing value blank, "
                "or declare the column's categories in [task.levels]"
            )
        mark = "." if "." in text else "," if "," in text else None
        if mark and not (self.proven and mark == self.mark):
            if self.mark not in (None, mark):
                raise CellError(
                    f"a {_MARK_NAMES[mark]} here, but a {_MARK_NAMES[self.mark]} in an earlier number: "
                    "use one decimal mark, and no thousands separators"
                )
            self.mark, self.proven = mark, not _MAYBE_THOUSANDS.fullmatch(text)
        value = float(text.replace(",", "."))
        if math.isinf(value):
            raise CellError("the number is too large for a float64")
        if not column.lowest <= value <= column.highest:
            raise CellError(column.range_hint)
        return value
