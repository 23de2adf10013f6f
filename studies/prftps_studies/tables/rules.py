"""What a job asks of a column, and what a site says about its own file."""

import codecs
import math
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from prftps.errors import DataError
from prftps.schema import Settings, Text, fold
from prftps.settings import convert_settings
from prftps_studies.tables.date_patterns import ORIGINS, pattern_of

Value = str | int | float | bool
Letter = Annotated[str, Meta(pattern=r'\A[^"\r\n0-9]\Z')]


@dataclass(frozen=True)
class Column:
    name: str
    levels: tuple[str, ...] = ()  # a cell then reads as its level's position
    lowest: float = -math.inf
    highest: float = math.inf
    range_hint: str = ""
    is_amount: bool = False  # it says how much a row counts, so a row with none of it is no row
    is_date: bool = False  # a cell then reads as days since 1970-01-01
    is_identifier: bool = False  # it only tells groups of rows apart, so any text will do
    may_be_date: bool = False  # the job only asks whether it is missing, so a date will do too


class ColumnError(DataError):
    """This column cannot be read at all, though the others may be."""

    def __init__(self, reason: str, name: str) -> None:
        super().__init__(reason)
        self.name = name


class Data(Settings, omit_defaults=True):
    """The site file's [data]."""

    file: str | None = None
    sheet: str | None = None
    header: list[str] | None = None
    skip_rows: Annotated[int, Meta(ge=0, le=1000)] = 0
    encoding: str | None = None
    delimiter: Letter | None = None
    decimal: Literal[".", ","] | None = None
    thousands: Letter | None = None
    missing: list[Value] = msgspec.field(default_factory=list)
    row_names: bool | None = None
    totals: Literal["keep", "drop"] | None = None

    def __post_init__(self) -> None:
        if self.decimal and self.decimal == self.thousands:
            raise ValueError("decimal and thousands must differ")
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise ValueError(
                f"{self.encoding!r} is not an encoding: name one such as cp1250 or shift_jis"
            ) from None


class ColumnRules(Settings, omit_defaults=True):
    """The site file's [columns.NAME]."""

    source: Text | None = msgspec.field(default=None, name="from")
    missing: list[Value] = msgspec.field(default_factory=list)
    range: tuple[float, float] | None = None
    outside: Literal["refuse", "missing"] = "refuse"
    recode: dict[str, Value] = msgspec.field(default_factory=dict)
    labels: bool | None = None
    date: Text | None = None

    def __post_init__(self) -> None:
        if self.date is not None and self.date not in ORIGINS:
            pattern_of(self.date)
        if self.range and not self.range[0] <= self.range[1]:
            raise ValueError("give the range as [lowest, highest]")


@dataclass(frozen=True)
class Rules:
    data: Data = field(default_factory=Data)
    columns: dict[str, ColumnRules] = field(default_factory=dict)

    def of(self, name: str) -> ColumnRules:
        return next((rules for key, rules in self.columns.items() if fold(key) == fold(name)), ColumnRules())


def key_of(name: str) -> str:
    """Return the site file's table for this column, as TOML spells it."""
    bare = name.isascii() and name.replace("_", "").replace("-", "").isalnum()
    return f"[columns.{name if bare else msgspec.json.encode(name).decode()}]"


class ReadingTables(Settings):
    """The tables of a site file that say where its data are, and how to read them."""

    data: Data = msgspec.field(default_factory=Data)
    columns: dict[Text, ColumnRules] = msgspec.field(default_factory=dict)


def rules_in(data: dict[str, Any], columns: dict[str, Any], source: str) -> tuple[str | None, Rules | None]:
    """Read a site file's [data] and [columns]. Returns the data's path, and any rules for reading it."""
    found = convert_settings({"data": data, "columns": columns}, ReadingTables, source)
    file, found.data.file = found.data.file, None
    rules = Rules(found.data, found.columns)
    return file, None if rules == Rules() else rules
