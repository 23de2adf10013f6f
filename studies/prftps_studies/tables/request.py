"""What is wanted of one table, where its header has that, and the limits on its size."""

import difflib
import mmap
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from prftps.errors import DataError
from prftps.schema import fold
from prftps_studies.tables.cells import Batch, ColumnReader, cell_at
from prftps_studies.tables.numbers import CellError, Numbers
from prftps_studies.tables.rules import Column, ColumnError, Rules, key_of

_ALIKE = 0.7  # by difflib's ratio
_SMALL_BYTES, _MAX_RATIO = 64 << 20, 200  # real tables pack about fivefold, and seldom over fiftyfold
MAX_UNPACKED_BYTES = 2 << 30
MAX_VALUES = 500_000_000  # 4 GB in memory
TITLE_ROWS = 50  # among which the header is sought
NOTE_ROWS = 20  # that may stand below the table


class Header(NamedTuple):
    names: Sequence[object]
    place: str | None = None  # for a message; only a header that is a row among others has one


class HeaderError(ColumnError):
    """The header lacks a wanted column, or has it twice. This names the first such column."""

    def __init__(self, reason: str, name: str, header: Header) -> None:
        super().__init__(reason, name)
        self.header = header


class ReadRequest:
    """The columns to read from one source, with the site's rules, and the warnings that the reading gives."""

    def __init__(self, source: Path | Any, columns: Sequence[Column], rules: Rules) -> None:
        self.source, self.rules, self.data = source, rules, rules.data
        self.name = str(source) if isinstance(source, Path) else "the table"
        self.numbers = Numbers(rules.data)
        self.readers = [ColumnReader(column, rules, self.numbers) for column in columns]
        self.names = [reader.rules.source or reader.column.name for reader in self.readers]
        self.warnings: list[str] = []
        self.encoding_hint: Callable[[], str] = lambda: ""
        self._folded = set(map(fold, self.names))

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def fault(self, batch: Batch, row: int, at: int) -> str:
        return f"{batch.where(row, self.readers[at])}: {self.readers[at].fault(batch.columns[at], row)}"

    def fault_with_hints(self, batch: Batch, row: int, at: int, rows_above: int) -> str:
        message = self.fault(batch, row, at)
        if rows_above + row == 0 and not isinstance(cell_at(batch.columns[at], row), CellError):
            message += ". If this row holds labels or units, set skip_rows in [data]"
        return message + self.encoding_hint()

    @contextmanager
    def within_memory(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise DataError(
                f"{self.name}: the job's columns do not fit in memory, at 8 bytes a value: "
                "give the agent more memory, or fewer rows"
            ) from None

    def empty(self) -> DataError:
        return DataError(f"{self.name} is empty: it needs at least a header row")

    def matches(self, row: Sequence[object]) -> int:
        return len(self._folded & set(_folded(row)))

    def is_header(self, row: Sequence[object]) -> bool:
        return self.matches(row) == len(self._folded)

    def positions(self, header: Sequence[object], place: str | None = None) -> list[int]:
        """Return each wanted column's position in the header, or raise HeaderError."""
        found = []
        for match in self.locate(Header(header, place)):
            if isinstance(match, HeaderError):
                raise match
            found.append(match)
        present = set(_folded(header))
        for name, rules in self.rules.columns.items():
            if fold(rules.source or name) not in present:
                self.warn(f"the site file's {key_of(name)} matches no column of {self.name}")
        return found

    def locate(self, header: Header) -> Iterator[int | HeaderError]:
        """Yield each wanted column's position in the header, or the reason why it has none."""
        names, folded = list(header.names), _folded(header.names)
        counts, places = Counter(folded), {name: at for at, name in enumerate(folded)}
        for reader, name in zip(self.readers, self.names, strict=True):
            key = f"from in the site file's {key_of(reader.column.name)}"
            if not counts[fold(name)]:
                reason = f"{self.name} has no column {name!r}: {self._advice(name, folded, key)}"
                yield HeaderError(reason, reader.column.name, header)
            elif counts[fold(name)] == 1:
                yield places[fold(name)]
            elif reader.rules.source and names.count(name) == 1:
                yield names.index(name)
            else:
                reason = (
                    f"{header.place or self.name}: the column {name!r} appears twice: give its exact "
                    f"spelling as {key}, or give new names as header in [data], with skip_rows"
                )
                yield HeaderError(reason, reader.column.name, header)

    def check_unpacked(self, size: int, packed: int, most: int = MAX_UNPACKED_BYTES) -> None:
        if size > (limit := min(most, max(_SMALL_BYTES, _MAX_RATIO * packed))):
            raise DataError(
                f"{self.name} unpacks to more than the limit of {limit >> 20:,} MiB: "
                "if it is really that large, give it as a plain CSV file"
            )

    def expect_rows(self, rows: int) -> None:
        """Refuse a file whose stated length is too great, before it fills the memory."""
        self.check_rows(rows)
        try:
            mmap.mmap(-1, 8 * rows * len(self.readers) or 1, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS).close()
        except OSError:
            raise MemoryError from None

    def check_rows(self, rows: int) -> None:
        if rows * len(self.readers) > MAX_VALUES:
            raise DataError(
                f"{self.name} has more than the limit of {MAX_VALUES:,} values in the job's columns"
            )

    def _advice(self, name: str, header: list[str], key: str) -> str:
        if "(" in name and name.endswith(")") and fold(name[name.index("(") + 1 : -1]) in header:
            return (
                "this kind of job takes a column as it is, and applies no function to it: see the key "
                "exposure, or a study's formulas"
            )
        close = difflib.get_close_matches(fold(name), set(header) - self._folded, 1, _ALIKE)
        if close:
            return f"did you mean {close[0]!r}? If so, give that as {key}"
        return (
            f"give its name there as {key}, or for a file with no header, header in "
            f"[data]{self.encoding_hint()}"
        )


def _folded(row: Sequence[object]) -> list[str]:
    # A workbook holds the heading 2024 as a number.
    names = (f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in row)
    return [fold(name.replace("\ufeff", "")) for name in names]
