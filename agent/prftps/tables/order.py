"""One reading of one table: what is wanted of it, and where a header has that."""

import difflib
import mmap
from collections import Counter
from collections.abc import Callable, Sequence

from prftps.errors import DataError
from prftps.schema import fold
from prftps.tables.cells import ColumnReader
from prftps.tables.numbers import Numbers
from prftps.tables.rules import Column, ColumnError, Rules, key_of

_ALIKE = 0.7  # by difflib's ratio
_SMALL_BYTES, _MAX_RATIO = 64 << 20, 200  # real tables pack about fivefold, and seldom over fiftyfold
MAX_UNPACKED_BYTES = 2 << 30
MAX_VALUES = 500_000_000  # 4 GB in memory


class Order:
    seeks_header = False  # and so its names, if it has any, are only hints
    title_rows = 50  # among which the header is sought
    note_rows = 20  # that may stand below the table

    def __init__(self, source: str, columns: Sequence[Column], rules: Rules) -> None:
        self.source, self.rules, self.data = source, rules, rules.data
        self.numbers = Numbers(rules.data)
        self.readers = [ColumnReader(column, rules, self.numbers) for column in columns]
        self.names = [reader.rules.source or reader.column.name for reader in self.readers]
        self.warnings: list[str] = []
        self.encoding_hint: Callable[[], str] = lambda: ""
        self._folded = set(map(fold, self.names))

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def refuse_column(self, name: str, reason: str) -> None:
        """An agent stops at the first fault. A reading that lists them all overrides this."""
        raise ColumnError(reason, name)

    def refuse_row(self, reason: str) -> None:
        """One that does not fit the header. It is left out if this returns."""
        raise DataError(reason)

    def matches(self, row: Sequence[object]) -> int:
        return len(self._folded & set(_folded(row)))

    def is_header(self, row: Sequence[object]) -> bool:
        return self.matches(row) == len(self._folded)

    def positions(self, header: Sequence[object], place: str | None = None) -> list[int]:
        folded, found = _folded(header), []
        counts, places = Counter(folded), {name: at for at, name in enumerate(folded)}
        for reader, name in zip(self.readers, self.names, strict=True):
            key = f"from in the site file's {key_of(reader.column.name)}"
            if not counts[fold(name)]:
                advice = self._advice(name, folded, key)
                self.refuse_column(reader.column.name, f"{self.source} has no column {name!r}: {advice}")
            elif counts[fold(name)] == 1:
                found.append(places[fold(name)])
            elif reader.rules.source and list(header).count(name) == 1:
                found.append(list(header).index(name))
            else:
                self.refuse_column(
                    reader.column.name,
                    f"{place or self.source}: the column {name!r} appears twice: give its exact spelling as "
                    f"{key}, or give new names as header in [data], with skip_rows",
                )
        for name, rules in self.rules.columns.items():
            if not counts[fold(rules.source or name)]:
                self.warnings.append(f"the site file's {key_of(name)} matches no column of {self.source}")
        return found

    def check_unpacked(self, size: int, packed: int, most: int = MAX_UNPACKED_BYTES) -> None:
        if size > (limit := min(most, max(_SMALL_BYTES, _MAX_RATIO * packed))):
            raise DataError(
                f"{self.source} unpacks to more than the limit of {limit >> 20:,} MiB: "
                "if it is really that large, give it as a plain CSV file"
            )

    def expect_rows(self, rows: int) -> None:
        """For a file that states its length, so that it is refused before it fills the memory."""
        self.check_rows(rows)
        try:
            mmap.mmap(-1, 8 * rows * len(self.readers) or 1, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS).close()
        except OSError:
            raise MemoryError from None

    def check_rows(self, rows: int) -> None:
        if rows * len(self.readers) > MAX_VALUES:
            raise DataError(
                f"{self.source} has more than the limit of {MAX_VALUES:,} values in the job's columns"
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
