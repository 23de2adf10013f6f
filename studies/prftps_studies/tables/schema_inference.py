"""What a file holds, when no job says which columns to expect, or of what kind."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from prftps.schema import fold, spelling
from prftps_studies.tables.cells import Cells, Coded, ColumnReader, is_missing_date
from prftps_studies.tables.date_patterns import SHORT_YEAR
from prftps_studies.tables.dates import Dates, Days
from prftps_studies.tables.faults import FaultHandler
from prftps_studies.tables.formats import batches_of, header_of
from prftps_studies.tables.numbers import CellError, Numbers, value_of
from prftps_studies.tables.request import ReadRequest
from prftps_studies.tables.rules import Column, Data, Rules
from prftps_studies.tables.validation import ValidationProblem, cell_text, read_thoroughly

_SAMPLE_ROWS = 50_000  # show a column's kind; each distinct cell of them is tried as a date, which is slow
_GROUPED = re.compile(r"[+-]?[0-9]{1,3}([., '][0-9]{3})+([.,][0-9]+)?")


@dataclass
class Headings:
    names: list[str]  # as a job would call them
    is_guess: bool  # so they may be the first person's values
    warnings: list[str]


def headings(path: Path, rules: Rules, hints: Sequence[str]) -> Headings:
    request = ReadRequest(path, [Column(name) for name in (*hints, *rules.columns)], rules)
    with request.within_memory():
        header = header_of(path, request)
    is_guess = header.place is not None and not rules.data.header
    names, taken = [], set(map(fold, rules.columns))
    for heading in (spelling(cell_text(cell).replace("\ufeff", "")) for cell in header.names):
        renamed = [name for name, each in rules.columns.items() if fold(each.source or name) == fold(heading)]
        names += renamed or ([heading] if heading and fold(heading) not in taken else [])
    return Headings(list({fold(name): name for name in names}.values()), is_guess, request.warnings)


@dataclass
class Contents:
    """A column's cells, without the missing ones, and after the site's recoding."""

    kinds: Counter[str] = field(default_factory=Counter)  # rows of "number", "date" and "text"
    texts: Counter[str] = field(default_factory=Counter)  # rows by cell, for one more cell than was asked for


def contents(
    path: Path, names: Sequence[str], rules: Rules, most: int, problems: list[ValidationProblem]
) -> dict[str, Contents]:
    # Asked for as dates, stored dates arrive as such, and all else as it is. Labels say more than codes.
    own = {
        name: replace(each, range=None, labels=not each.recode if each.labels is None else each.labels)
        for name, each in zip(names, map(rules.of, names), strict=True)
    }
    columns = [Column(name, is_date=True) for name in names]
    return read_thoroughly(partial(_tally, most=most), path, columns, Rules(rules.data, own), problems) or {}


def _tally(request: ReadRequest, handler: FaultHandler, most: int) -> dict[str, Contents]:
    found = {reader.column.name: Contents() for reader in request.readers}
    with request.within_memory():
        for batch in batches_of(request):
            for reader, cells in zip(request.readers, batch.columns, strict=True):
                _add(found[reader.column.name], cells, reader, request.numbers, most)
    for name, each in found.items():
        is_grouped = any(_GROUPED.fullmatch(text) and value_of(text) is None for text in each.texts)
        if is_grouped and not request.data.thousands:
            handler.in_table(
                f"{name} has digits in groups of three: if they are numbers, set thousands in the site "
                "file's [data]"
            )
    if not all(text.isascii() for each in found.values() for text in each.texts) and request.encoding_hint():
        handler.in_table(f"check the letters of the levels{request.encoding_hint()}")
    return found


def _add(found: Contents, cells: Cells, reader: ColumnReader, numbers: Numbers, most: int) -> None:
    if isinstance(cells, Days):
        found.kinds["date"] += int(np.isfinite(cells).sum())
        return
    if len(found.texts) > most and found.kinds.total() >= _SAMPLE_ROWS:
        return
    keys, counts = np.unique(cells.places if isinstance(cells, Coded) else cells, return_counts=True)
    for key, count in zip(keys.tolist(), counts.tolist(), strict=True):
        cell = cells.distinct[key] if isinstance(cells, Coded) else key
        if cell is None or isinstance(cell, CellError) or reader.is_missing_code(cell):
            continue
        if not is_missing_date(text := spelling(cell_text(reader.recoded(cell)))):
            found.kinds["date" if reader.rules.date else kind_of(numbers.ungrouped(text))] += count
            if len(found.texts) <= most or text in found.texts:
                found.texts[text] += count


def kind_of(text: str) -> str:
    if value_of(text) is not None:
        return "number"
    with suppress(CellError):
        _ANY_DATES.read(text, text)
        return "date"
    return "date" if SHORT_YEAR.fullmatch(text) else "text"


_ANY_DATES = Dates(None, "", (), Numbers(Data()))
