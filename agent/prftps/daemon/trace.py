"""trace.csv: a row for each iteration, with what the run had cost this agent by then."""

import csv
import io
import re
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np

from prftps import storage
from prftps.core.averaging import Outcome, Program, Request
from prftps.core.encoding import Floats
from prftps.core.program import intercept
from prftps.daemon.driver import Driver
from prftps.errors import StorageError
from prftps.state.folder import TRACE

T = TypeVar("T")

_COLUMNS = ("iteration", "rounds", "bytes", "time")
_PLAIN_NAME = re.compile(r"\w[\w.]*")


class Trace:
    """Writes trace.csv.

    A resumed run replays its iterations. Those that have a row are skipped, and the costs go on from it.

    The file is not synced: a power cut may take the last rows, and the replay writes them again.
    """

    def __init__(self, folder: Path, driver: Driver, names: Sequence[str] = ()) -> None:
        self._path, self._driver, self._names = folder / TRACE, driver, names
        self._columns: dict[str, None] = {}  # after the costs, in the order in which they first came
        self._iteration = self._rows = self._earlier_bytes = 0
        self._earlier_seconds, self._began = 0.0, time.monotonic()
        header = last = b""
        with storage.writing(self._path), open(self._path, "a+b", opener=storage.private) as file:
            file.seek(0)
            whole = 0
            for line in file:
                if line.endswith(b"\n"):  # a crash can cut the last one short
                    header, last, whole = header or line, line, whole + len(line)
            file.truncate(whole)
            if not header:
                file.write(_line(_COLUMNS))
        if last != header:
            try:
                rows, _, sent, seconds = last.split(b",")[: len(_COLUMNS)]
                self._rows, self._earlier_bytes, self._earlier_seconds = int(rows), int(sent), float(seconds)
            except ValueError:
                raise StorageError(f"{self._path} is damaged: delete it, and it is written anew") from None

    def add(self, x: Floats | Mapping[str, Floats]) -> None:
        """Add a row. A program may trace several things, so a row leaves the others' columns empty."""
        self._iteration += 1
        values = self._by_column(x)
        self._widen(values)
        if self._iteration <= self._rows:
            return
        sent = self._earlier_bytes + self._driver.bytes_sent
        seconds = self._earlier_seconds + time.monotonic() - self._began
        row = [self._iteration, self._driver.node.rounds, sent, f"{seconds:.6f}"]
        row += [values.get(column, "") for column in self._columns]
        with storage.writing(self._path), open(self._path, "ab", opener=storage.private) as file:
            file.write(_line(row))

    def each_average(self, program: Program[T]) -> Program[T]:
        """Add a row after each of a program's averages, for a task with no one x."""

        def traced(request: Request) -> Program[Outcome]:
            outcome = yield request
            self.add(np.empty(0))
            return outcome

        return intercept(program, traced)

    def _by_column(self, x: Floats | Mapping[str, Floats]) -> dict[str, float]:
        if not isinstance(x, Mapping):
            columns = (f"x[{name}]" for name in self._names or range(x.size))
            return dict(zip(columns, x.ravel().tolist(), strict=False))
        return {
            _column_of(name) + (f"[{index}]" if array.ndim else ""): value
            for name, array in x.items()
            for index, value in enumerate(array.ravel().tolist())
        }

    def _widen(self, columns: Iterable[str]) -> None:
        if new := dict.fromkeys(column for column in columns if column not in self._columns):
            self._columns |= new
            header = _line([*_COLUMNS, *self._columns])
            with storage.writing(self._path):
                present, newline, rows = self._path.read_bytes().partition(b"\n")
            if len(header) > len(present + newline):
                storage.write_file(self._path, header + rows, durable=False)


def _column_of(name: str) -> str:
    """Quote a name that a spreadsheet could take for a formula, or a reader for another column."""
    return name if _PLAIN_NAME.fullmatch(name) and name not in _COLUMNS else f"x[{name!r}]"


def _line(cells: Iterable[object]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode()
